"""The runs of one or more θ on common random numbers, with the control of each of their outputs."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from pemc_ray.core import Array, Mean, Moments, unknown
from pemc_ray.evaluation._models import model_of_output
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import MOST_ITEMS, Point, Pool, TooManyItemsError, about_ranges
from pemc_ray.evaluation.replications import _controls
from pemc_ray.evaluation.replications._controls import (
    Control,
    Features,
    Prediction,
    Streams,
    layout_for,
    naming_for,
    of_difference,
)
from pemc_ray.evaluation.replications._report import report
from pemc_ray.evaluation.replications._review import Verdict, is_costly, review, unneeded
from pemc_ray.evaluation.replications._run import REVIEWS, Run, extend
from pemc_ray.evaluation.sampling import Job
from pemc_ray.fitting import FEWEST, FOLDS
from pemc_ray.problems import FunctionProblem, no_such_output
from pemc_ray.recording import SURVEYED, Layout
from pemc_ray.store import Model

# The orders of the draws may take this much, before their features are made and they are forgotten.
_MOST_BYTES = 2**26
# With more θ than this, only their differences from the first get controls of their own.
_MOST_PAIRED = 12
_STALE = (
    "The stored model was not used, because the function now draws in other places. Train it again."
)
_FITTED = "The control was fitted from this run's own replications."
_UNRECORDED = (
    "No draw could be recorded, so these are plain replications, and seeding and watching each "
    "makes them a little slower than the model's own loop. A control needs draws from `random`, "
    "numpy or scipy.stats in the model's own process, and not from compiled code or from a "
    "generator with an algorithm of its own."
)
_STOPPED = "The draws at {} explained too little, so the run stopped recording them."


@dataclass(eq=False)
class _Fitting:
    """What the controls of one run have come to, since it last started."""

    features: dict[Layout, Features] = field(default_factory=dict)
    #: By output. One with no source to read has None.
    controls: dict[str, Control | None] = field(default_factory=dict)
    verdict: Verdict | None = None


class Study:
    """With `wanted`, every output has the store's model. Otherwise a job has its one output's."""

    def __init__(
        self, jobs: Mapping[Any, Job], options: Options, wanted: Collection[str] | None
    ) -> None:
        self._jobs, self._options, self._wanted = jobs, options, wanted
        self._problem = problem = cast(FunctionProblem, next(iter(jobs.values())).problem)
        self.runs = {key: Run(problem, job.theta, options, job.label) for key, job in jobs.items()}
        self._fittings: dict[tuple[Any, int], _Fitting] = {}
        self._streams = functools.cache(lambda layout: Streams(layout, options.seed))
        self._model = functools.cache(self._find_model)
        # Between θ, a source that explains nothing still earns its cost, by cancelling.
        if len(jobs) == 1:
            ((key, run),) = self.runs.items()
            run.review = functools.partial(self._review, key)

    def extend(self, keys: Sequence[Any], count: int, tick: Callable[[], None]) -> None:
        extend(runs := [self.runs[key] for key in keys], min(count, SURVEYED))
        for run in runs:
            if self._wanted is None and len(run.names) > 1:
                raise no_such_output(None, run.names)
            if strange := set(self._wanted or ()) - set(run.names):
                raise unknown("output", min(strange), run.names)
            # A damaged model is refused here, before the long part of the run.
            run.adopt(naming_for([self._model(name, len(run.names) == 1) for name in run.names]))
        extend(runs, min(count, SURVEYED))

        def took(run: Run) -> None:
            self._require_room(keys, count)
            is_reviewed = len(run) > REVIEWS[-1] or not run.review  # A review reads them again.
            if is_reviewed and run.bytes_held > _MOST_BYTES / len(runs):
                self._free(keys[runs.index(run)])
            tick()

        self._require_room(keys, count)
        extend(runs, count, took)

    def _require_room(self, keys: Sequence[Any], count: int) -> None:
        """Replications may differ in size, so a forecast stops a run only if it is far over."""
        needed = max(count / 1.5, *(len(self.runs[key]) for key in keys))
        if self._options.quantile and (most := self.room(keys)) < needed:
            raise TooManyItemsError(
                f"A quantile keeps every item, and a run has room for {MOST_ITEMS:,}. That is "
                f"about {most:,} of these replications. Use fewer, or return every tenth item."
            )

    def room(self, keys: Sequence[Any]) -> int:
        """The replications that each of those runs can reach, within the limit on pooled items."""
        each = sum(run.items / max(len(run), 1) for run in map(self.runs.__getitem__, keys))
        others = sum(run.items for key, run in self.runs.items() if key not in keys)
        return int((MOST_ITEMS - others) / max(each, 1e-9))

    def wants(self, output: str) -> bool:
        return not self._wanted or output in self._wanted

    def solved(self, key: Any) -> dict[str, Point]:
        return {name: self.point(key, name) for name in self.runs[key].names}

    def point(self, key: Any, name: str) -> Point:
        run, job, control = self.runs[key], self._jobs[key], self._control(key, name)
        output = self._output(run, name, count := len(run))
        prediction, model = self._predict(key, name, count), control and control.model
        is_fitted = bool(prediction and prediction.fitted.any())
        has_sources = any(each.trace.sources for each in run.survey)
        warnings, notes = list(run.warnings), [_FITTED] * (is_fitted and not model)
        if self._options.uses_model and len(run) >= SURVEYED:
            warnings += [_STALE] * (self._model(name, len(run.names) == 1) is not model)
            varies = np.ptp(output.items if isinstance(output, Pool) else output) > 0
            notes += [_UNRECORDED] * bool(varies and not has_sources)
            notes += self._stopped(key)
        if model:
            warnings += about_ranges(job.problem.recipe(job.recipe), model, [job.theta])
        # Method mc may stop recording at a review, and would then give other digits.
        is_recorded = self._options.uses_model and has_sources and count > REVIEWS[0]
        return report(
            job,
            self._options if self.wants(name) else self._options.of_size(None),
            output,
            prediction,
            method="pemc" if is_fitted or model or is_recorded else "mc",
            recipe=job.recipe if model else None,
            model_version=(model and model.version) or None,
            warnings=tuple(warnings),
            notes=tuple(notes),
        )

    def differences(self, keys: Sequence[Any]) -> dict[tuple[Any, Any], Mean]:
        """Of means, for those pairs that can have a control of their own.

        In a larger run, the difference of the two controls is nearly as good.
        """
        found, count = {}, len(self.runs[keys[0]])
        if self._options.quantile or not FEWEST <= count <= _controls.FITTED:
            return {}
        pairs = list(itertools.combinations(keys, 2))
        for pair in pairs if len(keys) <= _MOST_PAIRED else pairs[: len(keys) - 1]:
            sides = [(key, self.runs[key].names[0]) for key in pair]
            first, second = (self._control(*side) for side in sides)
            if first and second and first.features.streams is second.features.streams:
                own = [cast(Prediction, self._predict(*side, count)) for side in sides]
                outputs = np.array([self.runs[key].output(name) for key, name in sides])
                difference = outputs[0] - outputs[1]
                residuals = of_difference((first, second), own, difference).residuals(difference)
                found[pair] = Mean.of_samples(Moments.of(residuals))
        return found

    def _output(self, run: Run, name: str, count: int) -> Array | Pool:
        values, level = run.output(name)[:count], self._options.quantile
        return Pool.of(values, level) if level else np.array(values)

    def _targets(self, run: Run, name: str, count: int) -> Array:
        if self._options.quantile and not any(map(np.size, run.output(name)[:count])):
            return np.zeros(count)
        output = self._output(run, name, count)
        return output.excess_by_fold(FOLDS) if isinstance(output, Pool) else output

    def _predict(self, key: Any, name: str, count: int) -> Prediction | None:
        if not (control := self._control(key, name)):
            return None
        return control.of(functools.partial(self._targets, self.runs[key], name), count)

    def _find_model(self, output: str, alone: bool) -> Model | None:
        if self._wanted is None or not self._options.uses_model:
            model = next(iter(self._jobs.values())).model
            return model if isinstance(model, Model) else None
        return model_of_output(self._problem, self._options, output, alone)

    def _fitting(self, key: Any) -> _Fitting:
        """A run that has started again has other outputs, and needs other fits."""
        return self._fittings.setdefault((key, self.runs[key].starts), _Fitting())

    def _control(self, key: Any, name: str) -> Control | None:
        run, fitting = self.runs[key], self._fitting(key)
        if not self._options.uses_model or len(run) < SURVEYED:
            return None
        if name not in fitting.controls:
            # Every θ takes one layout, so that their controls err alike.
            surveys = [each for other in self.runs.values() for each in other.survey]
            layout, model = layout_for(self._model(name, len(run.names) == 1), surveys)
            verdict = fitting.verdict or Verdict(layout, frozenset())
            fitting.controls[name] = control = self._reading(key, verdict.layout, model)
            if control:
                control.withheld = sorted({*control.withheld, *verdict.withheld})
        return fitting.controls[name]

    def _reading(self, key: Any, layout: Layout, model: Model | None = None) -> Control | None:
        if not layout.sources:
            return None
        run, features = self.runs[key], self._fitting(key).features
        if layout not in features:
            features[layout] = Features(run, self._streams(layout))
        is_for_mean = not self._options.quantile
        return Control(self._problem, run.request.theta, features[layout], model, is_for_mean)

    def _review(self, key: Any) -> frozenset[str]:
        run, fitting = self.runs[key], self._fitting(key)
        if not self._options.uses_model:
            return unneeded(run.survey, ()) if is_costly(run.survey) else frozenset()
        if any(control and control.model for control in (self._control(key, k) for k in run.names)):
            return run.request.idle

        def explains(layout: Layout) -> Iterator[Array]:
            for name in run.names:
                control = cast(Control, self._reading(key, layout))
                control.of(functools.partial(self._targets, run, name), len(run))
                yield np.array([fit.explains for fit in control.fits])

        before = fitting.verdict or Verdict(layout_for(None, run.survey)[0], frozenset())
        fitting.verdict = verdict = review(before, run.survey, len(run), explains)
        fitting.features = {k: v for k, v in fitting.features.items() if k == verdict.layout}
        fitting.controls.clear()
        return verdict.idle

    def _stopped(self, key: Any) -> list[str]:
        run, verdict = self.runs[key], self._fitting(key).verdict
        if not (verdict and verdict.idle):
            return []
        found = {k: where for each in run.survey for k, (where, _) in each.trace.sources.items()}
        places = dict.fromkeys(v for k, v in found.items() if k not in verdict.layout.sources)
        return [_STOPPED.format("; ".join(places) if verdict.layout.sources else "every source")]

    def _free(self, key: Any) -> None:
        """Make all that needs the orders of a run's draws, and forget those."""
        run = self.runs[key]
        settled = len(run)
        for name in run.names:
            if (control := self._control(key, name)) and len(run) <= _controls.FITTED:
                control.features.keep(len(run))
            elif control:
                self._predict(key, name, len(run))
                settled = control.settled
        run.forget_orders(settled)
