"""What to gather from a path's shocks, to make features of."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import LANES, bind
from pemc_ray.paths._lanes import Paths, bridge_minimum
from pemc_ray.paths._walk import BANKED, Stage, View


class Statistics(NamedTuple):
    """The rows of its output follow its fields."""

    #: A row of weights over the steps for each projection, and the factor that it projects.
    weights: Array
    factors: Any = ()
    #: Whether to add the sum of the squared price shocks.
    squares: bool = False
    #: Each step's drift and deviation of a Brownian motion on the price shocks, whose end and
    #: continuous minimum are added.
    brownian: Array | None = None

    @property
    def rows(self) -> int:
        return len(self.weights) + self.squares + 2 * self.bridged

    @property
    def bridged(self) -> bool:
        return self.brownian is not None

    @property
    def cost(self) -> float:
        used = np.count_nonzero(self.weights.astype(np.float32)) / self.weights.shape[1]
        return 5e-11 * float(used + self.squares)

    def stages(self, view: View, out: Array) -> tuple[Iterable[Stage], Iterable[Stage]]:
        weights, z = self.weights.astype(np.float32), view.paths.shocks
        found = [bind(_project, weights, np.array(self.factors, np.int64), z, out)]
        if self.squares:
            total = np.zeros(LANES)
            found.append(bind(_square, z, weights.shape[1] - 1, total, out[len(weights)]))
        if self.brownian is not None:
            found.append(bind(_follow, self.brownian.astype(np.float32), view.paths, *out[-2:]))
        return (), map(Stage, found)


def _project(weights: Array, step: int, factors: Array, z: Array, out: Array) -> None:
    for row in range(len(weights)):
        weight, factor = weights[row, step], factors[row]
        if weight:
            for lane in range(LANES):
                out[row, lane] += weight * z[factor, lane]


def _square(z: Array, step: int, last: int, total: Array, out: Array) -> None:
    for lane in range(LANES):
        out[lane] += z[0, lane] * z[0, lane]
    if step == last:
        for lane in range(LANES):
            out[lane], total[lane] = total[lane] + out[lane], 0
    elif step % BANKED == BANKED - 1:
        for lane in range(LANES):
            out[lane], total[lane] = 0, total[lane] + out[lane]


def _follow(brownian: Array, step: int, paths: Paths, end: Array, least: Array) -> None:
    drift, deviation = brownian[0, step], brownian[1, step]
    for lane in range(LANES):
        move = drift + deviation * paths.shocks[0, lane]
        dip = bridge_minimum(end[lane], move, deviation * deviation, paths.exponential[lane])
        least[lane] = min(least[lane], dip)
        end[lane] += move
