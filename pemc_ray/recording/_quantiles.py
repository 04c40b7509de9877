"""Quantile functions of numpy's laws, with its names for their arguments.

Each takes its arithmetic, `OneNumber` or `Arrays`, the uniform, and then its parameters as float64.
It gives None where it has no quick and exact answer, and the parameters alone must decide that.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pemc_ray.core import Array

#: One uniform picks among this many integers evenly, to one part in 2**29.
MOST_INTEGERS = 2**24
_WIDEST_TABLE, _LARGEST_COUNT = 2000, 2**48
# scipy's inverses lose their accuracy past this shape, and below these degrees of freedom.
_LARGEST_SHAPE, _LEAST_FREEDOM = 1e6, 0.1


class Arrays:
    log1p, exp, sqrt, floor, ndtri = np.log1p, np.exp, np.sqrt, np.floor, special.ndtri
    all, ndim = np.all, np.ndim


class OneNumber:
    """On one number, numpy's functions take several times as long as these."""

    log1p, exp, sqrt, floor = math.log1p, np.exp, math.sqrt, math.floor
    ndtri, all = statistics.NormalDist().inv_cdf, bool

    @staticmethod
    def ndim(_: object) -> int:
        return 0


def _triangular(m: Any, u: Any, left: Any, mode: Any, right: Any) -> Any:
    width = right - left
    if m is OneNumber and u * width <= mode - left:
        return left + m.sqrt(u * width * (mode - left))
    falling = right - m.sqrt((1 - u) * width * (right - mode))
    if m is OneNumber:
        return falling
    return np.where(u * width <= mode - left, left + m.sqrt(u * width * (mode - left)), falling)


def _is_shape(m: Any, value: Any) -> Any:
    return m.all((value > 0) & (value <= _LARGEST_SHAPE))


def _gamma(m: Any, u: Any, shape: Any, scale: Any = 1.0) -> Any:
    return scale * special.gammaincinv(shape, u) if _is_shape(m, shape) else None


def _beta(m: Any, u: Any, a: Any, b: Any) -> Any:
    return special.betaincinv(a, b, u) if _is_shape(m, a) and _is_shape(m, b) else None


def _student(m: Any, u: Any, df: Any) -> Any:
    return special.stdtrit(df, u) if m.all((df >= _LEAST_FREEDOM) & (df < math.inf)) else None


def _geometric(m: Any, u: Any, p: Any) -> Any:
    return m.floor(m.log1p(-u) / m.log1p(-p)) + 1 if m.all((p > 1e-9) & (p < 1)) else None


def _integers(
    m: Any, u: Any, low: Any, high: Any = None, *, dtype: Any = None, endpoint: bool = False
) -> Any:
    if m.ndim(low) or m.ndim(high):
        return None
    low, high = (0, int(low)) if high is None else (int(low), int(high))
    if max(abs(low), abs(high)) > MOST_INTEGERS:
        return None
    return low + m.floor(u * (high + bool(endpoint) - low))


def _binomial(m: Any, u: Any, n: Any, p: Any) -> Any:
    if m.ndim(n) or m.ndim(p):
        return None
    return 1 * (u >= 1 - p) if n == 1 else _count(u, _steps(int(n) * p, int(n), p))


def _poisson(m: Any, u: Any, lam: Any = 1.0) -> Any:
    return None if m.ndim(lam) else _count(u, _steps(lam))


def _count(u: Any, steps: tuple[int, Array] | None) -> Any:
    return steps and steps[0] + steps[1].searchsorted(u, "right")


@functools.lru_cache(maxsize=256)
def _steps(mean: float, trials: int | None = None, p: float = 0.0) -> tuple[int, Array] | None:
    """A count's least value and its distribution function, to beyond what a uniform can reach."""
    if (reach := 10 * math.sqrt(mean * (1 - p)) + 20) > _WIDEST_TABLE / 2 or mean > _LARGEST_COUNT:
        return None
    low, high = max(int(mean - reach), 0), int(mean + reach)
    if trials is None:
        return low, special.pdtr(np.arange(low, high), mean)
    counts = np.arange(low, min(high, trials))
    # Not `bdtr`, which takes its trials as 32 bits.
    return low, 1 - special.betainc(counts + 1.0, float(trials) - counts, p)


QUANTILES: dict[str, Callable[..., Any]] = {
    "random": lambda m, u: u,
    "uniform": lambda m, u, low=0.0, high=1.0: low + (high - low) * u,
    "standard_exponential": lambda m, u: -m.log1p(-u),
    "exponential": lambda m, u, scale=1.0: -scale * m.log1p(-u),
    "standard_normal": lambda m, u: m.ndtri(u),
    "normal": lambda m, u, loc=0.0, scale=1.0: loc + scale * m.ndtri(u),
    "lognormal": lambda m, u, mean=0.0, sigma=1.0: m.exp(mean + sigma * m.ndtri(u)),
    "weibull": lambda m, u, a: (-m.log1p(-u)) ** (1 / a) if m.all(a > 0.01) else None,
    "pareto": lambda m, u, a: np.expm1(-m.log1p(-u) / a),
    "triangular": _triangular,
    "standard_gamma": lambda m, u, shape: _gamma(m, u, shape),
    "gamma": _gamma,
    "beta": _beta,
    "chisquare": lambda m, u, df: _gamma(m, u, df / 2, 2.0),
    "standard_t": _student,
    "poisson": _poisson,
    "binomial": _binomial,
    "geometric": _geometric,
    "integers": _integers,
}
#: These take a microsecond or so for each number.
SLOW = ("standard_gamma", "gamma", "beta", "chisquare", "standard_t")
