"""Turning a finished run into a result: its interval, diagnostics and warnings."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from pemc_ray.core._ranges import outside
from pemc_ray.evaluation._outliers import outlier
from pemc_ray.evaluation._pilot import first_pilot
from pemc_ray.evaluation._repeats import ECHO, echoes
from pemc_ray.evaluation._result import Result
from pemc_ray.evaluation._runner import Runner
from pemc_ray.evaluation._trial import Trial
from pemc_ray.problems._registry import is_built_in
from pemc_ray.store._model import Model

#: Below these, an interval carries a warning in place of its guarantee.
FEW_PATHS, FEW_VARIED = 200, 100
# The least Var f / Var(f - a g) that counts as help.
_USEFUL = 1.1
# An outlier counts from this many standard deviations of the payoff. A good g leaves small ones
# where a continuous payoff bends, which the coverage study shows to be harmless for built-ins.
_NOTABLE = {False: 0.05, True: 3.0}
# The relative errors of float32 normals, and of float64 sums.
_NORMALS, _SUMS = 1e-7, 1e-15


def resolution(runner: Runner, trial: Trial) -> float:
    """A bound on the bias from rounding: the sampler's own, or that of float32 normals."""
    source, f = runner.sources[trial.terms[0].kind], trial.tallies[0].f
    bound = source.resolution or _NORMALS * f.rms * (source.from_normals is not None)
    return max(bound, _SUMS * abs(f.mean)) if f.rms else bound


def half_width(runner: Runner, run: Trial) -> float:
    return math.hypot(run.mean().half_width(runner.request.confidence), resolution(runner, run))


def report(runner: Runner, run: Trial, candidates: Sequence[str]) -> Result:
    request, model = runner.request, runner.job.model
    mean, margin, pemc = run.mean(), half_width(runner, run), run.method == "pemc"
    costs = [runner.cost(term) for term in run.terms]
    gain = _gain(runner, run)
    warnings = list(_doubts(runner, run))
    if pemc:
        # Pilots are left out here: they would make any small run look like a loss.
        work = sum(cost * term.count for cost, term in zip(costs, run.terms, strict=True))
        warnings += _pemc_doubts(runner, run, gain and gain * runner.work / work)
    return Result(
        value=mean.value,
        std_error=mean.std_error,
        ci_low=mean.value - margin,
        ci_high=mean.value + margin,
        confidence=request.confidence,
        method=run.method,
        paths=run.terms[0].count,
        draws=run.terms[1].count if pemc else 0,
        seconds=0.0,
        seed=request.seed,
        model_version=(model.version or None) if pemc and isinstance(model, Model) else None,
        coefficient=run.coefficient if run.tallies[0].g.count else None,
        rho=run.tallies[0].correlation(run.coefficient) if run.tallies[0].g.count else None,
        cost_ratio=costs[1] / costs[0] if pemc else None,
        gain=gain,
        warnings=tuple(warnings),
        notes=(f"auto chose {run.method} from {', '.join(candidates)}.",)
        if request.method == "auto"
        else (),
    )


def _gain(runner: Runner, run: Trial) -> float | None:
    if run.method == "mc":
        return 1.0
    if not (error := run.mean().std_error):
        return None
    tally = run.tallies[0]
    term = dataclasses.replace(runner.term("plain", 0, run.terms[0].purpose), count=tally.f.count)
    controlled = run.method == "pemc" and runner.sources.couplings[0].controlled
    if controlled:  # The run has not seen a plain payoff.
        plain = first_pilot(runner, "mc", run.terms[0].count)
        term, tally = plain.terms[0], plain.tallies[0]
    return min(tally.f.deviation / error, 1e100) ** 2 * runner.cost(term) / runner.work or None


def _doubts(runner: Runner, run: Trial) -> Iterator[str]:
    request, paths, varied = runner.request, run.terms[0].count, run.tallies[0].varied
    if paths < FEW_PATHS:
        yield f"Only {paths} paths: the interval may be too narrow. Use {FEW_PATHS} or more."
    elif not varied:
        yield (
            "Every path gave the same payoff. The value is exact if nothing is random at these "
            "parameters. Otherwise a rare event was missed: use more paths."
        )
    elif varied < FEW_VARIED:
        yield (
            f"Only {varied} of {paths} payoffs were non-zero, or differed from the rest: the "
            "interval may be too narrow. Use more paths."
        )
    else:
        yield from _rare_residuals(runner, run)
    if any(echoes(tally.heads) for tally in run.tallies):
        yield ECHO
    target = request.half_width(run.mean().value)
    if request.to_tolerance and varied and half_width(runner, run) > target:
        yield f"The half-width did not reach {target:.2g}: the payoff's variance keeps growing."


def _rare_residuals(runner: Runner, run: Trial) -> Iterator[str]:
    tally, built_in = run.tallies[0], is_built_in(runner.job.problem)
    least = _NOTABLE[built_in] * tally.f.rms
    error = math.hypot(run.mean().std_error, resolution(runner, run))
    for term, weight in zip(run.terms, (1.0, abs(run.coefficient)), strict=False):
        if weight * outlier(term, runner.seen) > max(least, 0.3 * error * term.count):
            yield (
                "Only a handful of samples, in this run or its pilots, hold most of the variance: "
                "the interval may be too narrow. The cause is a rare event or a heavy tail. Use "
                "many more paths."
            )
            return
    if not built_in and tally.residual.rms < _NORMALS * tally.f.rms:
        yield (
            "Every payoff was matched exactly by its control. If the two can differ, that is a "
            "rare event which was missed, and the interval may be too narrow: use more paths."
        )


def _pemc_doubts(runner: Runner, run: Trial, gain: float | None) -> Iterator[str]:
    job, tally = runner.job, run.tallies[0]
    if isinstance(job.model, Model):
        recipe, ranges = job.problem.recipe(job.recipe), job.model.manifest.ranges
        # A Greek's legs straddle θ, so θ is outside only if they all are.
        strays = [outside(recipe, theta, ranges) for _, theta in job.legs]
        if all(strays):
            yield (
                f"θ is outside the model's training ranges ({'; '.join(strays[0])}). The estimate "
                "is still unbiased, but a model trained with a wider --range may be faster."
            )
    if 0 < tally.f.rms < math.sqrt(_USEFUL) * tally.residual.rms:
        yield (
            "PEMC did not help: the predictor removes almost none of the variance here, so it "
            "loses to plain paths. The estimate is still unbiased. Retrain, or use method auto."
        )
    elif gain is not None and gain < 1:
        yield (
            f"PEMC did not help: at equal time it loses to plain paths here (gain {gain:.2g}). "
            "The estimate is still unbiased. Use method auto."
        )
