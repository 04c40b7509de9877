"""The part of the path kernel that notes each block's first state, and sums its shocks."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import LANES, bind, zero_lanes
from pemc_ray.paths import Reads, Stage, Stepper, View, method


@dataclass(frozen=True, eq=False)
class Recorder:
    """A block's rows are its reads, the process's variables, the contract's, and then the sums."""

    stepper: Stepper
    edges: Array
    #: For each block: what to read, as `Reads.what` has it.
    reads: Array
    #: The process's rows, and for each block the contract's, padded with -1.
    process: Array
    contract: Array
    #: For each step, its weight in each sum of a factor's shocks.
    weights: Array
    bridged = False
    cost = 3e-10

    @property
    def stride(self) -> int:
        sums = self.weights.shape[1] * self.stepper.factors
        return int(self.reads.shape[1] + len(self.process) + self.contract.shape[1] + sums)

    @property
    def rows(self) -> int:
        return self.stride * len(self.reads)

    def stages(self, view: View, out: Array) -> tuple[Iterable[Stage], Iterable[Stage]]:
        (blocks, count, *_), cube = self.reads.shape, out.reshape(-1, self.stride, LANES)
        rows = (self.stride * np.arange(blocks)[:, None] + np.arange(count)).ravel()
        what = self.reads.reshape(blocks * count, *self.reads.shape[2:])
        reader = self.stepper.reader(Reads(count * np.arange(blocks + 1), rows, what))
        still = view.paths._replace(move=zero_lanes(1)[0])  # The last step's move is in x by now.
        own = count + len(self.process)
        calls = (
            method(reader, "read", still, view.process, out),
            bind(_note, cube, count, view.process, np.tile(self.process, (blocks, 1))),
            bind(_note, cube, own, view.contract, self.contract),
        )
        block = np.repeat(np.arange(blocks), np.diff(self.edges))
        sums = bind(
            _sum, cube, own + self.contract.shape[1], view.paths.shocks, block, self.weights
        )
        return [Stage(call, self.edges[:-1], np.arange(blocks)) for call in calls], [Stage(sums)]


def _note(cube: Array, block: int, first: int, state: Array, rows: Array) -> None:
    for k in range(rows.shape[1]):
        if rows[block, k] >= 0:
            source, target = state[rows[block, k]], cube[block, first + k]
            for lane in range(LANES):
                target[lane] = source[lane]


def _sum(cube: Array, step: int, first: int, shocks: Array, blocks: Array, weights: Array) -> None:
    for kind in range(weights.shape[1]):
        for factor in range(len(shocks)):
            weight, total = (
                weights[step, kind],
                cube[blocks[step], first + kind * len(shocks) + factor],
            )
            for lane in range(LANES):
                total[lane] += weight * shocks[factor, lane]
