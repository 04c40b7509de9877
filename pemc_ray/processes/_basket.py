"""A basket of correlated assets, each with a constant or a local volatility.

Its price is Σ weight × price, or 100 × the worst or best of price over reference.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import Array, InputError, Parameter, Ranges, Rng, Theta, uniform
from pemc_ray.kernels import f32
from pemc_ray.market import Surface
from pemc_ray.paths import (
    Asset,
    Bumps,
    Errors,
    Outline,
    Process,
    ProcessHints,
    ProcessTraining,
    Shift,
    bend,
)
from pemc_ray.processes import _local as local
from pemc_ray.processes._assets import Assets, Prices, first_state
from pemc_ray.processes._correlation import (
    Correlation,
    correlation_matrix,
    loadings,
    read_correlation,
    rise,
)
from pemc_ray.processes._diffusion import DIVIDENDS, MARKET, Diffusion
from pemc_ray.processes._lognormal_tape import Lognormals
from pemc_ray.readers import surfaces_parameter

_MOST_ASSETS, _MOST_VOL, _PAR = 10, 5, 100.0
_WAYS = {"sum": 0.0, "worst": -1.0, "best": 1.0}
_VOLS = (0.2,)
_LISTS = ("vols", "surfaces", "dividends", "weights", "references")
# Below this eigenvalue, the assets' common part is too small for float32 to find.
_SINGULAR = 1e-3


def _lists(theta: Theta) -> dict[str, Any]:
    """Each in full."""
    spots, count = theta["spots"], len(theta["spots"])
    defaults = {"dividends": (theta["dividend"],), "weights": (1 / count,), "references": spots}
    given = {name: theta[name] or defaults.get(name) for name in _LISTS}
    lists = {name: values and values * (count // len(values)) for name, values in given.items()}
    if surfaces := lists["surfaces"]:
        lists["surfaces"] = tuple(map(Surface.for_spot, surfaces, spots))
    return lists


def _derive(theta: Theta) -> Mapping[str, Any]:
    """The lists, and the combined price's spot and yield."""
    lists, years = _lists(theta), theta["maturity"]
    now, then = _prices({**theta, **lists}, np.array([0.0, years]))[1]
    price = {"spot": float(now), "dividend": math.log(now / then) / years}
    # A worst-of or best-of starts from par, whatever its assets have done since.
    struck = {"reference": theta.get("reference") or _PAR} if _WAYS[theta["combine"]] else {}
    return {**lists, **price, **struck}


def _sizes(theta: Theta) -> Array:
    way = _WAYS[theta["combine"]]
    return _PAR / np.array(theta["references"]) if way else np.array(theta["weights"])


def _prices(theta: Theta, times: Array) -> tuple[Array, Array]:
    """Each asset's part in the price at these times, and the price, with no rate and no shocks."""
    way = _WAYS[theta["combine"]]
    parts = _sizes(theta) * theta["spots"] * np.exp(-np.outer(times, theta["dividends"]))
    return parts, way * (way * parts).max(axis=1) if way else parts.sum(axis=1)


def _each_asset(theta: Theta) -> tuple[Sequence[float], Sequence[float], Any]:
    theta, way = {**theta, **_lists(theta)}, _WAYS[theta["combine"]]
    sizes = _sizes(theta).tolist()
    join = np.minimum if way < 0 else np.maximum if way else np.add

    def combine(prices: Sequence[Any]) -> Any:
        return functools.reduce(join, map(operator.mul, prices, sizes))

    return theta["spots"], theta["dividends"], combine


def _outline(theta: Theta) -> Outline:
    vols, way = _vols(theta, np.array([theta["maturity"] / 2]))[0] + 1e-6, _WAYS[theta["combine"]]
    traits = (np.asarray(each, np.float32) for each in (vols, theta["dividends"]))
    return Outline(
        references=theta["references"] if way else theta["spots"],
        mixing=((vols / vols.mean())[:, None] * loadings(_matrix(theta))).astype(np.float32),
        traits=[each - each.mean() for each in traits if np.ptp(each) > 0],
        way=way,
    )


def _lognormals(theta: Theta) -> Lognormals | None:
    if theta["surfaces"]:
        return None
    theta = {**theta, **_lists(theta)}
    mixing = _loadings(theta["correlation"], len(theta["spots"]))
    return Lognormals(np.array(theta["vols"]), mixing, _sizes(theta), _WAYS[theta["combine"]])


@functools.lru_cache(4)
def _loadings(correlation: Correlation, count: int) -> Array:
    return loadings(correlation_matrix(correlation, count))


def _matrix(theta: Theta) -> Array:
    return correlation_matrix(theta["correlation"], len(theta["spots"]))


def _vols(theta: Theta, times: Array) -> Array:
    """At the money: a row for each time, and a column for each asset."""
    if not theta["surfaces"]:
        return np.broadcast_to(theta["vols"], (len(times), len(theta["spots"])))
    pairs = zip(theta["surfaces"], theta["spots"], strict=True)
    return np.column_stack([local.at_the_money(surface, spot, times) for surface, spot in pairs])


def _variances(theta: Theta, times: Array) -> Array:
    vols, (parts, prices) = _vols(theta, times[:-1]), _prices(theta, times[:1])
    if _WAYS[theta["combine"]]:
        return np.asarray((vols**2).mean(axis=1) * np.diff(times))
    risks = vols * parts / prices
    return np.asarray(np.maximum((risks @ _matrix(theta) * risks).sum(axis=1), 0) * np.diff(times))


def _markets(theta: Theta) -> Iterator[tuple[Surface, float, float]]:
    """Each asset's surface, its spot and the growth of its forward, if they have surfaces."""
    growths = [theta["rate"] - dividend for dividend in theta["dividends"]]
    return zip(theta["surfaces"] or (), theta["spots"], growths, strict=False)


def _dynamics(theta: Theta, times: Array) -> Assets:
    matrix, variances = _matrix(theta), _variances(theta, times)
    mixing, count = loadings(matrix), len(matrix)
    inverse = np.linalg.inv(mixing) if np.linalg.eigvalsh(matrix)[0] > _SINGULAR else 0 * mixing
    distinct = loadings(0.99 * matrix + 0.01 * np.eye(count))
    parts = np.maximum(_prices(theta, times)[0], 1e-300)
    shares = np.log(parts / theta["spot"]) + theta["dividend"] * times[:, None]
    ahead = np.sqrt(np.cumsum(variances[::-1])[::-1]) + 1e-12
    clock = np.column_stack([np.sqrt(np.diff(times)), variances, 1 / ahead])
    starts, bent = times[:-1], bend(theta, times[:-1])
    found = [local.tabulate(s, spot, starts, by * starts + bent) for s, spot, by in _markets(theta)]
    tables = np.zeros((len(found), max([len(t) for t, _ in found], default=0), local.NODES + 1))
    schedules = np.zeros((len(variances), len(found), 4))
    for asset, (table, schedule) in enumerate(found):
        tables[asset, : len(table)], schedules[:, asset] = table, schedule
    arrays = mixing, inverse, distinct, shares, clock, tables, schedules
    way = f32(_WAYS[theta["combine"]])
    return Assets(way, *(np.ascontiguousarray(array, np.float32) for array in arrays))


def _cost(theta: Theta) -> float:
    count = len(theta["spots"])
    each: float = 1.5e-10 + 4e-11 * count + 2e-10 * (theta["combine"] == "sum")
    return count * (each + 1.2e-9 * bool(theta["surfaces"]))


def _summary(theta: Theta, horizon: float) -> tuple[float, ...]:
    count, way, middle = len(theta["spots"]), _WAYS[theta["combine"]], np.array([horizon / 2])
    vols, (parts, prices) = _vols(theta, middle)[0] + 1e-6, _prices(theta, middle)
    deviation = vols.mean() * math.sqrt(horizon)
    lag = np.minimum(np.abs(np.log(parts[0] / prices + 1e-9)) / deviation, 3).mean() if way else 0
    correlation = (_matrix(theta).sum() - count) / (count * (count - 1)) if count > 1 else 1.0
    skew = 0.0
    for surface, spot, _ in _markets(theta):
        low, high = surface.at(middle, spot * np.exp(min(deviation, 5) * np.array([-1, 1])))[0]
        skew += (high - low) / vols.sum()
    return way, abs(way), 1 / count, correlation, vols.std() / vols.mean(), lag, skew


def _with(values: tuple[Any, ...], index: int, value: Any) -> tuple[Any, ...]:
    return (*values[:index], value, *values[index + 1 :])


def _assets(theta: Theta) -> list[Asset]:
    def at(index: int, spot: float) -> Mapping[str, Any]:
        return {"spots": _with(theta["spots"], index, spot)}

    def shift(index: int) -> Shift:
        if not (surfaces := theta["surfaces"]):
            vol = theta["vols"][index]
            room = vol, _MOST_VOL - vol
            return lambda size: {"vols": _with(theta["vols"], index, vol + size)}, room
        own = surfaces[index]
        return (
            lambda size: {"surfaces": _with(surfaces, index, own.with_vols(own.vols + size))},
            (own.vols.min(), math.inf),
        )

    return [
        Asset(spot, functools.partial(at, index), functools.partial(shift, index))
        for index, spot in enumerate(theta["spots"])
    ]


def _correlations(theta: Theta) -> dict[tuple[int, ...], Callable[[], Shift]]:
    pairs = list(itertools.combinations(range(1, len(theta["spots"]) + 1), 2))
    groups: dict[tuple[int, ...], list[tuple[int, int]]] = {pair: [pair] for pair in pairs}
    groups |= {(): pairs} if pairs else {}
    matrix = _matrix(theta)
    return {key: functools.partial(rise, matrix, some) for key, some in groups.items()}


def _hold(theta: Theta) -> Mapping[str, Any]:
    held = {"surfaces": theta["surfaces"]} if theta["surfaces"] else {}
    return held | ({"references": theta["references"]} if _WAYS[theta["combine"]] else {})


def _warnings(theta: Theta, times: Array) -> Iterator[str]:
    for number, market in enumerate(_markets(theta), 1):
        yield from (f"Asset {number}: {warning}" for warning in local.warnings(*market, times))


def _validate(theta: Theta) -> None:
    if not 1 <= (count := len(theta["spots"])) <= _MOST_ASSETS:
        raise InputError(f"spots must have from 1 to {_MOST_ASSETS} values, not {count}.")
    for name in _LISTS:
        if theta[name] is not None and len(theta[name]) not in (1, count):
            raise InputError(
                f"{name} has {len(theta[name])} values, but spots has {count}. "
                "Give one value, or one for each asset."
            )
    unused = "weights" if _WAYS[theta["combine"]] else "references"
    if theta[unused] is not None:
        raise InputError(f"combine={theta['combine']} takes no {unused}. Leave them out.")
    if theta["surfaces"] and theta["vols"] != _VOLS:
        raise InputError("Both vols and surfaces are given. Leave one of them out.")
    if theta["weights"] and not any(theta["weights"]):
        raise InputError("The weights are all 0. Give at least one above 0.")
    _matrix(theta)


def _draw(rng: Rng, ranges: Ranges, theta: Theta) -> Mapping[str, Any]:
    """Lists that are still at their defaults have not been fixed."""
    given = [theta[p.name] for p in _PARAMETERS if p.name in _LISTS and theta[p.name] != p.default]
    lengths = [len(values) for values in (*given, np.atleast_1d(theta["correlation"]))]
    count = max(lengths) if max(lengths) > 1 else rng.choice([2, 3, 3, 3, 4, 5, 8])
    if theta["spots"] != _PARAMETERS[0].default:
        count = len(theta["spots"])
    centre, lags = uniform(rng, ranges, "vols"), rng.normal(0, 0.15, count) * (rng.random() < 0.35)
    vols = np.clip(centre * np.exp(rng.uniform(-0.5, 0.5, count)), *ranges["vols"])
    values = {
        "spots": tuple(_PAR * np.exp(lags)),
        "vols": tuple(vols),
        "correlation": max(uniform(rng, ranges, "correlation"), -1 / count),
        "combine": "sum" if theta["weights"] else rng.choice(["sum", "worst", "worst", "best"]),
    }
    if theta["references"] or theta["combine"] != "sum":
        values["combine"] = theta["combine"]
    if rng.random() < 0.25 and theta["vols"] == _VOLS:
        times, logs = np.geomspace(0.05, 5, 8), np.linspace(-1, 1, 41)
        shapes = (vol * local.skewed_smile(rng, times, logs) for vol in vols)
        values["surfaces"] = tuple(Surface(times, np.exp(logs), s, moneyness=True) for s in shapes)
    return values | ({"vols": _VOLS} if "surfaces" in values or theta["surfaces"] else {})


def _locate(theta: Theta) -> Mapping[str, float]:
    theta = {**theta, **_derive(theta)}
    vols = _vols(theta, np.array([theta["maturity"] / 2]))
    return {"vols": float(vols.mean()), "correlation": _summary(theta, theta["maturity"])[3]}


_PARAMETERS = (
    Parameter("spots", (100.0,) * 3, above=0, at_most=1e15, doc=f"Up to {_MOST_ASSETS} assets."),
    Parameter(
        "vols",
        _VOLS,
        at_least=0,
        at_most=_MOST_VOL,
        unit="decimal/√year",
        doc="One for all assets, or one for each, as for the other lists.",
    ),
    surfaces_parameter("Local volatilities, in place of vols."),
    Parameter(
        "dividends",
        None,
        many=True,
        at_least=-1,
        at_most=1,
        unit="decimal",
        doc="Default: dividend.",
    ),
    Parameter("correlation", 0.5, many=True, parse=read_correlation, doc="A number or a matrix."),
    Parameter("combine", "sum", choices=tuple(_WAYS)),
    Parameter("weights", None, many=True, at_least=0, doc="Of a sum. Default: equal, adding to 1."),
    Parameter("references", None, many=True, above=0, doc="For worst or best. Default: spots."),
)

BASKET = Process(
    name="basket",
    title="a basket of assets",
    parameters=_PARAMETERS,
    derive=_derive,
    defaults={"monitoring": "discrete"},
    still={"vols": (0.0,), "surfaces": None, "dividends": None},
    validate=_validate,
    law=Diffusion(
        market=tuple(p for p in MARKET if p.name != "spot" and p not in DIVIDENDS),
        assets=_each_asset,
        reader=Prices,
        lognormals=_lognormals,
        outlined=_outline,
        factors=lambda theta: len(theta["spots"]),
        start=lambda theta: first_state(_vols(theta, np.zeros(1))[0]),
        shocks=("common", "first spread", "second spread"),
        exact=lambda theta: not theta["surfaces"],
        predictable=lambda theta: True,
        dynamics=_dynamics,
        variances=_variances,
    ),
    bumps=Bumps(assets=_assets, correlations=_correlations, hold=_hold),
    errors=Errors(
        rounding=1e-6,
        rounding_of_x=1e-7,
        step_bias=lambda theta, times: max(local.step_bias(*m[:2], times) for m in _markets(theta)),
        warnings=_warnings,
    ),
    hints=ProcessHints(cost=_cost),
    training=ProcessTraining(
        summary=_summary,
        ranges={"vols": (0.1, 0.6), "correlation": (0.0, 0.95)},
        draw=_draw,
        locate=_locate,
    ),
)
