"""A term sheet at one θ: what its function does, and the programs that do the same."""

import functools
import itertools
import linecache
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import (
    Array,
    InputError,
    PastDateError,
    Purpose,
    Rng,
    SimulationError,
    Theta,
    stream,
)
from pemc_ray.kernels import LANES
from pemc_ray.market import TODAY, Clock, Curve
from pemc_ray.paths import Contract, Process, Script, Stepper, Trade, Walk, growth, lay
from pemc_ray.sheets import _graph as graph
from pemc_ray.sheets._graph import Graph, Node, Term
from pemc_ray.sheets._machine import COSTS, READ
from pemc_ray.sheets._program import ALIVE, Program, program_of
from pemc_ray.sheets._smoothing import Cuts, Rewritten, cuts_of, smoothed
from pemc_ray.sheets._timeline import Timeline, key
from pemc_ray.sheets._tracer import Line, Right, Tracer
from pemc_ray.sheets._values import Value, term_of

#: It is given the market, and a way to turn a date or a tenor into years.
Function = Callable[[Tracer, Callable[[Any], float]], Any]


class Sheet:
    """`market` is the θ of the process. Raises `InputError` if the function is at fault."""

    def __init__(
        self, process: Process, market: Theta, function: Function, slots: bool = False
    ) -> None:
        """With `slots`, it serves only for an `Adjoint`."""
        self.process, clock, self._given = process, Clock.of(market), (market, function, slots)
        tracer = self._trace(market, clock, function)
        # Only now are the days known whose discount factors a day count must leave as they are.
        counted = self.counted(market)
        if any(curve is not market[name] for name, curve in counted.items()):
            tracer = self._trace(market := {**market, **counted}, clock, function)
        if key(end := tracer._end) < 0:
            today = clock.today or "time 0"
            raise PastDateError("maturity", self.timeline.name(end).removeprefix("time "), today)
        self.payments, self.stops, self.end = tracer._payments, tracer._stops, end
        #: The time and the amount of each past payment that the function has worked out.
        self.paid = tracer._paid
        #: The furthest time on the curve that it needs, and what a built-in has worked out.
        self.horizon, self.implied = max(tracer._horizon, end), tracer._implied
        #: The rights that are still to come, and the times of those that have passed.
        self.rights, self.lapsed = tracer._rights, tracer._lapsed
        values = [payment.value for payment in self.payments]
        values += [term for right in self.rights for term in (right.value, right.alive, right.when)]
        values += [stop.alive for stop in self.stops if self.rights]
        self.nodes, self._tracer = graph.reached(values), tracer
        self.reads = [node for node in self.nodes if node.kind == READ]
        #: With nothing to read, one idle step keeps every method on its usual course.
        self.dates = sorted(
            {*(node.time for node in self.reads), *(r.date for r in self.rights)} - {0.0}
        ) or [TODAY]
        self.market = {
            **market,
            "maturity": self.times(self.dates)[-1],
            "discount": False,
            "sheet": self,
        }
        #: For what others work out from it, and want to keep as long as it is kept.
        self.notes: dict[Any, Any] = {}

    def counted(self, values: Theta) -> dict[str, Curve]:
        """The curves among these, in the years that its clock counts."""
        clock, names = self.timeline.clock, ("curve", "discount_curve")
        days = [day for day in self.timeline.days.values() if clock.today and day > clock.today]
        return {name: clock.recount(values[name], days) for name in names if values.get(name)}

    def with_slots(self) -> "Sheet":
        return Sheet(self.process, *self._given[:2], slots=True)

    def _trace(self, market: Theta, clock: Clock, function: Function) -> Tracer:
        self.timeline = timeline = Timeline(clock)
        self.today = self.process.law.today(market)
        tracer = Tracer(self.today, timeline, market.get("past_fixings"), self._given[2])
        tracer._run(lambda m: function(m, timeline.time))
        return tracer

    @functools.cached_property
    def maturities(self) -> Array:
        """Of the bonds that it reads."""
        ends = [node.what[1] for node in self.reads if isinstance(node.what, tuple)]
        return np.array(self.times(ends)[1:])

    def times(self, dates: Sequence[float]) -> list[float]:
        """For the grid, from today on."""
        return [0.0, *(self.timeline.exact.get(date, date) for date in dates)]

    @functools.cached_property
    def cuts(self) -> Mapping[float, Cuts]:
        return cuts_of(self.payments, self.stops) if self.today.forwards and not self.rights else {}

    def rewritten(self, smooth: bool) -> Rewritten:
        if (name := ("rewritten", smooth)) not in self.notes:
            self.notes[name] = smoothed(self.payments, self.stops, self.cuts if smooth else {})
        found: Rewritten = self.notes[name]
        return found

    def program(self, smooth: bool) -> Program:
        """Its outputs are the values of each line's payments."""
        if (name := ("program", smooth)) not in self.notes:
            own = self.rewritten(smooth)
            totals = list(map(graph.total, own.values.values()))
            self.notes[name] = program_of(self.dates, totals, own.weights, own.shifts)
        found: Program = self.notes[name]
        return found

    def script(self, smooth: bool) -> Script:
        return _paying(self.program(smooth), list(self.rewritten(smooth).values))

    def laid(self, program: Program, refine: int = 1) -> tuple[Stepper, Trade]:
        """A program whose results are its outputs, on the process's steps."""
        script, times = script_of(program), self.times(program.dates)
        reads = (
            program.reads.what.reshape(len(program.reads.rows), -1)[:, 1:].ravel()
            if len(program.reads.rows)
            else ()
        )
        contract = Contract(
            name="sample",
            title="A term sheet",
            ledger=lambda *_: script,
            dates=lambda _: times,
            maturities=lambda _: np.array(self.times(list(reads))[1:]),
        )
        stepper, (trade,) = lay(
            self.process, {**self.market, "maturity": times[-1]}, [(contract, {})], refine
        )
        return stepper, trade

    def sampler(
        self, dates: Sequence[float], outputs: Sequence[Term]
    ) -> Callable[[Rng, int], Array]:
        """Of these terms on plain paths, with a row for each."""
        stepper, trade = self.laid(program := program_of(dates, outputs, {}, {}))
        walk = Walk(stepper, [trade])
        return lambda rng, n: program.outputs(walk(n, rng).states[0])

    def by_right(self, rights: Sequence[Right]) -> list[Term]:
        """Each right's value, and then that of what is paid before each and after the last."""
        edges = [0, *(right.after for right in rights), len(self.payments)]
        paid = (self.payments[a:b] for a, b in itertools.pairwise(edges))
        return [*(r.value for r in rights), *(graph.total(p.value for p in own) for own in paid)]

    def with_rights(
        self, rights: Sequence[Right], more: Sequence[Term]
    ) -> tuple[Program, set[Node | None]]:
        """Its outputs are `by_right` and `more`. With it come the nodes that only weigh a path."""
        outputs = [*self.by_right(rights), *more]
        needed = set(graph.reached(outputs))
        weights = {stop.alive.time: stop.alive for stop in self.stops if stop.alive.node in needed}
        dates = sorted({*self.dates, *(node.time for node in needed)})
        return program_of(dates, outputs, weights, {}), {term.node for term in weights.values()}

    def checked(self, program: Program, state: Array) -> Array:
        """The outputs of `with_rights`, which must be finite."""
        with np.errstate(all="ignore"):
            outputs = program.outputs(state)
            if math.isfinite(outputs.sum()):
                return outputs
        rights = [right for right in self.rights if not right.is_today]
        row, edges = (
            int(np.argmin(np.isfinite(outputs).all(axis=1))),
            [0, *(r.after for r in rights)],
        )
        calls = rights[row:] or self.payments[edges[min(row - len(rights), len(rights))] :]
        suspects = [call for call in calls if call.amount.node and call.amount.node.may_fail]
        raise _not_finite(*(suspects or calls)[0].line)

    def levels(self, rights: Sequence[Right]) -> tuple[str, list[Term]]:
        """What to plot a boundary in, and that at each of these rights."""
        m, end = self._tracer, float(self.maturities.max(initial=self.dates[-1]))
        if not self.today.forwards:
            bonds: list[Any] = [m.discount(r.time, max(end, r.time)) for r in rights]
            lives = (max(end - right.time, 1e-6) for right in rights)
            rates = (-np.log(bond) / life for bond, life in zip(bonds, lives, strict=True))
            return f"zero rate until year {end:.3g}", list(map(term_of, rates))
        combine = self.process.law.today(self.market).combine or (lambda prices: prices[0])
        return "price", [term_of(combine(m.prices(right.time))) for right in rights]

    @property
    def exercised_today(self) -> float | None:
        """What the trade is worth if a right is used today, where it has one."""
        if not (self.rights and (right := self.rights[0]).is_today):
            return None
        earlier = graph.total(payment.value for payment in self.payments[: right.after])
        if earlier.node:
            raise InputError(
                "A right of today follows a payment that is not yet known, and the two cannot be "
                "priced together. Make that payment a trade of its own."
            )
        return earlier.shift + right.value.shift

    @functools.cached_property
    def some_values(self) -> Array:
        """Of each line's payments and of the largest exercise, on paths that no estimate uses."""
        totals = list(map(graph.total, self.rewritten(False).values.values()))
        with np.errstate(all="ignore"):
            draw = self.sampler(self.dates, [*totals, *(right.value for right in self.rights)])
            values = np.nan_to_num(draw(stream(0, Purpose.SKETCH), LANES), posinf=0, neginf=0)
        return (
            np.vstack([values[: len(totals)], values[len(totals) :].max(axis=0)])
            if self.rights
            else values
        )

    @property
    def notional(self) -> float:
        """An option or a swap moves by about a tenth of its own."""
        return self.size + 10 * float(self.some_values.sum(axis=0).std()) or 1.0

    @property
    def size(self) -> float:
        """About that of all its payments."""
        return float(np.sqrt(np.square(self.some_values).mean(axis=1)).sum())


def at_maturity(theta: Theta, payoff: Callable[[Any], Any]) -> Script:
    """For a built-in contract, from its derived θ: `payoff` of the last price, not discounted."""
    forward, date = theta["spot"] * math.exp(growth(theta, theta["maturity"])), theta["maturity"]
    price = Value(graph.exponential(forward, Graph().leaf(READ, date, -1)))
    return _paying(program_of([date], [term_of(payoff(price))], {}, {}), [])


def _paying(program: Program, lines: Sequence[Line]) -> Script:
    """Its payoff is the sum of the outputs, which come from those lines."""
    scales, shift = program.scales.ravel(), math.fsum(program.shifts.ravel())

    def payoffs(state: Array) -> Array:
        with np.errstate(all="ignore"):
            found: Array = np.dot(scales, state[ALIVE + 1 :]) + shift
            if lines and not math.isfinite(found.sum()):
                finite = np.isfinite(program.outputs(state)).all(axis=1)
                raise _not_finite(*lines[int(np.argmin(finite))])
        return found

    return script_of(program, payoffs)


def script_of(program: Program, settle: Callable[[Array], Array] | None = None) -> Script:
    """By default, its results are the program's outputs."""
    start = (1.0, *[0.0] * len(program.scales))
    cost = float(COSTS[program.code.operations[:, 0]].sum() + COSTS[READ] * len(program.reads.rows))
    return Script(program.code, program.reads, program.rows, start, settle or program.outputs, cost)


def _not_finite(file: str, number: int, function: str) -> SimulationError:
    return SimulationError(
        "This payment is not a finite number on some paths. Look for a division by 0, or the log "
        "or root of a negative number, and guard it with np.where or np.maximum.\n"
        f"  {file}, line {number}, in {function}\n    {linecache.getline(file, number).strip()}"
    )
