"""Smoothing a payoff's jumps, by conditioning on all of a step but its free normal part.

On a date that may end the trade, a path takes the step conditional on survival, and its weight
falls by the chance that it would not have survived (Glasserman and Staum, 2001). The last step is
taken in expectation. Neither changes the mean. Where `Paths.width` is 0, the chances are 0 or 1,
and the same formulas give the plain payoff.
"""

import math
from typing import Any

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import LANES, f32, inline, kernel, log, normal_quantile, normal_tails
from pemc_ray.paths import Grid, Paths

# A conditioned step costs about twice a plain one, and the last dates have the largest jumps.
_MOST_DATES = 32
_TINY, _RAREST = f32(1e-20), f32(1e-10)


def last_dates(grid: Grid, chosen: Array | bool) -> Array:
    """The last step, and those that end on the last few of the `chosen` dates."""
    steps = grid.on_dates(chosen)
    steps[np.flatnonzero(steps)[:-_MOST_DATES]] = False
    steps[-1] = True
    return steps


@inline
def chances(paths: Paths, lane: int, limit: float, way: float) -> tuple[float, float]:
    """That the step ends short of `limit`, and that it does not. `way` is 1 for up, -1 for down."""
    gap, width = way * (limit - paths.x[lane] - paths.move[lane]), paths.width[lane]
    room = way * paths.free[lane] + gap / (width + _TINY)
    return normal_tails(room if width > f32(0) else f32(9) if gap > f32(0) else f32(-9))


@inline
def survive(paths: Paths, limit: float, way: float, conditioned: bool, alive: Array) -> None:
    """Weigh `alive` by the chance of ending short of `limit`, and move the paths given that."""
    x, move, free, width = paths.x, paths.move, paths.free, paths.width
    if not conditioned:
        for lane in range(LANES):
            alive[lane] *= f32(way * (limit - x[lane] - move[lane]) > f32(0))
        return
    for lane in range(LANES):
        short, beyond = chances(paths, lane, limit, way)
        below, above = normal_tails(way * free[lane])
        below, above = short * below + _RAREST, beyond + short * above + _RAREST
        drawn: Any = normal_quantile(below - above, log(f32(4) * below * above))
        # Far from the limit nothing changes, and a round trip would only add rounding.
        move[lane] += f32(beyond > _RAREST) * width[lane] * (way * drawn - free[lane])
        alive[lane] *= short


@inline
def note_end(paths: Paths, centre: Array, width: Array) -> None:
    """The normal law of x at the end of the last step."""
    for lane in range(LANES):
        width[lane] = paths.width[lane]
        centre[lane] = paths.x[lane] + paths.move[lane] - width[lane] * paths.free[lane]


class End:
    """The price at maturity, whose log over `forward` is normal with this centre and width."""

    def __init__(self, forward: float, centre: Array, width: Array) -> None:
        self._forward, self._centre, self._width = forward, centre, width
        self._means = forward * np.exp(centre + width**2 / 2)

    def chance(self, low: float, high: float) -> Array:
        """That low ≤ price < high."""
        return self._tilted(0.0, low, high)

    def excess(self, strike: float, low: float, high: float) -> Array:
        """The mean of price - strike on that event, and of 0 otherwise."""
        shares = self._tilted(1.0, low, high)
        return np.asarray(self._means * shares - strike * self.chance(low, high))

    def _tilted(self, tilt: float, low: float, high: float) -> Array:
        out = np.zeros(len(self._centre))
        _between(self._centre, self._width, tilt, self._log(low), self._log(high), out)
        return out

    def _log(self, price: float) -> float:
        return math.log(price / self._forward) if price > 0 else -math.inf


@kernel
def _between(
    centres: Array, widths: Array, tilt: float, low: float, high: float, out: Array
) -> None:
    for path in range(len(out) if low < high else 0):
        width = widths[path]
        centre = centres[path] + tilt * width * width
        out[path] = _below(high - centre, width) - _below(low - centre, width)


@inline
def _below(gap: float, width: float) -> float:
    if abs(gap) >= 8.3 * width:  # Float64 cannot tell the rest from 0 or 1.
        return 1.0 if gap > 0 else 0.0
    return 0.5 * math.erfc(-gap / (width * math.sqrt(2.0)))
