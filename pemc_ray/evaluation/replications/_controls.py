"""The control of each output of a run: a trained model's g, if it has one, and a fit on top."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from pemc_ray.core import Array, Moments, Recurrent, Theta
from pemc_ray.evaluation.replications._run import Run
from pemc_ray.fitting import FEWEST, FOLDS, Fit, Recorded, cross_fit
from pemc_ray.predictors import bind, layout_of, read_architecture
from pemc_ray.problems import FunctionProblem, context_of
from pemc_ray.recording import SURVEYED, Layout, Naming, Replication, States, Uniforms
from pemc_ray.store import Model, require_shapes

#: The fit uses this many replications at most. It then serves later ones as it stands.
FITTED = 4096
_BATCH = 512


class Streams:
    """The features of a seed's streams, under one layout. They serve every θ and every output."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self.layout, self.uniforms = layout, Uniforms(seed)
        self._first = layout.features(self.uniforms, ())

    def of(self, start: int, stop: int) -> Array:
        if start:
            return self.layout.features(self.uniforms, range(start, stop))
        if stop > len(self._first):
            more = self.layout.features(self.uniforms, range(len(self._first), stop))
            self._first = np.concatenate([self._first, more])
        return self._first[:stop]


class Features:
    """Of one run's replications. They serve every output."""

    def __init__(self, run: Run, streams: Streams) -> None:
        self._run, self.streams = run, streams
        self._states = States.of(streams.layout, [each.trace.order for each in run.survey])
        self._first = self._states.features(streams.uniforms, 0, ())
        self.between = functools.lru_cache(maxsize=1)(self._between)

    def keep(self, count: int) -> None:
        """Make those of the first replications, so that their orders can be forgotten."""
        if count > (start := len(self._first[0])):
            more = self._states.features(
                self.streams.uniforms, start, self._run.orders(start, count)
            )
            self._first = (
                np.concatenate([self._first[0], more[0]]),
                np.concatenate([self._first[1], more[1]]),
            )

    def _between(self, start: int, stop: int) -> Recorded:
        if start:
            own = self._states.features(self.streams.uniforms, start, self._run.orders(start, stop))
        else:
            self.keep(stop)
            own = self._first[0][:stop], self._first[1][:stop]
        return Recorded(
            self.streams.of(start, stop), self.streams.layout.sizes, *own, self._states.kinds
        )


@dataclass(frozen=True, eq=False)
class Prediction:
    """For each replication. Both parts have mean exactly 0, and owe nothing to its own output."""

    trained: Array
    fitted: Array
    #: The standard deviation that the fit's noise adds, and that the residuals do not show.
    hidden: float
    #: The replications that are to go without the fitted part, since they had a say in the fit.
    withheld: Sequence[int]

    def residuals(self, f: Array) -> Array:
        """With the estimate as their mean, and with its variance."""
        residuals, withheld = (
            f - self.trained - self.fitted,
            [i for i in self.withheld if i < len(f)],
        )
        mean = float(residuals.mean() + self.fitted[withheld].sum() / len(f))
        # Those keep the noise that the fit would remove. Under a close control that is most of the
        # error, and they are too few to measure it, so every replication carries a share of it.
        residuals += math.sqrt(len(withheld) / len(f)) * np.roll(self.fitted, 1)
        hidden = self.hidden * math.sqrt(min(FITTED / len(f), 1))
        deviation = Moments.of(residuals).deviation
        stretch = math.hypot(1, hidden / deviation) if deviation else 1.0
        return np.asarray(mean + stretch * (residuals - residuals.mean()))


@dataclass(eq=False)
class Control:
    """Of one output of one run."""

    problem: FunctionProblem
    theta: Theta
    features: Features
    model: Model | None
    #: Whether it is for the output's mean. Otherwise the model's g is only a column of the fit.
    is_for_mean: bool = True
    withheld: Sequence[int] = range(SURVEYED)
    #: Of each fold.
    fits: Sequence[Fit] = ()
    _hidden: float = 0.0
    #: The model's g, and the fit's part.
    _values: Array = field(default_factory=lambda: np.zeros((2, 0)))

    @property
    def settled(self) -> int:
        """Past the fit, it will not read the features of this many again."""
        # Batches always start at the same places, or their rounding would depend on the progress.
        return (count := len(self._values[0])) - max(count - FITTED, 0) % _BATCH

    def of(self, targets: Callable[[int], Array], count: int) -> Prediction:
        """For the first `count` replications. `targets(n)` is what to predict for the first n."""
        if self._values.shape[1] < (first := min(count, FITTED)):
            g, fitted = self._g(recorded := self.features.between(0, first)), np.zeros(first)
            if first >= FEWEST:
                left = targets(first) - self.is_for_mean * g
                fitted, self._hidden, self.fits = cross_fit(recorded, g, left)
            self._values = np.array([g, fitted])
        if self._values.shape[1] < count:
            later = [self._values[:, : self.settled]]
            for start in range(self.settled, count, _BATCH):
                g = self._g(recorded := self.features.between(start, min(start + _BATCH, count)))
                later.append(values := np.array([g, np.zeros(len(g))]))
                for fold, fit in enumerate(self.fits):
                    if len(g[rows := slice((fold - start) % FOLDS, None, FOLDS)]):
                        values[1, rows] = fit(recorded[rows], g[rows])
            self._values = np.hstack(later)
        g, fitted = self._values[:, :count]
        return Prediction(self.is_for_mean * g, fitted, self._hidden, self.withheld)

    def _g(self, recorded: Recorded) -> Array:
        x = recorded.blocks
        if not self.model:
            return np.zeros(len(x))
        rows = x.reshape(len(x), -1)
        return np.concatenate([self._head(rows[i : i + _BATCH]) for i in range(0, len(x), _BATCH)])

    @functools.cached_property
    def _head(self) -> Callable[[Array], Array]:
        assert self.model
        require_shapes(self.model, context := context_of(self.problem.parameters, self.theta))
        return bind(_network(self.model), self.model.weights, context)


def of_difference(
    controls: Sequence[Control], predictions: Sequence[Prediction], difference: Array
) -> Prediction:
    """For one output less another on the same streams. What it leaves is small, so it fits anew."""
    first, second = (control.features.between(0, len(difference)) for control in controls)
    g = predictions[0].trained - predictions[1].trained
    fitted, hidden, _ = cross_fit(first.beside(second), g, difference - g)
    return Prediction(g, fitted, hidden, range(SURVEYED))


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
