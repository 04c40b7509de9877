"""The first definition of a hedge's states and increments. Stored hedges need it as it is.

Steps are grouped in blocks. Each block adds h(state at its start) · (its increments) to g. The
increments are polynomials in a = σ z and b = σ w, where z is the price's shock, w is the next
factor's, and the step's deviation σ is known before either. Each is a martingale of the scheme as
it is stepped, whatever the process and the contract, so g has mean exactly 0 for any network h.
With several assets, z and w are two orthonormal sums of the shocks, chosen at the block's start.

A contract that pays on variance, under a local volatility, needs other increments. There b is the
surprise in volatility's level, weighed by the variance that it bears on in place of today's local
volatility, and the last two follow the outlook from step to step.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import (
    DENSE_LANES,
    LANES,
    VECTOR_LANES,
    affine,
    bind,
    f32,
    float_from_bits,
    i32,
    inline,
    load,
    root,
    store,
    zero_lanes,
)
from pemc_ray.paths import Paths, Stage, View, method

STATES = (
    *("price", "volatility", "local outlook", "its slope", "its curvature"),
    *("distance", "second distance", "memory"),
)
#: A and B sum a and b over the block so far, V sums σ², and t is the time within the block.
INCREMENTS = (
    *("A", "B", "Σ t a", "Σ t b", "A² - V", "A B", "B² - V", "Σ a² - V"),
    *("A³ - 3 Σ A σ²", "A Σ t a - Σ t σ²"),
)
_STATES, _INCREMENTS = len(STATES), len(INCREMENTS)
FEATURES = _STATES + _INCREMENTS
WIDTH = 16
#: A table of the outlook has this many nodes, even in x, to this many deviations on either side.
NODES, REACH = 256, 4.5

# Where each row of lanes begins in the scratch. Constant places let the compiler see that rows
# do not overlap, which it must to use vectors.
_A, _B, _TA, _TB, _V, _AA, _AV, _TV, _VB, _VAB, _SLOPED, _CURVED = (k * LANES for k in range(12))
_KNOWN, _LAST, _X, _SIZE, _WEIGHT = (k * LANES for k in range(12, 17))
_VEGA, _SLOPE, _CURVE, _FEATURES = (k * LANES for k in range(17, 21))
_CHANGES = _FEATURES + _STATES * LANES
_BELOW = _FEATURES + FEATURES * LANES
_ABOVE = _BELOW + WIDTH * DENSE_LANES
_SCRATCH = _ABOVE + WIDTH * DENSE_LANES
# How much the outlook's slope changes from one node to the next, for a unit of its curvature.
_SLOPE_A_NODE = f32(4 * REACH / (NODES - 1))
# States are clipped to this many standard deviations, and x to where its exponential is finite.
_FAR, _MOST_X = f32(5), f32(20)


@dataclass(frozen=True, kw_only=True)
class Hedger:
    """It watches a walk. Its output is g, or else every block's features."""

    summary: Any
    #: For each step: its block, t, and its typical variance.
    block: Array
    clock: Array
    variance: Array
    #: For each block: the inverse of its typical deviation, the share of today's volatility that
    #: lasts to the end, the inverse of the path's deviation, and a size for each increment.
    scales: Array
    #: See `outlook`.
    tables: Array
    #: The network of each block, (blocks, 3, WIDTH, WIDTH + 1). With none, features are recorded.
    layers: Array
    #: Of the output: 1 for g, or else one for each feature.
    rows: int
    #: Whether a step's variance depends on its own shocks, so that σ must be the last step's.
    lagged: bool
    #: The row of the contract's state that stops the hedge by falling from 1 to 0, or -1.
    alive: int
    #: Whether the process chooses z and w.
    aimed: bool
    #: Whether the increments are those for variance under a local volatility.
    local: bool
    bridged = False

    @property
    def cost(self) -> float:
        return 9e-10 + 2e-8 * len(self.scales) / len(self.block)

    def stages(self, view: View, out: Array) -> tuple[Iterable[Stage], Iterable[Stage]]:
        """z and w are chosen before the process takes the step, so that they owe nothing to it."""
        scratch, own, factors = zero_lanes(_SCRATCH // LANES), zero_lanes(3), len(view.paths.shocks)
        opens, before = np.diff(self.block, prepend=-1) > 0, []
        directions = zero_lanes(2 * factors).reshape(2, factors, LANES)
        if self.aimed:
            outlook = scratch[_FEATURES // LANES + 1 :][:4]
            call = method(view.dynamics, "aim", view.paths, view.process, directions, outlook)
            before.append(Stage(call, opens))
        if self.local:
            level = getattr(type(view.dynamics), "shock_level", _plain_level)
            before.append(Stage(bind(level, view.dynamics, view.paths, view.process, own)))
        return before, self._after_the_step(view, scratch.ravel(), own, directions, opens, out)

    def _after_the_step(
        self, view: View, s: Array, own: Array, directions: Array, opens: Array, out: Array
    ) -> Iterator[Stage]:
        paths, whole, summary = view.paths, zero_lanes(len(view.contract)), zero_lanes(4)
        closes, blocks = np.roll(opens, -1), np.arange(len(self.scales))
        scales, typical = self.scales, self.variance[opens]
        yield Stage(bind(_know_lagged if self.lagged else _know, s, paths.variance, self.variance))
        yield Stage(bind(_prepare, s, paths.x, whole, view.contract, view.sums), opens)
        yield Stage(method(self.summary, "summarise", s[_X:][:LANES], whole, summary), opens)
        if self.tables.size and not self.aimed:
            yield Stage(bind(_look_up, s, self.tables, scales), opens, blocks)
        elif not self.aimed:
            yield Stage(bind(_look_ahead, s), opens)
        if self.local:
            yield Stage(bind(_know_local, s, own[1], typical), opens, blocks)
        yield Stage(bind(_open, s, summary, typical, scales), opens, blocks)
        if self.alive >= 0:
            yield Stage(bind(_fade, s, view.contract[self.alive], opens))
        if self.aimed:
            yield Stage(bind(_project, directions, paths.shocks, own))
        shocks = own if self.aimed else paths.shocks
        z, w = shocks[0], shocks[min(1, len(shocks) - 1)]
        if self.local:
            yield Stage(bind(_follow, s, paths.x, self.tables, scales), indices=self.block)
            yield Stage(bind(_add_local, s, z, own, self.variance, self.clock))
        else:
            yield Stage(bind(_add, s, z, w, self.clock))
        yield Stage(bind(_close, s, scales), closes, blocks)
        if self.local:
            yield Stage(bind(_close_local, s, scales), closes, blocks)
        if self.layers.size:
            yield Stage(bind(_apply, s, scales, self.layers, out[0]), closes, blocks)
        else:
            yield Stage(bind(_record, s, scales, out), closes, blocks)


def _plain_level(_dynamics: Any, step: int, paths: Paths, state: Array, out: Array) -> None:
    """A process whose local volatility has a random level may give its own `shock_level`.

    That is the surprise in the level over the step. The rows of `out` get a shock of mean 0 whose
    deviation is about the level, its exact variance, and its exact covariance with z.
    """
    for lane in range(LANES):
        out[0, lane], out[1, lane], out[2, lane] = paths.shocks[1, lane], 1, 0


def _know(s: Array, step: int, variance: Array, typical: Array) -> None:
    """A variance for the step that is known before its shocks."""
    for lane in range(LANES):
        s[_KNOWN + lane] = variance[lane]


def _know_lagged(s: Array, step: int, variance: Array, typical: Array) -> None:
    growth = typical[step] / typical[step - 1] if step else f32(0)
    for lane in range(LANES):
        s[_KNOWN + lane] = growth * s[_LAST + lane] if step else typical[0]
        s[_LAST + lane] = variance[lane]


def _fade(s: Array, step: int, alive: Array, opens: Array) -> None:
    """Scale the block by the weight that a path starts it with, and a step by what it has kept."""
    if opens[step]:
        for lane in range(LANES):
            s[_SIZE + lane] *= alive[lane]
            s[_WEIGHT + lane] = f32(1) / (alive[lane] + f32(1e-12))
    for lane in range(LANES):
        kept = alive[lane] * s[_WEIGHT + lane]
        s[_KNOWN + lane] *= kept * kept


def _project(directions: Array, step: int, shocks: Array, pair: Array) -> None:
    for row in range(2):
        total = pair[row]
        for lane in range(LANES):
            total[lane] = directions[row, 0, lane] * shocks[0, lane]
        for factor in range(1, len(shocks)):
            weights, shock = directions[row, factor], shocks[factor]
            for lane in range(LANES):
                total[lane] += weights[lane] * shock[lane]


def _prepare(s: Array, step: int, x: Array, whole: Array, state: Array, banked: Array) -> None:
    for lane in range(LANES):
        s[_X + lane] = _clip(x[lane], _MOST_X)
    for row in range(len(whole)):
        for lane in range(LANES):
            whole[row, lane] = state[row, lane] + f32(banked[row, lane])


def _look_ahead(s: Array, step: int) -> None:
    """The outlook where x does not move volatility."""
    for index in range(2 * LANES):
        s[_FEATURES + LANES + index], s[_FEATURES + 3 * LANES + index] = 1, 0


def _look_up(s: Array, block: int, tables: Array, scales: Array) -> None:
    """Put the four tables' values where `_open` will turn them into states.

    The sums' rows are its scratch, since `_open` clears them.
    """
    values, per_deviation = s[_FEATURES + LANES :], scales[block, 2]
    nodes, shares, own = s[:LANES].view(np.uint32), s[LANES:], tables[block]
    for lane in range(LANES):
        place = _place(s[_X + lane] * per_deviation)
        nodes[lane], shares[lane] = i32(place), place - f32(i32(place))
    for k in range(4):
        lows, highs, row = own[k], own[k, 1:], values[k * LANES :]
        for lane in range(LANES):
            low = lows[nodes[lane]]
            row[lane] = low + shares[lane] * (highs[nodes[lane]] - low)


@inline
def _place(deviations: float) -> float:
    share: float = _clip(deviations * f32(1 / REACH), f32(0.9999)) + f32(1)
    middle: float = f32((NODES - 1) / 2)
    return middle * share


def _open(s: Array, block: int, summary: Array, typicals: Array, scales: Array) -> None:
    typical, lasting, per_deviation = typicals[block], scales[block, 1], scales[block, 2]
    for index in range(_KNOWN):
        s[index] = 0
    for lane in range(LANES):
        level = s[_KNOWN + lane] / (typical * (s[_FEATURES + LANES + lane] + f32(1e-3)))
        local = s[_FEATURES + 2 * LANES + lane] + f32(1e-3)
        # Distances are in typical deviations. Today's volatility tells how large those will be.
        per_level = f32(1) / np.sqrt(local * (f32(1.01) + lasting * (level - f32(1))))
        s[_SIZE + lane] = summary[0, lane]
        s[_FEATURES + lane] = s[_X + lane] * per_deviation
        s[_FEATURES + LANES + lane] = f32(2) * np.sqrt(level) - f32(2)
        s[_FEATURES + 2 * LANES + lane] = f32(2) * np.sqrt(local) - f32(2)
        s[_FEATURES + 5 * LANES + lane] = summary[1, lane] * per_level
        s[_FEATURES + 6 * LANES + lane] = summary[2, lane] * per_level
        s[_FEATURES + 7 * LANES + lane] = summary[3, lane]
    states = s[_FEATURES:]
    for index in range(_STATES * LANES):
        # The product keeps this from compiling to slow masked stores.
        states[index] = _clip(states[index], _FAR) * f32(0.999)


def _add(s: Array, step: int, z: Array, w: Array, clock: Array) -> None:
    t = clock[step]
    for lane in range(0, LANES, VECTOR_LANES):
        variance = load(s, _KNOWN + lane)
        a, b = root(variance) * load(z, lane), root(variance) * load(w, lane)
        _gain(s, _AV + lane, load(s, _A + lane) * variance)
        _gain(s, _TV + lane, variance * t)
        _add_common(s, lane, a, b, variance, t)


@inline
def _add_common(s: Array, lane: int, a: Any, b: Any, variance: Any, t: float) -> None:
    _gain(s, _A + lane, a)
    _gain(s, _B + lane, b)
    _gain(s, _TA + lane, a * t)
    _gain(s, _TB + lane, b * t)
    _gain(s, _V + lane, variance)
    _gain(s, _AA + lane, a * a - variance)


def _close(s: Array, block: int, scales: Array) -> None:
    unit = scales[block, 0]
    for lane in range(LANES):
        a, b, ta = unit * s[_A + lane], unit * s[_B + lane], unit * s[_TA + lane]
        v = unit * unit * s[_V + lane]
        increments = (
            a,
            b,
            ta,
            unit * s[_TB + lane],
            a * a - v,
            a * b,
            b * b - v,
            unit * unit * s[_AA + lane],
            a * a * a - f32(3) * unit * (unit * unit * s[_AV + lane]),
            a * ta - unit * unit * s[_TV + lane],
        )
        for k in range(_INCREMENTS):
            s[_CHANGES + k * LANES + lane] = increments[k] * s[_SIZE + lane]


def _know_local(s: Array, block: int, levels: Array, typicals: Array) -> None:
    """Keep the outlook, and find the local variance more exactly than a table has it."""
    typical = typicals[block]
    for lane in range(LANES):
        s[_FEATURES + LANES + lane] = s[_KNOWN + lane] / (typical * (levels[lane] + f32(1e-6)))
        s[_VEGA + lane] = s[_FEATURES + 2 * LANES + lane]


def _follow(s: Array, block: int, x: Array, tables: Array, scales: Array) -> None:
    """The outlook's slope at the step's first x, and its curvature at the nearest node."""
    per_deviation = scales[block, 2]
    # The fifth table's numbers are the slopes, and end in the leading bits of the curvatures.
    pairs, nodes = tables[block, 4].view(np.int32), s[_SLOPE : _SLOPE + LANES].view(np.uint32)
    for lane in range(LANES):
        place = _place(x[lane] * per_deviation)
        node = i32(place + f32(0.5))
        nodes[lane], s[_CURVE + lane] = node, place - f32(node)
    for lane in range(LANES):
        nodes[lane] = pairs[nodes[lane]]
    for lane in range(LANES):
        curvature = float_from_bits(i32(nodes[lane] << 16))
        s[_SLOPE + lane] += _SLOPE_A_NODE * curvature * s[_CURVE + lane]
        s[_CURVE + lane] = curvature


def _add_local(s: Array, step: int, z: Array, level: Array, variances: Array, clock: Array) -> None:
    """`level` is from `shock_level`."""
    typical, t = np.sqrt(variances[step]), clock[step]
    for lane in range(0, LANES, VECTOR_LANES):
        variance = load(s, _KNOWN + lane)
        a, b = root(variance) * load(z, lane), load(level, lane) * typical
        _gain(s, _VB + lane, load(level, LANES + lane) * (typical * typical))
        _gain(s, _VAB + lane, load(level, 2 * LANES + lane) * typical * root(variance))
        _gain(s, _SLOPED + lane, load(s, _SLOPE + lane) * a)
        _gain(s, _CURVED + lane, load(s, _CURVE + lane) * (a * a - variance))
        _add_common(s, lane, a, b, variance, t)


def _close_local(s: Array, block: int, scales: Array) -> None:
    """Replace the increments that differ."""
    unit = scales[block, 0]
    for lane in range(LANES):
        a, b, size = s[_A + lane], s[_B + lane], unit * s[_SIZE + lane]
        vega = s[_VEGA + lane] * size
        s[_CHANGES + LANES + lane] = vega * b
        s[_CHANGES + 3 * LANES + lane] = vega * s[_TB + lane]
        s[_CHANGES + 5 * LANES + lane] = size * (unit * (a * b - s[_VAB + lane]))
        s[_CHANGES + 6 * LANES + lane] = vega * (unit * (b * b - s[_VB + lane]))
        s[_CHANGES + 8 * LANES + lane] = size * s[_SLOPED + lane]
        s[_CHANGES + 9 * LANES + lane] = size * (unit * s[_CURVED + lane])


@inline
def _scale(s: Array, scales: Array) -> None:
    for k in range(_INCREMENTS):
        row, size = s[_CHANGES + k * LANES :], scales[3 + k]
        for lane in range(LANES):
            row[lane] *= size


def _apply(s: Array, block: int, scales: Array, networks: Array, g: Array) -> None:
    _scale(s, scales[block])
    below, above, layers = s[_BELOW:_ABOVE], s[_ABOVE:], networks[block]
    for first in range(0, LANES, DENSE_LANES):
        for k in range(_STATES):
            source, target = s[_FEATURES + k * LANES + first :], below[k * DENSE_LANES :]
            for lane in range(DENSE_LANES):
                target[lane] = source[lane]
        affine(layers[0], WIDTH, _STATES, below, above, True)
        affine(layers[1], WIDTH, WIDTH, above, below, True)
        affine(layers[2], _INCREMENTS, WIDTH, below, above, False)
        increments, total = s[_CHANGES + first :], g[first:]
        for lane in range(DENSE_LANES):
            gain = total[lane]
            for k in range(_INCREMENTS):
                gain += above[k * DENSE_LANES + lane] * increments[k * LANES + lane]
            total[lane] = gain


def _record(s: Array, block: int, scales: Array, out: Array) -> None:
    _scale(s, scales[block])
    for k in range(FEATURES):
        source, target = s[_FEATURES + k * LANES :], out[block * FEATURES + k]
        for lane in range(LANES):
            target[lane] = source[lane]


@inline
def _gain(s: Array, place: int, change: Any) -> None:
    store(s, place, change + load(s, place))


@inline
def _clip(value: float, limit: float) -> float:
    value = value if value > -limit else -limit
    return value if value < limit else limit
