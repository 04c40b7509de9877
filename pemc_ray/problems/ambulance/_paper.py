"""The paper's recipe: a random forest on its twelve features.

Maxima and sums depend on the counts, so a cheap draw makes the counts first and the rest given
them. The paper's shortcuts leave that dependence out.
"""

import numpy as np

from pemc_ray.core import Array, Coupling, Forest, Recipe, Rng, Sampler, Theta, transformed
from pemc_ray.kernels import LANES, fill_uniforms, kernel, seed_lanes
from pemc_ray.problems.ambulance._mortality import death_time
from pemc_ray.problems.ambulance._parameters import LEVELS, RANGES, draw_roster, locate
from pemc_ray.problems.ambulance._patients import Demand
from pemc_ray.problems.ambulance._queue import Policy
from pemc_ray.problems.ambulance._weeks import Weeks, weeks

_NAMES = (
    "longest patience at A",
    "longest patience at B",
    "patients",
    "total service time",
    "longest patience",
    "total death time",
    "patients not at risk",
    *(f"level {level + 1} patients" for level in range(LEVELS)),
)


def _couple(theta: Theta) -> Coupling:
    demand, policy = Demand.of(theta), Policy.of(theta)

    def features(counts: Array, work: Array, patience: Array, times: Array, safe: Array) -> Array:
        """The first three have axes for the path, the hospital and the level."""
        longest, service = patience.max(axis=2), (work * policy.service_times).sum(axis=(1, 2))
        totals = counts.sum(axis=(1, 2)), service, longest.max(axis=1), times, safe
        return np.column_stack([longest, *totals, counts.sum(axis=1)])

    def pair(found: Weeks) -> tuple[Array, Array]:
        counts, times = found.counts.sum(axis=-1), found.death_time.sum(axis=(1, 2))
        safe = found.counts[..., -1].sum(axis=(1, 2))
        x = features(counts, found.work, found.longest_patience, times, safe)
        return x, found.output("deaths")

    def draw(rng: Rng, n: int) -> Array:
        counts = rng.poisson(demand.expected / 2 * demand.mix, (n, 2, LEVELS))
        # The largest of k standard exponentials, by inversion.
        largest = -np.log(
            -np.expm1(-rng.standard_exponential(counts.shape) / np.maximum(counts, 1))
        )
        scales = np.where(np.isfinite(demand.patience), demand.patience, 0) * (counts > 0)
        patience = scales * largest ** (1 / demand.patience_shape)
        times, safe = _death_totals(demand.logistic, counts.sum(axis=1), seed_lanes(rng))
        return features(counts, rng.standard_gamma(counts), patience, times, safe)

    vector = np.array([policy.thresholds.mean(), *theta["doctors_b"], theta["crisis"]])
    return Coupling(
        transformed(weeks(theta, totals=True), pair),
        Sampler(draw, cost=1e-6 + 1.2e-8 * demand.expected),
        context={"vector": vector},
    )


@kernel
def _death_totals(logistic: Array, counts: Array, generator: Array) -> Array:
    """The sum of the finite death times, which has no closed form, and the number of others."""
    totals, u = np.zeros((2, len(counts))), np.empty((3, LANES), dtype=np.float32)
    for cell, count in enumerate(counts.ravel()):
        path, level = divmod(cell, LEVELS)
        for patient in range(count):
            lane = patient % LANES
            if lane == 0:
                fill_uniforms(generator, u.ravel())
            time = death_time(logistic, level, u[0, lane], u[1, lane], u[2, lane])
            totals[int(time == np.inf), path] += time if time < np.inf else 1.0
    return totals


PAPER = Recipe(
    _couple,
    _NAMES,
    predictor=Forest(),
    ranges=RANGES,
    draw=draw_roster,
    locate=locate,
    samples=100_000,
    paths_per_theta=4,
    literal=True,
)
