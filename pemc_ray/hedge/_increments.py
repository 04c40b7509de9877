"""A hedge's increments: products of a block's surprises to the third order, less their means.

The process gives each step's surprises a and b with their exact moments, so these suit any scheme,
however far from normal its steps are. Where it gives none, they are its first two shocks.

A contract that pays on variance, under a local volatility, weighs b by the variance that it bears
on. Its last two increments follow the outlook from step to step.
"""

import numpy as np

from pemc_ray.core import Array
from pemc_ray.hedge._hedger import Definition
from pemc_ray.hedge._states import (
    CHANGES,
    CURVE,
    KNOWN,
    NEAR,
    SIZE,
    SLOPE,
    STATE,
    VEGA,
    WEIGHT,
    Blocks,
    aim,
    follow,
    gain,
    know,
    open_block,
)
from pemc_ray.kernels import LANES, VECTOR_LANES, bind, f32, load, log, store, zero_lanes
from pemc_ray.paths import (
    AA,
    AAA,
    AAB,
    AB,
    ABB,
    BB,
    SURPRISES,
    A,
    B,
    Stage,
    View,
    method,
    normal_surprises,
)

#: A and B sum a and b over the block, and t is the time within it. Each is less its compensator.
_NAMES = ("A", "B", "Σ t a", "Σ t b", "A²", "A B", "B²", "Σ a²", "A³", "A Σ t a", "A² B", "A B²")
# The sums, and then the compensator of each product.
_A, _B, _TA, _TB, _AA, _AB, _BB, _SQUARES, _AAA, _ATA, _AAB, _ABB, _SLOPED, _CURVED = (
    k * LANES for k in range(14)
)


def _stages(blocks: Blocks, view: View, s: Array) -> tuple[list[Stage], list[Stage]]:
    (before, after, shocks), opens = aim(blocks, view, s), blocks.opens
    given, levels, ones = zero_lanes(SURPRISES).ravel(), *zero_lanes(2)
    known = s[KNOWN:][:LANES] if blocks.lagged else view.paths.variance
    after.append(know(blocks, view, s, opens))
    if hasattr(view.dynamics, "surprise"):
        call = method(view.dynamics, "surprise", view.paths, view.process, known, given)
    else:
        call = bind(_of_shocks, known, shocks[0], shocks[min(1, len(shocks) - 1)], given)
    after.append(Stage(call))
    if blocks.local:
        after.append(Stage(bind(_levels, levels, given, blocks.variance), opens))
    after += open_block(blocks, view, s, levels)
    ones += 1
    alive = view.contract[blocks.alive] if blocks.alive >= 0 else ones
    after.append(Stage(bind(_start, s, alive), opens))
    if not (blocks.tables.size or blocks.aimed):
        after.append(blocks.stage(bind(_without_outlook, s, blocks.closeness)))
    after.append(Stage(bind(_add, s, given, alive, blocks.clock)))
    closing = [_close]
    if blocks.local:
        after += [follow(blocks, view, s), Stage(bind(_add_local, s, given))]
        closing.append(_close_local)
    return before, after + [blocks.stage(bind(f, s, blocks.scales), closing=True) for f in closing]


SECOND = Definition(
    names=_NAMES,
    orders=(0, 0, 2, 2, 1, 1, 1, 1, 2, 2, 2, 2),
    local_orders=(0, 0, 2, 1, 1, 1, 1, 1, 2, 2, 0, 1),
    blocks=52,
    sees_dates=True,
    stages=_stages,
    step_cost=1.1e-9,
)


def _of_shocks(known: Array, step: int, z: Array, w: Array, out: Array) -> None:
    normal_surprises(known, z, w, f32(0), out)


def _levels(levels: Array, step: int, given: Array, typical: Array) -> None:
    for lane in range(LANES):
        levels[lane] = given[BB + lane] / typical[step]


def _start(s: Array, step: int, alive: Array) -> None:
    """Scale the block by the weight that a path starts it with."""
    for lane in range(LANES):
        s[SIZE + lane] *= alive[lane]
        s[WEIGHT + lane] = f32(1) / (alive[lane] + f32(1e-12))


def _without_outlook(s: Array, block: int, closeness: Array) -> None:
    """Its three states then tell of a volatility near 0, and of a distance within one block's."""
    for lane in range(LANES):
        level, distance = s[STATE + LANES + lane] + f32(2.2), s[STATE + 5 * LANES + lane]
        own = s[NEAR + lane] * level * closeness[block]
        s[STATE + 2 * LANES + lane] = f32(2) * log(s[NEAR + lane] + f32(1e-3))
        s[STATE + 3 * LANES + lane] = log(level * f32(0.5))
        s[STATE + 4 * LANES + lane] = f32(3) * distance / np.sqrt(distance * distance + own * own)


def _add(s: Array, step: int, given: Array, alive: Array, clock: Array) -> None:
    """A step counts by the share of its weight that the path has kept within the block."""
    t, two, three = clock[step], f32(2), f32(3)
    for lane in range(0, LANES, VECTOR_LANES):
        kept = load(alive, lane) * load(s, WEIGHT + lane)
        square = kept * kept
        cube = square * kept
        a, b = load(given, A + lane) * kept, load(given, B + lane) * kept
        aa, ab = load(given, AA + lane) * square, load(given, AB + lane) * square
        bb = load(given, BB + lane) * square
        first, second = load(s, _A + lane), load(s, _B + lane)
        aab, abb = load(given, AAB + lane), load(given, ABB + lane)
        gain(s, _AAA + lane, load(given, AAA + lane) * cube + first * aa * three)
        gain(s, _AAB + lane, aab * cube + second * aa + first * ab * two)
        gain(s, _ABB + lane, abb * cube + first * bb + second * ab * two)
        store(s, _A + lane, first + a)
        store(s, _B + lane, second + b)
        gain(s, _TA + lane, a * t)
        gain(s, _TB + lane, b * t)
        gain(s, _AA + lane, aa)
        gain(s, _AB + lane, ab)
        gain(s, _BB + lane, bb)
        gain(s, _SQUARES + lane, a * a - aa)
        gain(s, _ATA + lane, aa * t)


def _close(s: Array, block: int, scales: Array) -> None:
    """Each order is measured against the deviation that today's volatility foretells."""
    unit = scales[block, 0]
    for lane in range(0, LANES, VECTOR_LANES):
        a, b, ta = load(s, _A + lane), load(s, _B + lane), load(s, _TA + lane)
        near, one = load(s, NEAR + lane) * unit, load(s, SIZE + lane) * unit
        two = one * near
        three = two * near
        out = s[CHANGES + lane :]
        store(out, 0, one * a)
        store(out, LANES, one * b)
        store(out, 2 * LANES, one * ta)
        store(out, 3 * LANES, one * load(s, _TB + lane))
        store(out, 4 * LANES, two * (a * a - load(s, _AA + lane)))
        store(out, 5 * LANES, two * (a * b - load(s, _AB + lane)))
        store(out, 6 * LANES, two * (b * b - load(s, _BB + lane)))
        store(out, 7 * LANES, two * load(s, _SQUARES + lane))
        store(out, 8 * LANES, three * (a * a * a - load(s, _AAA + lane)))
        store(out, 9 * LANES, two * (a * ta - load(s, _ATA + lane)))
        store(out, 10 * LANES, three * (a * a * b - load(s, _AAB + lane)))
        store(out, 11 * LANES, three * (a * b * b - load(s, _ABB + lane)))


def _add_local(s: Array, step: int, given: Array) -> None:
    for lane in range(0, LANES, VECTOR_LANES):
        a = load(given, A + lane)
        gain(s, _SLOPED + lane, load(s, SLOPE + lane) * a)
        gain(s, _CURVED + lane, load(s, CURVE + lane) * (a * a - load(given, AA + lane)))


def _close_local(s: Array, block: int, scales: Array) -> None:
    """Replace the increments that differ."""
    unit = scales[block, 0]
    for lane in range(LANES):
        size, vega = unit * s[SIZE + lane], s[VEGA + lane]
        s[CHANGES + LANES + lane] *= vega
        s[CHANGES + 3 * LANES + lane] *= vega
        s[CHANGES + 6 * LANES + lane] *= vega / s[NEAR + lane]
        s[CHANGES + 10 * LANES + lane] = size * s[_SLOPED + lane]
        s[CHANGES + 11 * LANES + lane] = size * unit * s[_CURVED + lane]
