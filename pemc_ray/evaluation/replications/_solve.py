"""Sizing a run of replications, and reporting its progress."""

import dataclasses
import functools
import logging
import math
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any, cast

from pemc_ray.core import DEFAULT_RECIPE, InputError, Mean, Moments, Theta, one_thread, unknown
from pemc_ray.evaluation._models import model_of_output
from pemc_ray.evaluation._options import Options, Sharing
from pemc_ray.evaluation.inference import INTERRUPTED, Means, Part, Point
from pemc_ray.evaluation.replications._controls import (
    FITTED,
    Control,
    Features,
    layout_for,
    naming_for,
)
from pemc_ray.evaluation.replications._report import report
from pemc_ray.evaluation.replications._run import Run
from pemc_ray.evaluation.sampling import Job
from pemc_ray.problems import FunctionProblem, no_such_output
from pemc_ray.recording import SURVEYED
from pemc_ray.store import Model

_logger = logging.getLogger(__name__)

SECONDS = 5.0
TOLERANCE: float | None = None  # Replications are far too slow for a price's.
_STALE = (
    "The stored model was not used, because the function now draws in other places. Train it again."
)
_DEFAULT, _MOST = 1000, 10**8
# A run to a tolerance first looks at this many. It then aims past its forecast, since a run that
# stops whenever its interval looks narrow favours the samples that understate the variance.
_FIRST_LOOK, _MARGIN, _MOST_GROWTH = 400, 1.2, 8
_PROGRESS_SECONDS = 0.5
# About what the fit of one output takes for each replication.
_FIT_SECONDS = 2e-4


class _Study:
    """The runs of one or more θ, which have one size and share their random numbers."""

    def __init__(
        self, jobs: Sequence[Job], options: Options, wanted: Collection[str] | None
    ) -> None:
        self._jobs, self._options, self._wanted = jobs, options, wanted
        problem = cast(FunctionProblem, jobs[0].problem)
        self._problem, self.runs = problem, [Run(problem, job.theta, options) for job in jobs]
        self._controls: dict[tuple[object, ...], tuple[Control | None, bool]] = {}
        self._features = functools.cache(lambda layout: Features(layout, options.seed))
        self._model = functools.cache(self._find_model)
        self._shown = time.perf_counter()
        #: When the pace is measured from, and how many were done by then.
        self._since = self._shown, 0
        #: For the progress: the size of the latest fit, and the share of the deviation it left.
        self._fitted, self._share = 32, 1.0

    def extend(self, count: int) -> None:
        for run in self.runs:
            run.extend(min(count, SURVEYED))
            names = list(run.survey[0].outputs)
            if self._wanted is None and len(names) > 1:
                raise no_such_output(None, names)
            if strange := set(self._wanted or ()) - set(names):
                raise unknown("output", min(strange), names)
            # A damaged model is refused here, before the long part of the run.
            run.adopt(naming_for([self._model(name, len(names) == 1) for name in names]))
            run.extend(count, functools.partial(self._show, run, count))

    def solved(self) -> list[dict[str, Point]]:
        return [self._solved(index) for index in range(len(self.runs))]

    def shortfall(self) -> float:
        """How many times as many replications the tolerance seems to need."""
        results = (s.result for each in self.solved() for k, s in each.items() if self._wants(k))
        return max(
            min(r.half_width / (self._options.half_width(r.value) or 1e-300), 1e40) ** 2
            for r in results
        )

    def _wants(self, output: str) -> bool:
        return not self._wanted or output in self._wanted

    def _find_model(self, output: str, alone: bool) -> Model | None:
        if self._wanted is None or not self._options.uses_model:
            return model if isinstance(model := self._jobs[0].model, Model) else None
        return model_of_output(self._problem, self._options, output, alone)

    def _solved(self, index: int) -> dict[str, Point]:
        run, job, found = self.runs[index], self._jobs[index], {}
        for name, f in (outputs := run.outputs).items():
            control, stale = self._control(index, name, alone=len(outputs) == 1)
            options = self._options if self._wants(name) else self._options.of_size(None)
            warnings = [*run.warnings, *[_STALE] * stale]
            found[name] = report(job, options, f, control, warnings)
        return found

    def _control(self, index: int, name: str, *, alone: bool) -> tuple[Control | None, bool]:
        """Every θ takes the middle one's layout, so that their controls err alike."""
        run = self.runs[index]
        middle = self.runs[len(self.runs) // 2]
        survey = middle.survey or run.survey
        if not self._options.uses_model or len(survey) < SURVEYED:
            return None, False
        layout, model = layout_for(stored := self._model(name, alone), survey)
        # A run that has started again has other outputs, and needs another fit.
        if (key := (index, name, layout, run.starts)) not in self._controls:
            control = Control(self._problem, run.request.theta, self._features(layout), model)
            self._controls[key] = control if layout.sources else None, stored is not model
        return self._controls[key]

    def _show(self, run: Run, count: int) -> None:
        """The control is fitted anew only when the run has doubled, so this costs little."""
        now = time.perf_counter()
        if not _logger.isEnabledFor(logging.INFO) or len(run) < 2:
            return
        if now - self._shown < max(_PROGRESS_SECONDS, 2e-5 * len(run)):
            return
        name, f = next((k, f) for k, f in run.outputs.items() if self._wants(k))
        if len(self.runs) == 1 and 2 * self._fitted <= len(f) and self._fitted < FITTED:
            control, _ = self._control(0, name, alone=len(run.survey[0].outputs) == 1)
            left = Moments.of(f - (control.of(f) if control else 0)).rms
            self._fitted, self._share = len(f), left and left / Moments.of(f).rms
        mean = Mean.of_samples(Moments.of(f))
        half_width = self._share * mean.half_width(self._options.confidence)
        done, total = sum(map(len, self.runs)), count * len(self.runs)
        began, before = self._since
        left = (total - done) * (now - began) / max(done - before, 1)
        if not before and done > SURVEYED:  # The time so far may be mostly the start of Ray.
            self._since = now, done
        _logger.info(
            "%s of %s replications, %s ± %.2g, %s left",
            *(f"{done:,}", f"{total:,}", name, half_width, _duration(left)),
            extra={"progress": min(done / total, 0.999)},
        )
        self._shown = time.perf_counter()


def _duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}".removeprefix("0:")


def run(
    jobs: Mapping[Any, Job],
    options: Options,
    sharing: Sharing,
    started: float,
    interruptible: bool,
) -> Means:
    """Replications always share all that they can."""
    found = _solve([*jobs.values()], options, started, None, interruptible)
    return Means(
        {key: point for key, own in zip(jobs, found, strict=True) for point in own.values()}
    )


def run_outputs(
    problem: FunctionProblem, theta: Theta, options: Options, wanted: Sequence[str], started: float
) -> Means:
    # Models are found once the outputs are known. A function g is kept only to be refused.
    job = Job(problem, DEFAULT_RECIPE, options.model if callable(options.model) else None).at(theta)
    return Means(_solve([job], options, started, wanted, interruptible=True)[0])


def retrace(
    jobs: Sequence[Job], options: Options, recipe: str | None, draws: int, a: float | None
) -> list[Sequence[Part]]:
    found = _solve(jobs, options, time.perf_counter(), None, interruptible=False)
    return [point.parts for own in found for point in own.values()]


def may_have_outputs(problem: FunctionProblem, theta: Theta) -> bool:
    return True  # It is not run just to find out.


def refuse_unsuited(options: Options, *, records: bool) -> None:
    if records:
        raise InputError("A function's training makes its own replications. Leave record out.")


def _solve(
    jobs: Sequence[Job],
    options: Options,
    started: float,
    wanted: Collection[str] | None,
    interruptible: bool,
) -> list[dict[str, Point]]:
    """For each job, its one output under its own model, or with `wanted` all under the store's."""
    _require_fitting(jobs[0], options)
    study, remarks = _Study(jobs, options, wanted), list[str]()
    with one_thread():
        try:
            if options.budget:
                _spend(study, started + options.budget)
            elif options.to_tolerance:
                _reach(study)
            else:
                study.extend(options.paths or _DEFAULT)
        except KeyboardInterrupt:
            if not interruptible or len(study.runs[0]) < 2:
                raise
            remarks.append(INTERRUPTED)
        _logger.info(
            "Made %s replications.", f"{sum(map(len, study.runs)):,}", extra={"progress": 1}
        )
        found = study.solved()
    seconds = (time.perf_counter() - started) / len(jobs)

    def finished(point: Point) -> Point:
        warnings = (*remarks, *point.result.warnings)
        result = dataclasses.replace(point.result, seconds=seconds, warnings=warnings)
        return Point(result, point.parts)

    return [{name: finished(point) for name, point in each.items()} for each in found]


def _require_fitting(job: Job, options: Options) -> None:
    if options.method not in ("auto", "pemc", "mc"):
        raise InputError(
            f"{job.problem.name} is a function of one replication, so it has no method "
            f"{options.method}. Use auto, pemc or mc."
        )
    if options.draws or callable(job.model) or options.device == "cuda":
        raise InputError(
            f"The control of {job.problem.name} comes from its recording, and makes no draws. "
            "Leave out draws, device cuda and any function g."
        )


def _reach(study: _Study) -> None:
    study.extend(count := _FIRST_LOOK)
    while (shortfall := study.shortfall()) > 1:
        if count * shortfall > _MOST and count > _FIRST_LOOK:
            raise InputError(
                f"That tolerance needs about {count * shortfall:.0e} replications. Give "
                "a looser one or a budget. For a mean near 0, give an absolute tolerance."
            )
        study.extend(count := math.ceil(count * min(_MARGIN * shortfall, _MOST_GROWTH)))


def _spend(study: _Study, deadline: float) -> None:
    """Each stage's size is fixed before it starts, and every replication of it is waited for."""
    count, more = 0, 2
    while more >= max(count // 50, 1):
        started = time.perf_counter()
        study.extend(count := count + more)
        pace, left = (time.perf_counter() - started) / more, deadline - time.perf_counter()
        # The last fit needs time too.
        fit = _FIT_SECONDS * sum(len(run.survey[0].outputs) for run in study.runs)
        more = int(min((left - count * fit) / (pace + fit), _MOST_GROWTH * count))
