"""The one path kernel. It steps lanes of paths together, and keeps only their current state.

It knows no process, contract or hedge. Each is compiled alone, and the kernel calls it by address
on the steps that a schedule names.
"""

import itertools
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pemc_ray.core import Array, InputError, Rng
from pemc_ray.kernels import (
    LANES,
    Call,
    bind,
    f32,
    fill_normal_pair,
    fill_uniforms,
    inline,
    invoke,
    kernel,
    log,
    seed_lanes,
    zero_lanes,
)
from pemc_ray.paths._lanes import Paths
from pemc_ray.paths._process import Stepper
from pemc_ray.paths._trades import Trade

#: Sums move to float64 after this many steps. A long float32 sum of like terms drifts.
BANKED = 16
_NO_SHOCKS = np.empty((0, 0), np.float32)


class Stage(NamedTuple):
    """A call, and the steps on which to make it. Its index is the step, or else from `indices`."""

    call: Call
    steps: Any = slice(None)
    indices: Array | None = None


class State(NamedTuple):
    """All that paths remember. Its last axis runs over lanes, or over saved paths."""

    #: x, a step's shocks and a spare one, and the variables of the process and of each contract.
    values: Array
    #: What has been moved to float64 from each variable that a contract settles.
    sums: Array
    generator: Array


class Saved(NamedTuple):
    """Paths after so many steps."""

    step: int
    state: State


class Walked(NamedTuple):
    #: The last state of each contract, (rows, n), and the watcher's output, (rows, n).
    states: list[Array]
    watched: Array
    saved: list[Saved]


class View(NamedTuple):
    """The lanes of a step, of the process's variables, and of one contract's."""

    paths: Paths
    dynamics: Any
    process: Array
    contract: Array
    sums: Array


class Watcher(Protocol):
    """It gathers features or a hedge's gains for the first contract, and changes nothing."""

    @property
    def rows(self) -> int: ...

    @property
    def bridged(self) -> bool:
        """Whether it needs `Paths.exponential`."""

    @property
    def cost(self) -> float:
        """Nominal seconds a step."""

    def stages(self, view: View, out: Array) -> tuple[Iterable[Stage], Iterable[Stage]]:
        """Those before the process takes a step, and those before the contract sees it."""


class Walk:
    """Paths of a process, which any number of trades share. Its lanes serve one call at a time."""

    def __init__(
        self, stepper: Stepper, trades: Sequence[Trade], watcher: Watcher | None = None
    ) -> None:
        assert len(trades) == 1 or not any(trade.grid.conditioned.any() for trade in trades)
        (dynamics, start), factors = stepper.dynamics(), stepper.factors
        # A script's scratch follows the rows that it settles.
        counts = [len(trade.start) for trade in trades]
        scratch = [t.script.rows - len(t.start) if t.script else 0 for t in trades]
        starts = [[*t.start, *[0.0] * more] for t, more in zip(trades, scratch, strict=True)]
        first = np.concatenate([np.zeros(factors + 2), start, *starts], dtype=np.float32)
        edges, values = np.cumsum([0, *counts]), zero_lanes(len(first))
        places = np.cumsum([0, *map(len, starts)])
        settled = np.concatenate([np.arange(n) + k for n, k in zip(counts, places, strict=False)])
        self._state = State(values, np.zeros((edges[-1], LANES)), np.zeros((4, LANES), np.uint64))
        self._own = [slice(*pair) for pair in itertools.pairwise(edges)]
        self._steps, self._lock = len(stepper.variances), threading.Lock()

        shocks, process, ledgers = np.split(values[1:], [factors + 1, factors + 1 + len(start)])
        paths = Paths(values[0], shocks[:-1], *zero_lanes(5))
        views = [
            View(paths, dynamics, process, ledgers[low:high], self._state.sums[own])
            for (low, high), own in zip(itertools.pairwise(places), self._own, strict=True)
        ]
        self._out = out = zero_lanes(watcher.rows if watcher else 0)
        self._cursor, generator = np.zeros(1, np.int64), self._state.generator.ravel()
        results = ledgers, settled, self._state.sums, out
        self._lanes = generator, shocks, paths.x, paths.move, *results
        self._stages = [
            Stage(bind(_reset, self._state, first, out), []),
            *_stages(stepper, list(zip(trades, views, strict=True)), watcher, generator, out),
        ]
        self._program = _program(self._stages, self._steps)
        if checked := {k: s.call.checked for k, s in enumerate(self._stages) if s.call.checked}:
            self._rehearse(checked)

    def _rehearse(self, checked: dict[int, tuple[str, int]]) -> None:
        """Fast code checks no index, so code from outside first runs once with the checks."""
        calls, schedule = fast = self._program
        self._program = (calls := calls.copy()), schedule
        calls[list(checked), 0] = [code for _, code in checked.values()]
        try:
            self(LANES, np.random.default_rng(0))
        except IndexError:
            names = " or ".join(dict.fromkeys(name for name, _ in checked.values()))
            raise InputError(
                f"{names} goes past the end of an array. Give `start` a value for each row of the "
                "state, and its own arrays one for each date or step."
            ) from None
        self._program = fast

    def __call__(
        self,
        n: int,
        rng: Rng | None,
        shocks: Array = _NO_SHOCKS,
        *,
        save_at: Iterable[int] = (),
        start: Saved | None = None,
    ) -> Walked:
        """Shocks come from `shocks`, of shape (steps × factors, n), or else from `rng`.

        Paths are saved after each number of steps in `save_at`. With `start`, n saved paths go on:
        on new random numbers, or with no `rng` exactly as they would have.
        """
        state, cursor, stages, program = self._state, self._cursor, self._stages, self._program
        step, saved = start.step if start else 0, []
        if start:
            assert start.state.values.shape == (len(state.values), n)
            kept = start.state._replace(generator=start.state.generator[: 0 if rng else None])
            stages = [Stage(bind(_restore, state, kept, self._out), []), *stages[1:]]
        for steps in save_at:
            assert step < steps <= self._steps
            saved.append(Saved(steps, State(*(np.empty((len(a), n), a.dtype) for a in state))))
            stages = [*stages, Stage(bind(_save, state, saved[-1].state, cursor), [steps - 1])]
        if start or saved:
            program = _program(stages, self._steps)
        results = np.empty((len(state.sums), n)), np.empty((len(self._out), n), np.float32)
        course = step, step if rng else 0, len(saved), cursor
        arguments: Any = *program, *course, *self._lanes, np.ascontiguousarray(shocks), *results
        with self._lock:
            if rng:
                self._lanes[0][:] = seed_lanes(rng)
            _walk(*arguments)
        return Walked([results[0][own] for own in self._own], results[1], saved)


def method(part: Any, name: str, *arguments: Any) -> Call:
    """The call of a named tuple's method."""
    return bind(getattr(type(part), name), part, *arguments)


def _stages(
    stepper: Stepper,
    trades: Sequence[tuple[Trade, View]],
    watcher: Watcher | None,
    generator: Array,
    out: Array,
) -> Iterator[Stage]:
    """What happens in a step, in order, once its shocks are drawn."""
    conditioned, view = trades[0][0].grid.conditioned, trades[0][1]
    before, during = watcher.stages(view, out) if watcher else ((), ())
    bridged = any(t.contract.bridged(t.theta) for t, _ in trades) and not conditioned.any()
    if bridged or (watcher and watcher.bridged):
        yield Stage(bind(_draw_exponentials, generator, view.paths.exponential))
    yield from before
    yield Stage(method(view.dynamics, "advance", view.paths, view.process))
    if splits := conditioned.any() and hasattr(view.dynamics, "split"):
        yield Stage(method(view.dynamics, "split", view.paths, view.process), conditioned)
    yield from during
    for trade, own in trades:
        yield from _ledger(stepper, trade, own)
    if splits:
        yield Stage(bind(_clear, view.paths.width), conditioned)


def _ledger(stepper: Stepper, trade: Trade, view: View) -> Iterator[Stage]:
    contract, grid, state = trade.contract, trade.grid, view.contract
    steps = len(grid.variances)
    if script := trade.script:
        on_dates = (ends := grid.places[1:] - 1), np.arange(len(ends))
        reader = stepper.reader(script.reads)
        yield Stage(method(reader, "read", view.paths, view.process, state), *on_dates)
        yield Stage(method(script.code, "run", view.paths, state), *on_dates)
    else:
        yield Stage(method(trade.ledger, "observe", view.paths, state), slice(steps))
    if (sums := contract.sums) and steps >= BANKED:
        yield Stage(bind(_bank, state[:sums], view.sums), slice(BANKED - 1, steps, BANKED))


def _program(stages: Sequence[Stage], steps: int) -> tuple[Array, Array]:
    """Each stage's addresses, and for each step and stage the index, or -1 for no call."""
    schedule, every = np.full((steps, len(stages)), -1, np.int32), np.arange(steps)
    for column, (_, chosen, indices) in zip(schedule.T, stages, strict=True):
        column[chosen] = every[chosen] if indices is None else indices
    return np.array([stage.call.addresses for stage in stages], np.intp), schedule


@kernel
def _walk(
    calls: Array,
    schedule: Array,
    start: int,
    origin: int,
    saves: int,
    cursor: Array,
    generator: Array,
    z: Array,
    x: Array,
    move: Array,
    ledgers: Array,
    settled: Array,
    sums: Array,
    out: Array,
    shocks: Array,
    states: Array,
    watched: Array,
) -> None:
    """The first call sets the lanes up, and the last `saves` come after x has moved."""
    factors, n = len(z) - 1, states.shape[1]
    for first in range(0, n, LANES):
        cursor[0], lanes = first, min(LANES, n - first)
        invoke(calls[0, 0], calls[0, 1], first)
        for step in range(start, len(schedule)):
            if shocks.size:
                for factor in range(factors):
                    _copy(shocks[step * factors + factor, first:], z[factor], lanes)
            else:
                # Normals come in pairs, so an odd one out waits in z's last row for the next step.
                waiting = factors & (step - origin) & 1
                for factor in range(0, factors - waiting, 2):
                    fill_normal_pair(generator, z[factor], z[factor + 1])
                if waiting:
                    _copy(z[factors], z[factors - 1], LANES)
            _call(calls, schedule[step], 1, len(calls) - saves)
            for lane in range(LANES):
                x[lane] += move[lane]
            _call(calls, schedule[step], len(calls) - saves, len(calls))
        for row in range(len(settled)):
            target, source = states[row, first:], ledgers[settled[row]]
            for lane in range(lanes):
                target[lane] = sums[row, lane] + source[lane]
        for row in range(len(out)):
            _copy(out[row], watched[row, first:], lanes)


@inline
def _call(calls: Array, indices: Array, first: int, stop: int) -> None:
    for stage in range(first, stop):
        if indices[stage] >= 0:
            invoke(calls[stage, 0], calls[stage, 1], indices[stage])


def _reset(state: State, _: int, first: Array, out: Array) -> None:
    for row in range(len(first)):
        _fill(state.values[row], first[row])
    for row in range(len(state.sums)):
        for lane in range(LANES):
            state.sums[row, lane] = 0
    for row in range(len(out)):
        _fill(out[row], f32(0))


def _restore(state: State, first: int, saved: State, out: Array) -> None:
    _take(saved.values, first, state.values)
    _take(saved.sums, first, state.sums)
    _take(saved.generator, first, state.generator)
    for row in range(len(out)):
        _fill(out[row], f32(0))


def _save(state: State, _: int, saved: State, cursor: Array) -> None:
    _put(state.values, saved.values, cursor[0])
    _put(state.sums, saved.sums, cursor[0])
    _put(state.generator, saved.generator, cursor[0])


def _draw_exponentials(generator: Array, _: int, out: Array) -> None:
    fill_uniforms(generator, out)
    for lane in range(LANES):
        out[lane] = abs(log(out[lane]))


def _bank(rows: Array, _: int, sums: Array) -> None:
    for row in range(len(rows)):
        for lane in range(LANES):
            sums[row, lane] += rows[row, lane]
            rows[row, lane] = 0


def _clear(row: Array, _: int) -> None:
    _fill(row, f32(0))


@inline
def _take(saved: Array, first: int, lanes: Array) -> None:
    for row in range(len(saved)):
        _copy(saved[row, first:], lanes[row], min(LANES, saved.shape[1] - first))


@inline
def _put(lanes: Array, saved: Array, first: int) -> None:
    for row in range(len(saved)):
        _copy(lanes[row], saved[row, first:], min(LANES, saved.shape[1] - first))


@inline
def _fill(row: Array, value: float) -> None:
    for lane in range(LANES):
        row[lane] = value


@inline
def _copy(source: Array, target: Array, count: int) -> None:
    # Numba's slice assignment is slow to compile, and checks for overlap when it runs.
    for index in range(count):
        target[index] = source[index]
