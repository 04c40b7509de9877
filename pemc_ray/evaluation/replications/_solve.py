"""Sizing a study of replications."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from pemc_ray.core import DEFAULT_RECIPE, InputError, Theta, one_thread
from pemc_ray.evaluation._options import Options, Sharing
from pemc_ray.evaluation.inference import INTERRUPTED, Means, Part, Point
from pemc_ray.evaluation.replications._progress import Progress
from pemc_ray.evaluation.replications._study import Study
from pemc_ray.evaluation.sampling import Job
from pemc_ray.problems import FunctionProblem

SECONDS = 5.0
TOLERANCE: float | None = None  # Replications are far too slow for a price's.
# Each look goes on from the last, so they can be close together.
LOOKS = 30, 1.5
_DEFAULT, _MOST = 1000, 10**8
# A run to a tolerance first looks at this many. It then aims past its forecast, since a run that
# stops whenever its interval looks narrow favours the samples that understate the variance.
_FIRST_LOOK, _MARGIN, _MOST_GROWTH = 400, 1.2, 8
# About what the features take for each replication, and what the fit of each output adds.
_FEATURE_SECONDS, _FIT_SECONDS = 1e-4, 5e-5


def run(
    jobs: Mapping[Any, Job],
    options: Options,
    sharing: Sharing,
    started: float,
    interruptible: bool,
) -> Means:
    """Replications always share all that they can."""
    study = _study(jobs, options, None)
    return Means(_only(_solve(study, [*jobs], options, started, interruptible)))


def resumable(
    jobs: Mapping[Any, Job], options: Options
) -> Callable[[Sequence[Any], Options], Means]:
    study = _study(jobs, options, None)

    def look(keys: Sequence[Any], sized: Options) -> Means:
        points = _only(_solve(study, keys, sized, time.perf_counter(), interruptible=False))
        with one_thread():
            return Means(points, study.differences(keys))

    return look


def run_outputs(
    problem: FunctionProblem, theta: Theta, options: Options, wanted: Sequence[str], started: float
) -> Means:
    # Models are found once the outputs are known. A function g is kept only to be refused.
    job = Job(problem, DEFAULT_RECIPE, options.model if callable(options.model) else None).at(theta)
    return Means(_solve(_study({0: job}, options, wanted), [0], options, started, True)[0])


def retrace(
    jobs: Sequence[Job], options: Options, recipe: str | None, draws: int, a: float | None
) -> list[Sequence[Part]]:
    found = run(dict(enumerate(jobs)), options, Sharing.PLAN, time.perf_counter(), False)
    return [point.parts for point in found.points.values()]


def may_have_outputs(problem: FunctionProblem, theta: Theta) -> bool:
    return True  # It is not run just to find out.


def refuse_unsuited(options: Options, *, records: bool) -> None:
    if records:
        raise InputError("A function's training makes its own replications. Leave record out.")


def _study(jobs: Mapping[Any, Job], options: Options, wanted: Collection[str] | None) -> Study:
    job = next(iter(jobs.values()))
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
    return Study(jobs, options, wanted)


def _only(found: Mapping[Any, Mapping[str, Point]]) -> dict[Any, Point]:
    return {key: point for key, outputs in found.items() for point in outputs.values()}


def _solve(
    study: Study, keys: Sequence[Any], options: Options, started: float, interruptible: bool
) -> dict[Any, dict[str, Point]]:
    """Each output of each of those runs, at the size that the options give."""
    progress, remarks = Progress(study), list[str]()

    def extend(count: int) -> None:
        study.extend(keys, count, functools.partial(progress.show, keys, count))

    with one_thread():
        try:
            if options.budget:
                _spend(study, keys, extend, started + options.budget, bool(options.quantile))
            elif options.to_tolerance:
                _reach(extend, lambda: _shortfall(study, keys, options))
            else:
                extend(options.paths or _DEFAULT)
        except KeyboardInterrupt:
            if not interruptible or len(study.runs[keys[0]]) < 2:
                raise
            remarks.append(INTERRUPTED)
        progress.end()
        found = {key: study.solved(key) for key in keys}
    seconds = (time.perf_counter() - started) / len(keys)

    def finished(point: Point) -> Point:
        warnings = (*remarks, *point.result.warnings)
        result = dataclasses.replace(point.result, seconds=seconds, warnings=warnings)
        return dataclasses.replace(point, result=result)

    return {key: {name: finished(p) for name, p in own.items()} for key, own in found.items()}


def _shortfall(study: Study, keys: Sequence[Any], options: Options) -> float:
    """How many times as many replications the tolerance seems to need."""
    wanted = ((key, name) for key in keys for name in study.runs[key].names if study.wants(name))
    return max(study.point(*each).times_needed(options) for each in wanted)


def _reach(extend: Callable[[int], None], short: Callable[[], float]) -> None:
    extend(count := _FIRST_LOOK)
    while (shortfall := short()) > 1:
        if count * shortfall > _MOST and count > _FIRST_LOOK:
            raise InputError(
                f"That tolerance needs about {count * shortfall:.0e} replications. Give "
                "a looser one or a budget. For a mean near 0, give an absolute tolerance."
            )
        extend(count := math.ceil(count * min(_MARGIN * shortfall, _MOST_GROWTH)))


def _spend(
    study: Study, keys: Sequence[Any], extend: Callable[[int], None], deadline: float, pools: bool
) -> None:
    """Each stage's size is fixed before it starts, and every replication of it is waited for."""
    count, more = 0, 2
    while more >= max(count // 50, 1):
        started = time.perf_counter()
        extend(count := count + more)
        pace, left = (time.perf_counter() - started) / more, deadline - time.perf_counter()
        # The last fit needs time too.
        fit = sum(_FEATURE_SECONDS + _FIT_SECONDS * len(study.runs[key].names) for key in keys)
        room = 0.9 * study.room(keys) - count if pools else math.inf
        more = int(min((left - count * fit) / (pace + fit), _MOST_GROWTH * count, room))
