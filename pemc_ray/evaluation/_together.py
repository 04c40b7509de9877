"""Running several jobs on common random numbers, so that their differences have valid errors."""

import dataclasses
import time
from collections.abc import Sequence
from dataclasses import dataclass

from pemc_ray.core._estimator import Mean
from pemc_ray.core._threads import one_thread
from pemc_ray.core._types import Array
from pemc_ray.evaluation._goals import PAPER_RATIO, Plan
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._pilot import first_pilot, methods
from pemc_ray.evaluation._report import report, resolution
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._result import Result
from pemc_ray.evaluation._run import execute, first_fit, make_plan
from pemc_ray.evaluation._runner import Runner
from pemc_ray.evaluation._step_bias import with_caveats
from pemc_ray.evaluation._terms import Term

_ATTEMPTS = 4


@dataclass(frozen=True, eq=False)
class Point:
    result: Result
    #: For each term, its share of the estimate summed over each independent group, and their sizes.
    groups: tuple[tuple[Array, Array], ...]
    resolution: float

    def minus(self, other: "Point") -> Mean:
        pairs = zip(self.groups, other.groups, strict=True)
        return sum((Mean.of_scrambles(a - b, sizes) for (a, sizes), (b, _) in pairs), Mean(0.0))


def solve_together(jobs: Sequence[Job], request: Request, *, adapted: bool) -> list[Point]:
    """All the jobs get one method and one size. A budget is for all of them together."""
    share = dataclasses.replace(request, budget=request.budget and request.budget / len(jobs))
    with one_thread():
        lead = _plan(jobs[len(jobs) // 2], share, adapted)
        share = dataclasses.replace(share, method=lead.pilot.method)
        counts = lead.counts
        if request.to_tolerance:
            needs = [_plan(job, share, adapted).counts for job in jobs]
            counts = tuple(map(max, zip(*needs, strict=True)))
        for _ in range(_ATTEMPTS):
            points = [_run(job, share, lead, counts, adapted) for job in jobs]
            results = [point.result for point in points if point.result.std_error]
            if not request.to_tolerance or all(
                r.half_width <= share.half_width(r.value) for r in results
            ):
                break
            counts = tuple(2 * count for count in counts)
    return points


def _plan(job: Job, request: Request, adapt: bool) -> Plan:
    with Runner(job, request, adapt=adapt) as runner:
        first_fit(runner)
        return make_plan(runner, methods(runner), time.perf_counter())


def _run(job: Job, request: Request, lead: Plan, counts: tuple[int, ...], adapt: bool) -> Point:
    started = time.perf_counter()
    with Runner(job, request, adapt=adapt and request.method == "pemc") as runner:
        runner.adapt_to(counts[0])
        (method,) = methods(runner)
        pilot = first_pilot(runner, method, counts[0])
        if method == "pemc" and runner.literal and not request.draws:
            counts = (counts[0], PAPER_RATIO * counts[0])

        def shared(own: Term, leading: Term) -> Term:
            # One cost gives one division into chunks, and so one set of streams.
            return dataclasses.replace(own, cost=leading.cost, grouped=True)

        pilot = dataclasses.replace(pilot, terms=tuple(map(shared, pilot.terms, lead.pilot.terms)))
        run = execute(runner, Plan(pilot, counts, 0.0))
        result, a = with_caveats(report(runner, run, [method]), job, request), run.coefficient
        groups = []
        for term, tally in zip(run.terms, run.tallies, strict=True):
            sums = term.residual_cells(tally, a).sum(axis=1)
            sums = a * sums if term.kind == "draws" else sums + a * run.control_mean * term.sizes
            groups.append((sums, term.sizes))
        result = dataclasses.replace(result, seconds=time.perf_counter() - started)
        return Point(result, tuple(groups), resolution(runner, run))
