"""The control of each output of a run: a trained model's g, if it has one, and a fit on top."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from pemc_ray.core import Array, Recurrent, Theta
from pemc_ray.predictors import FEWEST, FOLDS, Fit, bind, cross_fit, layout_of, read_architecture
from pemc_ray.problems import FunctionProblem, context_of
from pemc_ray.recording import SURVEYED, Layout, Replication, Uniforms
from pemc_ray.store import Model, require_shapes

#: The fit uses this many replications at most. It then serves later ones as it stands.
FITTED = 4096
_BATCH = 512


class Features:
    """Of a seed's replications, under one layout. They do not depend on θ or on the output."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self.layout, self._uniforms = layout, Uniforms(seed)
        self._first = layout.features(self._uniforms, ())
        self.later = functools.lru_cache(maxsize=1)(self._later)

    def first(self, count: int) -> Array:
        if count > len(self._first):
            self._first = np.concatenate([self._first, self._later(len(self._first), count)])
        return self._first[:count]

    def _later(self, start: int, stop: int) -> Array:
        return self.layout.features(self._uniforms, range(start, stop))


@dataclass(eq=False)
class Control:
    """Its mean is exactly 0, and it owes nothing to the replication's own output."""

    problem: FunctionProblem
    theta: Theta
    features: Features
    model: Model | None
    #: The standard deviation that the fit's noise adds, and that the residuals do not show.
    hidden: float = 0.0
    _values: Array = field(default_factory=lambda: np.zeros(0))
    _fits: Sequence[Fit] = ()

    def of(self, f: Array) -> Array:
        """For each replication of the run so far, whose outputs are `f`."""
        sizes = self.features.layout.sizes
        if len(self._values) < (count := min(len(f), FITTED)):
            self._values = g = self._g(x := self.features.first(count))
            if count >= FEWEST:
                self._values, self.hidden, self._fits = cross_fit(x, sizes, g, f[:count])
            if not self.model:  # These chose the layout, so their features may not have mean 0.
                self._values[:SURVEYED] = 0
        # Batches always start at the same places, or their rounding would depend on the progress.
        later = [self._values[: len(self._values) - max(len(self._values) - FITTED, 0) % _BATCH]]
        for start in range(len(later[0]), len(f), _BATCH):
            x = self.features.later(start, min(start + _BATCH, len(f)))
            later.append(g := self._g(x))
            for fold, fit in enumerate(self._fits):
                rows = slice((fold - start) % FOLDS, None, FOLDS)
                g[rows] = fit(x[rows], sizes, g[rows])
        self._values = np.concatenate(later)
        return self._values[: len(f)]

    def _g(self, x: Array) -> Array:
        if not self.model:
            return np.zeros(len(x))
        rows = x.reshape(len(x), -1)
        return np.concatenate([self._head(rows[i : i + _BATCH]) for i in range(0, len(x), _BATCH)])

    @functools.cached_property
    def _head(self) -> Callable[[Array], Array]:
        assert self.model
        require_shapes(self.model, context := context_of(self.problem.parameters, self.theta))
        return bind(_network(self.model), self.model.weights, context)


def _network(model: Model) -> Recurrent:
    return cast(Recurrent, read_architecture(model.manifest.predictor))


def layout_for(model: Model | None, survey: Sequence[Replication]) -> tuple[Layout, Model | None]:
    """The model's layout, unless the function no longer makes most of its draws at its sources."""
    own = Layout.of([replication.trace for replication in survey])
    if model:
        trained = layout_of(_network(model))
        known = (
            n for name, n in zip(own.sources, own.lengths, strict=True) if name in trained.sources
        )
        if sum(known) > 0.8 * sum(own.lengths):
            return trained, model
    return own, None
