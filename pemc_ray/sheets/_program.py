"""A graph as a list of operations on rows of lanes, each on the first date that can do it."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array, InputError
from pemc_ray.paths import Reads
from pemc_ray.sheets._graph import ZERO, Node, Term, reached
from pemc_ray.sheets._machine import COPY, READ, SHIFT, Code

#: The row that holds a path's weight. The outputs follow it.
ALIVE = 0
MOST_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Program:
    dates: Sequence[float]
    code: Code
    reads: Reads
    rows: int
    #: A column with the scale of each output, and one with its shift.
    scales: Array
    shifts: Array
    #: For each value that outlives its date: its row, and the time of its last use.
    kept: Mapping[Node, tuple[int, float]]

    def outputs(self, state: Array) -> Array:
        return np.asarray(self.scales * state[ALIVE + 1 :] + self.shifts)


def program_of(
    dates: Sequence[float],
    outputs: Sequence[Term],
    weights: Mapping[float, Term],
    shifts: Mapping[float, Term],
) -> Program:
    """By date, `weights` are a path's from then on, and `shifts` are changes to its step."""
    effects = [
        (term.time, COPY, ALIVE + k, Term(term.node, 1, 0)) for k, term in enumerate(outputs, 1)
    ]
    effects = [effect for effect in effects if effect[3].node]
    effects += [(time, COPY, ALIVE, term) for time, term in weights.items()]
    effects += [(time, SHIFT, ALIVE, term) for time, term in shifts.items()]
    nodes = reached(effect[3] for effect in effects)
    # Bonds come in order, so that the process can go on from each to the next.
    nodes.sort(key=lambda node: (node.time, 0, node.what) if node.kind == READ else (node.time, 1))
    steps: list[tuple[float, int, Node | int, tuple[Term, ...]]]
    steps = [(node.time, node.kind, node, node.inputs) for node in nodes]
    steps += [(time, kind, row, (term,)) for time, kind, row, term in effects]
    steps.sort(key=lambda step: step[0])
    last = {term.node: index for index, step in enumerate(steps) for term in step[3]}

    rows: dict[Node | None, int] = {None: ALIVE}  # A constant is 0 × that row + itself.
    count, free, last[None] = ALIVE + 1 + len(outputs), list[int](), -1
    operations, numbers, times, reads = [], [], [], []
    for index, (time, kind, target, inputs) in enumerate(steps):
        if isinstance(target, int):
            row = target
        else:
            # It is never a row that it reads, or its loop could not use vectors.
            rows[target] = row = free.pop() if free else count
            count += row == count
            if kind == READ:
                reads.append((time, row, target.what))
                continue
        (a, i, j), (b, k, m) = (*inputs, ZERO, ZERO)[:2]
        operations.append((kind, row, rows[a], rows[b]))
        numbers.append((i, j, k, m))
        times.append(time)
        if last[a] == index:
            free.append(rows[a])
        if last[b] == index and b is not a:
            free.append(rows[b])
    if count - len(outputs) > MOST_ROWS:
        raise InputError(
            f"The term sheet remembers {count:,} values at once, and the limit is {MOST_ROWS:,}. "
            "Keep a running total or extreme in their place."
        )
    with np.errstate(over="ignore"):
        tables = np.array(operations, np.int32).reshape(-1, 4), np.array(numbers, np.float32)
    ends = ((node, steps[last[node]][0]) for node in nodes)
    return Program(
        dates,
        Code(_starts(times, dates), tables[0], tables[1].reshape(-1, 4)),
        Reads(
            _starts([read[0] for read in reads], dates),
            np.array([read[1] for read in reads], np.int64),
            np.array([read[2] for read in reads]),
        ),
        count,
        scales=np.array([term.scale for term in outputs])[:, None],
        shifts=np.array([term.shift for term in outputs])[:, None],
        kept={node: (rows[node], end) for node, end in ends if end > node.time},
    )


def _starts(times: Sequence[float], dates: Sequence[float]) -> Array:
    return np.array([bisect.bisect_left(times, date) for date in (*dates, math.inf)], np.int64)
