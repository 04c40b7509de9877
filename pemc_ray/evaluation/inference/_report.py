"""Turning a finished run into a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pemc_ray.core import Tally
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference._result import Result
from pemc_ray.evaluation.inference._trial import Trial
from pemc_ray.evaluation.inference._warnings import about_hedge, about_interval, about_predictor
from pemc_ray.evaluation.sampling import Job, Term
from pemc_ray.store import Model, is_shipped


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What is known beside the run itself. It bears on diagnostics, and never on the value."""

    job: Job
    #: The names of the methods that could have run.
    candidates: Sequence[str]
    #: Of the run and its pilots: every tally, and the nominal seconds of all.
    tallies: Mapping[Term, Tally]
    work: float
    #: The standard deviation of a plain path's payoff, and its nominal seconds.
    plain_deviation: float
    plain_cost: float
    #: What probes of a user's simulator have found.
    warnings: Sequence[str] = ()


def is_precise(run: Trial, options: Options) -> bool:
    """Whether the run meets any tolerance, or has no error that a larger one would reduce."""
    if not options.to_tolerance or not (mean := run.mean()).std_error:
        return True
    return run.half_width(options.confidence) <= options.half_width(mean.value)


def result_of(run: Trial, options: Options, **fields: Any) -> Result:
    """The run's value, interval and sizes, with the other `fields`. It is not yet timed."""
    mean, margin, (paths, *draws) = run.mean(), run.half_width(options.confidence), run.terms
    return Result(
        value=mean.value,
        std_error=mean.std_error,
        ci_low=mean.value - margin,
        ci_high=mean.value + margin,
        confidence=options.confidence,
        paths=paths.count,
        draws=draws[0].count if draws else 0,
        seconds=0.0,
        seed=options.seed,
        **fields,
    )


def report(run: Trial, options: Options, evidence: Evidence) -> Result:
    estimator, (paths, *draws), job = run.estimator, run.terms, evidence.job
    mean, name, gain, version = run.mean(), estimator.method.name, None, None
    if estimator.plain:
        gain = 1.0
    elif mean.std_error:
        cut = min(evidence.plain_deviation / mean.std_error, 1e100) ** 2
        gain = cut * evidence.plain_cost / evidence.work or None
    warnings = [*job.warnings, *evidence.warnings]
    warnings += about_interval(run, options, job.problem, evidence.tallies)
    notes = [f"auto chose {name} from {', '.join(evidence.candidates)}."] * options.automatic
    if estimator.paths.recipe:
        # Pilots are left out here: they would make any small run look like a loss.
        work = sum(term.assumed_cost * term.count for term in run.terms)
        found = about_predictor(run, job, gain and gain * evidence.work / work)
        if is_shipped(job.model):
            notes.append("The model is one that is shipped with the package.")
        if job.hedges(job.recipe):
            warnings += about_hedge(run, job.problem)
            notes += ["The hedge was fitted to these parameters."] * (job.code is not None)
        # Nobody asked for a shipped model that auto chose, so its faults are no cause for doubt.
        (notes if is_shipped(job.model) and options.automatic else warnings).extend(found)
        version = job.model.version if isinstance(job.model, Model) else None
    return result_of(
        run,
        options,
        method=name,
        recipe=estimator.paths.recipe,
        model_version=version or None,
        coefficient=run.coefficient if paths.integrand.controlled else None,
        rho=run.tallies[0].correlation(run.coefficient) if paths.integrand.controlled else None,
        cost_ratio=draws[0].assumed_cost / paths.assumed_cost if draws else None,
        gain=gain,
        warnings=tuple(warnings),
        notes=tuple(notes),
    )
