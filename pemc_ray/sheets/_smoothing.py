"""Smoothing a term sheet's jumps exactly, by rewriting its graph.

A step has a free normal part, which moves every log price alike and bears on nothing else. The
levels at which a date's conditions turn cut that part's range into strata. The date's payments are
taken once in each stratum, and weighed by its chance. The path then goes on from a draw in which it
survives, and its weight falls by the chance that it would not have (Glasserman and Staum, 2001).
Neither changes the mean.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from pemc_ray.sheets import _graph as graph, _machine as op
from pemc_ray.sheets._graph import ONE, ZERO, Node, Term, add, affine, constant, multiply
from pemc_ray.sheets._levels import NEVER, Level, Levels
from pemc_ray.sheets._tracer import Line, Payment, Stop

# A smoothed date costs a few plain steps. Of many, the last have the largest jumps.
_ALL_DATES, _LAST_DATES = 64, 32
_MOST_LEVELS = 4
_LOWEST, _HIGHEST = constant(-NEVER), constant(NEVER)
_TINY, _RAREST = 1e-20, 1e-10


@dataclass(frozen=True)
class Cuts:
    """A date's conditions that have levels, those that bound its strata, and those that hold if
    the trade goes on."""

    levels: Mapping[Node, Level]
    bounding: Sequence[Node]
    survived: Sequence[Term]


@dataclass
class Rewritten:
    """The payments of each line. By date: the path's weight from then on, and its step's shift."""

    values: dict[Line, list[Term]] = field(default_factory=lambda: defaultdict(list))
    weights: dict[float, Term] = field(default_factory=dict)
    shifts: dict[float, Term] = field(default_factory=dict)
    #: The nodes that only weigh the path.
    idle: set[Node | None] = field(default_factory=set)
    #: What each node of the plain graph has become, on the path that goes on.
    nodes: dict[Node, Term] = field(default_factory=dict)

    def of(self, term: Term, time: float = -1.0, own: dict[Node, Term] | None = None) -> Term:
        """With `own`, the nodes of that `time` are taken from it, and are added to it."""

        if own is None and not self.nodes:
            return term

        def table(node: Node) -> dict[Node, Term]:
            return own if own is not None and node.time == time else self.nodes

        def new(each: Term) -> Term:
            return affine(table(each.node)[each.node], *each[1:]) if each.node else each

        waiting = [term.node] if term.node else []
        while waiting:
            node = waiting[-1]
            if node in table(node):
                waiting.pop()
            elif unknown := [n for n, _, _ in node.inputs if n and n not in table(n)]:
                waiting += unknown
            else:
                table(node)[node] = graph.remade(node, tuple(map(new, node.inputs)))
        return new(term)


def cuts_of(payments: Sequence[Payment], stops: Sequence[Stop]) -> dict[float, Cuts]:
    """For each date that is to be smoothed."""
    due, ending = defaultdict[float, list[Term]](list), defaultdict[float, list[int]](list)
    for payment in payments:
        due[payment.amount.time].append(payment.amount)
    for number, stop in enumerate(stops):
        ending[stop.when.time].append(number)
    nodes = graph.reached(payment.amount for payment in payments)
    carried = defaultdict[float, list[Term]](list)
    for node in nodes:
        for each in node.inputs:
            if each.time < node.time:
                carried[each.time].append(each)

    found: dict[float, Cuts] = {}
    waiting, fewest = sorted(payments, key=lambda payment: payment.amount.time), math.inf
    for time in sorted({node.time for node in nodes} & {*due, *ending} - {0.0}, reverse=True):
        solver = Levels(time)
        # Paths can be made to survive only those stops that void every later payment.
        while waiting and waiting[-1].amount.time > time:
            fewest = min(fewest, waiting.pop().after)
        voiding = (stops[number].when for number in ending[time] if number < fewest < math.inf)
        going_on = (part for when in voiding for part in _parts(graph.negation(when), time))
        levels, survived = dict[Node, Level](), []
        for part in going_on:
            if part.node and (level := solver.of(Term(part.node, 1.0, 0.0))) and level.way:
                levels[part.node] = level
                survived.append(part)
        # What the path remembers must be drawn along with what it pays, as the two often offset.
        remembered = set(graph.reached(carried[time], time))
        bounding = list(levels)
        jumps = (node for node in graph.reached(due[time], time) if node.kind == op.AT_LEAST)
        for node in itertools.islice(jumps, 4 * _MOST_LEVELS):
            if node not in levels and (level := solver.of(Term(node, 1.0, 0.0))) and level.way:
                levels[node] = level
                bounding += [node] * (node not in remembered and len(bounding) < _MOST_LEVELS)
        found |= {time: Cuts(levels, bounding, survived)} if bounding else {}
        if len(found) > _ALL_DATES:
            return dict(itertools.islice(found.items(), _LAST_DATES))
    return found


def _parts(truth: Term, time: float) -> Iterator[Term]:
    """The conditions of that time which must all hold for it to."""
    node = truth.node
    if node and node.time == time:
        if node.kind == op.MULTIPLY and truth.scale > 0:
            for each in node.inputs:
                yield from _parts(each, time)
        else:
            yield truth


def smoothed(
    payments: Sequence[Payment], stops: Sequence[Stop], cuts: Mapping[float, Cuts]
) -> Rewritten:
    found, weight = Rewritten(), ONE
    due, reads = defaultdict[float, list[Payment]](list), defaultdict[float, list[Node]](list)
    for payment in payments:
        due[payment.value.time].append(payment)
    nodes = graph.reached(payment.value for payment in payments)
    for node in (node for node in nodes if node.kind == op.READ and node.time in cuts):
        reads[node.time].append(node)
    # A draw may cross its level by rounding, which matters if a condition guards against NaN.
    trusted = not any(node.may_fail for node in nodes)
    ends, alive = {stop.alive.time: stop.alive for stop in stops}, ONE
    dates, needed = {node.time for node in nodes}, set(nodes)
    for time in sorted({*due, *cuts, *dates.intersection(ends)}):
        if time in cuts:
            date = _Date(found, time, cuts[time], reads[time], trusted)
            for line, value in date.pay(due[time]):
                found.values[line].append(multiply(weight, value))
            weight = multiply(weight, date.survive())
        for payment in due[time] if time not in cuts else ():
            found.values[payment.line].append(multiply(weight, found.of(payment.value)))
        if time in ends and time in dates and ends[time].node in needed:
            alive = found.of(ends[time])
        if time in ends and time in dates:
            found.weights[time] = multiply(weight, alive)
        found.idle |= {weight.node, alive.node}
    return found


class _Date:
    """Its strata. A bound on δ is a margin, whose sign is turned where the condition rises."""

    def __init__(
        self, found: Rewritten, time: float, cuts: Cuts, reads: Sequence[Node], trusted: bool
    ) -> None:
        self._found, self._time, self._cuts, self._reads = found, time, cuts, reads
        self._trusted, as_drawn, own = trusted, dict[Node, Term](), reads[0].graph
        self._bounds = {
            node: found.of(affine(margin, -way), time, as_drawn)
            for node, (way, margin) in cuts.levels.items()
        }
        self._free, self._width = own.leaf(op.FREE, time), own.leaf(op.WIDTH, time)

    def pay(self, payments: Sequence[Payment]) -> Iterator[tuple[Line, Term]]:
        bounds = (
            list(dict.fromkeys(map(self._bounds.__getitem__, self._cuts.bounding)))
            if payments
            else []
        )
        for j, k in itertools.combinations(range(len(bounds)), 2):
            bounds[j], bounds[k] = (f(bounds[j], bounds[k]) for f in (graph.minimum, graph.maximum))
        for low, high in itertools.pairwise([_LOWEST, *bounds, _HIGHEST] if payments else []):
            chance, shift = self._within(low, high)
            own = self._moved(shift, low, high)
            for payment in payments:
                yield payment.line, multiply(chance, self._found.of(payment.value, self._time, own))

    def survive(self) -> Term:
        """Move the path so that it survives, and return the chance that it would have."""
        low, high, holding = _LOWEST, _HIGHEST, {}
        for truth in self._cuts.survived:
            assert truth.node
            bound = self._bounds[truth.node]
            if self._cuts.levels[truth.node].way * truth.scale > 0:
                low = bound if low is _LOWEST else graph.maximum(low, bound)
            else:
                high = bound if high is _HIGHEST else graph.minimum(high, bound)
            holding[truth.node] = constant(truth.scale > 0)
        if not holding:
            return ONE
        if low is not _LOWEST and high is not _HIGHEST:
            high = graph.maximum(low, high)
        chance, shift = self._within(low, high)
        self._found.shifts[self._time] = shift
        self._found.nodes |= self._moved(shift, low, high) | (holding if self._trusted else {})
        return chance

    def _within(self, low: Term, high: Term) -> tuple[Term, Term]:
        """The chance of a stratum, and the δ that takes the step's own draw to one within it."""
        (below_low, above_low), (below_high, above_high) = map(self._tails, (low, high))
        chance = above_low if high is _HIGHEST else graph.subtract(below_high, below_low)
        below, above = _both_tails(self._free)
        tails = (
            affine(add(multiply(of_low, above), multiply(of_high, below)), 1.0, _RAREST)
            for of_low, of_high in ((below_low, below_high), (above_low, above_high))
        )
        drawn = graph.made(op.QUANTILE, *tails)
        return chance, multiply(self._width, graph.subtract(drawn, self._free))

    def _tails(self, bound: Term) -> tuple[Term, Term]:
        """The chances that δ lies below it, and above it."""
        if bound is _LOWEST or bound is _HIGHEST:
            return (ZERO, ONE) if bound is _LOWEST else (ONE, ZERO)
        return _both_tails(add(self._free, graph.divide(bound, affine(self._width, 1.0, _TINY))))

    def _moved(self, shift: Term, low: Term, high: Term) -> dict[Node, Term]:
        """The date's prices within a stratum, and each condition that is then known."""
        own = {node: add(Term(node, 1.0, 0.0), shift) for node in self._reads}
        for node, bound in self._bounds.items() if self._trusted else ():
            for side, end in ((1, low), (-1, high)):
                if bound[:2] == end[:2] and side * (end.shift - bound.shift) >= 0:
                    own[node] = constant(side * self._cuts.levels[node].way > 0)
        return own


def _both_tails(z: Term) -> tuple[Term, Term]:
    tail = graph.made(op.TAIL, z)
    return graph.made(op.PHI, tail), graph.made(op.PHI, graph.negative(tail))
