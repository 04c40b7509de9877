"""The chance of death as a function of the wait x, and its inverse, the death time.

The paper's curve for triage level t, with a = 1, B ~ U(2.5, 3.5) and ν ~ U(1.5, 2.5), is

    A + (K - A) / (1 + 3t exp(t/2 - (B + 5 - t) x)) ^ (1 / (ν + t/4)).

A patient dies when the wait reaches the death time, so a death time of 0 is death at no wait.
"""

import math

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import inline

_FLOOR, _CEILING = (0.6, 0.1, 0.0, 0.0, 0.0), (1.0, 0.9, 0.05, 0.02, 0.01)


def logistic_table(theta: Theta) -> Array:
    """Intercepts and slopes by level, or no columns for the paper's curve."""
    rows = [theta["logistic_intercepts"] or (), theta["logistic_slopes"] or ()]
    return np.array(rows, dtype=np.float64)


def chance_of_death(logistic: Array, level: int, wait: float) -> float:
    """Averaged over patients, by a quadrature that is exact to rounding. Levels count from 0."""
    if logistic.size:
        intercept, slope = logistic[:, level]
        return 0.5 + 0.5 * math.tanh((intercept + (slope and slope * wait)) / 2)
    t, floor = level + 1, _FLOOR[level]
    growth, shape = (8 - t + _NODES / 2)[:, None], 2 + t / 4 + _NODES / 2
    curve = (1 + 3 * t * np.exp(t / 2 - growth * wait)) ** (-1 / shape)
    return float(floor + (_CEILING[level] - floor) * (_WEIGHTS @ curve @ _WEIGHTS) / 4)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@inline
def death_time(logistic: Array, level: int, u: float, b: float, nu: float) -> float:
    """The wait at which the chance of death reaches u. `b` and `nu` are uniforms too."""
    if logistic.size:
        gap = np.log(u / (1.0 - u)) - logistic[0, level]
        return 0.0 if gap <= 0 else gap / logistic[1, level]
    t, floor, ceiling = level + 1, _FLOOR[level], _CEILING[level]
    if u <= floor or u >= ceiling:
        return 0.0 if u <= floor else math.inf
    odds = math.expm1((1.5 + nu + t / 4) * math.log((ceiling - floor) / (u - floor)))
    return max((t / 2 - math.log(odds / (3 * t))) / (7.5 + b - t), 0.0)
