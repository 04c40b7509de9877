"""Features whose law holds by construction: projections of a path's normals, and their leftover.

Any orthonormal projection of independent standard normals is standard normal. The squared length
of what it leaves is χ², and independent of it.
"""

import functools
from typing import cast

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate, chebval

from pemc_ray.core import Array, Rng, Sampler
from pemc_ray.kernels import LANES, kernel, normals

# No normal that we make is as large as the reach. The number of terms is even.
_REACH, _TERMS = 7.0, 56


def projection_law(columns: int, used: Array, freedom: int | None = None) -> Sampler[Array]:
    """Standard normals in the columns `used`, in order of importance, and zeros in the others.

    With `freedom`, the last column is the `leftover` of that many degrees of freedom.
    """
    count = len(used)

    def draw(rng: Rng, n: int) -> Array:
        x = padded(normals(rng, n, count), used, columns)
        if freedom:
            x[:, -1] = leftover(rng.chisquare(freedom, n), freedom)
        return x

    def from_normals(z: Array, rng: Rng) -> Array:
        if not freedom:
            return padded(z, used, columns)
        x = padded(z[:, 1:], used, columns)
        x[:, -1] = leftover(chi_square(z[:, 0], freedom), freedom)
        return x

    mapping = 5e-10 * columns + 3e-9 * bool(freedom)
    return Sampler(
        draw,
        cost=8e-10 * count + 5e-10 * columns + 2e-8 * bool(freedom),
        from_normals=from_normals,
        normals=count + bool(freedom),
        normals_cost=mapping,
    )


def padded(z: Array, used: Array, columns: int) -> Array:
    """`z` in the columns `used`, among zeros. A short path has too few projections."""
    if len(used) == columns and (np.diff(used) > 0).all():
        return z
    x = np.zeros((columns, len(z)), dtype=np.float32, like=z)
    x[used] = z.T
    return x.T


def leftover(squares: Array, freedom: int) -> Array:
    """A χ² as a feature of mean 0 and variance 1. With no freedom it is 0, not rounding noise."""
    return cast(Array, (squares - freedom) * ((2 * freedom) ** -0.5 if freedom else 0.0))


def chi_square(z: Array, freedom: int) -> Array:
    """The χ² quantile at Φ(z), in float64."""
    series, shares = _log_quantile_series(freedom), z.astype(np.float64) / _REACH
    if not isinstance(z, np.ndarray):  # On a device, where no kernel runs.
        return cast(Array, freedom * np.exp(chebval(shares, series)))
    _sum_series(series, shares)
    return np.asarray(freedom * np.exp(shares))


def _exact_quantile(z: Array, freedom: int) -> Array:
    from scipy.special import gammainccinv, gammaincinv, ndtr

    tail = ndtr(-np.abs(z))
    halves = np.where(z < 0, gammaincinv(freedom / 2, tail), gammainccinv(freedom / 2, tail))
    return np.asarray(2 * halves)


@functools.lru_cache(maxsize=256)
def _log_quantile_series(freedom: int) -> Array:
    """Of the quantile over its freedom, in Chebyshev's polynomials. Its error is below 1e-8."""
    return chebinterpolate(
        lambda share: np.log(_exact_quantile(_REACH * share, freedom) / freedom), _TERMS - 1
    )


@kernel
def _sum_series(series: Array, z: Array) -> None:
    """`chebval`, in place and many times as fast."""
    twice, now, before = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    for first in range(0, len(z), LANES):
        own = z[first : first + LANES]
        for lane in range(len(own)):
            twice[lane], now[lane], before[lane] = 2 * own[lane], 0, 0
        for term in range(_TERMS - 2, -1, -2):
            odd, even = series[term + 1], series[term]
            for lane in range(len(own)):
                before[lane] = twice[lane] * now[lane] + (odd - before[lane])
                now[lane] = twice[lane] * before[lane] + (even - now[lane])
        for lane in range(len(own)):
            own[lane] = now[lane] - own[lane] * before[lane]
