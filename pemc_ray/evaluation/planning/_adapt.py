"""Fitting or refining g at one θ, on a stream that the estimate never uses."""

import dataclasses
import math

import numpy as np

from pemc_ray.core import Array, InputError, Purpose, blame, during, power_of_two, stream
from pemc_ray.evaluation.sampling import Job, Leg
from pemc_ray.fitting import refine

_FEWEST, _MOST = 16, 32_768


def rows_for(paths: float) -> int:
    """The paths that fit g. They follow from the run's own, so that its result repeats it."""
    return min(max(power_of_two(min(paths / 4, 32 * math.sqrt(paths))), _FEWEST), _MOST)


def paths_for(rows: int) -> int:
    """The smallest run that has a fit of `rows`."""
    return max(4 * rows, (rows // 32) ** 2)


class Adapter:
    """Fits on more rows, or fewer, without simulating any twice."""

    def __init__(self, job: Job, seed: int) -> None:
        if job.problem.recipe(job.recipe).literal:
            raise InputError(f"Recipe {job.recipe} is the paper to the letter. Leave adapt out.")
        self._leg, self._seed = Leg(job, job.theta), seed
        self._batches: list[tuple[Array, Array]] = []
        self.rows = 0

    def fit(self, rows: int) -> Job:
        """The job, with a refinement of its g."""
        leg = self._leg
        with during("the paths that adapt g"):
            while (have := sum(len(payoffs) for _, payoffs in self._batches)) < rows:
                rng = stream(self._seed, Purpose.ADAPT, len(self._batches))
                self._batches.append(leg.coupling.paths.draw(rng, have or _FEWEST))
            used = self._batches[: (rows // _FEWEST).bit_length()]
            x, payoffs = map(np.concatenate, zip(*used, strict=True))
            g = leg.g(x) if leg.job.model else None
            with blame(leg.theta):
                inputs = leg.inputs(x)
        self.rows = rows
        return dataclasses.replace(leg.job, refinement=refine(inputs, g, payoffs.astype(float)))
