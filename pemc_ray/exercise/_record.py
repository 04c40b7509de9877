"""Paths of a trade with rights, in blocks of steps. A right is at a block's start or at the end.

Money is today's, in units of the trade's scale, and is signed so that the party with the right
wants more of it. Stored policies depend on all that is here, so it never changes.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Policy

#: How many numbers tell a network of a block and of θ.
ABOUT = 24


class Stages(NamedTuple):
    """What holds for every path. Each array has a row for each block, and then one for the end."""

    about: Array
    #: The value of holding on is about level ± scale, and is no less than floor.
    level: Array
    scale: Array
    floor: Array
    #: Whether there is a right, and whether nothing at all is paid after declining it for good.
    right: Array
    optional: Array


class Record(NamedTuple):
    """The last axis of each runs over paths."""

    #: For each block: its first states, and martingale increments over it.
    states: Array
    increments: Array
    #: For each block: the deflator, or 0 if the trade has stopped.
    size: Array
    #: For each block and the end: what exercise pays there. Then what is due from calls since the
    #: right before, with one more row for the calls that follow the last.
    amounts: Array
    paid: Array

    def part(self, paths: slice | Array) -> "Record":
        return Record(*(array[..., paths] for array in self))

    @property
    def foreseen(self) -> Array:
        """What each path would pay if its whole future were known, and rights were on every row."""
        due = np.cumsum(self.paid, axis=0)
        return np.asarray(np.maximum((due[:-1] + self.amounts).max(axis=0), due[-1]))


def packed(policy: Policy, stages: Stages, record: Record) -> tuple[dict[str, Array], Array]:
    """As training takes them: a context, and a row of features of one size for each path."""
    (blocks, states, n), increments = record.states.shape, record.increments.shape[1]
    rows = np.zeros((policy.blocks + 2, policy.states + policy.increments + 3, n), np.float32)
    rows[:blocks, :states] = record.states
    rows[:blocks, policy.states : policy.states + increments] = record.increments
    for k, array in enumerate(record[2:]):
        rows[: len(array), k - 3] = array
    table = np.zeros((policy.blocks + 1, ABOUT + len(stages) - 1))
    table[: blocks + 1] = np.column_stack(stages)
    sizes = np.array([blocks, states, increments], float)
    return {"vector": sizes, "stages": np.maximum(table, -1e6)}, rows.reshape(-1, n).T


def unpacked(policy: Policy, context: Mapping[str, Array], rows: Array) -> tuple[Stages, Record]:
    blocks, states, increments = map(int, context["vector"])
    table, cube = context["stages"][: blocks + 1], rows.T.reshape(policy.blocks + 2, -1, len(rows))
    level, scale, floor, right, optional = table[:, ABOUT:].T
    parts = cube[:blocks, :states], cube[:blocks, policy.states : policy.states + increments]
    ends = (cube[: blocks + k, k - 3] for k in range(3))
    stages = Stages(table[:, :ABOUT], level, scale, floor, right > 0, optional > 0)
    return stages, Record(*map(np.ascontiguousarray, (*parts, *ends)))
