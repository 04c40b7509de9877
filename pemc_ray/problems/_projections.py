"""Features whose law holds by construction: projections of a path's normals, and their leftover.

Any orthonormal projection of independent standard normals is standard normal. The squared length
of what it leaves is χ², and independent of it.
"""

import functools
from typing import cast

import numpy as np

from pemc_ray.core import Array, Rng, Sampler
from pemc_ray.kernels import normals

# From here on, the χ² quantile is smooth enough in z for a polynomial.
_SMOOTH_FREEDOM = 40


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
        # A device lacks the exact quantile, so it draws a χ² of little freedom without z.
        inverts = freedom >= _SMOOTH_FREEDOM or isinstance(z, np.ndarray)
        squares = _chi_square(z[:, 0], freedom) if inverts else rng.chisquare(freedom, len(z))
        x[:, -1] = leftover(squares, freedom)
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


def _chi_square(z: Array, freedom: int) -> Array:
    """The χ² quantile at Φ(z), exact to float32."""
    if freedom < _SMOOTH_FREEDOM:
        return _exact_quantile(z.astype(np.float64), freedom)
    return cast(Array, np.polyval(_quantile_polynomial(freedom), z.astype(np.float64)))


def _exact_quantile(z: Array, freedom: int) -> Array:
    from scipy.special import gammainccinv, gammaincinv, ndtr

    tail = ndtr(-np.abs(z))
    halves = np.where(z < 0, gammaincinv(freedom / 2, tail), gammainccinv(freedom / 2, tail))
    return np.asarray(2 * halves)


@functools.lru_cache(maxsize=256)
def _quantile_polynomial(freedom: int) -> Array:
    """Its error is below 1e-9 standard deviations, over all the normals that we can make."""
    fitted = np.polynomial.Chebyshev.interpolate(_exact_quantile, 18, (-7, 7), (freedom,))
    return np.asarray(fitted.convert(kind=np.polynomial.Polynomial).coef[::-1])
