"""Several legs as one source: a weighted sum on common random numbers."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import numpy as np

from pemc_ray.core._sampler import Sampler
from pemc_ray.core._types import Array, Rng

Samples: TypeAlias = tuple[Array, Array | None]
Source: TypeAlias = Sampler[Samples]


def weighted_sum(weights: Sequence[float], legs: Sequence[Source]) -> Source:
    """The legs on common random numbers."""
    if list(weights) == [1.0]:
        return legs[0]

    def total(rng: Rng, sample: Callable[[Source, Rng], Samples]) -> Samples:
        # A fresh key for each call: legs may use different amounts of their stream.
        key = rng.bit_generator.random_raw(2)
        fs, gs = zip(*(sample(leg, np.random.default_rng(key)) for leg in legs), strict=True)
        return combine(fs), None if gs[0] is None else combine(gs)

    def combine(columns: Sequence[Array]) -> Array:
        parts = [np.multiply(c, w, dtype=np.float64) for w, c in zip(weights, columns, strict=True)]
        return functools.reduce(np.add, parts)

    def from_normals(z: Array, rng: Rng) -> Samples:
        def sample(leg: Source, own: Rng) -> Samples:
            assert leg.from_normals
            return leg.from_normals(z[:, : leg.normals].copy(order="F"), own)

        return total(rng, sample)

    return Sampler(
        lambda rng, n: total(rng, lambda leg, own: leg.draw(own, n)),
        cost=_sum([leg.cost for leg in legs]),
        from_normals=from_normals if all(leg.from_normals for leg in legs) else None,
        normals=max(leg.normals for leg in legs),
        normals_cost=_sum([leg.normals_cost for leg in legs]),
        resolution=_resolution(weights, legs),
    )


def _resolution(weights: Sequence[float], legs: Sequence[Source]) -> float:
    """Errors that legs share add with their signs. The others are independent."""
    shared: dict[Hashable, float] = {}
    own = []
    for weight, leg in zip(weights, legs, strict=True):
        key, part = leg.rounding
        shared[key] = shared.get(key, 0.0) + weight * part
        own.append(weight * (leg.resolution - part))
    return math.hypot(*shared.values()) + math.hypot(*own)


def _sum(costs: Sequence[float | None]) -> float | None:
    return None if None in costs else sum(cost or 0.0 for cost in costs)
