"""A payoff function as a `Contract`, which any process can take."""

import collections
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import Array, Parameter, Theta, is_real
from pemc_ray.paths import (
    Contract,
    ContractHints,
    Grid,
    Process,
    rough_summary,
)
from pemc_ray.sheets import _hints as hints, _machine as op
from pemc_ray.sheets._graph import Node
from pemc_ray.sheets._sheet import Sheet
from pemc_ray.sheets._timeline import Timeline
from pemc_ray.sheets._tracer import Tracer

#: `payoff(m, terms, years)`, where `years` turns a date or a tenor into a time.
Payoff = Callable[[Tracer, Mapping[str, Any], Callable[[Any], float]], Any]

# One run asks for the same θ many times, and Greeks for a few dozen.
_recent = collections.OrderedDict[Hashable, Sheet]()
_MOST_SHEETS, _MOST_NODES = 64, 200_000


def contract_of(name: str, title: str, parameters: Sequence[Parameter], payoff: Payoff) -> Contract:
    """The process never sees the term sheet's own parameters."""
    own = {parameter.name for parameter in parameters}

    def derive(process: Process, theta: Theta, anew: bool) -> Theta:
        if isinstance(theta.get("sheet"), Sheet):
            return theta
        key = payoff, process.name, _frozen(dict(theta))
        return _remembered(key, lambda: trace(process, theta), anew).market

    def trace(process: Process, theta: Theta) -> Sheet:
        terms = {name: theta[name] for name in own}
        market = {name: value for name, value in theta.items() if name not in own}
        sheet = Sheet(process, market, lambda m, years: payoff(m, terms, years))
        sheet.market |= _as_combined(sheet)
        numbers = {name: Timeline(sheet.timeline.clock).time(terms[name]) for name in dated}
        sheet.notes["summary"] = rough_summary(summarised, terms | numbers)
        return sheet

    summarised = [p for p in parameters if p.is_number and is_real(p.default)]
    dated = [p.name for p in summarised if p.dated]
    return Contract(
        name=name,
        title=title,
        parameters=tuple(parameters),
        derive=derive,
        dates=lambda theta: sheet_of(theta).times(sheet_of(theta).dates),
        maturities=lambda theta: sheet_of(theta).maturities,
        ledger=lambda theta, grid: sheet_of(theta).script(bool(grid.conditioned.any())),
        notional=lambda theta: sheet_of(theta).notional,
        hints=ContractHints(
            conditioned=_conditioned,
            sketch=lambda theta, grid: hints.sketch(sheet_of(theta), grid),
            hedging=lambda theta, grid: hints.hedging(sheet_of(theta), grid),
            step_sensitivity=2.0,
        ),
    )


def sheet_of(theta: Theta) -> Sheet:
    """From a θ that the contract has derived."""
    sheet: Sheet = theta["sheet"]
    return sheet


def _conditioned(theta: Theta, grid: Grid) -> Array:
    sheet = sheet_of(theta)
    return grid.on_dates([date in sheet.cuts for date in sheet.dates])


def _as_combined(sheet: Sheet) -> Mapping[str, Any]:
    """If the function takes the worst or the best of a basket itself, a hedge is to follow that.

    It reads the assets and not their combination, so this cannot change its price.
    """
    if len(spots := sheet.market.get("spots", ())) < 2 or sheet.market.get("combine") != "sum":
        return {}
    # The node is the largest of ±(x + gap) over some assets, for one sign.
    found: dict[Node | None, tuple[float, dict[int, float]]] = {}
    for node in sheet.nodes:
        if node.kind == op.MAXIMUM:
            ways, gaps = set(), {}
            for each, scale, shift in node.inputs:
                if each and each.kind == op.READ:
                    ways.add(scale)
                    gaps[each.what] = scale * shift
                elif each in found and scale == 1:
                    ways.add(way := found[each][0])
                    gaps |= {asset: gap + way * shift for asset, gap in found[each][1].items()}
            if ways in ({1.0}, {-1.0}):
                found[node] = (way := ways.pop()), gaps
                if len(gaps) == len(spots) and sheet.today.forwards:
                    forwards = sheet.today.forwards(node.time) / np.exp(
                        [gaps[k] for k in sorted(gaps)]
                    )
                    combine = "best" if way > 0 else "worst"
                    return {"combine": combine, "weights": None, "references": tuple(forwards)}
    return {}


def _frozen(value: Any) -> Hashable:
    if isinstance(value, dict):
        return tuple((name, _frozen(item)) for name, item in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(map(_frozen, value.ravel() if isinstance(value, np.ndarray) else value))
    return value if isinstance(value, Hashable) else repr(value)


def _remembered(key: Hashable, trace: Callable[[], Sheet], anew: bool) -> Sheet:
    """A closure that named the cache itself would carry it along to Ray's actors."""
    if anew or not (sheet := _recent.get(key)):
        _recent[key] = sheet = trace()
        while len(_recent) > _MOST_SHEETS or (
            len(_recent) > 1 and sum(len(each.nodes) for each in _recent.values()) > _MOST_NODES
        ):
            _recent.popitem(last=False)
    return sheet
