"""What a payoff computes, as a graph of operations, and the algebra that keeps it small.

A `Term` is scale × node + shift. Its two numbers stay in float64, and cost nothing at run time. A
price is forward × (1 + expm1(x)), so float32 rounds only how far a path strays from the forwards.
Products, ratios, extremes and comparisons of prices are taken in x, with no exponential at all.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import InputError
from pemc_ray.sheets import _machine as op

MOST_OPERATIONS = 100_000
_ALIKE = 1e-13
# Within this much of 0, a logarithm's exponential keeps its digits as 1 + expm1.
_NEAR = 3.0
_MAY_FAIL = (op.DIVIDE, op.EXP, op.LOG, op.SQRT)


class Node:
    """An operation's result. It is known from `time` on."""

    __slots__ = (
        *("graph", "index", "kind", "inputs", "time", "what", "site"),
        *("is_truth", "is_centred", "may_fail"),
    )

    def __init__(
        self, graph: "Graph", kind: int, inputs: tuple["Term", ...], time: float, what: Any = None
    ) -> None:
        self.graph, self.index, self.kind, self.inputs = graph, len(graph.nodes), kind, inputs
        #: For a `READ`: an asset's number, or the two times between which a bond discounts.
        self.what = what
        #: For a kink or a jump: where in the user's code it comes from.
        self.site: Any = None
        #: Whether it is 0 or 1, whether it is a logarithm near 0, and whether it may not be finite.
        self.is_truth = kind == op.AT_LEAST
        centred, may_fail = kind in (op.READ, op.ADD, op.MAXIMUM), kind in _MAY_FAIL
        for node, _, shift in inputs:
            centred = centred and abs(shift) < _NEAR
            if node:
                time = max(time, node.time)
                centred, may_fail = centred and node.is_centred, may_fail or node.may_fail
        self.time: float = time
        self.is_centred: bool = centred
        self.may_fail: bool = may_fail


class Term(NamedTuple):
    """With no node, it is the constant `shift`."""

    node: Node | None
    scale: float
    shift: float

    @property
    def time(self) -> float:
        return self.node.time if self.node else -math.inf

    @property
    def is_truth(self) -> bool:
        if not self.node:
            return self.shift in (0, 1)
        return self.node.is_truth and self[1:] in ((1, 0), (-1, 1))


ZERO, ONE = Term(None, 0.0, 0.0), Term(None, 0.0, 1.0)


class Graph:
    """Each node once, after those that it reads."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Hashable, Node] = {}
        #: While the user's function runs, this gives the site of a new kink or jump.
        self.site: Callable[[Node], Any] | None = None

    def leaf(self, kind: int, time: float, what: Any = None) -> Term:
        return self.term(kind, (), time, what)

    def term(
        self, kind: int, inputs: tuple[Term, ...], time: float = 0.0, what: Any = None
    ) -> Term:
        if (node := self._known.get(key := (kind, inputs, time, what))) is None:
            self._known[key] = node = Node(self, kind, inputs, time, what)
            self.nodes.append(node)
            if self.site and kind in (op.MAXIMUM, op.AT_LEAST):
                node.site = self.site(node)
            if self.site and node.index > MOST_OPERATIONS:
                raise too_large()
        return Term(node, 1.0, 0.0)


def too_large() -> InputError:
    return InputError(
        f"The term sheet takes more than {MOST_OPERATIONS:,} operations, which is the limit. Use "
        "fewer dates, or keep a running total in place of a loop within a loop."
    )


def reached(terms: Iterable[Term], since: float = -math.inf) -> list[Node]:
    """The nodes that these depend on, from the time `since` on, with each after its inputs."""
    found = {term.node for term in terms if term.node and term.node.time >= since}
    waiting = list(found)
    while waiting:
        for node, _, _ in waiting.pop().inputs:
            if node and node not in found and node.time >= since:
                found.add(node)
                waiting.append(node)
    return sorted(found, key=lambda node: node.index)


def constant(number: float) -> Term:
    return Term(None, 0.0, float(number))


def made(kind: int, *inputs: Term) -> Term:
    """The operation as it stands, or its value if its inputs are constants."""
    if node := inputs[0].node or inputs[-1].node:
        return node.graph.term(kind, inputs)
    with np.errstate(all="ignore"):
        return constant(op.ON_NUMBERS[kind](*(term.shift for term in inputs)))


def affine(term: Term, scale: float, shift: float = 0.0) -> Term:
    node, own, rest = term
    if not scale:
        return Term(None, 0.0, shift)
    rest = rest * scale + shift
    if not (node and math.isfinite(rest)):
        return Term(None, 0.0, rest)
    return Term(node, own * scale, rest)


def negative(term: Term) -> Term:
    return affine(term, -1.0)


def add(one: Term, other: Term) -> Term:
    if not other.node:
        return affine(one, 1.0, other.shift)
    if not one.node:
        return affine(other, 1.0, one.shift)
    shift = _sum(one.shift, other.shift)
    if one.node is other.node:
        scale = _sum(one.scale, other.scale)
        return Term(one.node if scale else None, scale, shift)
    # With the larger scale taken out, a long recurrence cannot overflow.
    scale = max(one.scale, other.scale, key=abs)
    inputs = Term(one.node, one.scale / scale, 0.0), Term(other.node, other.scale / scale, 0.0)
    return Term(one.node.graph.term(op.ADD, inputs).node, scale, shift)


def _sum(one: float, other: float) -> float:
    return one + other if abs(one + other) > _ALIKE * abs(one) else 0.0


def subtract(one: Term, other: Term) -> Term:
    return add(one, negative(other))


def total(terms: Iterable[Term]) -> Term:
    """In order of time, so that one running sum is all that a path remembers."""
    found = ZERO
    for term in sorted(terms, key=lambda term: term.time):
        found = add(found, term)
    return found


def exponential(size: float, power: Term) -> Term:
    """size × exp(power)."""
    if not (power.node and power.node.is_centred and abs(power.shift) < 700):
        return affine(made(op.EXP, power), size)
    size *= math.exp(power.shift)
    return Term(made(op.EXPM1, Term(power.node, power.scale, 0.0)).node, size, size)


def power_of(term: Term) -> Term | None:
    """The p of a term that is its shift × exp(p)."""
    node, scale, shift = term
    is_pure = node and node.kind == op.EXPM1 and abs(scale - shift) <= _ALIKE * abs(scale)
    return node.inputs[0] if node and is_pure else None


def multiply(one: Term, other: Term) -> Term:
    """Where `one` is 0, so is the product, whatever `other` is."""
    if not one.node:
        return _times(other, one.shift)
    if not other.node:
        return _times(one, other.shift)
    if (first := power_of(one)) and (second := power_of(other)):
        return exponential(one.shift * other.shift, add(first, second))
    (size, one), (more, other) = _unscaled(one), _unscaled(other)
    if both := one.is_truth and other.is_truth:
        if one.node is other.node:
            return affine(one, size * more * (one == other))
    elif other.is_truth:
        one, other = other, one
    node = made(op.MULTIPLY, one, other).node
    assert node
    node.is_truth = both
    return Term(node, size * more, 0.0)


def _times(term: Term, number: float) -> Term:
    if math.isfinite(number) or not term.node:
        return affine(term, number) if term != ZERO else ZERO
    product = made(op.MULTIPLY, term, constant(number))
    assert product.node
    product.node.may_fail = True
    return product


def _unscaled(term: Term) -> tuple[float, Term]:
    """A multiple of a truth as its two parts. Any other term keeps its scale, lest it overflow."""
    node, scale, shift = term
    if node and node.is_truth and shift in (0, -scale):
        return (shift, Term(node, -1.0, 1.0)) if shift else (scale, Term(node, 1.0, 0.0))
    return 1.0, term


def divide(one: Term, other: Term) -> Term:
    if not other.node and other.shift:
        return affine(one, 1 / other.shift)
    if power := power_of(other):
        return multiply(one, exponential(1 / other.shift, negative(power)))
    return made(op.DIVIDE, one, other)


def logarithm(term: Term) -> Term:
    if (power := power_of(term)) and term.shift > 0:
        return affine(power, 1.0, math.log(term.shift))
    return made(op.LOG, term)


def raised(base: Term, exponent: Term) -> Term:
    if not (base.node or exponent.node):
        with np.errstate(all="ignore"):
            return constant(np.power(base.shift, exponent.shift))
    count = exponent.shift
    if exponent.node or (power_of(base) and base.shift > 0):
        return exponential(1.0, multiply(exponent, logarithm(base)))
    if count == 0.5:
        return made(op.SQRT, base)
    if not (count.is_integer() and abs(count) <= 1024):
        return made(op.EXP, affine(logarithm(base), count))
    if count <= 1:
        return (
            divide(ONE, raised(base, negative(exponent))) if count < 0 else base if count else ONE
        )
    half = raised(base, constant(count // 2))
    return multiply(multiply(half, half), base if count % 2 else ONE)


def maximum(one: Term, other: Term) -> Term:
    if not one.node:
        one, other = other, one
    if not one.node:
        return made(op.MAXIMUM, one, other)
    if not math.isfinite(other.shift):
        return one if other.shift < 0 else other
    if one[:2] == other[:2]:
        return max(one, other, key=lambda term: term.shift)
    if one.is_truth and other.is_truth:
        return either(one, other)
    if both := _in_logs(one, other):
        # A bound that is near is then met exactly.
        gap = 0.0 if other.node or abs(both[1].shift) > 1 else both[1].shift
        sign, size = math.copysign(1, one.shift), other.shift if gap else one.shift
        larger = maximum(*(affine(each, 1.0, -gap) for each in both))
        return exponential(size, affine(larger, sign))
    return made(op.MAXIMUM, one, other)


def minimum(one: Term, other: Term) -> Term:
    if one.is_truth and other.is_truth:
        return multiply(one, other)
    return negative(maximum(negative(one), negative(other)))


def _in_logs(one: Term, other: Term) -> tuple[Term, Term] | None:
    """For two exponentials of one sign: terms that are in the same order as they are."""
    first, second = power_of(one), power_of(other) if other.node else ZERO
    if not (first and second and 0 < other.shift / one.shift < math.inf):
        return None
    sign = math.copysign(1, one.shift)
    return affine(first, sign), affine(second, sign, sign * math.log(other.shift / one.shift))


def at_least(one: Term, other: Term) -> Term:
    """Whether one ≥ other, or is within rounding of it."""
    if not math.isfinite(one.shift + other.shift) or not (one.node or other.node):
        return made(op.AT_LEAST, constant(one.shift), constant(other.shift))
    if not one.node or one.node is other.node:
        one, other = subtract(one, other), ZERO
        if not one.node:
            return constant(one.shift >= 0)
    node, size = one.node, abs(one.scale)
    assert node
    if not other.node:
        way, limit = one.scale / size, _sum(other.shift, -one.shift) / size
        if node.is_truth:
            low, high = (at_least(constant(way * end), constant(limit)).shift for end in (0, 1))
            return affine(Term(node, 1.0, 0.0), high - low, low)
        if node.kind == op.EXPM1:
            if way * limit <= -1:
                return constant(way > 0)
            return at_least(affine(node.inputs[0], way), constant(way * math.log1p(way * limit)))
    elif both := _in_logs(one, other):
        return at_least(*both)
    gap = _sum(other.shift, -one.shift) / size
    slack = op.TIE * abs(gap) * bool(other.node) + 1e-12
    left, right = (
        Term(node, one.scale / size, 0.0),
        Term(other.node, other.scale / size, gap - slack),
    )
    return made(op.AT_LEAST, left, right)


def above(one: Term, other: Term) -> Term:
    found = negation(at_least(other, one))
    may_be_nan = any(t.node.may_fail if t.node else t.shift != t.shift for t in (one, other))
    return multiply(found, at_least(one, other)) if may_be_nan else found


def equal(one: Term, other: Term) -> Term:
    return multiply(at_least(one, other), at_least(other, one))


def negation(truth: Term) -> Term:
    return affine(truth, -1.0, 1.0)


def either(one: Term, other: Term) -> Term:
    return negation(multiply(negation(one), negation(other)))


def is_not_zero(term: Term) -> Term:
    return term if term.is_truth else negation(equal(term, ZERO))


def where(condition: Term, one: Term, other: Term) -> Term:
    truth = is_not_zero(condition)
    if one.is_truth and other.is_truth and (one.node or other.node):
        return either(multiply(truth, one), multiply(negation(truth), other))
    return add(multiply(truth, one), multiply(negation(truth), other))


_REMADE: dict[int, Callable[..., Term]] = {
    op.ADD: add,
    op.MULTIPLY: multiply,
    op.MAXIMUM: maximum,
    op.DIVIDE: divide,
}


def remade(node: Node, inputs: tuple[Term, ...]) -> Term:
    """The same operation on other inputs."""
    if inputs == node.inputs:
        return Term(node, 1.0, 0.0)
    return _REMADE[node.kind](*inputs) if node.kind in _REMADE else made(node.kind, *inputs)
