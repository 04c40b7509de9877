"""The market `m` that a payoff function is given. It keeps what the function does."""

import collections
import functools
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any, NamedTuple, cast

from pemc_ray.core import InputError, PemcError, failing_line, is_installed, unknown
from pemc_ray.paths import COMBINED, Today
from pemc_ray.sheets import _graph as graph
from pemc_ray.sheets._graph import MOST_OPERATIONS, ONE, ZERO, Graph, Node, Term, constant
from pemc_ray.sheets._machine import READ
from pemc_ray.sheets._past import Past
from pemc_ray.sheets._timeline import Timeline, key
from pemc_ray.sheets._values import Value, explained, term_of

_SIGNS = {"holder": 1, "issuer": -1}


class Line(NamedTuple):
    file: str
    number: int
    function: str


@dataclass(frozen=True)
class Span:
    """A ratio of two points of today's market, from the curve of discounts or that of spreads."""

    start: float
    end: float
    is_spread: bool
    #: Whether it is seen today, so that it stays as it is while time passes.
    is_fixed: bool


class Payment(NamedTuple):
    time: float
    #: What is paid, with 0 on paths that have stopped, and today's value of 1 that is paid then.
    amount: Term
    deflator: Term
    #: How many stops came before it.
    after: int
    line: Line

    @property
    def value(self) -> Term:
        return graph.multiply(self.amount, self.deflator)


class Stop(NamedTuple):
    time: float
    when: Term
    #: Whether the trade goes on past it.
    alive: Term
    #: How many rights came before it.
    after: int


class Right(NamedTuple):
    time: float
    #: As a `Payment`'s.
    amount: Term
    deflator: Term
    #: 1 for the holder, and -1 for the issuer.
    sign: int
    #: How many payments came before it.
    after: int
    alive: Term
    line: Line
    #: Whether it may be used.
    when: Term

    @property
    def date(self) -> float:
        return key(self.time)

    @property
    def is_today(self) -> bool:
        return not self.date

    @property
    def value(self) -> Term:
        return graph.multiply(self.amount, self.deflator)


class Tracer:
    """Times are years, dates or tenors. Its public methods are the language of term sheets."""

    def __init__(
        self, today: Today, timeline: Timeline, fixings: str | None, slots: bool = False
    ) -> None:
        """With `slots`, all that it takes from today's market is a read too, whose value is 0."""
        self._today, self._timeline, self._graph, self._slots = today, timeline, Graph(), slots
        self._past, self._calls = Past(fixings, timeline), 0
        self._payments, self._stops = list[Payment](), list[Stop]()
        self._paid: list[tuple[float, float]] = []
        self._alive, self._end, self._latest = ONE, -math.inf, -math.inf
        self._rights, self._lapsed, self._last_right = list[Right](), list[float](), -math.inf
        #: The last call that voids those after it, and the party that has rights.
        self._since, self._party = ("", -math.inf), cast(str | None, None)
        self._prices: dict[float, tuple[Value, ...]] = {}
        self._clock, self._horizon, self._implied = timeline.clock, 0.0, dict[str, Any]()
        self._sites = collections.Counter[Any]()

    def price(self, t: Any) -> Value:
        """The process's price."""
        today = self._today
        if self._slots and today.combine and today.forwards and key(time := self._time(t)) > 0:
            return Value(self._asset(time, COMBINED, today.combine(today.forwards(time))))
        prices, site = self.prices(t), self._graph.site
        if not self._today.combine:
            return prices[0]
        self._graph.site = site and (lambda node: None)  # The process hedges these kinks itself.
        price: Value = self._today.combine(prices)
        self._graph.site = site
        return price

    def prices(self, t: Any) -> tuple[Value, ...]:
        """Each asset's price."""
        if not (forwards := self._today.forwards):
            raise InputError(
                "A model of rates has no price. Read m.discount, m.forward or m.swap_rate, or use "
                "an equity process."
            )
        if (when := key(time := self._time(t))) not in self._prices:
            levels = enumerate(forwards(max(time, 0.0)))
            self._prices[when] = tuple(Value(self._asset(time, *level)) for level in levels)
        return self._prices[when]

    def discount(self, t: Any, T: Any) -> Value:
        """The price at t of a bond that pays 1 at T."""
        time, maturity = self._in_order("m.discount(t, T) needs t ≤ T", t, T)
        if key(time) < 0:
            years = maturity - time
            rate = self._past.fixing(time, (key(time), key(maturity)), years) if years else 0.0
            return Value(constant(1 / (1 + (rate or 0.0) * years)))
        return Value(self._bond(time, maturity))

    def forward(self, t: Any, start: Any, end: Any) -> Value:
        """The simple rate from `start` to `end`, as seen at t."""
        rule = "m.forward(t, start, end) needs t ≤ start < end"
        time, first, last = self._in_order(rule, t, start, end, strictly=True)
        if fixed := self._fixed(time, (key(first), key(last)), last - first):
            return Value(fixed)
        growth = graph.divide(self._bond(time, first), self._bond(time, last))
        growth = graph.multiply(growth, self._spread(time, first, last))
        return Value(graph.affine(growth, 1 / (last - first), -1 / (last - first)))

    def swap_rate(self, t: Any, tenor: Any, period: Any = 1) -> Value:
        """The par rate of a swap that starts at t, and pays its fixed leg every `period`."""
        time, years, step = self._time(t), *map(self._timeline.length, (tenor, period))
        if fixed := self._fixed(time, (years, step, "swap"), years):
            return Value(fixed)
        if years / step > MOST_OPERATIONS:
            raise graph.too_large()
        dates = [time + k * step for k in range(math.ceil(years / step - 1e-6))] + [time + years]
        floating, annuity = [], []
        for first, last in itertools.pairwise(dates):
            early, late = (self._bond(time, T) for T in (first, last))
            floating += [
                graph.multiply(early, self._spread(time, first, last)),
                graph.negative(late),
            ]
            annuity.append(graph.affine(late, last - first))
        return Value(graph.divide(_collected(floating), graph.total(annuity)))

    def pay(self, t: Any, amount: Any) -> None:
        """A payment to the holder. One that is past does not count."""
        time, term = self._known("payment", t, amount)
        self._note_the_end(time)
        term = graph.multiply(self._alive, term)
        if key(time) < 0 and not term.node and math.isfinite(term.shift):
            self._paid.append((time, term.shift))
        if key(time) >= 0 and term != ZERO:
            if not math.isfinite(term.shift):
                raise InputError(f"This payment is {term.shift}. It must be a finite number.")
            deflator = self._bond(0.0, time, time)
            self._payments.append(Payment(time, term, deflator, len(self._stops), _line()))

    def stop(self, t: Any, when: Any = True) -> None:
        """Where `when` holds, every later call is void."""
        time, term = self._known("stop", t, when)
        self._note_the_end(time)
        self._alive = graph.multiply(self._alive, graph.negation(term := graph.is_not_zero(term)))
        self._stops.append(Stop(time, term, self._alive, len(self._rights)))
        self._since = "stop", time
        self._past.note_a_stop(self._alive == ZERO)

    def exercise(self, t: Any, amount: Any, by: str = "holder", when: Any = True) -> None:
        """Where `when` holds, that party may end the trade, and the holder then gets `amount`."""
        allowed = graph.is_not_zero(self._known("exercise", t, when)[1])
        (time, term), name = self._known("exercise", t, amount), self._timeline.name
        if by not in _SIGNS:
            raise unknown("party", by, _SIGNS)
        if self._party not in (None, by):
            raise InputError(
                "Both the holder and the issuer have a right, and we cannot bound such a trade. "
                "Price it with each party's right alone: its value lies between those two."
            )
        if key(time) == self._last_right:
            raise InputError(
                f"There are two rights at {name(time)}. Give one, with the better amount."
            )
        if self._alive == ZERO and key(self._end) >= 0:
            raise InputError(
                f"This exercise at {name(time)} comes after the trade's end, at {name(self._end)}. "
                "Leave it out, or make it before that stop."
            )
        if not math.isfinite(term.shift):
            raise InputError(
                f"This amount is {term.shift}. It must be finite. To bar the right, give `when`."
            )
        self._party, self._since, self._last_right = by, ("exercise", time), key(time)
        self._note_the_end(time)
        if key(time) < 0:
            self._lapsed.append(time)
        elif ZERO not in (self._alive, allowed):
            deflator = self._bond(0.0, time, time)
            about = _SIGNS[by], len(self._payments), self._alive, _line(), allowed
            self._rights.append(Right(time, graph.multiply(self._alive, term), deflator, *about))
            self._timeline.read_at(time)

    def schedule(self, start: Any, end: Any, every: Any) -> list[float]:
        """The times after `start` up to `end`, by the trade's calendar if it has one."""
        return self._timeline.schedule(start, end, every)

    def __getattr__(self, name: str) -> Any:
        known = ", ".join(f"m.{each}" for each in vars(Tracer) if not each.startswith("_"))
        raise AttributeError(f"The market has no {name}. It has {known}.")

    def _bank(self, time: float) -> Value:
        """What 1 in the bank has grown to, for a payment that is not to be discounted."""
        return Value(graph.divide(ONE, self._bond(0.0, time, time)))

    def _run(self, function: Callable[["Tracer"], Any]) -> None:
        """Any error names the function's own line."""
        self._graph.site = self._site
        try:
            returned = function(self)
        except Exception as error:
            self._past.refuse_gaps()  # What is missing may be the cause.
            text = str(error) if isinstance(error, PemcError) else explained(error)
            line = failing_line(error).rstrip()
            # A built-in's own lines would tell its user nothing.
            raise InputError(
                text if is_installed(line.split(",")[0].strip()) else f"{text}\n{line}"
            ) from error
        finally:
            self._graph.site = None
        if not -math.inf < key(self._latest) < 0:  # A trade that has run its course needs none.
            self._past.require_whole()
        if self._end == -math.inf or returned is not None:
            raise InputError(
                "A term sheet makes its payments with m.pay(t, amount), and returns nothing. This "
                f"one {'makes none' if returned is None else 'returns a value'}."
            )

    def _note_the_end(self, time: float) -> None:
        if self._alive != ZERO:
            self._end = max(self._end, time)
        # With a fixing missing, it is not known that the trade has stopped.
        self._latest = max(self._latest, time)

    def _time(self, t: Any) -> float:
        self._calls += 1
        if self._calls > MOST_OPERATIONS:
            raise graph.too_large()
        if isinstance(t, Value):
            raise InputError(
                "A time cannot be random. Call this on every date, with an amount that is 0 where "
                "nothing is due. The time is the first argument."
            )
        return self._timeline.time(t)

    def _in_order(self, rule: str, *given: Any, strictly: bool = False) -> list[float]:
        keys = list(map(key, times := list(map(self._time, given))))
        if keys != sorted(keys) or (strictly and keys[-1] == keys[-2]):
            raise InputError(
                f"{rule}, and is given {', '.join(map(self._timeline.name, times))}. A number or a "
                "tenor counts from the valuation date, so for three months on write t + 0.25."
            )
        return times

    def _known(self, call: str, t: Any, value: Any) -> tuple[float, Term]:
        time, term, name = self._time(t), term_of(value), self._timeline.name
        if term.time > key(time):
            raise InputError(
                f"This {call} at {name(time)} reads the future, since it depends on the market at "
                f"{name(term.time)}. Make it then or later, or read an earlier date."
            )
        if key(time) < key((since := self._since)[1]):
            raise InputError(
                f"This {call} at {name(time)} is out of order, since it follows m.{since[0]} at "
                f"{name(since[1])}. Call that in order of time, and after each earlier payment."
            )
        return time, term

    def _asset(self, time: float, number: int, forward: float) -> Term:
        if key(time) <= 0 and ((fixed := self._past.fixing(time, number)) or not self._slots):
            return constant(fixed or forward)
        return graph.exponential(
            forward, self._graph.leaf(READ, self._timeline.read_at(time), number)
        )

    def _fixed(self, time: float, what: Any, years: float) -> Term | None:
        rate = self._past.fixing(time, what, years) if key(time) <= 0 else None
        return None if rate is None else constant(rate)

    def _bond(self, start: float, end: float, seen: float | None = None) -> Term:
        """The discount factor between two times, as seen at the first unless `seen` says."""
        when, self._horizon = key(start if seen is None else seen), max(self._horizon, end)
        size = self._ratio(span := Span(start, end, False, not when))
        if self._today.forwards or not when or key(start) == key(end):
            return self._slot(size, span)
        times = self._timeline.read_at(start), self._timeline.read_at(end)
        return graph.exponential(size, self._graph.leaf(READ, when, times))

    def _spread(self, seen: float, start: float, end: float) -> Term:
        """How much more the curve of the forwards grows than the other. That is never random."""
        span = Span(end, start, True, not key(seen))
        return self._slot(self._ratio(span), span) if self._today.spread else ONE

    def _ratio(self, span: Span) -> float:
        curve = (span.is_spread and self._today.spread) or self._today.discount
        passed = 0.0 if span.is_fixed else self._today.passed
        start, end = (time and max(time - passed, 0.0) for time in (span.start, span.end))
        return curve(end) / curve(start)

    def _slot(self, size: float, span: Span) -> Term:
        if not self._slots or key(span.start) == key(span.end):
            return constant(size)
        return graph.exponential(size, self._graph.leaf(READ, 0.0, span))

    def _site(self, node: Node) -> tuple[int, ...]:
        """A place in the code may make several on one date."""
        frame = _caller()
        self._sites[place := (frame.f_lineno, frame.f_lasti, node.time)] += 1
        return *place[:2], self._sites[place]


def _caller() -> FrameType:
    frame = sys._getframe(2)
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return frame


def _line() -> Line:
    caller = _caller()
    return Line(caller.f_code.co_filename, caller.f_lineno, caller.f_code.co_name)


def _collected(terms: Sequence[Term]) -> Term:
    """Their sum, in which each node comes once."""
    by_node = collections.defaultdict[Node | None, list[Term]](list)
    for term in terms:
        by_node[term.node].append(term)
    return graph.total(functools.reduce(graph.add, alike) for alike in by_node.values())
