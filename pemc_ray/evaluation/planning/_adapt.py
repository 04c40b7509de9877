"""Fitting or refining g at one θ, on streams that the estimate never uses.

A fit's size follows from the run's number of paths alone, so that a result's fields repeat it.
"""

import dataclasses
import math

import numpy as np

from pemc_ray.core import (
    Array,
    InputError,
    Purpose,
    blame,
    during,
    power_of_two,
    stream,
)
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.sampling import Job, Leg
from pemc_ray.fitting import BATCH, FEWEST_STEPS, fit_hedge, refine

_FEWEST, _MOST = 16, 32_768
# Nominal seconds that a hedge's fit adds to each of its paths.
_LEARNING = 6e-6
# For a hedge's fit that was asked for or is needed, and for one that only improves on a model: its
# share of the run's time, and its most steps.
_IN_FULL, _UNASKED = (1 / 3, 4096), (1 / 6, 1024)
# Where the payoff jumps, a shorter fit than this adds less to a model than it costs.
_FEWEST_WITH_JUMPS = 256


class Refiner:
    """Its size is in rows. It fits on more, or fewer, without simulating any twice."""

    def __init__(self, job: Job, seed: int) -> None:
        if job.problem.recipe(job.recipe).literal:
            raise InputError(f"Recipe {job.recipe} is the paper to the letter. Leave adapt out.")
        self._leg, self._seed = Leg(job, job.theta), seed
        self._batches: list[tuple[Array, Array]] = []
        self.recipe, self.size, self.fewest = job.recipe, 0, _FEWEST

    def size_for(self, paths: float) -> int:
        return min(max(power_of_two(min(paths / 4, 32 * math.sqrt(paths))), _FEWEST), _MOST)

    def paths_for(self, size: int) -> int:
        """The smallest run that has a fit of this size."""
        return max(4 * size, (size // 32) ** 2)

    def work_for(self, size: int) -> float:
        """Still to do for it, in paths."""
        return max(size - self.size, 0)

    def fit(self, size: int) -> Job:
        """The job, with a refinement of its g."""
        leg = self._leg
        with during("the paths that adapt g"):
            while (have := sum(len(payoffs) for _, payoffs in self._batches)) < size:
                rng = stream(self._seed, Purpose.ADAPT, len(self._batches))
                self._batches.append(leg.coupling.paths.draw(rng, have or _FEWEST))
            used = self._batches[: (size // _FEWEST).bit_length()]
            x, payoffs = map(np.concatenate, zip(*used, strict=True))
            g = leg.g(x) if leg.job.model else None
            with blame(leg.theta):
                inputs = leg.inputs(x)
        self.size = size
        return dataclasses.replace(leg.job, refinement=refine(inputs, g, payoffs.astype(float)))


class HedgeFitter:
    """Its size is in steps of descent from the job's model, or from nothing if it has none."""

    def __init__(self, job: Job, leg: Leg, options: Options) -> None:
        self._job, self._leg, self._seed = job, leg, options.seed
        self.recipe, self.size = leg.job.recipe, 0
        self._in_full = options.adapt or not leg.job.model
        self._share, self._most = _IN_FULL if self._in_full else _UNASKED
        jumps = job.problem.smoothed is not None and not self._in_full
        self.fewest = _FEWEST_WITH_JUMPS if jumps else FEWEST_STEPS

    def size_for(self, paths: float) -> int:
        steps = self._share * paths / self._step
        if not self._in_full and steps < self.fewest:
            return 0
        return power_of_two(min(max(steps, FEWEST_STEPS), self._most))

    def paths_for(self, size: int) -> int:
        """The smallest run that has a fit of this size."""
        return math.ceil(size * self._step / self._share) + 1 if size else 0

    def work_for(self, size: int) -> float:
        """Still to do for it, in paths."""
        return size * self._step * (size != self.size)

    @property
    def cost(self) -> float:
        """Nominal seconds for a hedged path."""
        return self._leg.coupling.paths.cost or 0.0

    @property
    def _step(self) -> float:
        return BATCH * (1 + _LEARNING / self.cost)

    def fit(self, size: int) -> Job:
        """The job, with the code of its hedge."""
        leg, rng, self.size = self._leg, stream(self._seed, Purpose.ADAPT, size), size
        coupling, hedge = leg.coupling, leg.architecture
        if not size:
            return self._job

        def sample(n: int) -> tuple[Array, Array]:
            x, payoffs = coupling.paths.draw(rng, n)
            return x, (payoffs - coupling.offset) / (coupling.scale or np.inf)

        with during("the paths that adapt the hedge"):
            start = leg.code if leg.job.model else None
            code = fit_hedge(hedge, coupling.context["blocks"], start, sample, size, rng)
        return self._job.with_hedge(self.recipe, code)


def hedge_fitter(job: Job, legs: dict[str, list[Leg]], options: Options) -> HedgeFitter | None:
    """For a job that has a hedge, or that may fit one since it has no predictor at all."""
    hedges = [name for name in job.problem.recipes if job.hedges(name)]
    offered = job.recipes or ([job.recipe] if job.named else hedges)
    recipe = next((name for name in offered if name in hedges), None)
    if not (recipe and options.uses_model) or options.draws:
        return None
    leg = legs[recipe][0] if recipe in legs else Leg(job.under(recipe), job.theta)
    # A released model's results must repeat as they were.
    is_released = leg.job.features.successor is not None
    return None if is_released and not options.adapt else HedgeFitter(job, leg, options)
