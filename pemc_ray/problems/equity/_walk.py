"""The one path kernel. A process, a contract and the features are fused into it.

It steps lanes of paths together, and keeps only their current state.
"""

from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import (
    LANES,
    compile_method,
    f32,
    fill_normal_pair,
    fill_uniforms,
    inline,
    kernel,
    log,
)
from pemc_ray.problems.equity._parts import Dynamics, Ledger

#: The length of a process's `state`: its lanes, and then room for scratch.
STATE = 4 * LANES
# Sums move to float64 after this many steps. A long float32 sum of like terms drifts.
_BLOCK = 16

compile_method(Dynamics.advance)
compile_method(Ledger.observe)


class Features(NamedTuple):
    """What to gather from a path's shocks. Rows of the result are in the order of the fields."""

    #: A row of weights over the steps for each projection, and the factor that it projects.
    weights: Array
    factors: Array
    #: Whether to add the sum of the squared price shocks.
    squares: bool
    #: Each step's drift and deviation of a Brownian motion on the price shocks, whose end and
    #: continuous minimum are added. It has no columns for none.
    brownian: Array

    @staticmethod
    def of(
        weights: Array,
        factors: Array | tuple[int, ...] = (),
        *,
        squares: bool = False,
        brownian: Array | None = None,
    ) -> "Features":
        brownian = np.empty((2, 0)) if brownian is None else brownian
        weights, brownian = (np.array(a, dtype=np.float32, order="C") for a in (weights, brownian))
        return Features(weights, np.array(factors, dtype=np.int64), squares, brownian)


@inline
def bridge_minimum(start: float, move: float, variance: float, exponential: float) -> float:
    """The exact minimum of a Brownian bridge over one step."""
    return start + f32(0.5) * (move - np.sqrt(move * move + f32(2.0) * variance * exponential))  # type: ignore[no-any-return]


@kernel
def walk(
    dynamics: Dynamics,
    ledger: Ledger,
    features: Features,
    factors: int,
    shocks: Array,
    generator: Array,
    n: int,
) -> tuple[Array, Array]:
    """The ledger's memory (2, n) and the features (d, n).

    Shocks come from `shocks`, of shape (steps × factors, n), or from `generator` if it is empty.
    """
    steps, extreme = features.weights.shape[1], features.brownian.size > 0
    count = len(features.weights) + features.squares + 2 * extreme
    memories, results = np.empty((2, n)), np.empty((count, n), np.float32)
    totals, squares = np.empty((3, LANES)), len(features.weights)
    memory, gathered = np.empty((2, LANES), np.float32), np.empty((count, LANES), np.float32)
    x, state = np.empty(LANES, np.float32), np.empty(STATE, np.float32)
    move, variance = np.empty(LANES, np.float32), np.empty(LANES, np.float32)
    z, w = np.zeros(LANES, np.float32), np.zeros(LANES, np.float32)
    exponential = np.zeros(LANES, np.float32)
    for start in range(0, n, LANES):
        lanes = min(LANES, n - start)
        _fill(x, 0.0)
        _fill(state[:LANES], dynamics.start)
        _fill(state[LANES:], 0.0)
        _fill(totals.ravel(), 0.0)
        _fill(memory.ravel(), 0.0)
        _fill(gathered.ravel(), 0.0)
        for step in range(steps):
            if shocks.size:
                _copy(shocks[step * factors, start:], z, lanes)
                _copy(shocks[step * factors + factors - 1, start:], w, lanes * (factors - 1))
            elif factors == 2 or step % 2 == 0:
                fill_normal_pair(generator, z, w)
            else:  # Normals come in pairs, so one factor uses the second on the next step.
                _copy(w, z, LANES)
            if ledger.bridged or extreme:
                fill_uniforms(generator, exponential)
                for lane in range(LANES):
                    exponential[lane] = abs(log(exponential[lane]))
            dynamics.advance(step, x, state, z, w, move, variance)
            ledger.observe(step, x, move, variance, exponential, memory)
            for lane in range(LANES):
                x[lane] += move[lane]
            if count:
                _gather(features, step, z, w, exponential, gathered)
            if step % _BLOCK == _BLOCK - 1:
                for row in range(ledger.sums):
                    _bank(memory, row, totals, row)
                if features.squares:
                    _bank(gathered, squares, totals, 2)
        for row in range(2):
            _bank(memory, row, totals, row)
            _copy(totals[row], memories[row, start:], lanes)
        if features.squares:
            _bank(gathered, squares, totals, 2)
            _copy(totals[2], gathered[squares], LANES)
        for row in range(count):
            _copy(gathered[row], results[row, start:], lanes)
    return memories, results


@inline
def _gather(
    features: Features, step: int, z: Array, w: Array, exponential: Array, out: Array
) -> None:
    projections = len(features.weights)
    for row in range(projections):
        weight = features.weights[row, step]
        if weight and features.factors[row]:
            for lane in range(LANES):
                out[row, lane] += weight * w[lane]
        elif weight:
            for lane in range(LANES):
                out[row, lane] += weight * z[lane]
    if features.squares:
        for lane in range(LANES):
            out[projections, lane] += z[lane] * z[lane]
    if features.brownian.size:
        drift, deviation = features.brownian[0, step], features.brownian[1, step]
        end, least = out[-2], out[-1]
        for lane in range(LANES):
            move = drift + deviation * z[lane]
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


@inline
def _fill(target: Array, value: float) -> None:
    for index in range(target.size):
        target[index] = value
