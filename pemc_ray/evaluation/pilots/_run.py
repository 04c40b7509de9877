"""Running jobs, each by itself or with others on common random numbers."""

import functools
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pemc_ray.core import InputError, Problem, Theta, WithOutputs, during, one_thread, unknown
from pemc_ray.evaluation._models import job_of_output, make_job
from pemc_ray.evaluation._options import Options, Sharing
from pemc_ray.evaluation._step_bias import with_caveats
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import Means, Point, is_precise, report
from pemc_ray.evaluation.pilots import _quantile as quantile
from pemc_ray.evaluation.planning import Forecast, Plan, Planner
from pemc_ray.evaluation.sampling import Job
from pemc_ray.problems import simulating_once

SECONDS = 0.04
TOLERANCE: float | None = 1e-3
# Each look is a run of its own, which the next one throws away.
LOOKS = 256, 4.0
# Larger runs that may follow one which missed its tolerance: of one job, and of several together.
_RETRIES, _SHARED_RETRIES = 5, 3
_GPU_NOTE = (
    "A GPU made some of the draws, so the seed repeats this result only to within its error. "
    "With device cpu it repeats exactly."
)


def _point(
    job: Job, options: Options, sized: Options, plan: Callable[[Planner], Plan], started: float
) -> tuple[Point, bool]:
    """The job, at the size that `sized` gives, and whether it meets the tolerance of `options`."""
    with one_thread(), during(job.label), Executor(job, options) as executor:
        planner = Planner(executor, sized, started)
        # Pilots choose the method, the coefficient a, and the sizes n and N. Then fresh streams
        # give the mean of f - a g over n paths, and the mean of g over N draws.
        trial = plan(planner).run_on(executor)
        for _ in range(_RETRIES):
            if is_precise(trial, sized):
                break
            trial = planner.enlarge(trial).run_on(executor)
        # The two means add up to the estimate, and their variances to its variance.
        notes = (_GPU_NOTE,) * executor.used_gpu
        result = with_caveats(report(trial, options, planner.evidence(trial)), job)
    result = replace(result, seconds=time.perf_counter() - started, notes=(*result.notes, *notes))
    return Point(result, trial.parts(), trial.resolution), is_precise(trial, options)


def run(
    jobs: Mapping[Any, Job],
    options: Options,
    sharing: Sharing,
    started: float,
    interruptible: bool = False,
    wanted: Collection[Any] = (),
) -> Means:
    """Of jobs that share their paths, a tolerance is for those `wanted`, or with none for all."""
    points, precise, wanted = {}, {}, wanted or jobs
    if options.quantile:
        return quantile.run(jobs, options, started, wanted)
    if sharing is Sharing.NOTHING:
        for key, job in jobs.items():
            job = replace(job, alone=True)
            points[key], _ = _point(job, options, options, Planner.plan, started)
            started = time.perf_counter()
        return Means(points)
    options = replace(options, budget=options.budget and options.budget / len(jobs))
    if sharing is Sharing.PLAN:
        lead = _forecast([*jobs.values()][len(jobs) // 2], options)
        method, recipe = lead.pilot.estimator.method, lead.pilot.estimator.paths.recipe
        options = replace(options, method=method.name, adapt=options.adapt and method.uses_model)
        jobs = {key: job.under(recipe) for key, job in jobs.items()}
        needs = [_forecast(jobs[key], options) for key in wanted if options.to_tolerance] or [lead]
        counts = tuple(map(max, zip(*(need.counts for need in needs), strict=True)))
        plan = functools.partial(Planner.follow, lead=lead.pilot)
    else:
        needs = [_forecast(jobs[key], options) for key in wanted]
        counts = ((max if options.to_tolerance else min)(need.counts[0] for need in needs),)
        sobol = any(need.pilot.terms[0].sobol for need in needs)
        plan = functools.partial(Planner.on_plain_paths, sobol=sobol)
    for _ in range(1 + _SHARED_RETRIES):
        sized, own = options.of_size(counts[0]), functools.partial(plan, counts=counts)
        for key, job in jobs.items():
            asked = options if key in wanted else sized
            points[key], precise[key] = _point(job, asked, sized, own, time.perf_counter())
        if all(precise.values()):
            break
        counts = tuple(2 * count for count in counts)
    return Means(points)


def _forecast(job: Job, options: Options) -> Forecast:
    with one_thread(), during(job.label), Executor(job, options) as executor:
        return Planner(executor, options, time.perf_counter()).forecast()


def resumable(jobs: Mapping[Any, Job], options: Options) -> None:
    """A larger run has fresh streams, so it keeps nothing of a smaller one."""


def run_outputs(
    problem: Problem, theta: Theta, options: Options, wanted: Sequence[str], started: float
) -> Means:
    names = _outputs(problem, theta)
    if strange := set(wanted) - set(names):
        raise unknown("output", min(strange), names)
    if len(names) == 1:
        only = make_job(problem, options).at(theta)
        return run({names[0]: only}, options, Sharing.NOTHING, started)
    if options.version:
        raise InputError("A version is one output's. Leave it out, or estimate that output alone.")
    jobs = {k: job_of_output(problem, options, k).at(theta) for k in names}
    with simulating_once():
        return run(jobs, options, Sharing.PATHS, started, wanted=wanted)


def _outputs(problem: Problem, theta: Theta) -> Sequence[str]:
    return problem.names(theta) if isinstance(problem, WithOutputs) else [problem.output]


def may_have_outputs(problem: Problem, theta: Theta) -> bool:
    return len(_outputs(problem, theta)) > 1


def refuse_unsuited(options: Options, *, records: bool) -> None:
    if options.timeout:
        raise InputError("timeout is for a function of one replication. Give a budget instead.")
