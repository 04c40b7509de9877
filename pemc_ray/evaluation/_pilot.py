"""Pilots, which choose the method, the coefficient a and the sizes.

Every method starts with a pilot of fixed size, which alone decides a. Pilots then grow, in stages,
to a small share of the run that they predict, and methods that fall far behind drop out. No pilot
sample enters the estimate.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

from pemc_ray.core._errors import InputError
from pemc_ray.core._streams import Purpose
from pemc_ray.evaluation._goals import Plan
from pemc_ray.evaluation._request import MAX_SAMPLES
from pemc_ray.evaluation._runner import Runner, first_pilot_count
from pemc_ray.evaluation._terms import Kind, Term, power_of_two
from pemc_ray.evaluation._trial import Trial

_KINDS: dict[str, tuple[Kind, ...]] = {
    "pemc": ("coupled", "draws"),
    "cv": ("control",),
    "sobol": ("plain",),
    "mc": ("plain",),
}
# A pilot's share of its run. A tolerance needs a better forecast, from the chosen method alone.
_SHARE, _TOLERANCE_SHARE = 1 / 32, 1 / 8
_MAX_GROWTH = 16
_RATE_NOISE = 0.45
# Independent samples forecast well enough once this many carry the variance.
_ENOUGH_EFFECTIVE = 2000
# The most that a first pilot takes of a budget, for a simulator of unknown speed.
_FIRST_SHARE = 0.05


def methods(runner: Runner) -> list[str]:
    """The methods to choose from, best guess first."""
    request, job = runner.request, runner.job
    obstacles: dict[str, Callable[[], object]] = {
        "pemc": lambda: not job.has_predictor and f"needs a model: `pemc train {job.problem.name}`",
        "cv": lambda: not runner.sources.controls and "has no classical control variate here",
        "sobol": lambda: not runner.takes_sobol("plain") and "needs paths made from normals",
        "mc": lambda: False,
    }
    method = "pemc" if request.draws else request.method
    if method == "auto":
        return [name for name, obstacle in obstacles.items() if not obstacle()]
    if reason := obstacles[method]():
        raise InputError(f"For {job.problem.name}, method {method} {reason}. Or use method auto.")
    return [method]


def first_terms(runner: Runner, method: str, paths: float = math.inf) -> tuple[Term, ...]:
    """The terms of a method's first pilot."""
    independent = method == "mc" or (method == "pemc" and runner.literal)
    terms = []
    for kind in _KINDS[method]:
        purpose = Purpose.PILOT_DRAWS if kind == "draws" else Purpose.PILOT_PATHS
        term = runner.term(kind, 0, purpose, sobol=not independent and runner.takes_sobol(kind))
        terms.append(dataclasses.replace(term, count=first_pilot_count(term.cost, paths)))
    return tuple(terms)


def first_pilot(runner: Runner, method: str, paths: int | None = None) -> Trial:
    """With `paths`, it is the pilot that gives a to a run of that size, whatever sized the run."""
    terms = first_terms(runner, method, paths or math.inf)
    if runner.request.budget and not paths:
        terms = tuple(_affordable(runner, term) for term in terms)
    seconds = sum(term.count * (term.cost or 0.0) for term in terms)
    control_mean = runner.sources.control_mean if method == "cv" else 0.0
    pilot = Trial(method, terms, tuple(runner.run_pilot(terms, seconds)), 1.0, control_mean)
    if method == "pemc" and runner.literal:
        return pilot
    return dataclasses.replace(pilot, coefficient=pilot.best_coefficient())


def _affordable(runner: Runner, term: Term) -> Term:
    """Warm a term up before it is timed, and shrink it if it would eat the budget."""
    assert runner.request.budget
    if term.cost is not None:
        runner.run_pilot([dataclasses.replace(term, count=2, purpose=Purpose.PROBE)])
        return term
    seconds = _FIRST_SHARE * runner.request.budget
    count = power_of_two(seconds / runner.time_a_few(term, min(seconds / 4, 0.005)))
    return dataclasses.replace(term, count=min(term.count, max(count, 4)))


def choose(runner: Runner, pilots: Sequence[Trial], plan_for: Callable[[Trial], Plan]) -> Plan:
    """Grow the pilots until they can be trusted, and return the best plan."""
    while True:
        pilots = _with_pooled_rates(pilots)
        plans = [plan_for(pilot) for pilot in pilots]
        best = min(plans, key=lambda plan: (plan.pilot.blind, plan.pilot.blind or plan.score))
        _refuse_too_many(best)
        plans = [plan for plan in plans if plan is best or _may_catch_up(plan, best)]
        pilots = [_grow(runner, plan, alone=len(plans) == 1) for plan in plans]
        if all(pilot is plan.pilot for pilot, plan in zip(pilots, plans, strict=True)):
            if len(plans) == 1:
                return best
            pilots = [best.pilot]


def _with_pooled_rates(pilots: Sequence[Trial]) -> list[Trial]:
    """Rates that agree within their noise are replaced by their mean.

    A forecast reaches far beyond its pilot, so that noise would otherwise decide close races.
    """
    own = [dataclasses.replace(pilot, rate=None) for pilot in pilots]
    rates = [pilot.noise(0)[1] for pilot in own if pilot.terms[0].sobol]
    if not rates or max(rates) - min(rates) > _RATE_NOISE:
        return own
    return [dataclasses.replace(pilot, rate=sum(rates) / len(rates)) for pilot in own]


def _may_catch_up(plan: Plan, best: Plan) -> bool:
    """The further a forecast reaches beyond its pilot, the larger the lead that it can lose."""
    if plan.pilot.blind:
        return plan.pilot.method != "mc"
    reach = min(p.counts[0] / p.pilot.terms[0].count for p in (plan, best))
    return bool(plan.score <= best.score * math.sqrt(max(reach**0.3, 1.5)))


def _refuse_too_many(plan: Plan) -> None:
    for term, count in zip(plan.pilot.terms, plan.counts, strict=True):
        # A small Sobol pilot may understate its rate by a long way.
        doubt = max(2**22 / term.count, 1) if term.sobol else 1
        if count > doubt * MAX_SAMPLES:
            raise InputError(
                f"That tolerance needs about {count:.0e} samples, and the limit is "
                f"{MAX_SAMPLES:.0e}. Give a looser one, or a budget."
            )


def _grow(runner: Runner, plan: Plan, *, alone: bool) -> Trial:
    """The next stage of a plan's pilot, or the same pilot if it is large enough."""
    pilot, request = plan.pilot, runner.request
    share = _TOLERANCE_SHARE if request.to_tolerance and alone else _SHARE
    terms, tallies = list(pilot.terms), list(pilot.tallies)
    for index, (term, tally) in enumerate(zip(pilot.terms, pilot.tallies, strict=True)):
        count = min(power_of_two(share * plan.counts[index]), _MAX_GROWTH * term.count)
        # A budget needs timings from a batch long enough to hide the fixed costs.
        timed = not request.budget or tally.seconds > 0.02
        settled = not term.sobol and pilot.effective(index) >= _ENOUGH_EFFECTIVE and timed
        settled = settled and not (request.rel_tolerance and _vague(pilot))
        given = alone and request.paths and (len(terms) == 1 or request.draws)
        if count >= 2 * term.count and not (settled or given):
            terms[index] = dataclasses.replace(term, count=count)
            seconds = tally.seconds * count / term.count
            (tallies[index],) = runner.run_pilot([terms[index]], seconds)
    if tuple(terms) == pilot.terms:
        return pilot
    return dataclasses.replace(pilot, terms=tuple(terms), tallies=tuple(tallies))


def _vague(pilot: Trial) -> bool:
    """Whether the mean is too poorly known to turn a relative tolerance into a half-width."""
    mean = pilot.mean()
    return mean.std_error > 0.02 * abs(mean.value)
