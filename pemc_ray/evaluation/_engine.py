"""Running jobs, and the one place that chooses their engine."""

import itertools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

from pemc_ray.core import Mean, Problem, Ranges, Recipe, Theta, derive_seed
from pemc_ray.evaluation import bounds, pilots, replications
from pemc_ray.evaluation._options import Options, Sharing
from pemc_ray.evaluation.inference import Check, Interval, Means, Part, Result, weighted_sum
from pemc_ray.evaluation.sampling import Job
from pemc_ray.problems import FunctionProblem

#: Some of a set of jobs, by their keys, on common random numbers and at the options' size.
Rivals: TypeAlias = Callable[[Sequence[Any], Options], Means]
P = TypeVar("P", bound=Problem, contravariant=True)


class Engine(Protocol[P]):
    """All that depends on a problem's kind. The faces of `pilots` and `replications` offer it."""

    #: A guess at one estimate's time, and a relative tolerance that is usually in reach, if any is.
    SECONDS: float
    TOLERANCE: float | None
    #: In choosing the best job: the paths of the first look, and how each look grows.
    LOOKS: tuple[int, float]

    def run(
        self,
        jobs: Mapping[Any, Job],
        options: Options,
        sharing: Sharing,
        started: float,
        interruptible: bool,
    ) -> Means:
        """If it is `interruptible`, Ctrl-C may end it early with results that say so."""

    def resumable(self, jobs: Mapping[Any, Job], options: Options) -> Rivals | None:
        """Where a larger run can go on from a smaller one."""

    def run_outputs(
        self, problem: P, theta: Theta, options: Options, wanted: Sequence[str], started: float
    ) -> Means:
        """Every output, by name. A tolerance is for those `wanted`, or with none for all."""

    def retrace(
        self, jobs: Sequence[Job], options: Options, recipe: str | None, draws: int, a: float | None
    ) -> list[Sequence[Part]]:
        """The jobs on common random numbers, run as an earlier result was, with no pilots."""

    def refuse_unsuited(self, options: Options, *, records: bool) -> None:
        """For `estimate`. A book may hold problems of both kinds, so it lets these options pass."""

    def may_have_outputs(self, problem: P, theta: Theta) -> bool: ...

    def examine(self, problem: P, recipe: str, seed: int, device: str | None) -> Check: ...

    def require_sound(
        self, problem: P, recipe: Recipe, seed: int, ranges: Ranges, fixed: Theta
    ) -> None:
        """The quick check that comes before training."""

    def surveyed(self, problem: P, thetas: Iterable[Theta], earlier: Sequence[str]) -> Problem:
        """The problem with the features to train on. `earlier` sources keep their names."""


def engine_for(problem: Problem) -> Engine[Any]:
    if isinstance(problem, FunctionProblem):
        return replications
    return pilots


def run(
    jobs: Mapping[Any, Job],
    options: Options,
    sharing: Sharing,
    started: float | None = None,
    *,
    interruptible: bool = False,
) -> Means:
    """Estimate jobs of one problem. `started` is the `perf_counter` from which a budget counts."""
    if not jobs:
        return Means({})
    engine, started = engine_for(next(iter(jobs.values())).problem), started or time.perf_counter()
    if not (
        bounded := {
            key: job for key, job in jobs.items() if job.has_rights and not options.quantile
        }
    ):
        return engine.run(
            {k: job.without_policy() for k, job in jobs.items()},
            options,
            sharing,
            started,
            interruptible,
        )
    points = dict(bounds.run(bounded, options, sharing, started).points)
    others = run({key: job for key, job in jobs.items() if key not in bounded}, options, sharing)
    return Means({key: points.get(key) or others.points[key] for key in jobs})


def rivals(jobs: Mapping[Any, Job], options: Options) -> Rivals:
    engine = engine_for(next(iter(jobs.values())).problem)
    return engine.resumable(jobs, options) or (
        lambda keys, sized: run({key: jobs[key] for key in keys}, sized, Sharing.PLAN)
    )


def solve(job: Job, options: Options) -> Result:
    return run({0: job}, options, Sharing.NOTHING)[0]


def changes_from(
    base: Job, jobs: Mapping[str, Job], price: Result, options: Options
) -> dict[str, Interval]:
    """To each of these jobs, on the base's random numbers and at the size of its `price`."""
    if not jobs:
        return {}
    if any(job.has_rights for job in (base, *jobs.values())):  # Each needs a policy of its own.
        bounded = run({None: base, **jobs}, options.of_size(price.paths), Sharing.PLAN)
        return {key: bounded.interval({key: 1, None: -1}, options.confidence) for key in jobs}
    sized = Options(
        method=price.method, paths=price.paths, seed=derive_seed(price.seed, "scenarios"), workers=0
    )
    all_jobs = [job.without_policy() for job in (*jobs.values(), base)]
    *found, before = engine_for(base.problem).retrace(
        all_jobs, sized, price.recipe, price.draws, price.coefficient
    )
    means = (weighted_sum([(1, after), (-1, before)]) for after in found)
    return {
        key: Interval.of(mean, options.confidence) for key, mean in zip(jobs, means, strict=True)
    }


def changes(
    jobs: Sequence[Job],
    *,
    method: str,
    recipe: str | None,
    paths: int,
    draws: int,
    coefficient: float | None,
    seed: int,
) -> list[Mean]:
    """From each job to the next. The rest is of a result for the last, which saves any pilots."""
    options = Options(method=method, paths=paths, seed=derive_seed(seed, "changes"), workers=0)
    if all(job.has_rights for job in jobs):
        found = bounds.retrace(jobs, options)
    elif any(job.has_rights for job in jobs):
        found = [
            point.parts
            for point in run(dict(enumerate(jobs)), options, Sharing.NOTHING).points.values()
        ]
    else:
        # A small change varies far less than a price does, so a quarter of its samples will do.
        jobs, fewer = (
            [job.without_policy() for job in jobs],
            options.of_size(max(paths // 4, min(paths, 256))),
        )
        found = engine_for(jobs[0].problem).retrace(jobs, fewer, recipe, draws // 4, coefficient)
    return [weighted_sum([(1, after), (-1, before)]) for before, after in itertools.pairwise(found)]
