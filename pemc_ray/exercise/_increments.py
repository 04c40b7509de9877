"""What a policy's hedge holds: Hermite polynomials of a block's shocks, in every factor.

They are normal whatever the process, so each polynomial has mean exactly 0. The worst or best of a
basket is hedged asset by asset, in the order of their rank at the block's start.
"""

import functools
import itertools
from typing import Any

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import kernel

# Of the first so many shocks, every product of two is taken, and of three.
_PAIRED, _RANKED_TRIPLES, _TRIPLES = 4, 2, 3


def count_of(factors: int, ranked: bool) -> int:
    return factors + len(_pairs(factors)) + len(_triples(factors, ranked))


def _pairs(factors: int) -> list[tuple[int, ...]]:
    first = itertools.combinations_with_replacement(range(min(factors, _PAIRED)), 2)
    return [*first, *((k, k) for k in range(_PAIRED, factors))]


def _triples(factors: int, ranked: bool) -> list[tuple[int, ...]]:
    count = min(factors, _RANKED_TRIPLES if ranked else _TRIPLES)
    return list(itertools.combinations_with_replacement(range(count), 3))


def write_increments(shocks: Array, covariance: Array, order: Array | None, out: Array) -> None:
    """`shocks` is (blocks, factors, paths). With `order`, that says which asset each one is."""
    factors, pairs = shocks.shape[1], covariance[np.triu_indices(len(covariance), 1)]
    alike = np.allclose(np.diag(covariance), covariance[0, 0], 1e-6) and np.allclose(
        pairs, pairs[:1], 0, 1e-6
    )

    @functools.cache
    def between(i: int, j: int) -> Any:
        return covariance[i, j] if order is None or alike else covariance[order[:, i], order[:, j]]

    rows = iter(out.swapaxes(0, 1)[factors:])
    out[:, :factors] = shocks
    # The higher orders are the smaller terms of a Taylor series.
    for i, j in _pairs(factors):
        np.multiply(shocks[:, i] * shocks[:, j] - between(i, j), 0.3, out=next(rows))
    for i, j, k in _triples(factors, order is not None):
        a, b, c = shocks[:, i], shocks[:, j], shocks[:, k]
        cubic = (a * b - between(i, j)) * c - between(i, k) * b - between(j, k) * a
        np.multiply(cubic, 0.1, out=next(rows))


@kernel
def rank(keys: Array, shocks: Array, order: Array) -> None:
    """Sort all three along their middle axis, so that the largest key comes first."""
    for block in range(len(keys)):
        for last in range(1, keys.shape[1]):
            for k in range(last, 0, -1):
                high, low = keys[block, k - 1], keys[block, k]
                for one, other in (
                    (shocks[block, k - 1], shocks[block, k]),
                    (order[block, k - 1], order[block, k]),
                ):
                    for path in range(len(high)):
                        a, b, swap = one[path], other[path], low[path] > high[path]
                        one[path], other[path] = (b if swap else a), (a if swap else b)
                for path in range(len(high)):
                    a, b = high[path], low[path]
                    high[path], low[path] = max(a, b), min(a, b)
