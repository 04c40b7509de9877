"""Time steps: the grid that they make between dates, and the bias that they leave."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array, InputError, Rng, Sampler, Theta
from pemc_ray.kernels import normals

MAX_STEPS = 50_000
#: Dates closer than this, in years, are the same date.
SAME_TIME = 1e-9
#: For theta, θ may have a `Passed` under this key. It is no parameter.
PASSED = "_passed"


class Passed(NamedTuple):
    """Every date is this many years nearer. Contracts keep their grid, and the market's clock
    runs slow until the first date, so the number of steps stays as it is."""

    years: float
    first: float


def years_passed(theta: Theta) -> float:
    return float(passed.years) if (passed := theta.get(PASSED)) else 0.0


def remaining(theta: Theta, times: Any) -> Any:
    """The market's years until these times of a grid."""
    if not (passed := theta.get(PASSED)):
        return times
    return times - passed.years * np.minimum(np.divide(times, passed.first), 1)


class Grid(NamedTuple):
    times: Array
    #: Where 0 and the contract's dates lie among `times`.
    places: Array
    #: Roughly the mean variance of each step.
    variances: Array
    #: Whether each step is one of the contract's `conditioned` ones. For plain paths, none is.
    conditioned: Array

    def on_dates(self, values: Any) -> Array:
        """For each step, the value of the date on which it ends, or 0 if it ends on none."""
        by_step = np.zeros(len(self.variances), np.asarray(values).dtype)
        by_step[self.places[1:] - 1] = values
        return by_step

    def ahead(self, exposure: Any = 1.0) -> Array:
        """For each step, the deviation of Σ exposure × move from it on. It is never quite zero."""
        variances: Array = np.cumsum((exposure**2 * self.variances)[::-1])[::-1]
        return np.sqrt(variances) + 1e-12


def subdivide(dates: Array, per_year: float, refine: int = 1) -> tuple[Array, Array]:
    """A grid through increasing `dates`, and where each date lies on it.

    Each gap is cut evenly into steps of at most 1 / `per_year`, and each of those into `refine`.
    """
    counts = refine * np.maximum(np.ceil(np.diff(dates) * per_year - 1e-6), 1).astype(np.int64)
    places = np.append(0, np.cumsum(counts))
    return np.interp(np.arange(places[-1] + 1), places, dates), places


def locate_on(times: Array, dates: Array) -> Array:
    """The index of the time that is nearest to each date."""
    return np.rint(np.interp(dates, times, np.arange(len(times)))).astype(np.int64)


def merged(times: Array, dates: Array) -> Array:
    """`times`, with those `dates` that differ from them by more than rounding."""
    dates = np.unique(dates)
    new = dates[np.abs(dates - times[locate_on(times, dates)]) > SAME_TIME]
    return np.union1d(times, new[np.diff(new, prepend=0) > SAME_TIME])


def require_steps(steps: float, cause: str) -> None:
    if steps > MAX_STEPS:
        raise InputError(f"{cause} makes {steps:,.0f} time steps, and the limit is {MAX_STEPS:,}.")


def block_sums(steps: Array, blocks: int) -> Array:
    """Rows that turn a path's shocks into its Brownian increments over consecutive blocks."""
    block = np.arange(len(steps)) * blocks // len(steps)
    return np.asarray((block == np.arange(blocks)[:, None]) * np.sqrt(steps))


def step_bias(
    coarse: Callable[[Array, Rng], Array],
    fine: Callable[[Array, Rng], Array],
    steps: int,
    factors: int,
    cost: float,
) -> Sampler[Array]:
    """Richardson's estimate, from the payoffs of one Brownian path at a step and at half of it.

    The schemes have weak order 1, so halving the step removes half of the bias.
    """

    def draw(rng: Rng, n: int) -> Array:
        shocks = normals(rng, n, 2 * steps * factors).T
        merged = shocks.reshape(steps, 2, -1).sum(axis=1) * np.float32(math.sqrt(0.5))
        rough = coarse(merged.reshape(steps * factors, n), rng).astype(np.float64)
        return np.asarray(2 * (rough - fine(shocks, rng)))

    return Sampler(draw, cost=cost)
