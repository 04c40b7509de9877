"""Where a path stands at the start of a block, as a hedge's network sees it.

Stored hedges depend on these states, so they never change.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import (
    LANES,
    Call,
    bind,
    f32,
    float_from_bits,
    i32,
    inline,
    load,
    store,
    zero_lanes,
)
from pemc_ray.paths import Stage, View, method

STATES = (
    *("price", "volatility", "local outlook", "its slope", "its curvature"),
    *("distance", "second distance", "memory"),
)
_STATES = len(STATES)
#: A table of the outlook has this many nodes, even in x, to this many deviations on either side.
NODES, REACH = 256, 4.5

# Where each row of lanes begins in the scratch. Constant places let the compiler see that rows
# do not overlap, which it must to use vectors. The rows before KNOWN are for a block's sums.
KNOWN, _LAST, X, SIZE, WEIGHT, VEGA, SLOPE, CURVE, NEAR, STATE = (k * LANES for k in range(14, 24))
#: The increments follow the states, of which a term sheet's hedge has this many.
MOST_STATES = 16
CHANGES = STATE + MOST_STATES * LANES
# How much the outlook's slope changes from one node to the next, for a unit of its curvature.
_SLOPE_A_NODE = f32(4 * REACH / (NODES - 1))
# States are clipped to this many standard deviations, and x to where its exponential is finite.
_FAR, _MOST_X = f32(5), f32(20)


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """A trade's steps in groups. The hedge is reset at the start of each."""

    summary: Any
    #: For each step: its block, its time within that from -1 to 1, and its typical variance.
    block: Array
    clock: Array
    variance: Array
    #: For each block: the inverse of its typical deviation, the share of today's volatility that
    #: lasts to the end, the inverse of the path's deviation, and a size for each increment.
    scales: Array
    #: For each block, its typical deviation over that within which the hedge changes.
    closeness: Array
    #: See `outlook`.
    tables: Array
    #: Whether a step's variance depends on its own shocks, so that the last step's must serve.
    lagged: bool
    #: The row of the contract's state that stops the hedge by falling from 1 to 0, or -1.
    alive: int
    #: Whether the process chooses two sums of its shocks to hedge.
    aimed: bool
    #: Whether the contract pays on variance, under a local volatility.
    local: bool
    #: For a term sheet: what writes its own states, from the scratch and the contract's state.
    foresee: Callable[[Array, Array], Call] | None = None

    @property
    def opens(self) -> Array:
        return np.asarray(np.diff(self.block, prepend=-1) > 0)

    def stage(self, call: Any, *, closing: bool = False) -> Stage:
        """The call on each block's first step or its last, with the block as its index."""
        return Stage(call, np.roll(self.opens, -closing), np.arange(len(self.scales)))


def aim(blocks: Blocks, view: View, s: Array) -> tuple[list[Stage], list[Stage], Array]:
    """Stages for before the step and after it, and two rows of independent standard normals.

    The process aims before it takes the step, so that its choice owes nothing to the step.
    """
    shocks = view.paths.shocks
    if not blocks.aimed:
        return [], [], shocks
    directions, pair = zero_lanes(2 * len(shocks)).reshape(2, -1, LANES), zero_lanes(2)
    outlook = s[STATE + LANES :][: 4 * LANES].reshape(4, LANES)
    call = method(view.dynamics, "aim", view.paths, view.process, directions, outlook)
    return [Stage(call, blocks.opens)], [Stage(bind(_project, directions, shocks, pair))], pair


def know(blocks: Blocks, view: View, s: Array, steps: Any = slice(None)) -> Stage:
    """Put a variance for the step that is known before its shocks in the row KNOWN."""
    call = bind(_know_lagged if blocks.lagged else _know, s, view.paths.variance, blocks.variance)
    return Stage(call, slice(None) if blocks.lagged else steps)


def open_block(blocks: Blocks, view: View, s: Array, levels: Array) -> Iterator[Stage]:
    """Find the states and clear the sums. `levels` are the squares of volatility's level."""
    whole, summary, opens = zero_lanes(len(view.sums)), zero_lanes(4), blocks.opens
    typical = blocks.variance[opens]
    yield Stage(bind(_prepare, s, view.paths.x, whole, view.contract, view.sums), opens)
    yield Stage(method(blocks.summary, "summarise", s[X:][:LANES], whole, summary), opens)
    if blocks.tables.size and not blocks.aimed:
        yield blocks.stage(bind(_look_up, s, blocks.tables, blocks.scales))
    elif not blocks.aimed:
        yield Stage(bind(_look_ahead, s), opens)
    if blocks.local:
        yield blocks.stage(bind(_know_local, s, levels, typical))
    yield blocks.stage(bind(_open, s, summary, typical, blocks.scales))
    if blocks.foresee:
        yield blocks.stage(blocks.foresee(s, view.contract))


def follow(blocks: Blocks, view: View, s: Array) -> Stage:
    """Keep the rows SLOPE and CURVE up to date at each step."""
    return Stage(bind(_follow, s, view.paths.x, blocks.tables, blocks.scales), indices=blocks.block)


def _project(directions: Array, step: int, shocks: Array, pair: Array) -> None:
    for row in range(2):
        total = pair[row]
        for lane in range(LANES):
            total[lane] = directions[row, 0, lane] * shocks[0, lane]
        for factor in range(1, len(shocks)):
            weights, shock = directions[row, factor], shocks[factor]
            for lane in range(LANES):
                total[lane] += weights[lane] * shock[lane]


def _know(s: Array, step: int, variance: Array, typical: Array) -> None:
    for lane in range(LANES):
        s[KNOWN + lane] = variance[lane]


def _know_lagged(s: Array, step: int, variance: Array, typical: Array) -> None:
    growth = typical[step] / typical[step - 1] if step else f32(0)
    for lane in range(LANES):
        s[KNOWN + lane] = growth * s[_LAST + lane] if step else typical[0]
        s[_LAST + lane] = variance[lane]


def _prepare(s: Array, step: int, x: Array, whole: Array, state: Array, banked: Array) -> None:
    for lane in range(LANES):
        s[X + lane] = clip(x[lane], _MOST_X)
    for row in range(len(whole)):
        for lane in range(LANES):
            whole[row, lane] = state[row, lane] + f32(banked[row, lane])


def _look_ahead(s: Array, step: int) -> None:
    """The outlook where x does not move volatility."""
    for index in range(2 * LANES):
        s[STATE + LANES + index], s[STATE + 3 * LANES + index] = 1, 0


def _look_up(s: Array, block: int, tables: Array, scales: Array) -> None:
    """Put the four tables' values where `_open` will turn them into states.

    The sums' rows are its scratch, since `_open` clears them.
    """
    values, per_deviation = s[STATE + LANES :], scales[block, 2]
    nodes, shares, own = s[:LANES].view(np.uint32), s[LANES:], tables[block]
    for lane in range(LANES):
        place = _place(s[X + lane] * per_deviation)
        nodes[lane], shares[lane] = i32(place), place - f32(i32(place))
    for k in range(4):
        lows, highs, row = own[k], own[k, 1:], values[k * LANES :]
        for lane in range(LANES):
            low = lows[nodes[lane]]
            row[lane] = low + shares[lane] * (highs[nodes[lane]] - low)


@inline
def _place(deviations: float) -> float:
    share: float = clip(deviations * f32(1 / REACH), f32(0.9999)) + f32(1)
    middle: float = f32((NODES - 1) / 2)
    return middle * share


def _know_local(s: Array, block: int, levels: Array, typicals: Array) -> None:
    """Keep the outlook, and find the local variance more exactly than a table has it."""
    typical = typicals[block]
    for lane in range(LANES):
        s[STATE + LANES + lane] = s[KNOWN + lane] / (typical * (levels[lane] + f32(1e-6)))
        s[VEGA + lane] = s[STATE + 2 * LANES + lane]


def _open(s: Array, block: int, summary: Array, typicals: Array, scales: Array) -> None:
    typical, lasting, per_deviation = typicals[block], scales[block, 1], scales[block, 2]
    for index in range(KNOWN):
        s[index] = 0
    for lane in range(LANES):
        level = s[KNOWN + lane] / (typical * (s[STATE + LANES + lane] + f32(1e-3)))
        local = s[STATE + 2 * LANES + lane] + f32(1e-3)
        # Distances are in typical deviations. Today's volatility tells how large those will be.
        per_level = f32(1) / np.sqrt(local * (f32(1.01) + lasting * (level - f32(1))))
        s[SIZE + lane], s[NEAR + lane] = summary[0, lane], per_level
        s[STATE + lane] = s[X + lane] * per_deviation
        s[STATE + LANES + lane] = f32(2) * np.sqrt(level) - f32(2)
        s[STATE + 2 * LANES + lane] = f32(2) * np.sqrt(local) - f32(2)
        s[STATE + 5 * LANES + lane] = summary[1, lane] * per_level
        s[STATE + 6 * LANES + lane] = summary[2, lane] * per_level
        s[STATE + 7 * LANES + lane] = summary[3, lane]
    states = s[STATE:]
    for index in range(_STATES * LANES):
        # The product keeps this from compiling to slow masked stores.
        states[index] = clip(states[index], _FAR) * f32(0.999)


def _follow(s: Array, block: int, x: Array, tables: Array, scales: Array) -> None:
    """The outlook's slope at the step's first x, and its curvature at the nearest node."""
    per_deviation = scales[block, 2]
    # The fifth table's numbers are the slopes, and end in the leading bits of the curvatures.
    pairs, nodes = tables[block, 4].view(np.int32), s[SLOPE : SLOPE + LANES].view(np.uint32)
    for lane in range(LANES):
        place = _place(x[lane] * per_deviation)
        node = i32(place + f32(0.5))
        nodes[lane], s[CURVE + lane] = node, place - f32(node)
    for lane in range(LANES):
        nodes[lane] = pairs[nodes[lane]]
    for lane in range(LANES):
        curvature = float_from_bits(i32(nodes[lane] << 16))
        s[SLOPE + lane] += _SLOPE_A_NODE * curvature * s[CURVE + lane]
        s[CURVE + lane] = curvature


@inline
def gain(s: Array, place: int, change: Any) -> None:
    store(s, place, change + load(s, place))


@inline
def clip(value: float, limit: float) -> float:
    value = value if value > -limit else -limit
    return value if value < limit else limit
