"""Turning the replications of one output, and their controls, into a result."""

import dataclasses
import math
from dataclasses import dataclass

from pemc_ray.core import Array, Moments, Purpose, Tally
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import Result, Trial, about_interval, about_ranges
from pemc_ray.evaluation.methods import MC, Estimator
from pemc_ray.evaluation.replications._controls import FITTED, Control
from pemc_ray.evaluation.sampling import PAYOFFS, Job, Term
from pemc_ray.store import Model


@dataclass(frozen=True, eq=False)
class Solved:
    result: Result
    #: For each replication, f - g. They are spread about their mean by any noise that they hide.
    residuals: Array


def report(
    job: Job, options: Options, f: Array, g: Array, control: Control | None, warnings: list[str]
) -> Solved:
    residuals, controlled = f - g, bool(g.any())
    mean, deviation = float(residuals.mean()), Moments.of(residuals).deviation
    if control and deviation and control.hidden:
        stretch = math.hypot(1, control.hidden * math.sqrt(min(FITTED / len(f), 1)) / deviation)
        residuals = mean + stretch * (residuals - mean)
    tally = Tally.of(f, g if controlled else None, 1.0, first=FITTED)
    rho = tally.correlation(1.0) if controlled else None
    tally = dataclasses.replace(tally, residual=Moments.of(residuals))
    term = Term(PAYOFFS, len(f), Purpose.PATHS)
    run = Trial(Estimator(MC, PAYOFFS, sobol=False), (term,), (tally,))
    value, margin = run.mean(), run.half_width(options.confidence)
    warnings = [*warnings, *about_interval(run, options, job.problem, {term: tally})]
    model: Model | None = control.model if control else None
    notes = ["The control was fitted from this run's own replications."] * (
        controlled and not model
    )
    if model:
        warnings += about_ranges(job.problem.recipe(job.recipe), model, [job.theta])
    gain = min(tally.f.rms / tally.residual.rms, 1e100) ** 2 if tally.residual.rms else None
    result = Result(
        value=value.value,
        std_error=value.std_error,
        ci_low=value.value - margin,
        ci_high=value.value + margin,
        confidence=options.confidence,
        method="pemc" if controlled else "mc",
        paths=len(f),
        draws=0,
        seconds=0.0,
        seed=options.seed,
        recipe=job.recipe if model else None,
        model_version=(model and model.version) or None,
        rho=rho,
        gain=gain,
        warnings=tuple(warnings),
        notes=tuple(notes),
    )
    return Solved(result, residuals)
