"""One run, from its pilots to its result."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence

from pemc_ray.core._streams import Purpose
from pemc_ray.core._threads import one_thread
from pemc_ray.evaluation._adapt import paths_for, rows_for
from pemc_ray.evaluation._goals import PAPER_RATIO, Plan, for_budget, for_paths, for_tolerance
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._pilot import choose, first_pilot, first_terms, methods
from pemc_ray.evaluation._report import half_width, report, resolution
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._result import Result
from pemc_ray.evaluation._runner import Runner
from pemc_ray.evaluation._step_bias import with_caveats
from pemc_ray.evaluation._terms import Term, power_of_two
from pemc_ray.evaluation._trial import Trial

_ATTEMPTS = 6
# With no size given: about this many seconds of plain paths, within these counts.
_DEFAULT_SECONDS = 0.5
_DEFAULT_PATHS = (1024, 2**18)
_UNKNOWN_COST_PATHS = 2**14
# A first guess at a run's paths, for a tolerance. For a budget: their share of it, and the nominal
# seconds that the fit adds to each.
_FIRST_GUESS, _FIT_SHARE, _FIT_COST = 1024, 0.5, 1e-6


def solve(
    job: Job, request: Request, started: float | None = None, *, adapt: bool = False
) -> Result:
    """Estimate `job`. `started` is the `perf_counter` from which a budget counts."""
    started = time.perf_counter() if started is None else started
    with one_thread(), Runner(job, request, adapt=adapt) as runner:
        first_fit(runner)
        names = methods(runner)
        if request.to_tolerance:
            run = _to_tolerance(runner, names, started)
        elif request.budget or names not in (["mc"], ["sobol"]):
            run = execute(runner, make_plan(runner, names, started))
        else:
            run = _without_pilot(runner, names[0], request.paths or default_paths(runner))
        result = report(runner, run, names)
    result = with_caveats(result, job, request)
    return dataclasses.replace(result, seconds=time.perf_counter() - started)


def default_paths(runner: Runner) -> int:
    cost, (fewest, most) = runner.sources["plain"].cost, _DEFAULT_PATHS
    if not cost:
        return _UNKNOWN_COST_PATHS
    return min(max(power_of_two(_DEFAULT_SECONDS / cost), fewest), most)


def make_plan(runner: Runner, names: Sequence[str], started: float) -> Plan:
    """The best of the named methods, sized for the request."""
    request, adapter = runner.request, runner.adapter
    paths = (
        None if request.budget or request.to_tolerance else request.paths or default_paths(runner)
    )
    while True:
        pilots = [first_pilot(runner, name, paths) for name in names]
        plan = choose(runner, pilots, _goal(runner, started))
        if not (adapter and request.to_tolerance and len(plan.counts) == 2):
            return plan
        # The run's size decides the fit, and the fit its size. So the fit grows until they agree.
        if rows_for(plan.counts[0]) <= adapter.rows:
            least = paths_for(adapter.rows)
            return dataclasses.replace(plan, counts=(max(plan.counts[0], least), plan.counts[1]))
        runner.adapt_to(min(plan.counts[0], paths_for(4 * adapter.rows)))


def first_fit(runner: Runner) -> None:
    """Adapt g to a first guess at the run's size."""
    request = runner.request
    if runner.adapter and request.budget:
        term = runner.term("plain", 0, Purpose.PROBE)
        cost = term.cost or runner.time_a_few(term, min(request.budget / 80, 0.005))
        runner.adapt_to(_FIT_SHARE * request.budget / (cost + _FIT_COST))
    elif runner.adapter:
        runner.adapt_to(
            _FIRST_GUESS if request.to_tolerance else request.paths or default_paths(runner)
        )


def _goal(runner: Runner, started: float) -> Callable[[Trial], Plan]:
    request = runner.request
    if request.budget:
        return functools.partial(for_budget, runner, budget=request.budget, started=started)
    if request.to_tolerance:
        return lambda pilot: for_tolerance(runner, pilot, resolution(runner, pilot))
    return functools.partial(for_paths, runner, paths=request.paths or default_paths(runner))


def _without_pilot(runner: Runner, method: str, paths: int) -> Trial:
    """For a run that leaves nothing to choose."""
    (term,) = first_terms(runner, method)
    term = dataclasses.replace(term, count=paths, purpose=Purpose.PATHS)
    runner.refuse_own_noise(paths)
    cost = term.cost
    if cost is None and runner.request.workers is None and paths >= 128:
        cost = runner.time_a_few(term, 0.005)
    return Trial(method, (term,), tuple(runner.run([term], paths * (cost or 0.0))))


def _to_tolerance(runner: Runner, names: Sequence[str], started: float) -> Trial:
    """Plan with a margin. A run that still falls short becomes the pilot of a larger one.

    Adding to a run until its own interval is narrow enough would favour the samples that
    understate the variance, and with skewed payoffs those also miss the mean.
    """
    plan, goal = make_plan(runner, names, started), _goal(runner, started)
    for _ in range(_ATTEMPTS):
        run = execute(runner, plan)
        mean = run.mean()
        reached = half_width(runner, run) <= runner.request.half_width(mean.value)
        if reached or not mean.std_error:
            break
        plan = choose(runner, [dataclasses.replace(run, coefficient=plan.pilot.coefficient)], goal)
        # Every count must change, since the count keys the term's streams.
        counts = [max(n, _larger(term)) for n, term in zip(plan.counts, run.terms, strict=True)]
        if run.method == "pemc" and runner.literal:
            counts[1] = PAPER_RATIO * counts[0]
        plan = dataclasses.replace(plan, counts=tuple(counts))
    return run


def _larger(term: Term) -> int:
    return term.count + (term.net if term.sobol else math.ceil(term.count / 16))


def execute(runner: Runner, plan: Plan) -> Trial:
    """The run itself, on streams that no pilot has used."""
    pilot, paths = plan.pilot, plan.counts[0]
    runner.refuse_own_noise(paths)
    a, costs = 1.0, [term.cost for term in pilot.terms]
    if pilot.tallies[0].g.count:
        # g and a follow from the number of paths alone, so that the result repeats the run.
        runner.adapt_to(paths)
        first = first_pilot(runner, pilot.method, paths)
        a = first.coefficient
        costs = costs if pilot.terms[0].grouped else [term.cost for term in first.terms]
    if pilot.method == "pemc" and not runner.literal and not any(t.sobol for t in pilot.terms):
        # Independent draws add noise of their own, so the paper's best a is a little smaller.
        a /= 1 + plan.counts[0] / plan.counts[1]
    terms = tuple(
        dataclasses.replace(term, count=count, purpose=purpose, coefficient=a, cost=cost)
        for term, count, cost, purpose in zip(
            pilot.terms, plan.counts, costs, (Purpose.PATHS, Purpose.DRAWS), strict=False
        )
    )
    seconds = runner.request.budget or sum(
        tally.seconds * term.count / tally.f.count if term.cost is None else term.cost * term.count
        for term, tally in zip(terms, pilot.tallies, strict=True)
    )
    return Trial(pilot.method, terms, tuple(runner.run(terms, seconds)), a, pilot.control_mean)
