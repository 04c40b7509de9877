"""Fitting or refining g at one θ, on a stream that the estimate never uses."""

import dataclasses
import time

import numpy as np

from pemc_ray.core._errors import InputError
from pemc_ray.core._guard import blame, during
from pemc_ray.core._streams import Purpose, stream
from pemc_ray.core._threads import one_thread
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._sources import Sources, bind
from pemc_ray.predictors._refinement import refine

_BUDGET_SHARE, _PATHS_SHARE = 0.12, 0.25
_ROWS, _DEFAULT_ROWS = (16, 32_768), 4096
# Nominal seconds that the fit takes for each row.
_FIT_COST = 4e-6


def adapt(job: Job, request: Request) -> Job:
    """`job`, with a refinement of its g."""
    if job.problem.recipe(job.recipe).literal:
        raise InputError(f"Recipe {job.recipe} is the paper to the letter. Leave adapt out.")
    ((_, theta),) = job.legs
    (coupling,) = Sources(job).couplings
    fewest, most = _ROWS
    if not request.budget:
        wanted = _PATHS_SHARE * request.paths if request.paths else _DEFAULT_ROWS
        most = min(max(int(wanted), 16 * fewest), most)
    with one_thread(), during("the paths that adapt g"):
        # The first batch pays for any compiling, so it is not timed.
        pairs, rows = [coupling.paths.draw(stream(request.seed, Purpose.ADAPT, 0), fewest)], fewest
        started, seconds = time.perf_counter(), _BUDGET_SHARE * (request.budget or np.inf)
        # Each batch doubles the time spent, so it starts only in the first half.
        while rows < most and time.perf_counter() - started + rows * _FIT_COST < 0.6 * seconds:
            rng = stream(request.seed, Purpose.ADAPT, len(pairs))
            pairs.append(coupling.paths.draw(rng, min(rows, most - rows)))
            rows += len(pairs[-1][1])
        x, payoffs = (np.concatenate(column) for column in zip(*pairs, strict=True))
        g = bind(job, theta, coupling)(x) if job.model else None
        with blame(theta):
            inputs = coupling.inputs(x) if coupling.inputs and not callable(job.model) else x
        return dataclasses.replace(job, refinement=refine(inputs, g, payoffs.astype(np.float64)))
