"""Features from the order of a replication's draws, which shows the state of the model.

A queue's length is the count of draws at its door less the count at its server. So each draw's
scores are multiplied by such counts, as they stood before it, and summed. Every term has mean 0
given all that came before, and so has the sum, wherever the model stops.
No stored model reads these.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import kernel
from pemc_ray.recording._features import BINS, SCORES, Layout, score_table
from pemc_ray.recording._recording import Order
from pemc_ray.recording._sources import Uniforms

#: So many of the scores are multiplied by states.
WEIGHTED = 3
# How fast each memory of a source's own scores fades, with each of its draws.
_FADING = (1.0, 0.4, 0.1)
# Polynomials in time. A gap between counts is cut off at this many of its usual deviations.
_DEGREE, _FARTHEST = 4, 4.0
# Counts that always move together still get this much variance, or their gap would have no scale.
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True, eq=False)
class States:
    """For the sources of a layout."""

    layout: Layout
    #: From 1 and each source's count, to gaps between the counts that are uncorrelated.
    gaps: Array

    @staticmethod
    def of(layout: Layout, survey: Sequence[Order]) -> "States":
        """Sources come in the order of their first draws, so each gap is much like one queue."""
        size = len(layout.sources) + 1
        moments, total = np.zeros((size, size)), 0
        for drawn in (_sources(layout, order) for order in survey):
            steps = np.arange(len(drawn))[:: len(drawn) // 4096 + 1]
            counts = (np.flatnonzero(drawn == k).searchsorted(steps) for k in range(size - 1))
            rows = np.column_stack([np.ones(len(steps)), *counts])
            moments, total = moments + rows.T @ rows, total + len(steps)
        moments = moments / max(total, 1) + _LEAST_VARIANCE * np.eye(size)
        # The first count is no gap. It tells the time.
        return States(layout, np.linalg.inv(np.linalg.cholesky(moments))[2:].T.copy())

    @property
    def kinds(self) -> tuple[str, ...]:
        """Of each state."""
        gaps, memories = len(self.gaps.T), ("memory",) * len(_FADING)
        return ("time",) * _DEGREE + memories + ("gap",) * gaps + ("gap in time",) * gaps

    def features(
        self, uniforms: Uniforms, first: int, orders: Sequence[Order]
    ) -> tuple[Array, Array]:
        """Of the replications from number `first`.

        The plain sums, as (replications, sources, scores), and those with states, as
        (replications, sources, `WEIGHTED`, states).
        """
        sources, lengths = self.layout.sources, np.array(self.layout.lengths, float)
        sums = np.zeros((len(orders), len(sources), len(SCORES)), np.float32)
        weighted = np.zeros((*sums.shape[:2], WEIGHTED, len(self.kinds)), np.float32)
        state, scores, total = np.zeros(len(self.kinds), np.float32), score_table(), lengths.sum()
        for row, order in enumerate(orders):
            counts = np.bincount(drawn := _sources(self.layout, order), minlength=len(sources))
            pairs = zip(sources, counts.tolist(), strict=True)
            u = np.concatenate([uniforms.of(name, first + row, count) for name, count in pairs])
            memories, gaps = np.zeros((len(sources), len(_FADING))), self.gaps[0].copy()
            work = counts.cumsum() - counts, gaps, memories, state
            _add_up(drawn, u, scores, self.gaps, total, work, sums[row], weighted[row])
        scale = (lengths**-0.5).astype(np.float32)
        return sums * scale[:, None], weighted * scale[:, None, None]


def _sources(layout: Layout, order: Order) -> Array:
    """The number in the layout of each draw's source. Draws at other sources are left out."""
    table = bytearray(b"\xff" * 256)
    for number, name in enumerate(layout.sources):
        if name in order.sources:
            table[order.sources[name]] = number
    return np.frombuffer(order.marks.translate(table).replace(b"\xff", b""), np.uint8)


@kernel
def _add_up(
    drawn: Array,
    uniforms: Array,
    scores: Array,
    steps: Array,
    usual: float,
    work: tuple[Array, Array, Array, Array],
    sums: Array,
    weighted: Array,
) -> None:
    """`work` starts as each source's place in `uniforms`, the first gaps, and zeros."""
    places, gaps, memories, state = work
    first_gap = _DEGREE + len(_FADING)
    for count, source in enumerate(drawn):
        score = scores[int(BINS * uniforms[places[source]])]
        places[source] += 1
        # Legendre's polynomials, by their recurrence.
        time = 2 * min(count / usual, 1.0) - 1
        before, term = 1.0, time
        for k in range(1, _DEGREE + 1):
            state[k - 1] = term * math.sqrt(2 * k + 1)
            before, term = term, ((2 * k + 1) * time * term - k * before) / (k + 1)
        for k, rate in enumerate(_FADING):
            state[_DEGREE + k] = memory = memories[source, k]
            memories[source, k] = (1 - rate) * memory + math.sqrt(rate * (2 - rate)) * score[0]
        for k in range(len(gaps)):
            state[first_gap + k] = gap = min(max(gaps[k], -_FARTHEST), _FARTHEST)
            state[first_gap + len(gaps) + k] = gap * state[0]
            gaps[k] += steps[source + 1, k]
        for k in range(len(score)):
            sums[source, k] += score[k]
        for k in range(WEIGHTED):
            for j in range(len(state)):
                weighted[source, k, j] += score[k] * state[j]
