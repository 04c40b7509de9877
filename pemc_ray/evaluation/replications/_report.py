"""Turning the replications of one output, and their controls, into a result."""

import dataclasses
import math

import numpy as np

from pemc_ray.core import Array, Moments, Purpose, Tally
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import (
    Part,
    Point,
    Trial,
    about_interval,
    about_ranges,
    result_of,
)
from pemc_ray.evaluation.methods import MC, Estimator
from pemc_ray.evaluation.replications._controls import FITTED, Control
from pemc_ray.evaluation.replications._serial import about_order
from pemc_ray.evaluation.sampling import PAYOFFS, Job, Term
from pemc_ray.recording import SURVEYED
from pemc_ray.store import Model

_UNRECORDED = (
    "No draw could be recorded, so these are plain replications, and seeding and watching each "
    "makes them a little slower than the model's own loop. A control needs draws from `random`, "
    "numpy or scipy.stats in the model's own process, and not from compiled code or from a "
    "generator with an algorithm of its own."
)


def _residuals(f: Array, g: Array, control: Control) -> Array:
    """With the estimate as their mean, and with its variance."""
    residuals, count = f - g, min(control.withheld, len(f))
    mean = float(residuals.mean() + g[:count].sum() / len(f))
    # The first few keep the noise that g would remove. Under a close control that is most of the
    # error, and they are too few to measure it, so every replication carries a share of it.
    residuals += math.sqrt(count / len(f)) * np.roll(g, 1)
    hidden = control.hidden * math.sqrt(min(FITTED / len(f), 1))
    deviation = Moments.of(residuals).deviation
    stretch = math.hypot(1, hidden / deviation) if deviation else 1.0
    return np.asarray(mean + stretch * (residuals - residuals.mean()))


def report(
    job: Job, options: Options, f: Array, control: Control | None, warnings: list[str]
) -> Point:
    g = control.of(f) if control else np.zeros(len(f))
    residuals = _residuals(f, g, control) if control and g.any() else f
    controlled = residuals is not f
    tally = Tally.of(f, g if controlled else None, 1.0, first=FITTED)
    rho = tally.correlation(1.0) if controlled else None
    tally = dataclasses.replace(tally, residual=Moments.of(residuals))
    term = Term(PAYOFFS, len(f), Purpose.PATHS)
    run = Trial(Estimator(MC, PAYOFFS, sobol=False), (term,), (tally,))
    warnings = [
        *warnings,
        *about_order(f),
        *about_interval(run, options, job.problem, {term: tally}),
    ]
    model: Model | None = control.model if control else None
    notes = ["The control was fitted from this run's own replications."] * (
        controlled and not model
    )
    if options.uses_model and not control and tally.varied and len(f) >= SURVEYED:
        notes.append(_UNRECORDED)
    if model:
        warnings += about_ranges(job.problem.recipe(job.recipe), model, [job.theta])
    gain = min(tally.f.rms / tally.residual.rms, 1e100) ** 2 if tally.residual.rms else None
    result = result_of(
        run,
        options,
        method="pemc" if controlled else "mc",
        recipe=job.recipe if model else None,
        model_version=(model and model.version) or None,
        rho=rho,
        gain=gain,
        warnings=tuple(warnings),
        notes=tuple(notes),
    )
    # Each replication has streams of its own, and so is a group.
    return Point(result, [Part(Purpose.PATHS, run.mean(), (residuals, np.ones(len(f))))])
