"""The far ends of a payoff's law: foretelling them from θ, and moving paths towards them."""

import dataclasses
import math

import numpy as np

from pemc_ray.core import Array, Rng, Sampler
from pemc_ray.kernels import normals

#: A lognormal's tail is heavy once its logarithm has this deviation.
HEAVY = 1.0
#: Its skewness, which an interval must allow for, comes from shocks of this many times that size.
SKEW = 3.0
#: Paths that were moved towards a tail of a larger deviation would overflow float32.
FURTHEST = 4.0
NO_VOLATILITY = "There is no volatility, so the payoff is certain."


def chance_beyond(deviations: float) -> float:
    """That a normal lies this many standard deviations above its mean, or more."""
    return math.erfc(deviations / math.sqrt(2)) / 2


def lognormal_tail(deviation: float, size: float) -> tuple[float, float]:
    """As a rare event. Nothing is at stake unless it is heavy."""
    return chance_beyond(SKEW * deviation), size if deviation > HEAVY else 0.0


def reweighted(
    sampler: Sampler[Array], means: Array, deviations: Array, rare: tuple[tuple[float, float], ...]
) -> Sampler[Array]:
    """Importance sampling, in which the leading normals have these means and deviations.

    Each payoff is weighed by its likelihood ratio, so the mean stays as it is. The events that
    are still `rare` take the place of the sampler's own.
    """
    payoffs, count = sampler.from_normals, len(means)
    assert payoffs

    def from_normals(z: Array, rng: Rng) -> Array:
        drawn = z[:, :count].astype(np.float64)
        z[:, :count] = moved = means + deviations * drawn
        ratios = deviations.prod() * np.exp((drawn**2 - moved**2).sum(axis=1) / 2)
        return np.asarray(ratios * payoffs(z, rng))

    return dataclasses.replace(
        sampler,
        draw=lambda rng, n: from_normals(normals(rng, n, sampler.normals), rng),
        from_normals=from_normals,
        rare=rare,
    )
