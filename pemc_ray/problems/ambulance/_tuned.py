"""The tuned recipe: counts by death time, and workloads, each turned into a normal score.

Counts of a marked Poisson process in disjoint bins are independent Poissons, and given the counts
a workload is Gamma. Passing each through its own distribution function, and then through Φ⁻¹,
makes X exactly standard normal. So cheap draws are Sobol points and cost next to nothing.
"""

import dataclasses
import functools

import numpy as np

from pemc_ray.core import Array, Coupling, Recipe, Rng, Theta
from pemc_ray.problems._projections import projection_law
from pemc_ray.problems.ambulance._mortality import chance_of_death
from pemc_ray.problems.ambulance._parameters import LEVELS, RANGES, draw_roster, locate
from pemc_ray.problems.ambulance._patients import Demand
from pemc_ray.problems.ambulance._queue import Policy
from pemc_ray.problems.ambulance._weeks import DEATH_EDGES, weeks

# Disjoint classes of patients: levels from 0, and bins of death time.
_CLASSES = {
    "level 2 dying at once": np.s_[1:2, 0:1],
    "level 1 dying at once": np.s_[0:1, 0:1],
    "level 2 dying in 12 minutes": np.s_[1:2, 1:2],
    "level 2 dying in 30 minutes": np.s_[1:2, 2:3],
    "level 2 dying in an hour": np.s_[1:2, 3:4],
    "level 2 dying later": np.s_[1:2, 4:5],
    "levels 3 to 5 at risk": np.s_[2:, 0:5],
    "level 1 dying in 12 minutes": np.s_[0:1, 1:2],
    "level 1 dying later": np.s_[0:1, 2:],
    "level 2 not at risk": np.s_[1:2, 5:],
    "levels 3 to 5 not at risk": np.s_[2:, 5:],
}
# Later levels are displaced, so their work delays nobody who is likely to die.
_WORKED_LEVELS = 2
_NAMES = tuple(
    f"{name} at {hospital}"
    for name in (*_CLASSES, *(f"level {level + 1} work" for level in range(_WORKED_LEVELS)))
    for hospital in "AB"
)


def _by_class(cells: Array) -> Array:
    """From (..., hospital, level, bin) to (..., class × hospital)."""
    sums = [cells[(..., *where)].sum(axis=(-2, -1)) for where in _CLASSES.values()]
    return np.concatenate(sums, axis=-1)


@functools.lru_cache(maxsize=16)
def _bin_shares(logistic: tuple[tuple[float, ...], ...]) -> Array:
    table = np.array(logistic)
    chances = [[chance_of_death(table, k, edge) for edge in DEATH_EDGES] for k in range(LEVELS)]
    return np.maximum(np.diff(chances, prepend=0.0, append=1.0), 0)


def _couple(output: str, theta: Theta) -> Coupling:
    from scipy.special import gammainc, ndtri, pdtr

    demand, policy, sampler = Demand.of(theta), Policy.of(theta), weeks(theta, totals=True)
    shares = demand.mix[:, None] * _bin_shares(tuple(map(tuple, demand.logistic)))
    means = _by_class(np.array([shares, shares]) * demand.expected / 2)

    def draw(rng: Rng, n: int) -> tuple[Array, Array]:
        found, blur = sampler.draw(rng, n), rng.random((n, len(_NAMES)))
        counts = _by_class(found.counts)
        # A count takes a random place within its jump of the distribution function.
        below = np.where(counts > 0, pdtr(np.maximum(counts - 1, 0), means), 0)
        levels = below + blur[:, : len(means)] * (pdtr(counts, means) - below)
        patients, work = (
            values[..., :_WORKED_LEVELS].mT.reshape(n, -1)
            for values in (found.counts.sum(axis=-1), found.work)
        )
        loads = np.where(
            patients > 0, gammainc(np.maximum(patients, 1), work), blur[:, len(means) :]
        )
        return ndtri(np.clip(np.hstack([levels, loads]), 1e-16, 1 - 1e-16)), found.output(output)

    urgent_work = demand.expected / 2 * policy.service_times[:, :2] @ demand.mix[:2]
    crowding = urgent_work / policy.horizon / (policy.doctors.mean(axis=1) + 0.1)
    vector = [np.log1p(policy.thresholds.mean()), theta["crisis"], *crowding, *policy.doctors[1]]
    # Deaths lie between those at no wait and those at an endless one.
    least, most = (demand.expected * shares[:, :bins].sum() for bins in (1, len(DEATH_EDGES)))
    return Coupling(
        dataclasses.replace(sampler, draw=draw),  # type: ignore[arg-type]
        projection_law(len(_NAMES), np.arange(len(_NAMES))),
        context={"vector": np.array(vector)},
        offset=least + 0.7 * (most - least) if output == "deaths" else 0.0,
        scale=float(np.sqrt(most)) if output == "deaths" else 1.0,
    )


def tuned_for(output: str) -> Recipe:
    return Recipe(
        functools.partial(_couple, output),
        _NAMES,
        ranges=RANGES,
        draw=draw_roster,
        locate=locate,
        samples=300_000,
        paths_per_theta=32,
    )
