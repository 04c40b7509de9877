"""A term sheet's derivatives in all that it reads, as more operations of the same machine.

They are unbiased where the payoff is Lipschitz. A jump that smoothing has left adds its size times
the density of its margin at 0. That density is taken over a small width, whose error is measured.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pemc_ray.sheets import _graph as graph, _machine as op
from pemc_ray.sheets._graph import ONE, ZERO, Graph, Node, Term, add, affine, divide, multiply

_DENSITY = 1 / math.sqrt(2 * math.pi)


class NoAdjointError(Exception):
    """Its derivatives along paths would be biased."""


@dataclass
class Reversal:
    """Of `terms`, on paths whose reads are later moved by the `shifts` of earlier dates.

    It works in a graph of its own, whose every leaf is a read that is known by a number.
    """

    terms: Sequence[Term]
    shifts: Mapping[float, Term]
    own: Graph = field(default_factory=Graph)
    #: The leaves of `terms`. Today's are 0 on every path, so they are never read.
    leaves: list[Node] = field(default_factory=list)
    #: How far each jump is from happening.
    margins: dict[Node, Term] = field(default_factory=dict)

    def __post_init__(self) -> None:
        nodes = graph.reached([*self.terms, *self.shifts.values()])
        nodes.sort(key=lambda node: node.time)
        self._dates = [(t, list(some)) for t, some in itertools.groupby(nodes, lambda n: n.time)]
        self._values, moved = dict[Node | None, Term]({None: ZERO}), ZERO
        for time, some in self._dates:
            for node in some:
                self._values[node] = self._copy(node) if node.inputs else self._read(node, moved)
            moved = add(moved, self.value(self.shifts.get(time, ZERO)))
        self._require_linear(nodes)

    def value(self, term: Term) -> Term:
        return affine(self._values[term.node], term.scale, term.shift)

    def derivatives(self, weights: Sequence[Term], sharpness: Mapping[Node, Term]) -> list[Term]:
        """Of Σ weight × term, in each leaf. `sharpness` is 1 / the width of each jump."""
        found, later = defaultdict[Node | None, Term](lambda: ZERO), ZERO

        def give(term: Term, amount: Term) -> None:
            found[term.node] = add(found[term.node], affine(amount, term.scale))

        for term, weight in zip(self.terms, weights, strict=True):
            give(term, weight)
        for time, nodes in reversed(self._dates):
            give(self.shifts.get(time, ZERO), later)
            for node in reversed(nodes):
                if (own := found[node]) == ZERO:
                    continue
                if node.kind == op.READ and self.shifts:
                    later = add(later, own)
                elif node in self.margins:
                    near = _triangle(self.margins[node], sharpness[node])
                    give(node.inputs[0], jump := multiply(near, own))
                    give(node.inputs[1], graph.negative(jump))
                elif node.inputs and node.kind != op.AT_LEAST:
                    for term, partial in zip(node.inputs, self._partials(node), strict=True):
                        if term.node:
                            give(term, multiply(own, partial))
        return [found[leaf] for leaf in self.leaves]

    def _read(self, node: Node, moved: Term) -> Term:
        self.leaves.append(node)
        if not node.time:
            return ZERO
        read = self.own.leaf(op.READ, node.time, len(self.leaves) - 1)
        return add(read, moved) if node.kind == op.READ else read

    def _copy(self, node: Node) -> Term:
        inputs = tuple(map(self.value, node.inputs))
        if node.kind in (op.AT_LEAST, op.MAXIMUM):
            one, other = inputs
            if not (one.node or other.node):
                if math.isclose(one.shift, other.shift, abs_tol=1e-9):
                    raise NoAdjointError  # Today's market lies on a kink.
            elif node.kind == op.AT_LEAST:
                self.margins[node] = graph.subtract(one, other)
        return graph.remade(node, inputs)

    def _partials(self, node: Node) -> Sequence[Term]:
        out, (a, b, *_) = self._values[node], (*map(self.value, node.inputs), ZERO)
        match node.kind:
            case op.ADD:
                return ONE, ONE
            case op.MULTIPLY:
                return b, a
            case op.MAXIMUM:
                return (first := graph.made(op.AT_LEAST, a, b)), graph.negation(first)
            case op.DIVIDE:
                return (per := divide(ONE, b)), graph.negative(multiply(out, per))
            case op.EXP | op.EXPM1:
                return (affine(out, 1.0, node.kind == op.EXPM1),)
            case op.LOG | op.SQRT:
                return (divide(ONE, a if node.kind == op.LOG else affine(out, 2.0)),)
            case op.TAIL:
                return (affine(_bell(a, -0.5), -_DENSITY),)
            case op.PHI:
                return (graph.constant(-1),)
        assert node.kind == op.QUANTILE
        return (half := affine(_bell(out, 0.5), 0.5 / _DENSITY)), graph.negative(half)

    def _require_linear(self, nodes: Sequence[Node]) -> None:
        """A derivative is the size of a jump only if the payoff is linear in that condition."""
        jumps: dict[Node | None, int] = {None: 0}  # Those that each node depends on, as bits.
        bits = {node: 1 << place for place, node in enumerate(self.margins)}
        for node in nodes if bits else ():
            one, other, *_ = (*(jumps[each.node] for each in node.inputs), 0, 0)
            curved = {op.ADD: 0, op.MULTIPLY: one & other, op.DIVIDE: other}
            if curved.get(node.kind, one | other):
                raise NoAdjointError
            jumps[node] = one | other | bits.get(node, 0)


def _bell(z: Term, rate: float) -> Term:
    return graph.made(op.EXP, affine(multiply(z, z), rate))


def _triangle(margin: Term, sharpness: Term) -> Term:
    """A density about 0."""
    place = multiply(sharpness, margin)
    away = graph.made(op.MAXIMUM, place, graph.negative(place))
    return multiply(graph.made(op.MAXIMUM, affine(away, -1.0, 1.0), ZERO), sharpness)
