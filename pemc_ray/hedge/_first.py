"""The first definition of a hedge's increments. Stored hedges need it as it is.

The increments are polynomials in a = σ z and b = σ w, where z is the price's shock, w is the next
factor's, and the step's deviation σ is known before either. With several assets, z and w are two
orthonormal sums of the shocks, chosen at the block's start.

A contract that pays on variance, under a local volatility, has other increments. There b is the
surprise in volatility's level, weighed by the variance that it bears on in place of today's local
volatility, and the last two follow the outlook from step to step.
"""

from typing import Any

import numpy as np

from pemc_ray.core import Array
from pemc_ray.hedge._hedger import Definition
from pemc_ray.hedge._states import (
    CHANGES,
    CURVE,
    KNOWN,
    SIZE,
    SLOPE,
    VEGA,
    WEIGHT,
    Blocks,
    aim,
    follow,
    gain,
    know,
    open_block,
)
from pemc_ray.kernels import LANES, VECTOR_LANES, bind, f32, inline, load, root, zero_lanes
from pemc_ray.paths import Paths, Stage, View

#: A and B sum a and b over the block so far, V sums σ², and t is the time within the block.
_NAMES = (
    *("A", "B", "Σ t a", "Σ t b", "A² - V", "A B", "B² - V", "Σ a² - V"),
    *("A³ - 3 Σ A σ²", "A Σ t a - Σ t σ²"),
)
_INCREMENTS = len(_NAMES)
_A, _B, _TA, _TB, _V, _AA, _AV, _TV, _VB, _VAB, _SLOPED, _CURVED = (k * LANES for k in range(12))


def _stages(blocks: Blocks, view: View, s: Array) -> tuple[list[Stage], list[Stage]]:
    (before, projections, shocks), level = aim(blocks, view, s), zero_lanes(3)
    after = [know(blocks, view, s), *open_block(blocks, view, s, level[1]), *projections]
    if blocks.alive >= 0:
        after.append(Stage(bind(_fade, s, view.contract[blocks.alive], blocks.opens)))
    z, w = shocks[0], shocks[min(1, len(shocks) - 1)]
    close = blocks.stage(bind(_close, s, blocks.scales), closing=True)
    if not blocks.local:
        return before, [*after, Stage(bind(_add, s, z, w, blocks.clock)), close]
    shock_level = getattr(type(view.dynamics), "shock_level", _plain_level)
    before.append(Stage(bind(shock_level, view.dynamics, view.paths, view.process, level)))
    add = Stage(bind(_add_local, s, z, level, blocks.variance, blocks.clock))
    replace = blocks.stage(bind(_close_local, s, blocks.scales), closing=True)
    return before, [*after, follow(blocks, view, s), add, close, replace]


FIRST = Definition(
    names=_NAMES,
    orders=(0, 0, 2, 2, 1, 1, 1, 1, 2, 2),
    local_orders=(0, 0, 2, 1, 1, 1, 1, 1, 0, 1),
    blocks=32,
    sees_dates=False,
    stages=_stages,
    step_cost=9e-10,
)


def _plain_level(_dynamics: Any, step: int, paths: Paths, state: Array, out: Array) -> None:
    """A process whose local volatility has a random level may give its own `shock_level`.

    That is the surprise in the level over the step. The rows of `out` get a shock of mean 0 whose
    deviation is about the level, its exact variance, and its exact covariance with z.
    """
    for lane in range(LANES):
        out[0, lane], out[1, lane], out[2, lane] = paths.shocks[1, lane], 1, 0


def _fade(s: Array, step: int, alive: Array, opens: Array) -> None:
    """Scale the block by the weight that a path starts it with, and a step by what it has kept."""
    if opens[step]:
        for lane in range(LANES):
            s[SIZE + lane] *= alive[lane]
            s[WEIGHT + lane] = f32(1) / (alive[lane] + f32(1e-12))
    for lane in range(LANES):
        kept = alive[lane] * s[WEIGHT + lane]
        s[KNOWN + lane] *= kept * kept


def _add(s: Array, step: int, z: Array, w: Array, clock: Array) -> None:
    t = clock[step]
    for lane in range(0, LANES, VECTOR_LANES):
        variance = load(s, KNOWN + lane)
        a, b = root(variance) * load(z, lane), root(variance) * load(w, lane)
        gain(s, _AV + lane, load(s, _A + lane) * variance)
        gain(s, _TV + lane, variance * t)
        _add_common(s, lane, a, b, variance, t)


@inline
def _add_common(s: Array, lane: int, a: Any, b: Any, variance: Any, t: float) -> None:
    gain(s, _A + lane, a)
    gain(s, _B + lane, b)
    gain(s, _TA + lane, a * t)
    gain(s, _TB + lane, b * t)
    gain(s, _V + lane, variance)
    gain(s, _AA + lane, a * a - variance)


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
            s[CHANGES + k * LANES + lane] = increments[k] * s[SIZE + lane]


def _add_local(s: Array, step: int, z: Array, level: Array, variances: Array, clock: Array) -> None:
    """`level` is from `shock_level`."""
    typical, t = np.sqrt(variances[step]), clock[step]
    for lane in range(0, LANES, VECTOR_LANES):
        variance = load(s, KNOWN + lane)
        a, b = root(variance) * load(z, lane), load(level, lane) * typical
        gain(s, _VB + lane, load(level, LANES + lane) * (typical * typical))
        gain(s, _VAB + lane, load(level, 2 * LANES + lane) * typical * root(variance))
        gain(s, _SLOPED + lane, load(s, SLOPE + lane) * a)
        gain(s, _CURVED + lane, load(s, CURVE + lane) * (a * a - variance))
        _add_common(s, lane, a, b, variance, t)


def _close_local(s: Array, block: int, scales: Array) -> None:
    """Replace the increments that differ."""
    unit = scales[block, 0]
    for lane in range(LANES):
        a, b, size = s[_A + lane], s[_B + lane], unit * s[SIZE + lane]
        vega = s[VEGA + lane] * size
        s[CHANGES + LANES + lane] = vega * b
        s[CHANGES + 3 * LANES + lane] = vega * s[_TB + lane]
        s[CHANGES + 5 * LANES + lane] = size * (unit * (a * b - s[_VAB + lane]))
        s[CHANGES + 6 * LANES + lane] = vega * (unit * (b * b - s[_VB + lane]))
        s[CHANGES + 8 * LANES + lane] = size * s[_SLOPED + lane]
        s[CHANGES + 9 * LANES + lane] = size * (unit * s[_CURVED + lane])
