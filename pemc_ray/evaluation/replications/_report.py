"""Turning the replications of one output, and their control, into a result."""

import dataclasses
from typing import Any, cast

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

    def part(f: Array) -> Part:
        """Each replication has streams of its own, and so is a group."""
        left = prediction.residuals(f) if prediction and g.any() else f
        return Part(Purpose.PATHS, Mean.of_samples(Moments.of(left)), (left, np.ones(len(f))))

    f = output.excess(output.threshold) if isinstance(output, Pool) else output
    g = prediction.trained + prediction.fitted if prediction else np.zeros(len(f))
    tally = Tally.of(f, g if g.any() else None, 1.0, first=FITTED)
    fields["rho"] = tally.correlation(1.0) if g.any() else None
    fields["warnings"] = (*fields.get("warnings", ()), *about_order(f))
    if isinstance(output, Pool):
        return quantile_of(output, lambda excess: [part(excess)], options, draws=0, **fields)
    residuals, _ = cast(tuple[Array, Array], (whole := part(f)).groups)
    tally = dataclasses.replace(tally, residual=Moments.of(residuals))
    if tally.residual.rms:
        fields["gain"] = min(tally.f.rms / tally.residual.rms, 1e100) ** 2
    term = Term(PAYOFFS, len(f), Purpose.PATHS)
    run = Trial(Estimator(MC, PAYOFFS, sobol=False), (term,), (tally,))
    fields["warnings"] += tuple(about_interval(run, options, job.problem, {term: tally}))
    return Point(result_of(run, options, **fields), [whole])
