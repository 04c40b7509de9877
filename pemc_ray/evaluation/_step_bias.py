"""The time-step bias, from coupled coarse and fine paths: on request, and where it may be large."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from pemc_ray.core import (
    Array,
    Caveats,
    InputError,
    Mean,
    Problem,
    Purpose,
    Sampler,
    SimulationError,
    Theta,
    blame,
    guard_payoffs,
    power_of_two,
    stream,
)
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import ALL_ALIKE, Result
from pemc_ray.evaluation.sampling import Integrand, Job, Leg, Samples, uncontrolled
from pemc_ray.problems import has_rights

_SECONDS = 2.0
_PATHS = (4096, 2**20)
# Unasked, a bias of 1% of the value earns a warning. The share leaves room for noise.
_SHARE = 0.009
# How many times too small a problem's own guess may be.
_MARGIN = 8
# The size of an unasked measurement. Seconds are nominal.
_FEWEST, _UNASKED_SECONDS, _TILE_SECONDS, _UNKNOWN_COST = 1024, 0.25, 2e-3, 1e-4
# From this ρ² on, hedged paths measure it.
_WELL_HEDGED = 0.995
_BIAS, _REMEDY = "The time-step bias", "Use more time steps."


def require_step_bias(problem: Problem) -> None:
    if problem.step_bias is None:
        raise InputError(f"{problem.name} has no time steps to check. Leave check_steps out.")


def with_step_bias(result: Result, job: Job, options: Options, bias: Mean | None = None) -> Result:
    """`result` with the bias beside it, which is measured here unless it is given.

    The value and its interval are left as they are.
    """
    bias = _measured(job.without_policy(), options) if bias is None else bias
    warnings = result.warnings
    if abs(bias.value) > max(bias.half_width(0.99), result.half_width):
        warnings = (
            *_without_step_bias(warnings),
            f"{_BIAS}, {bias.value:.2g}, is larger than the interval's half-width. {_REMEDY}",
        )
    return dataclasses.replace(
        result,
        step_bias=bias.value,
        step_bias_error=bias.std_error,
        warnings=warnings,
        notes=_without_step_bias(result.notes),
    )


def _measured(job: Job, options: Options) -> Mean:
    with Executor(job, options) as executor:
        term = executor.samplers.term(Integrand("step bias", _gaps), Purpose.STEP_BIAS, sobol=True)
        count = min(max(power_of_two(_SECONDS / (term.cost or 1.0)), _PATHS[0]), _PATHS[1])
        term = dataclasses.replace(term, count=count)
        return term.mean(executor.run_pilot([term], count * (term.cost or 0.0))[0])


def _gaps(leg: Leg) -> Sampler[Samples]:
    assert leg.job.problem.step_bias
    return uncontrolled(guard_payoffs(leg.job.problem.step_bias, leg.theta))


def _without_step_bias(remarks: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(remark for remark in remarks if not remark.startswith(_BIAS))


def with_caveats(result: Result, job: Job) -> Result:
    """`result`, with the faults that its interval leaves out. The value is left as it is."""
    if ALL_ALIKE in result.warnings and (reason := _caveats(job.problem, job.theta).certain):
        warnings = tuple(warning for warning in result.warnings if warning != ALL_ALIKE)
        return dataclasses.replace(result, warnings=warnings, notes=(*result.notes, reason))
    if job.problem.caveats is None:
        return result
    warnings, bias = doubts(
        _with_quiet_gaps(job.under(result.recipe), result), job.theta, result.value
    )
    notes = result.notes
    if bias > result.half_width:
        notes += (
            f"{_BIAS} is likely to be about {bias:.1g}, more than the interval's half-width. "
            "check_steps measures it, and more time steps reduce it.",
        )
    return dataclasses.replace(result, warnings=(*result.warnings, *warnings), notes=notes)


def _with_quiet_gaps(job: Job, result: Result) -> Problem:
    """Coarse and fine paths part ways where steps are wild, and a good hedge then does better."""
    if not (job.hedges(job.recipe) and job.model and (result.rho or 0.0) ** 2 > _WELL_HEDGED):
        return job.problem
    leg = Leg(job, job.theta)
    return dataclasses.replace(job.problem, step_bias=lambda _: leg.hedged_step_bias())


def doubts(problem: Problem, theta: Theta, value: float | None) -> tuple[tuple[str, ...], float]:
    """Warnings about the value at θ, and the likely size of a step bias too small for one.

    They owe nothing to a run's seed. With no `value`, a rough one is made if it is needed.
    """
    found = _caveats(problem, theta)
    warnings, guess = tuple(found.warnings), found.step_bias
    # With rights, only a fitted policy could measure it.
    if _MARGIN * guess <= _SHARE * found.least_value or has_rights(problem, theta):
        return warnings, guess
    if value is None:
        value = next(_growing_samples(problem.simulate, theta)).mean()
    limit = _SHARE * max(abs(value), found.least_value)
    if _MARGIN * guess <= limit:
        return warnings, guess
    bias, error = _measure(problem, theta, limit)
    if abs(bias) > 2.5 * error:
        # Halving a very coarse step removes less than half of its bias, so a larger guess counts.
        size = abs(bias) * min(max(math.sqrt(guess / abs(bias)), 1), 2)
        amount = f"about {bias:+.2g}"
    else:  # The paths could not tell, except that it is no larger.
        size = min(guess, abs(bias) + error)
        amount = f"perhaps {size:.1g}"
    if size <= limit:
        return warnings, size
    return (*warnings, f"{_BIAS} in the value is {amount}, likely over 1% of it. {_REMEDY}"), 0.0


def _caveats(problem: Problem, theta: Theta) -> Caveats:
    with blame(theta):
        return problem.caveats(theta) if problem.caveats else Caveats()


def _measure(problem: Problem, theta: Theta, limit: float) -> tuple[float, float]:
    """The bias and its standard error, from just enough paths to tell it from `limit`."""
    bias, error = 0.0, math.inf
    # The finer paths may overflow where the run's did not. That must not cost it its result.
    with contextlib.suppress(SimulationError):
        for gaps in _growing_samples(problem.step_bias, theta) if problem.step_bias else ():
            bias, error = float(gaps.mean()), float(gaps.std()) / math.sqrt(len(gaps))
            if abs(abs(bias) - limit) > 3 * error or 10 * error < limit:
                break
    return bias, error


def _growing_samples(make: Callable[[Theta], Sampler[Array]], theta: Theta) -> Iterator[Array]:
    """All the samples so far, each time that their number doubles, while the work allows."""
    sampler = guard_payoffs(make, theta)
    rng, cost = stream(0, Purpose.STEP_BIAS), sampler.cost or _UNKNOWN_COST
    tile = min(max(power_of_two(_TILE_SECONDS / cost), 128), _FEWEST)
    count = _FEWEST
    tiles: list[Array] = []
    while count == _FEWEST or count <= min(_UNASKED_SECONDS / cost, _PATHS[1]):
        tiles += [sampler.draw(rng, tile) for _ in range(count // tile - len(tiles))]
        yield np.concatenate(tiles, dtype=np.float64)
        count *= 2
