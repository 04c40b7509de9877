"""A term sheet at one θ: what its function does, and the programs that do the same."""

import functools
import linecache
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import Array, PastDateError, Purpose, Rng, SimulationError, Theta, stream
from pemc_ray.kernels import LANES
from pemc_ray.market import TODAY, Clock
from pemc_ray.paths import Contract, Process, Script, Walk, growth, lay
from pemc_ray.sheets import _graph as graph
from pemc_ray.sheets._graph import Graph, Node, Term
from pemc_ray.sheets._machine import COSTS, READ
from pemc_ray.sheets._program import ALIVE, Program, program_of
from pemc_ray.sheets._smoothing import Cuts, Rewritten, cuts_of, smoothed
from pemc_ray.sheets._timeline import Timeline, key
from pemc_ray.sheets._tracer import Line, Tracer
from pemc_ray.sheets._values import Value, term_of

#: It is given the market, and a way to turn a date or a tenor into years.
Function = Callable[[Tracer, Callable[[Any], float]], Any]


class Sheet:
    """`market` is the θ of the process. Raises `InputError` if the function is at fault."""

    def __init__(self, process: Process, market: Theta, function: Function) -> None:
        self.process, clock = process, Clock.of(market)
        tracer = self._trace(market, clock, function)
        # Only now are the days known whose discount factors a day count must leave as they are.
        days = [day for day in self.timeline.days.values() if clock.today and day > clock.today]
        curves = {name: market[name] for name in ("curve", "discount_curve") if market.get(name)}
        if (counted := {k: clock.recount(curve, days) for k, curve in curves.items()}) != curves:
            tracer = self._trace(market := {**market, **counted}, clock, function)
        if key(end := tracer._end) < 0:
            today = clock.today or "time 0"
            raise PastDateError("maturity", self.timeline.name(end).removeprefix("time "), today)
        self.payments, self.stops, self.end = tracer._payments, tracer._stops, end
        #: The furthest time on the curve that it needs, and what a built-in has worked out.
        self.horizon, self.implied = max(tracer._horizon, end), tracer._implied
        self.nodes = graph.reached(payment.value for payment in self.payments)
        self.reads = [node for node in self.nodes if node.kind == READ]
        #: With nothing to read, one idle step keeps every method on its usual course.
        self.dates = sorted({node.time for node in self.reads}) or [TODAY]
        self.market = {
            **market,
            "maturity": self.times(self.dates)[-1],
            "discount": False,
            "sheet": self,
        }
        #: For what others work out from it, and want to keep as long as it is kept.
        self.notes: dict[Any, Any] = {}

    def _trace(self, market: Theta, clock: Clock, function: Function) -> Tracer:
        self.timeline = timeline = Timeline(clock)
        self.today = self.process.law.today(market)
        tracer = Tracer(self.today, timeline, market.get("past_fixings"))
        tracer._run(lambda m: function(m, timeline.time))
        return tracer

    @functools.cached_property
    def maturities(self) -> Array:
        """Of the bonds that it reads."""
        return self._maturities(self.reads)

    def times(self, dates: Sequence[float]) -> list[float]:
        """For the grid, from today on."""
        return [0.0, *(self.timeline.exact.get(date, date) for date in dates)]

    def _maturities(self, nodes: Sequence[Node]) -> Array:
        return np.array(self.times([n.what[1] for n in nodes if isinstance(n.what, tuple)])[1:])

    @functools.cached_property
    def cuts(self) -> Mapping[float, Cuts]:
        return cuts_of(self.payments, self.stops) if self.today.forwards else {}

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

    def sampler(
        self, dates: Sequence[float], outputs: Sequence[Term]
    ) -> Callable[[Rng, int], Array]:
        """Of these terms on plain paths, with a row for each."""
        script, reads = script_of(program_of(dates, outputs, {}, {})), graph.reached(outputs)
        contract = Contract(
            name="sample",
            title="A term sheet",
            ledger=lambda *_: script,
            dates=lambda _: self.times(dates),
            maturities=lambda _: self._maturities(reads),
        )
        walk = Walk(
            *lay(self.process, {**self.market, "maturity": self.times(dates)[-1]}, [(contract, {})])
        )
        return lambda rng, n: script.settle(walk(n, rng).states[0])

    @functools.cached_property
    def some_values(self) -> Array:
        """Of each line's payments, on a few paths that no estimate uses."""
        totals = list(map(graph.total, self.rewritten(False).values.values()))
        with np.errstate(all="ignore"):
            values = self.sampler(self.dates, totals)(stream(0, Purpose.SKETCH), LANES)
        return np.nan_to_num(values, posinf=0, neginf=0)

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
