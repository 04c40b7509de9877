"""The learned control of an adjoint. One pass of the model's g serves every Greek.

A kink in the payoff f is a jump in its slope, which suits neither Sobol points nor a control. For
any function h of the shocks, h ∂f/∂z - (z h - ∂h/∂z) f has mean 0 (Stein, 1981). It jumps in the
same place, and so trades that jump for a multiple of f, of which g is a close match.
"""

from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array, Purpose, Sampler, transformed
from pemc_ray.evaluation.methods import PEMC, offers
from pemc_ray.evaluation.sampling import Samplers, Samples, Term, uncontrolled
from pemc_ray.paths import reweighted
from pemc_ray.problems import Features

# The deviation with which draws take their first normals.
_WIDE = 1.5
# A regression needs this many paths in the money for each control.
_FOR_EACH = 3


@dataclass(frozen=True, eq=False)
class Learned:
    """z is the shock along the first of the features' directions."""

    features: Features
    #: Those of the price.
    samplers: Samplers

    def of_paths(self, shocks: Array, payoffs: Array, slopes: Array) -> Array:
        """The controls whose means come from draws, and then those of mean 0. `slopes` are in z."""
        if self.features.of_shocks:
            x = self.features.of_shocks(shocks)
        else:
            x = np.zeros((len(self.samplers.job.features.features), len(payoffs)), np.float32).T
            x[:, : len(self.features.directions)] = (self.features.directions @ shocks).T
        h, w = self._weights(x)
        return np.vstack([self._drawn(x), h * slopes - w * payoffs])

    def draws(self) -> tuple[Sampler[Samples], Term]:
        """They grow as powers of the first normals, so those are drawn wide and weighed down."""
        (estimator,), count = offers([PEMC], self.samplers), min(len(self.features.directions), 2)
        assert estimator.draws
        drawn = transformed(self.samplers.legs[0].coupling.features, self._drawn)
        wide = reweighted(drawn, np.zeros(count), np.full(count, _WIDE), ())
        return uncontrolled(wide), self.samplers.term(estimator.draws, Purpose.DRAWS, sobol=True)

    def _drawn(self, x: Array) -> Array:
        g = self.samplers.legs[0].g(x).astype(np.float32)
        further = x.T[len(self.features.directions) :] if self.features.of_shocks else x.T[:0]
        return np.vstack([self._weights(x)[1] * g, further * g, further * (g > 0)])

    def _weights(self, x: Array) -> tuple[Array, Array]:
        """Rows of h, and of z h - ∂h/∂z."""
        z, *others = x.T[: len(self.features.directions)]
        flat, sloped = [np.ones_like(z), *others], [np.ones_like(z), *others[:1]]
        h = np.array([*flat, *(z * each for each in sloped), z * z])
        w = z * h
        w[len(flat) :] -= [*sloped, 2 * z]
        return h, w


def regression(f: Array, g: Array) -> Array:
    """Of each row of f on the rows of g."""
    if np.count_nonzero(f.any(axis=0)) < _FOR_EACH * len(g):
        return np.zeros((len(f), len(g)))
    f, g = (np.subtract(each, each.mean(axis=1, keepdims=True), dtype=float) for each in (f, g))
    sizes = g.std(axis=1) + 1e-300
    return np.asarray(np.linalg.lstsq(g.T / sizes, f.T, rcond=1e-5)[0].T / sizes)
