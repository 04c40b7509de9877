"""Turning the replications of one output, and their control, into a result."""

import dataclasses
from typing import Any

import numpy as np

from pemc_ray.core import Array, Mean, Moments, Purpose, Tally
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import (
    Part,
    Point,
    Pool,
    Trial,
    about_interval,
    quantile_of,
    result_of,
)
from pemc_ray.evaluation.methods import MC, Estimator
from pemc_ray.evaluation.replications._controls import FITTED, Prediction
from pemc_ray.evaluation.replications._serial import about_order
from pemc_ray.evaluation.sampling import PAYOFFS, Job, Term


def report(
    job: Job, options: Options, output: Array | Pool, prediction: Prediction | None, **fields: Any
) -> Point:
    """Of a mean, or of a pool's quantile. The `fields` are the result's, and may have warnings."""
    f = output.excess if isinstance(output, Pool) else output
    g = prediction.trained + prediction.fitted if prediction else np.zeros(len(f))
    residuals = prediction.residuals(f) if prediction and g.any() else f
    tally = Tally.of(f, g if g.any() else None, 1.0, first=FITTED)
    fields["rho"] = tally.correlation(1.0) if g.any() else None
    tally = dataclasses.replace(tally, residual=Moments.of(residuals))
    if tally.residual.rms:
        fields["gain"] = min(tally.f.rms / tally.residual.rms, 1e100) ** 2
    fields["warnings"] = (*fields.get("warnings", ()), *about_order(f))
    # Each replication has streams of its own, and so is a group.
    parts = [Part(Purpose.PATHS, Mean.of_samples(tally.residual), (residuals, np.ones(len(f))))]
    if isinstance(output, Pool):
        return quantile_of(output, parts[0].mean, parts, options, draws=0, **fields)
    term = Term(PAYOFFS, len(f), Purpose.PATHS)
    run = Trial(Estimator(MC, PAYOFFS, sobol=False), (term,), (tally,))
    fields["warnings"] += tuple(about_interval(run, options, job.problem, {term: tally}))
    return Point(result_of(run, options, **fields), parts)
