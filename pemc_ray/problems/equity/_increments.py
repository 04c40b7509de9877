"""The learned hedge's part of the path kernel.

Steps are grouped in blocks. Each block adds h(state at its start) · (its increments) to g. The
increments are polynomials in a = σ z and b = σ w, where z is the price's shock, w is the next
factor's, and the step's deviation σ is known before either. Each is a martingale of the scheme as
it is stepped, whatever the process and the contract, so g has mean exactly 0 for any network h.
With several assets, z and w are two orthonormal sums of the shocks, chosen at the block's start.

A contract that pays on variance, under a local volatility, needs other increments. There b is the
surprise in volatility's level, weighed by the variance that it bears on in place of today's local
volatility, and the last two follow the outlook from step to step.
"""

from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import (
    DENSE_LANES,
    LANES,
    VECTOR_LANES,
    affine,
    compile_method,
    f32,
    float_from_bits,
    i32,
    inline,
    load,
    root,
    store,
    uncounted,
    zero_lanes,
)
from pemc_ray.problems.equity._parts import FullDynamics, Paths, Summary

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

compile_method(Summary.summarise)


class Hedger(NamedTuple):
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


@inline
def scratch_for(contract_rows: int, factors: int) -> tuple[Array, ...]:
    """The scratch; the contract's state and summary; the vectors of z and w; rows for z and w,
    or else for `shock_level`; and the outlook."""
    scratch, directions = zero_lanes(_SCRATCH // LANES).ravel(), zero_lanes(2 * factors)
    whole, summary, own = zero_lanes(contract_rows), zero_lanes(4), zero_lanes(3)
    outlook = scratch[_FEATURES + LANES : _FEATURES + 5 * LANES].reshape(4, LANES)
    return scratch, whole, summary, directions.reshape(2, factors, LANES), own, outlook


@uncounted
def _opens(hedger: Hedger, step: int) -> Any:
    return step == 0 or hedger.block[step] != hedger.block[step - 1]


@uncounted
def aim(
    hedger: Hedger, dynamics: FullDynamics, step: int, paths: Paths, state: Array, room: Any
) -> None:
    """Called before the process takes the step, so that z and w owe nothing to it."""
    if hedger.aimed and _opens(hedger, step):
        dynamics.aim(step, paths, state, room[3], room[5])
    if hedger.local:
        dynamics.shock_level(step, paths, state, room[4])


@uncounted
def hedge_step(
    hedger: Hedger, step: int, paths: Paths, state: Array, banked: Array, room: Any, out: Array
) -> None:
    """Called before the contract sees the step. `out` gets g, or else every block's features."""
    (scratch, whole, summary, directions, own, _), block = room, hedger.block[step]
    _know(scratch, paths.variance, hedger.variance, step, hedger.lagged)
    opening = _opens(hedger, step)
    if opening:
        x = scratch[_X : _X + LANES]
        _prepare(x, paths.x, whole, state, banked)
        hedger.summary.summarise(step, x, whole, summary)
        if not hedger.aimed:
            _look_up(scratch, hedger.tables, block, hedger.scales[block, 2])
        if hedger.local:
            _know_local(scratch, own[1], hedger.variance[step])
        _open(scratch, summary, hedger.variance[step], hedger.scales[block])
    if hedger.alive >= 0:
        _fade(scratch, state[hedger.alive], opening)
    if hedger.aimed:
        _project(directions, paths.shocks, own)
    shocks = own if hedger.aimed else paths.shocks
    z, w = shocks[0], shocks[min(1, len(shocks) - 1)]
    if hedger.local:
        _follow(scratch, paths.x, hedger.tables[block], hedger.scales[block, 2])
        _add_local(scratch, z, own, np.sqrt(hedger.variance[step]), hedger.clock[step])
    else:
        _add(scratch, z, w, hedger.clock[step])
    if step + 1 == len(hedger.block) or block != hedger.block[step + 1]:
        _close(scratch, hedger.scales[block, 0])
        if hedger.local:
            _close_local(scratch, hedger.scales[block, 0])
        _scale(scratch, hedger.scales[block])
        if hedger.layers.size:
            _apply(scratch, hedger.layers[block], out[0])
        else:
            _record(scratch, out, block * FEATURES)


@uncounted
def _know(s: Array, variance: Array, typical: Array, step: int, lagged: bool) -> None:
    """A variance for the step that is known before its shocks."""
    if not lagged:
        for lane in range(LANES):
            s[_KNOWN + lane] = variance[lane]
        return
    growth = typical[step] / typical[step - 1] if step else f32(0)
    for lane in range(LANES):
        s[_KNOWN + lane] = growth * s[_LAST + lane] if step else typical[0]
        s[_LAST + lane] = variance[lane]


@uncounted
def _fade(s: Array, alive: Array, opening: bool) -> None:
    """Scale the block by the weight that a path starts it with, and a step by what it has kept."""
    if opening:
        for lane in range(LANES):
            s[_SIZE + lane] *= alive[lane]
            s[_WEIGHT + lane] = f32(1) / (alive[lane] + f32(1e-12))
    for lane in range(LANES):
        kept = alive[lane] * s[_WEIGHT + lane]
        s[_KNOWN + lane] *= kept * kept


@uncounted
def _project(directions: Array, shocks: Array, pair: Array) -> None:
    for row in range(2):
        total = pair[row]
        for lane in range(LANES):
            total[lane] = directions[row, 0, lane] * shocks[0, lane]
        for factor in range(1, len(shocks)):
            weights, shock = directions[row, factor], shocks[factor]
            for lane in range(LANES):
                total[lane] += weights[lane] * shock[lane]


@uncounted
def _prepare(clipped: Array, x: Array, whole: Array, state: Array, banked: Array) -> None:
    for lane in range(LANES):
        clipped[lane] = _clip(x[lane], _MOST_X)
    for row in range(len(whole)):
        for lane in range(LANES):
            whole[row, lane] = state[row, lane] + f32(banked[row, lane])


@uncounted
def _look_up(s: Array, tables: Array, block: int, per_deviation: float) -> None:
    """Put the four tables' values where `_open` will turn them into states.

    The sums' rows are its scratch, since `_open` clears them.
    """
    values = s[_FEATURES + LANES :]
    if not tables.size:
        for index in range(2 * LANES):
            values[index], values[2 * LANES + index] = 1, 0
        return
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


@uncounted
def _open(s: Array, summary: Array, typical: float, scales: Array) -> None:
    lasting, per_deviation = scales[1], scales[2]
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


@uncounted
def _add(s: Array, z: Array, w: Array, t: float) -> None:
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


@uncounted
def _close(s: Array, unit: float) -> None:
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


@uncounted
def _know_local(s: Array, levels: Array, typical: float) -> None:
    """Keep the outlook, and find the local variance more exactly than a table has it."""
    for lane in range(LANES):
        s[_FEATURES + LANES + lane] = s[_KNOWN + lane] / (typical * (levels[lane] + f32(1e-6)))
        s[_VEGA + lane] = s[_FEATURES + 2 * LANES + lane]


@uncounted
def _follow(s: Array, x: Array, tables: Array, per_deviation: float) -> None:
    """The outlook's slope at the step's first x, and its curvature at the nearest node."""
    # The fifth table's numbers are the slopes, and end in the leading bits of the curvatures.
    pairs, nodes = tables[4].view(np.int32), s[_SLOPE : _SLOPE + LANES].view(np.uint32)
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


@uncounted
def _add_local(s: Array, z: Array, level: Array, typical: float, t: float) -> None:
    """`level` is from `shock_level`."""
    for lane in range(0, LANES, VECTOR_LANES):
        variance = load(s, _KNOWN + lane)
        a, b = root(variance) * load(z, lane), load(level, lane) * typical
        _gain(s, _VB + lane, load(level, LANES + lane) * (typical * typical))
        _gain(s, _VAB + lane, load(level, 2 * LANES + lane) * typical * root(variance))
        _gain(s, _SLOPED + lane, load(s, _SLOPE + lane) * a)
        _gain(s, _CURVED + lane, load(s, _CURVE + lane) * (a * a - variance))
        _add_common(s, lane, a, b, variance, t)


@uncounted
def _close_local(s: Array, unit: float) -> None:
    """Replace the increments that differ."""
    for lane in range(LANES):
        a, b, size = s[_A + lane], s[_B + lane], unit * s[_SIZE + lane]
        vega = s[_VEGA + lane] * size
        s[_CHANGES + LANES + lane] = vega * b
        s[_CHANGES + 3 * LANES + lane] = vega * s[_TB + lane]
        s[_CHANGES + 5 * LANES + lane] = size * (unit * (a * b - s[_VAB + lane]))
        s[_CHANGES + 6 * LANES + lane] = vega * (unit * (b * b - s[_VB + lane]))
        s[_CHANGES + 8 * LANES + lane] = size * s[_SLOPED + lane]
        s[_CHANGES + 9 * LANES + lane] = size * (unit * s[_CURVED + lane])


@uncounted
def _scale(s: Array, scales: Array) -> None:
    for k in range(_INCREMENTS):
        row, size = s[_CHANGES + k * LANES :], scales[3 + k]
        for lane in range(LANES):
            row[lane] *= size


@uncounted
def _apply(s: Array, layers: Array, g: Array) -> None:
    below, above = s[_BELOW:_ABOVE], s[_ABOVE:]
    for first in range(0, LANES, DENSE_LANES):
        for k in range(_STATES):
            source, target = s[_FEATURES + k * LANES + first :], below[k * DENSE_LANES :]
            for lane in range(DENSE_LANES):
                target[lane] = source[lane]
        affine(layers[0], WIDTH, _STATES, below, above, True)
        affine(layers[1], WIDTH, WIDTH, above, below, True)
        affine(layers[2], _INCREMENTS, WIDTH, below, above)
        increments, total = s[_CHANGES + first :], g[first:]
        for lane in range(DENSE_LANES):
            gain = total[lane]
            for k in range(_INCREMENTS):
                gain += above[k * DENSE_LANES + lane] * increments[k * LANES + lane]
            total[lane] = gain


@uncounted
def _record(s: Array, out: Array, first: int) -> None:
    for k in range(FEATURES):
        source, target = s[_FEATURES + k * LANES :], out[first + k]
        for lane in range(LANES):
            target[lane] = source[lane]


@inline
def _gain(s: Array, place: int, change: Any) -> None:
    store(s, place, change + load(s, place))


@inline
def _clip(value: float, limit: float) -> float:
    value = value if value > -limit else -limit
    return value if value < limit else limit
