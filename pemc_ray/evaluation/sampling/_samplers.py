"""A job's samplers: its legs summed on common random numbers, and what a sample costs."""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from pemc_ray.core import Array, Purpose, Rng, Sampler
from pemc_ray.evaluation.sampling._job import Job
from pemc_ray.evaluation.sampling._legs import Leg
from pemc_ray.evaluation.sampling._terms import Integrand, Samples, Term
from pemc_ray.kernels import MAX_DIMENSION
from pemc_ray.store import Model

# Nominal seconds for a Sobol normal, for tallying a sample, and for a user's g.
_SOBOL_NORMAL, _TALLY, _FUNCTION = 1.5e-9, 4e-9, 1e-7


class Samplers:
    """Builds each sampler when it is first wanted, since set-up at θ counts towards the time."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.weights = [weight for weight, _ in job.legs]
        #: The legs under each recipe that has a predictor.
        self.under = {
            recipe: [Leg(job.under(recipe), theta) for _, theta in job.legs]
            for recipe in (job.recipe, *job.rivals)
        }
        self.legs = self.under[job.recipe]
        self._built: dict[Integrand, Sampler[Samples]] = {}

    def __getitem__(self, integrand: Integrand) -> Sampler[Samples]:
        if integrand not in self._built:
            legs = self.under[integrand.recipe or self.job.recipe]
            self._built[integrand] = summed(
                np.array(self.weights), list(map(integrand.sampler, legs))
            )
        return self._built[integrand]

    def takes_sobol(self, integrand: Integrand) -> bool:
        sampler = self[integrand]
        return sampler.from_normals is not None and 0 < sampler.normals <= MAX_DIMENSION

    def takes_points_alone(self, integrand: Integrand) -> bool:
        """Whether one that takes Sobol points needs no other random numbers."""
        sampler, rng = self[integrand], np.random.default_rng(0)
        assert sampler.from_normals
        sampler.from_normals(np.zeros((2, sampler.normals), np.float32, order="F"), rng)
        return rng.bit_generator.state == np.random.default_rng(0).bit_generator.state

    def term(self, integrand: Integrand, purpose: Purpose, *, sobol: bool = False) -> Term:
        """A term of no samples yet. With `sobol`, it has Sobol points if it can take them."""
        sampler, sobol = self[integrand], sobol and self.takes_sobol(integrand)
        return Term(
            integrand,
            0,
            purpose,
            sobol=sobol,
            cost=self._cost(integrand, sobol),
            interpreted=sampler.cost is None,
            resolution=sampler.resolution or (None if sampler.from_normals else 0.0),
        )

    def _cost(self, integrand: Integrand, sobol: bool) -> float | None:
        """Seconds a sample, from the sampler's formula or the manifest, and never the clock."""
        first = self.under[integrand.recipe or self.job.recipe][0]
        sampler, job, legs = self[integrand], first.job, len(self.legs)
        timed = job.model.manifest.costs if isinstance(job.model, Model) else None
        cost = sampler.normals_cost if sobol and sampler.normals_cost is not None else sampler.cost
        if cost is None:
            if timed is None:
                return None
            path = timed.path if integrand.recipe else timed.plain
            cost = legs * (timed.draw if integrand.cheap else path)
        if integrand.recipe:
            if timed:
                # The predictor was timed on the machine that trained it. `pace` brings that time
                # to the scale of the samplers' formulas.
                pace = 1.0 if first.coupling.paths.cost is None else timed.pace
                cost += legs * timed.predict / pace
            cost += job.refinement.cost if job.refinement else 0.0
            cost += legs * _FUNCTION * callable(job.model)
        return cost + _TALLY + (_SOBOL_NORMAL * sampler.normals if sobol else 0.0)


def summed(weights: Array, legs: Sequence[Sampler[Samples]]) -> Sampler[Samples]:
    """The legs on common random numbers. Rows of weights give rows of samples."""
    if weights.tolist() == [1.0]:
        return legs[0]

    def total(rng: Rng, sample: Callable[[Sampler[Samples], Rng], Samples]) -> Samples:
        # A fresh key for each call: legs may use different amounts of their stream.
        key = rng.bit_generator.random_raw(2)
        fs, gs = zip(*(sample(leg, np.random.default_rng(key)) for leg in legs), strict=True)
        return combine(fs), None if gs[0] is None else combine(gs)

    def combine(columns: Sequence[Array]) -> Array:
        return np.asarray(weights @ np.array(columns, np.float64))

    def from_normals(z: Array, rng: Rng) -> Samples:
        def sample(leg: Sampler[Samples], own: Rng) -> Samples:
            assert leg.from_normals
            return leg.from_normals(z[:, : leg.normals].copy(order="F"), own)

        return total(rng, sample)

    return Sampler(
        lambda rng, n: total(rng, lambda leg, own: leg.draw(own, n)),
        cost=_total([leg.cost for leg in legs]),
        from_normals=from_normals if all(leg.from_normals for leg in legs) else None,
        normals=max(leg.normals for leg in legs),
        normals_cost=_total([leg.normals_cost for leg in legs]),
        resolution=resolution_of(weights, legs) if weights.ndim == 1 else 0.0,
    )


def resolution_of(weights: Array, legs: Sequence[Sampler[Samples]]) -> float:
    """Errors that legs share add with their signs. The others are independent."""
    shared: dict[Hashable, float] = {}
    own = []
    for weight, leg in zip(weights, legs, strict=True):
        key, part = leg.rounding
        shared[key] = shared.get(key, 0.0) + weight * part
        own.append(weight * (leg.resolution - part))
    return math.hypot(*shared.values()) + math.hypot(*own)


def _total(costs: Sequence[float | None]) -> float | None:
    return None if None in costs else sum(cost or 0.0 for cost in costs)
