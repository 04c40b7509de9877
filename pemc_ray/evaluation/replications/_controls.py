"""The control of each output of a run: a trained model's g, if it has one, and a fit on top."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from pemc_ray.core import Array, Recurrent, Theta
from pemc_ray.fitting import FEWEST, FOLDS, Fit, cross_fit
from pemc_ray.predictors import bind, layout_of, read_architecture
from pemc_ray.problems import FunctionProblem, context_of
from pemc_ray.recording import SURVEYED, Layout, Naming, Replication, Uniforms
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

    @property
    def withheld(self) -> int:
        """The first this many are to go without it. They chose the layout, which may bias it."""
        return 0 if self.model else SURVEYED

    def of(self, f: Array) -> Array:
        """For each replication of the run so far, whose outputs are `f`."""
        sizes = self.features.layout.sizes
        if len(self._values) < (count := min(len(f), FITTED)):
            self._values = g = self._g(x := self.features.first(count))
            if count >= FEWEST:
                self._values, self.hidden, self._fits = cross_fit(x, sizes, g, f[:count])
        # Batches always start at the same places, or their rounding would depend on the progress.
        later = [self._values[: len(self._values) - max(len(self._values) - FITTED, 0) % _BATCH]]
        for start in range(len(later[0]), len(f), _BATCH):
            x = self.features.later(start, min(start + _BATCH, len(f)))
            later.append(g := self._g(x))
            for fold, fit in enumerate(self._fits):
                if len(g[rows := slice((fold - start) % FOLDS, None, FOLDS)]):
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


def naming_for(models: Iterable[Model | None]) -> Naming:
    """That of the oldest of a run's models, since a newer one is no great loss to train again."""
    stored = sorted(filter(None, models), key=lambda model: model.version)
    return Naming.of(_network(stored[0]).sources) if stored else Naming()


def layout_for(model: Model | None, survey: Sequence[Replication]) -> tuple[Layout, Model | None]:
    """The model's layout, unless the function no longer makes most of its draws at its sources."""
    if model:
        trained = layout_of(_network(model))
        own = Layout.of([replication.trace.as_seen_by(trained.sources) for replication in survey])
        known = (
            n for name, n in zip(own.sources, own.lengths, strict=True) if name in trained.sources
        )
        if sum(known) > 0.8 * sum(own.lengths):
            return trained, model
    return Layout.of([replication.trace for replication in survey]), None
