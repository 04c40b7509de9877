"""Running several jobs on common random numbers, so that their differences have valid errors."""

import itertools
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from pemc_ray.core import Array, Mean, Purpose, derive_seed, one_thread, power_of_two
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation._step_bias import with_caveats
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import Result, Trial, is_precise, report
from pemc_ray.evaluation.methods import MC, SOBOL, Estimator
from pemc_ray.evaluation.planning import Forecast, Planner
from pemc_ray.evaluation.sampling import Integrand, Job, Samplers, Term
from pemc_ray.problems import FunctionProblem

#: For each term, its share of the estimate summed over each independent group, and their sizes.
Groups: TypeAlias = tuple[tuple[Array, Array], ...]

ATTEMPTS = 4
# The fewest samples for a change's interval, and nominal seconds that its set-up takes anyway.
_LEAST, _LEAST_SECONDS = 256, 2e-3


@dataclass(frozen=True, eq=False)
class Point:
    result: Result
    precise: bool
    groups: Groups
    resolution: float

    def minus(self, other: "Point") -> Mean:
        return _between(self.groups, other.groups)


def solve_together(jobs: Sequence[Job], options: Options) -> list[Point]:
    """All the jobs get one method and one size. A budget is for all of them together."""
    if isinstance(jobs[0].problem, FunctionProblem):
        from pemc_ray.evaluation.replications import solve_replicated

        found = solve_replicated(jobs, options, time.perf_counter())
        solved = (each for outputs in found for each in outputs.values())
        return [
            Point(s.result, True, ((s.residuals, np.ones(s.result.paths)),), 0.0) for s in solved
        ]
    options = replace(options, budget=options.budget and options.budget / len(jobs))
    with one_thread():
        lead = forecast_of(jobs[len(jobs) // 2], options)
        method, counts = lead.pilot.estimator.method, lead.counts
        options = replace(options, method=method.name, adapt=options.adapt and method.uses_model)
        jobs = [job.under(lead.pilot.estimator.paths.recipe) for job in jobs]
        if options.to_tolerance:
            needs = [forecast_of(job, options).counts for job in jobs]
            counts = tuple(map(max, zip(*needs, strict=True)))
        for _ in range(ATTEMPTS):
            points = [_point(job, options, lead.pilot, counts) for job in jobs]
            if all(point.precise for point in points):
                break
            counts = tuple(2 * count for count in counts)
    return points


def forecast_of(job: Job, options: Options) -> Forecast:
    with Executor(job, options) as executor:
        return Planner(executor, options, time.perf_counter()).forecast()


def _point(job: Job, options: Options, lead: Trial, counts: tuple[int, ...]) -> Point:
    started = time.perf_counter()
    sized = replace(options, paths=counts[0], tolerance=None, rel_tolerance=None, budget=None)
    with Executor(job, options) as executor:
        planner = Planner(executor, sized, started)
        pilot = planner.first_pilot(
            replace(planner.estimators[0], sobol=lead.estimator.sobol), counts[0]
        )
        # One cost gives one division into chunks, and so one set of streams.
        pairs = zip(pilot.terms, lead.terms, strict=True)
        terms = tuple(replace(own, cost=leading.cost, grouped=True) for own, leading in pairs)
        run = planner.settle(Forecast(replace(pilot, terms=terms), counts)).run_on(executor)
        result = with_caveats(report(run, options, planner.evidence(run)), job)
    result = replace(result, seconds=time.perf_counter() - started)
    return Point(result, is_precise(run, options), _groups(run), run.resolution)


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
    if isinstance(jobs[0].problem, FunctionProblem):
        groups = [point.groups for point in solve_together(jobs, options)]
        return [_between(after, before) for before, after in itertools.pairwise(groups)]
    with one_thread():
        # That result's model may have gone, and its method may not suit every θ on the way.
        recipe = recipe if recipe in jobs[0].recipes else None
        executors = [Executor(job.under(recipe), options) for job in jobs]
        for each in (*options.methods, SOBOL, MC):
            offers = [each.estimators(executor.samplers) for executor in executors]
            if not any(isinstance(offer, str) for offer in offers):
                break
        estimators = [offer[0] for offer in cast(list[list[Estimator]], offers)]
        a = (coefficient or 1.0) if estimators[0].paths.controlled else 1.0
        lead = _shared_terms(executors[-1].samplers, estimators[-1], (paths, draws), a)
        groups = []
        for executor, estimator in zip(executors, estimators, strict=True):
            parts = zip(lead, (estimator.paths, estimator.draws), strict=False)
            terms = tuple(_like(term, executor.samplers, part) for term, part in parts if part)
            groups.append(_groups(Trial(estimator, terms, executor.run(terms, 0.0), a)))
    return [_between(after, before) for before, after in itertools.pairwise(groups)]


def _shared_terms(
    samplers: Samplers, estimator: Estimator, counts: tuple[int, int], a: float
) -> list[Term]:
    """Groups cut a kernel's batches short, so only a term that draws from a stream has them."""
    parts, terms = (estimator.paths, estimator.draws), []
    for part, purpose, count in zip(parts, (Purpose.PATHS, Purpose.DRAWS), counts, strict=True):
        if part:
            term = samplers.term(part, purpose, sobol=bool(estimator.sobol))
            grouped = not (term.sobol and samplers.takes_points_alone(part))
            # A change varies far less than a price does, so a quarter of its samples will do.
            count = max(count // 4, _LEAST, power_of_two(_LEAST_SECONDS / term.assumed_cost))
            terms.append(replace(term, count=count, coefficient=a, grouped=grouped))
    return terms


def _like(lead: Term, samplers: Samplers, integrand: Integrand) -> Term:
    sobol = lead.sobol and samplers.takes_sobol(integrand)
    return replace(lead, integrand=integrand, sobol=sobol, grouped=lead.grouped or not sobol)


def _groups(run: Trial) -> Groups:
    a, known, groups = run.coefficient, run.estimator.control_mean, []
    for index, (term, tally) in enumerate(zip(run.terms, run.tallies, strict=True)):
        sums = term.residual_cells(tally, a).sum(axis=1)
        groups.append((a * sums if index else sums + a * known * term.sizes, term.sizes))
    return tuple(groups)


def _between(one: Groups, other: Groups) -> Mean:
    pairs = zip(one, other, strict=True)
    return sum((Mean.of_scrambles(a - b, sizes) for (a, sizes), (b, _) in pairs), Mean(0.0))
