"""Laws of features that can be drawn exactly, from independent numbers or from Sobol points."""

from typing import Any

import numpy as np

from pemc_ray.core._sampler import Sampler
from pemc_ray.core._types import Array, Rng


def standard_normal(dimension: int) -> Sampler[Array]:
    """Return the law of independent standard normals, as of orthonormal projections of shocks."""
    return Sampler(
        lambda rng, n: rng.standard_normal((dimension, n), dtype=np.float32).T,
        cost=8e-9 * dimension,
        from_normals=lambda z, _: z,
        normals=dimension,
        normals_cost=0.0,
    )


def independent(*margins: Any) -> Sampler[Array]:
    """Return the joint law of independent frozen `scipy.stats` laws, the most important first."""
    from scipy.special import ndtr

    def draw(rng: Rng, n: int) -> Array:
        return np.column_stack([margin.rvs(size=n, random_state=rng) for margin in margins])

    def from_normals(z: Array, _: Rng) -> Array:
        levels = ndtr(z.astype(np.float64))
        return np.column_stack([m.ppf(u) for m, u in zip(margins, levels.T, strict=True)])

    return Sampler(draw, from_normals=from_normals, normals=len(margins))
