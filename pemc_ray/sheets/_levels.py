"""Solving a condition for the level of the price at which it turns.

Let every log price of one date move by δ. A `Level` says that the condition then holds exactly
where margin + way × δ ≥ 0. One that turns twice, or that we cannot solve, has none.
"""

import functools
from typing import NamedTuple

from pemc_ray.sheets import _graph as graph, _machine as op
from pemc_ray.sheets._graph import ZERO, Node, Term, affine, constant, subtract

#: No step moves a log price this far.
NEVER = 1e3
# The solver recurses, and a larger condition seldom has a level.
_MOST_NODES = 128


class Level(NamedTuple):
    #: 1 or -1, or 0 if the margin is ± `NEVER`.
    way: float
    margin: Term


class Levels:
    """For the date `time`."""

    def __init__(self, time: float) -> None:
        self._time = time
        self._slope, self._floor = functools.cache(self._slope_of), functools.cache(self._floor_of)

    def of(self, truth: Term) -> Level | None:
        return self._of(truth) if len(graph.reached([truth], self._time)) <= _MOST_NODES else None

    def _of(self, truth: Term) -> Level | None:
        node = truth.node
        if not node or node.time < self._time:
            return Level(0.0, affine(truth, 2 * NEVER, -NEVER))
        if node.may_fail:
            return None
        if truth.scale < 0:
            found = self._of(graph.negation(truth))
            return found and Level(-found.way, graph.negative(found.margin))
        if node.kind == op.MULTIPLY:
            return _joined(*map(self._of, node.inputs), both=True)
        one, other = node.inputs
        if other.time == self._time:
            one, other = graph.negative(other), graph.negative(one)
        return self._reaching(
            *((subtract(one, other), ZERO) if other.time == self._time else (one, other))
        )

    def _reaching(self, term: Term, limit: Term) -> Level | None:
        """Of term ≥ limit, where the limit does not move."""
        node, scale, shift = term
        if not node or (slope := self._slope(node)) == 0:
            return Level(0.0, affine(graph.at_least(term, limit), 2 * NEVER, -NEVER))
        if slope is not None:
            rate = slope * scale
            return Level(rate / abs(rate), affine(subtract(term, limit), 1 / abs(rate)))
        if (floor := self._floor(node)) is not None:
            # node - floor is above 0, and is in proportion to exp(δ).
            wanted = graph.maximum(
                affine(limit, 1 / scale, -shift / scale - floor), constant(1e-30)
            )
            gap = subtract(*map(graph.logarithm, (Term(node, 1.0, -floor), wanted)))
            return Level(scale / abs(scale), affine(gap, scale / abs(scale)))
        parts = [affine(each, scale, shift) for each in node.inputs]
        if node.kind == op.MAXIMUM:
            return _joined(*(self._reaching(part, limit) for part in parts), both=scale < 0)
        if node.kind == op.ADD:
            fixed, moving = sorted(parts, key=lambda part: part.time)
            if fixed.time < self._time:
                return self._reaching(moving, subtract(limit, affine(fixed, 1.0, -shift)))
        return None

    def _slope_of(self, node: Node | None) -> float | None:
        """In δ, if the node is linear in that."""
        if not node or node.time < self._time:
            return 0.0
        if node.kind == op.READ:
            return 1.0
        found = [self._slope(each.node) for each in node.inputs]
        slopes = [
            s * each.scale for s, each in zip(found, node.inputs, strict=True) if s is not None
        ]
        if len(slopes) < len(found):
            return None
        if node.kind == op.ADD:
            return round(sum(slopes), 12)
        return (
            slopes[0]
            if len(set(slopes)) == 1 and (node.kind == op.MAXIMUM or not slopes[0])
            else None
        )

    def _floor_of(self, node: Node | None) -> float | None:
        """The constant, if the node is that plus a sum of this date's prices."""
        if not node or node.time < self._time:
            return None
        if node.kind == op.EXPM1:
            ((power, scale, _),) = node.inputs
            return -1.0 if abs((self._slope(power) or 0.0) * scale - 1) < 1e-12 else None
        if node.kind != op.ADD:
            return None
        (a, i, _), (b, k, _) = node.inputs
        one, other = self._floor(a), self._floor(b)
        return None if one is None or other is None or min(i, k) < 0 else i * one + k * other


def _joined(one: Level | None, other: Level | None, *, both: bool) -> Level | None:
    """Of both conditions, or of either."""
    if not (one and other) or one.way * other.way < 0:
        return None
    margin = (graph.minimum if both else graph.maximum)(one.margin, other.margin)
    return Level(one.way or other.way, margin)
