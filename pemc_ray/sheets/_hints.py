"""What a program says of how to speed it up. None of this can bias a price."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import LANES
from pemc_ray.paths import FORECASTS, MEMORIES, Foresight, Grid, Hedging, Sketch
from pemc_ray.sheets import _graph as graph, _machine as op
from pemc_ray.sheets._graph import Node, Term
from pemc_ray.sheets._program import ALIVE, program_of
from pemc_ray.sheets._sheet import Sheet, script_of

# A place in the code that comes round more often than this in a year is watched all the time.
_OFTEN = 30
_MOST_RESETS = 26


def sketch(sheet: Sheet, grid: Grid) -> Sketch:
    exposure, deviation = _exposure(sheet, grid), math.sqrt(grid.variances.sum())
    total, size = sheet.some_values.sum(axis=0), sheet.size
    slope = float(np.abs(exposure).max())
    # So few paths may all miss what the payoff turns on.
    scale = max(float(total.std()), 0.02 * slope * deviation) or 0.01 * size * bool(sheet.reads)
    level = max(slope, 2.5 * scale / max(deviation, 0.01))
    events, steps = _events(sheet, grid), np.arange(len(grid.variances))
    early = {events[k * (len(events) - 1) // 3] for k in range(3)} - {steps[-1]}
    exposure = exposure / slope if slope else np.ones_like(exposure)
    return Sketch(
        exposure=exposure,
        variance_exposure=exposure**2,
        other_exposures=[steps <= end for end in sorted(early)] * _jumps(sheet),
        scale=scale,
        offset=float(total.mean()),
        rounded=size + level * min(deviation, 1.0),
        level=level,
        gap=0.0 if _sites(sheet) or sheet.rights else math.inf,
        layer=2 * math.sqrt(grid.variances[: events[0] + 1].sum()),
        certain=not sheet.reads,
        summary=sheet.notes["summary"],
    )


def _exposure(sheet: Sheet, grid: Grid) -> Array:
    """Each step's slope on the path of the forwards, with kinks halved and every condition met."""
    if "slopes" not in sheet.notes:
        sheet.notes["slopes"] = _slopes(sheet)
    return np.cumsum(grid.on_dates(sheet.notes["slopes"])[::-1])[::-1]


def _slopes(sheet: Sheet) -> list[float]:
    centres: dict[Node | None, float] = {None: 0.0}

    def value(term: Term) -> float:
        return 1.0 if term.node and term.is_truth else term.scale * centres[term.node] + term.shift

    slopes, by_date = defaultdict[Node | None, float](float), dict.fromkeys(sheet.dates, 0.0)
    with np.errstate(all="ignore"):
        for node in sheet.nodes:
            values = [value(term) for term in node.inputs]
            centres[node] = op.ON_NUMBERS[node.kind](*values) if values else 0.0
        for term in (*(p.value for p in sheet.payments), *(r.value for r in sheet.rights[-1:])):
            slopes[term.node] += term.scale
        for node in reversed(sheet.nodes):
            if not (slope := slopes[node]) or node.is_truth:
                continue
            if node.kind == op.READ:  # A bond moves with its years to maturity.
                by_date[node.time] += slope * (np.ptp(node.what) if sheet.maturities.size else 1)
                continue
            partials = _partials(node.kind, centres[node], *map(value, node.inputs))
            for term, partial in zip(node.inputs, partials, strict=True):
                slopes[term.node] += slope * term.scale * partial
    longest = sheet.maturities.max(initial=0.0) or 1.0
    return [slope / longest if math.isfinite(slope) else 0.0 for slope in by_date.values()]


def _partials(kind: int, out: float, a: float, b: float = 0.0) -> Sequence[float]:
    if kind in (op.ADD, op.MAXIMUM):
        return (1.0, 1.0) if kind == op.ADD else (0.5, 0.5)
    if kind in (op.MULTIPLY, op.DIVIDE):
        return (b, a) if kind == op.MULTIPLY else np.divide([1.0, -out], b).tolist()
    if kind in (op.EXP, op.EXPM1):
        return (out + (kind == op.EXPM1),)
    return (np.divide(1.0, a if kind == op.LOG else 2 * out),)


def _sites(sheet: Sheet) -> list[list[Node]]:
    """The kinks and jumps that come from each place in the code, in order of time."""
    if "sites" not in sheet.notes:
        found = defaultdict[object, list[Node]](list)
        for node in sorted((node for node in sheet.nodes if node.site), key=lambda node: node.time):
            found[node.site].append(node)
        sheet.notes["sites"] = [found[site] for site in sorted(found)]  # type: ignore[type-var]
    return list(sheet.notes["sites"])


def _jumps(sheet: Sheet) -> bool:
    return any(site[0].kind == op.AT_LEAST for site in _sites(sheet))


def _ends(sheet: Sheet, grid: Grid) -> dict[float, int]:
    """The step that ends on each date."""
    return dict(zip(sheet.dates, (grid.places[1:] - 1).tolist(), strict=True))


def _events(sheet: Sheet, grid: Grid) -> list[int]:
    """The steps that end in a kink or a jump, but for those that come all the time."""
    most, ends = max(_OFTEN * sheet.dates[-1], 4), _ends(sheet, grid)
    rare = (site for site in _sites(sheet) if len(site) <= most)
    return sorted({len(grid.variances) - 1, *(ends[node.time] for site in rare for node in site)})


class Whole(NamedTuple):
    """The program's forecasts take the place of a summary."""

    size: float

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        for lane in range(LANES):
            out[0, lane] = self.size


def hedging(sheet: Sheet, grid: Grid) -> Hedging:
    events, to_end, jumps = np.array(_events(sheet, grid)), grid.ahead(), _jumps(sheet)
    coming = events[np.searchsorted(events, np.arange(len(to_end)))]
    to_event = np.sqrt(np.maximum(to_end**2 - np.append(to_end[1:], 0)[coming] ** 2, 0)) + 1e-12
    exposure = np.abs(_exposure(sheet, grid))
    exposure = exposure / (exposure.max() or 1.0) + 0.05
    if jumps:
        exposure = np.maximum(exposure, 0.5) * to_end**-0.25
        urgency = to_end**-1.1 + 0.25 * to_event**-1.1
    else:
        urgency = (
            exposure ** (2 / 3)
            * (exposure / np.minimum(grid.ahead(exposure), exposure * to_event)) ** 0.9
        )
    return Hedging(
        summary=Whole(np.float32(1)),  # type: ignore[arg-type]
        ahead=to_event,
        exposure=exposure,
        urgency=urgency,
        resets=events[:-1] + 1 if len(events) <= _MOST_RESETS else (),
        alive=ALIVE,
        foresee=lambda edges: _foresight(sheet, grid, edges),
    )


def _foresight(sheet: Sheet, grid: Grid, edges: Array) -> Foresight:
    """For each block: the next margin and the last from each site, and what the path remembers."""
    smooth, ends = bool(grid.conditioned.any()), _ends(sheet, grid)
    own, program, sites = sheet.rewritten(smooth), sheet.program(smooth), _sites(sheet)[-FORECASTS:]
    chosen, margins = np.full((len(edges) - 1, FORECASTS), -1), dict[Node, int]()
    steps = [[ends[node.time] for node in site] for site in sites]
    repeated = [k for k, site in enumerate(sites) if len(site) > 1][::-1]
    for block, (start, stop) in enumerate(itertools.pairwise(edges)):
        wanted = [(k, bisect.bisect_left(steps[k], stop - 1)) for k in range(len(sites))]
        wanted += [(k, len(steps[k])) for k in repeated]
        for slot, (k, place) in enumerate(wanted[:FORECASTS]):
            if steps[k][-1] >= start:
                node = sites[k][min(place, len(steps[k]) - 1)]
                chosen[block, slot] = margins.setdefault(node, len(margins))
    gaps = [graph.subtract(*(own.of(term) for term in node.inputs)) for node in margins]
    totals = list(map(graph.total, own.values.values()))
    pilot = program_of(sheet.dates, [*gaps, *totals], own.weights, own.shifts)

    # What has been paid, and the weight, no longer bear on what will be.
    idle = {*own.idle, *_running_sums(totals)}
    kept = [
        (ends[node.time], ends[until], row, pilot.kept[node][0], node.is_truth)
        for node, (row, until) in sorted(program.kept.items(), key=lambda item: item[0].index)
        if node not in idle
    ]
    table, memories = (
        np.array(kept, np.int64).reshape(-1, 5),
        np.full((len(chosen), MEMORIES, 3), -1),
    )
    for block, start in enumerate(edges[:-1]):
        live = table[(table[:, 0] < start) & (start <= table[:, 1])][-MEMORIES:, 2:]
        memories[block, : len(live)] = live
    return Foresight(script_of(pilot), chosen, *memories.transpose(2, 0, 1))


def _running_sums(totals: Sequence[Term]) -> set[Node]:
    found: set[Node] = set()
    for node, _, _ in totals:
        while node and node not in found:
            found.add(node)
            node = node.inputs[0].node if node.kind == op.ADD else None
    return found
