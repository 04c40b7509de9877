"""A term sheet's derivatives along paths: its process's tape, its own reverse, and the tape's."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array, InputError, Purpose, Theta, stream
from pemc_ray.kernels import LANES, invoke, kernel, normals, zero_lanes
from pemc_ray.paths import FREE, WIDTH, Move, Paths, Request, method, years_passed
from pemc_ray.sheets import _graph as graph, _machine as op
from pemc_ray.sheets._graph import ONE, Node, Term
from pemc_ray.sheets._machine import COSTS
from pemc_ray.sheets._program import ALIVE, program_of
from pemc_ray.sheets._reverse import NoAdjointError, Reversal
from pemc_ray.sheets._sheet import Sheet
from pemc_ray.sheets._tracer import Span

# The paths that show each margin's size, and the share of that within which none should lie twice.
_SAMPLE, _ATOM = 1024, 1e-5


class Change(NamedTuple):
    """A tiny move: the values that differ from θ before it, and after it."""

    before: Mapping[str, Any]
    after: Mapping[str, Any]
    size: float


class Slopes(NamedTuple):
    payoffs: Array
    #: Along each change, and if asked for in each shock.
    slopes: Array
    in_shocks: Callable[[], Array]


def adjoint_of(
    sheet: Sheet, changes: Sequence[Change], smooth: bool, refine: int = 1
) -> "Adjoint | None":
    """Of a sheet with slots, if it has one that is unbiased."""
    for smoothed in dict.fromkeys((smooth and bool(sheet.cuts), False)):
        try:
            return Adjoint(sheet, changes, smoothed, refine)
        except (NoAdjointError, InputError):  # Its program may be too large.
            continue
    return None


class Adjoint:
    """With rights, each path's exercise is given, and stays as it is."""

    def __init__(self, sheet: Sheet, changes: Sequence[Change], smooth: bool, refine: int) -> None:
        rewritten, rights = sheet.rewritten(smooth), [r for r in sheet.rights if not r.is_today]
        terms = [graph.total(itertools.chain(*rewritten.values.values()))]
        reversal = Reversal(sheet.by_right(rights) if rights else terms, rewritten.shifts)
        leaves, dates, self.jumps = reversal.leaves, sheet.dates, len(reversal.margins)
        # Across a jump, a path would need the exercise that it had on the other side.
        if rights and (self.jumps or any(right.when.node for right in rights)):
            raise NoAdjointError
        self._read = [k for k, leaf in enumerate(leaves) if not isinstance(leaf.what, Span)]
        request = _request(sheet, changes, [leaves[k] for k in self._read], refine)
        if not (any(leaf.time for leaf in leaves) and (tape := sheet.process.law.tape(request))):
            raise NoAdjointError
        self.tape, self._leaves = tape, len(leaves)
        self._spans, self._direct = _on_curves(sheet, request, leaves)

        # Two more kinds of leaf follow: 1 / the width of jumps, and the weights of the terms.
        sharpness = reversal.own.leaf(op.READ, dates[0], len(leaves))
        numbers = range(len(leaves) + 1, len(leaves) + 1 + len(reversal.terms))
        weights = [reversal.own.leaf(op.READ, dates[-1], k) for k in numbers] if rights else [ONE]
        widths = self._widths(reversal.margins, dates)
        found = reversal.derivatives(
            weights, {k: graph.affine(sharpness, 1 / w) for k, w in widths.items()}
        )
        paid = map(graph.multiply, weights, map(reversal.value, reversal.terms))
        self._program = _Runner(dates, [graph.total(paid), *found])
        #: Nominal seconds a path.
        self.cost = tape.cost + self._program.cost

    def __call__(
        self, shocks: Array, width: float, less: float = 0.0, weights: Array | None = None
    ) -> Slopes:
        """Jumps are spread over `width` deviations. With `less`, the slopes are less those at that
        other width. `weights` are those of `Sheet.by_right`, on each path."""
        reads, pull = self.tape.run(shocks)
        given = self._given(reads, weights)
        given[self._leaves] = 1 / width
        found = self._program(given)
        if less:
            given[self._leaves] = 1 / less
            found[1:] -= self._program(given)[1:]
        slopes, in_shocks = pull(found[1:][self._read])
        return Slopes(found[0], slopes + self._direct @ found[1:][self._spans], in_shocks)

    def gross(self, shocks: Array, weights: Array | None) -> Array:
        """The size of what each slope adds up from the curves, of which float32 rounds a share."""
        given = self._given(self.tape.run(shocks)[0], weights)
        return np.asarray(
            np.abs(self._direct) @ np.abs(self._program(given)[1:][self._spans]).mean(1)
        )

    def _given(self, reads: Array, weights: Array | None = None) -> Array:
        more = 0 if weights is None else len(weights)
        given = np.ones((self._leaves + 1 + more, reads.shape[1]), np.float32)
        given[self._read], given[self._leaves + 1 :] = reads, 1 if weights is None else weights
        return given

    def _widths(self, margins: Mapping[Node, Term], dates: Sequence[float]) -> dict[Node, float]:
        if not margins:
            return {}
        tape, runner = self.tape, _Runner(dates, list(margins.values()))
        shocks = normals(stream(0, Purpose.SKETCH, 4), _SAMPLE, len(tape.steps) * tape.factors).T
        batches = (shocks[:, k : k + tape.batch] for k in range(0, _SAMPLE, tape.batch))
        found = np.hstack(
            [runner(self._given(tape.run(np.ascontiguousarray(z))[0])) for z in batches]
        )
        deviations = found.std(axis=1, dtype=np.float64)
        # A margin that stops at 0, as a capped sum does at its cap, has a density on one side only.
        atoms = (np.abs(found) <= _ATOM * deviations[:, None]).sum(axis=1) > 1
        if atoms.any() or not (deviations > 0).all():
            raise NoAdjointError
        # A jump's size may turn on those of the dates beside it.
        widths = deviations / math.sqrt(len({node.time for node in margins}))
        return dict(zip(margins, widths.tolist(), strict=True))


def _request(
    sheet: Sheet, changes: Sequence[Change], reads: Sequence[Node], refine: int
) -> Request:
    market, places = sheet.market, {date: k for k, date in enumerate((0.0, *sheet.dates))}

    def at(values: Mapping[str, Any]) -> Theta:
        return {**market, **values, **sheet.counted(values)} if values else market

    parts = {op.FREE: FREE, op.WIDTH: WIDTH}
    return Request(
        theta=market,
        moves=[Move(at(before), at(after), size, after.keys()) for before, after, size in changes],
        dates=np.array(sheet.times(sheet.dates)),
        maturities=sheet.maturities,
        refine=refine,
        reads=[(places[node.time], parts.get(node.kind, node.what)) for node in reads],
        walked=bool(sheet.rights),
    )


def _on_curves(sheet: Sheet, request: Request, leaves: Sequence[Node]) -> tuple[list[int], Array]:
    """The leaves that measure from today's curves, and how each move changes those."""
    spans = {k: leaf.what for k, leaf in enumerate(leaves) if isinstance(leaf.what, Span | tuple)}
    for k, ends in spans.items():
        if isinstance(ends, tuple):  # A bond's read.
            _, start, end = sheet.times(ends)
            spans[k] = Span(start, end, is_spread=False, is_fixed=False)
    table = np.array([[*vars(span).values()] for span in spans.values()], float).reshape(-1, 4)

    def logs(theta: Theta) -> Array:
        times = np.maximum(table[:, :2] - years_passed(theta) * (1 - table[:, 3:]), 0)
        found = sheet.process.law.log_curves(theta, np.append(times, 0))[:, :-1].reshape(2, -1, 2)
        discounts, spreads = np.diff(found)[..., 0]
        return np.asarray(np.where(table[:, 2], spreads, discounts))

    return list(spans), request.tangents(logs).astype(np.float32)


class _Runner:
    """A program whose reads are given, each in the row of its number."""

    def __init__(self, dates: Sequence[float], outputs: Sequence[Term]) -> None:
        program = program_of(dates, outputs, {}, {})
        state, (x, *lanes) = zero_lanes(program.rows), zero_lanes(6)
        self._call = method(program.code, "run", Paths(x, zero_lanes(1), *lanes), state)
        numbers = np.hstack([program.scales, program.shifts]).astype(np.float32)
        starts, rows, what = program.reads
        self._fixed: Any = (
            *self._call.addresses,
            starts,
            rows,
            what.astype(np.int64),
            state,
            numbers,
        )
        self.cost = float(COSTS[program.code.operations[:, 0]].sum()) + 4e-10 * len(numbers)

    def __call__(self, given: Array) -> Array:
        found = np.empty((len(self._fixed[-1]), given.shape[1]), np.float32)
        _run(*self._fixed, given, found)  # type: ignore[call-arg]
        return found


@kernel
def _run(
    code: int,
    frame: int,
    starts: Array,
    rows: Array,
    what: Array,
    state: Array,
    numbers: Array,
    given: Array,
    found: Array,
) -> None:
    for first in range(0, given.shape[1], LANES):
        count = min(LANES, given.shape[1] - first)
        for date in range(len(starts) - 1):
            for read in range(starts[date], starts[date + 1]):
                source, target = given[what[read], first:], state[rows[read]]
                for lane in range(count):
                    target[lane] = source[lane]
            invoke(code, frame, date)
        for row in range(len(found)):
            source, target = state[ALIVE + 1 + row], found[row, first:]
            scale, shift = numbers[row, 0], numbers[row, 1]
            for lane in range(count):
                target[lane] = scale * source[lane] + shift
