"""Simulating whole horizons: the outputs of each, and the totals from which features are made."""

from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Rng, Sampler, Theta
from pemc_ray.kernels import LANES, kernel
from pemc_ray.problems.ambulance._parameters import LEVELS
from pemc_ray.problems.ambulance._patients import Demand, arrive
from pemc_ray.problems.ambulance._queue import Policy, treat

#: Patients are counted by death time: up to each of these, in hours. The last is any finite time.
DEATH_EDGES = (0.0, 0.2, 0.5, 1.0, 1e300)
#: A patient's mean wait is in hours.
OUTPUTS = ("deaths", "mean_wait", "diversions")


class Weeks(NamedTuple):
    """The axes are the path, the hospital where a patient first came, and the level."""

    #: A column for each of `OUTPUTS`.
    outputs: Array
    #: With a last axis for the bins of `DEATH_EDGES`, and for those who cannot die.
    counts: Array
    work: Array
    longest_patience: Array
    #: The sum of the finite death times.
    death_time: Array

    def output(self, name: str) -> Array:
        return self.outputs[:, OUTPUTS.index(name)].copy()


def weeks(theta: Theta, *, totals: bool) -> Sampler[Weeks]:
    demand, policy = Demand.of(theta), Policy.of(theta)

    def draw(rng: Rng, n: int) -> Weeks:
        # A generator for each path keeps paths in step between policies and arrival rates.
        return _simulate(demand, policy, rng.bit_generator.random_raw((n, 4 * LANES)), totals)

    return Sampler(draw, cost=5e-6 + 9e-8 * demand.expected)


@kernel
def _simulate(demand: Demand, policy: Policy, generators: Array, totals: bool) -> Weeks:
    outputs, n = np.zeros((len(generators), 3)), len(generators) * totals
    counts, sums = np.zeros((n, 2, LEVELS, len(DEATH_EDGES) + 1)), np.zeros((3, n, 2, LEVELS))
    for path in range(len(generators)):
        patients = arrive(demand, generators[path])
        waits, outputs[path, 2] = treat(patients, policy)
        for patient, wait in enumerate(waits):
            outputs[path, 0] += wait >= patients.death_time[patient]
        outputs[path, 1] = waits.sum() / max(len(waits), 1)
        for patient in range(len(patients.level) * totals):
            cell = path, patients.hospital[patient], patients.level[patient]
            time, patience = patients.death_time[patient], patients.patience[patient]
            death_bin = 0
            for edge in DEATH_EDGES:
                death_bin += time > edge
            counts[(*cell, death_bin)] += 1
            sums[(0, *cell)] += patients.work[patient]
            sums[(1, *cell)] = max(sums[(1, *cell)], patience if patience < np.inf else 0.0)
            sums[(2, *cell)] += time if time < np.inf else 0.0
    return Weeks(outputs, counts, sums[0], sums[1], sums[2])
