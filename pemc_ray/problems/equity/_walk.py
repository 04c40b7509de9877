"""The one path kernel. A process, a contract and statistics of the shocks are fused into it.

It steps lanes of paths together, and keeps only their current state.
"""

from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import (
    LANES,
    f32,
    fill_normal_pair,
    fill_uniforms,
    inline,
    kernel,
    log,
    zero_lanes,
)
from pemc_ray.problems.equity._increments import Hedger, aim, hedge_step, scratch_for
from pemc_ray.problems.equity._parts import FullDynamics, Ledger, Paths

# Sums move to float64 after this many steps. A long float32 sum of like terms drifts.
_BLOCK = 16


class Layout(NamedTuple):
    """What a process and a contract declare. The arrays hold the first values of their states."""

    process: Array
    contract: Array
    factors: int
    sums: int
    bridged: bool
    conditioned: Array


class Statistics(NamedTuple):
    """What to gather from a path's shocks, to make features of. Rows follow the fields."""

    #: A row of weights over the steps for each projection, and the factor that it projects.
    weights: Array
    factors: Any = ()
    #: Whether to add the sum of the squared price shocks.
    squares: bool = False
    #: Each step's drift and deviation of a Brownian motion on the price shocks, whose end and
    #: continuous minimum are added. It has no columns for none.
    brownian: Array = np.empty((2, 0))

    def compact(self) -> "Statistics":
        """With the one set of types that the kernel is compiled for."""
        weights, brownian = (a.astype(np.float32, "C") for a in (self.weights, self.brownian))
        return Statistics(weights, np.array(self.factors, np.int64), self.squares, brownian)


@inline
def bridge_minimum(start: float, move: float, variance: float, exponential: float) -> float:
    """The exact minimum of a Brownian bridge over one step."""
    return start + f32(0.5) * (move - np.sqrt(move * move + f32(2.0) * variance * exponential))  # type: ignore[no-any-return]


@kernel
def walk(
    dynamics: FullDynamics,
    ledger: Ledger,
    layout: Layout,
    statistics: Statistics,
    hedger: Hedger | None,
    shocks: Array,
    generator: Array,
    n: int,
) -> tuple[Array, Array]:
    """The contract's last state (rows, n) and the statistics or the hedge's output (d, n).

    Shocks come from `shocks`, of shape (steps × factors, n), or from `generator` if it is empty.
    """
    (squares, steps), extreme = statistics.weights.shape, statistics.brownian.size > 0
    count = wanted = squares + statistics.squares + 2 * extreme
    factors, rows = layout.factors, len(layout.contract)
    if hedger is not None:
        count, room = hedger.rows, scratch_for(rows, factors)
    states, results = np.empty((rows, n)), np.empty((count, n), np.float32)
    process_state, contract_state = zero_lanes(len(layout.process)), zero_lanes(rows)
    gathered, totals = zero_lanes(count), np.empty((rows + 1, LANES))
    x, move, variance = zero_lanes(1)[0], zero_lanes(1)[0], zero_lanes(1)[0]
    z, exponential = zero_lanes(factors + 1), zero_lanes(1)[0]
    paths = Paths(x, z[:factors], move, variance, exponential, zero_lanes(1)[0], zero_lanes(1)[0])
    for first in range(0, n, LANES):
        lanes = min(LANES, n - first)
        x.fill(0.0)
        totals.fill(0.0)
        gathered.fill(0.0)
        for row in range(len(process_state)):
            process_state[row].fill(layout.process[row])
        for row in range(rows):
            contract_state[row].fill(layout.contract[row])
        for step in range(steps):
            if shocks.size:
                for factor in range(factors):
                    _copy(shocks[step * factors + factor, first:], z[factor], lanes)
            else:
                # Normals come in pairs, so an odd one out waits in z's last row for the next step.
                waiting = factors & step & 1
                for factor in range(0, factors - waiting, 2):
                    fill_normal_pair(generator, z[factor], z[factor + 1])
                if waiting:
                    _copy(z[factors], z[factors - 1], LANES)
            if layout.bridged or extreme:
                fill_uniforms(generator, exponential)
                for lane in range(LANES):
                    exponential[lane] = abs(log(exponential[lane]))
            if hedger is not None:
                aim(hedger, dynamics, step, paths, process_state, room)
            dynamics.advance(step, paths, process_state)
            if layout.conditioned[step]:
                dynamics.split(step, paths, process_state)
            if hedger is not None:
                hedge_step(hedger, step, paths, contract_state, totals, room, gathered)
            ledger.observe(step, paths, contract_state)
            if layout.conditioned[step]:
                paths.width.fill(0.0)
            for lane in range(LANES):
                x[lane] += move[lane]
            if wanted:
                _gather(statistics, step, z, exponential, gathered)
            if step % _BLOCK == _BLOCK - 1:
                for row in range(layout.sums):
                    _bank(contract_state, row, totals, row)
                if statistics.squares:
                    _bank(gathered, squares, totals, rows)
        for row in range(rows):
            _bank(contract_state, row, totals, row)
            _copy(totals[row], states[row, first:], lanes)
        if statistics.squares:
            _bank(gathered, squares, totals, rows)
            _copy(totals[rows], gathered[squares], LANES)
        for row in range(count):
            _copy(gathered[row], results[row, first:], lanes)
    return states, results


@inline
def _gather(statistics: Statistics, step: int, z: Array, exponential: Array, out: Array) -> None:
    projections = len(statistics.weights)
    for row in range(projections):
        weight, factor = statistics.weights[row, step], statistics.factors[row]
        if weight:
            for lane in range(LANES):
                out[row, lane] += weight * z[factor, lane]
    if statistics.squares:
        for lane in range(LANES):
            out[projections, lane] += z[0, lane] * z[0, lane]
    if statistics.brownian.size:
        drift, deviation = statistics.brownian[0, step], statistics.brownian[1, step]
        end, least = out[-2], out[-1]
        for lane in range(LANES):
            move = drift + deviation * z[0, lane]
            dip = bridge_minimum(end[lane], move, deviation * deviation, exponential[lane])
            least[lane] = min(least[lane], dip)
            end[lane] += move


@inline
def _bank(sums: Array, row: int, totals: Array, total: int) -> None:
    for lane in range(LANES):
        totals[total, lane] += sums[row, lane]
        sums[row, lane] = 0


@inline
def _copy(source: Array, target: Array, count: int) -> None:
    # Numba's slice assignment is slow to compile, and checks for overlap when it runs.
    for index in range(count):
        target[index] = source[index]
