"""A term sheet with rights at one θ: its blocks, its paths, and their units."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array, Purpose, Rng, stream
from pemc_ray.exercise._increments import count_of, rank, write_increments
from pemc_ray.exercise._record import ABOUT, Record, Stages
from pemc_ray.exercise._recorder import Recorder
from pemc_ray.paths import Saved, Walk, rough_summary
from pemc_ray.sheets import ALIVE, Sheet

# About so many blocks, and no more than so many between two rights unless those are few.
_BLOCKS, _BETWEEN, _LEAST_BLOCKS = 40, 4, 16
_MEMORIES, _PILOT = 3, 1024
# What a right pays where it may not be used, in units of the trade's scale.
_BARRED = -1e6
# That scale is at least this share of the trade's largest value.
_LEAST_SPREAD = 1e-3
# Where bonds end, as shares of the time that is left.
_SHARES = (0.06, 0.15, 0.3, 0.55, 1.0)


class Units(NamedTuple):
    """States are whitening @ (gain × (raw - centre)), with a centre and a gain for each block."""

    centre: Array
    gain: Array
    whitening: Array
    money: float


class Course:
    """With `like`, it has the blocks and the units of that course, so one policy serves both.

    `finer` cuts each step in two. `more` are terms of the sheet's graph, to be sampled as well.
    """

    def __init__(
        self,
        sheet: Sheet,
        like: "Course | None" = None,
        *,
        finer: bool = False,
        more: Sequence[Any] = (),
    ) -> None:
        self.sheet, self._like = sheet, like
        self.rights = [right for right in sheet.rights if not right.is_today]
        self.sign = sheet.rights[0].sign
        self._conditional = [k for k, right in enumerate(self.rights) if right.when.node]
        conditions = [self.rights[k].when for k in self._conditional]
        self._program, idle = sheet.with_rights(self.rights, [*more, *conditions])
        stepper, trade = sheet.laid(self._program)
        periods = len({*(right.date for right in self.rights), sheet.dates[-1]})
        wanted = max(min(_BLOCKS, _BETWEEN * periods), _LEAST_BLOCKS, periods)
        refine = math.ceil(wanted / len(stepper.variances) - 0.2) if stepper.exact else 1
        if (refine := max(refine, 1) * (1 + finer)) > 1:
            stepper, trade = sheet.laid(self._program, refine)
        self.refine = refine
        self.stepper, self._trade, self.steps = stepper, trade, len(stepper.variances)
        ends = dict(zip(self._program.dates, trade.grid.places[1:].tolist(), strict=True))
        places = [ends[right.date] for right in self.rights]
        self.edges = _edges(np.unique([0, *places, self.steps]), wanted, like, self.steps)
        #: The block at whose start each right lies. The end counts as one more.
        self.marks = np.searchsorted(self.edges, places)
        self.blocks, self._times = len(self.edges) - 1, stepper.times[self.edges]
        self._outline = sheet.process.law.outline(trade.theta)

        kept = [
            (ends[n.time], ends[t], row)
            for n, (row, t) in self._program.kept.items()
            if n not in idle
        ]
        live = [
            [row for a, b, row in kept if a <= start < b][-_MEMORIES:] for start in self.edges[:-1]
        ]
        memories = np.full((self.blocks, 1 + max(map(len, live))), -1)
        for row, own in zip(memories, live, strict=True):
            row[: 1 + len(own)] = ALIVE, *own
        self._recorder = Recorder(
            stepper,
            self.edges,
            self._reads(),
            np.array(self._outline.rows, np.int64),
            memories,
            self._weights(),
        )

    @property
    def cost(self) -> float:
        """Nominal seconds for a path, without the network."""
        process = self.sheet.process.hints.cost(self._trade.theta) + 1e-9 * self.stepper.factors
        return self.steps * process + 1.5e-9 * self._recorder.rows + 2e-8 * self.blocks

    @property
    def state_rows(self) -> int:
        """That a saved path takes."""
        return len(self.stepper.dynamics()[1]) + 2 * self._program.rows

    def walk(
        self, n: int, rng: Rng, *shocks: Array, **course: Any
    ) -> tuple[Record, list[Saved], Array]:
        """The paths, those that were saved, and the terms that were asked for. See `Walk`."""
        (states, increments, size), outputs, saved = self._raw(n, rng, *shocks, **course)
        units, count = self.units, len(self.rights)
        states -= units.centre
        states *= units.gain
        states = np.clip(units.whitening @ states, -12, 12)
        increments *= size[:, None] * self._sizes
        money = outputs[: 2 * count + 1] * (self.sign / units.money)
        amounts, paid = (np.zeros((self.blocks + k, n)) for k in (1, 2))
        amounts[self.marks], paid[[*self.marks, -1]] = (
            np.maximum(money[:count], _BARRED),
            money[count:],
        )
        return Record(states, increments, size, amounts, paid), saved, outputs[2 * count + 1 :]

    @functools.cached_property
    def units(self) -> Units:
        if self._like:
            return self._like.units
        (states, _, _), outputs, _ = self._pilot
        centre, gain = np.zeros((2, *states.shape[:2], 1), np.float32)
        centre[:], gain[:] = states.mean(axis=(0, 2))[:, None], 1
        if not self.sheet.today.forwards:  # A bond's deviation falls as it nears its maturity.
            bonds, years = slice(self._recorder.reads.shape[1] - 1), self._times[:-1, None, None]
            centre[:, bonds] = states[:, bonds].mean(axis=2, keepdims=True)
            spread = states[:, bonds].std(axis=2, keepdims=True)
            gain[:, bonds] = np.sqrt(years) / (spread + 1e-9) * (spread > 1e-7)
            gain[0, bonds] = gain[min(1, self.blocks - 1), bonds]
        rows = ((states - centre) * gain).swapaxes(0, 1).reshape(states.shape[1], -1).astype(float)
        deviations = rows.std(axis=1)
        per = (deviations > 1e-7) / (deviations + 1e-30)
        rows *= per[:, None]
        root = np.linalg.cholesky(rows @ rows.T / rows.shape[1] + 0.01 * np.eye(len(rows)))
        values = self._foreseen(outputs)[0]
        # A value that hardly varies would make every amount look like a barred one.
        money = max(float(values.std()), _LEAST_SPREAD * float(np.abs(values).max())) or 1.0
        return Units(centre, gain, (np.linalg.inv(root) * per).astype(np.float32), money)

    @functools.cached_property
    def stages(self) -> Stages:
        if self._like:
            return self._like.stages
        (_, _, size), outputs, _ = self._pilot
        count, times = len(self.rights), self._times
        coming = np.searchsorted(self.marks, np.arange(self.blocks + 1), "right")
        size = np.vstack([size, size[-1]])
        values = np.divide(
            self._foreseen(outputs)[coming], size, out=np.zeros(size.shape), where=size > 0
        )
        shares = (
            (size > 0) / np.maximum((size > 0).sum(axis=1, keepdims=True), 1) / self.units.money
        )
        level = (values * shares).sum(axis=1)
        scale = np.sqrt(
            np.maximum((values**2 * shares).sum(axis=1) / self.units.money - level**2, 0)
        )
        scale = np.maximum(scale, 0.03)
        right, optional = np.zeros((2, self.blocks + 1), bool)
        right[self.marks] = True
        optional[self.marks] = [each.after == len(self.sheet.payments) for each in self.rights]
        paying, amounts = np.zeros(len(right)), np.nan_to_num(outputs[:count], posinf=0, neginf=0)
        paying[self.marks] = self.sign * amounts.mean(axis=1) / self.units.money

        share = times / times[-1]
        marks = np.append(times[self.marks], times[-1])
        following, gap = marks[np.minimum(coming, count)] - times, times[-1] / (count + 1)
        about = [
            2 * share - 1,
            3 * np.sqrt(1 - share) - 2,
            np.cos(2 * np.pi * share),
            np.sin(2 * np.pi * share),
        ]
        about += [
            np.sqrt(following / gap),
            np.diff(times, append=times[-1]) / (following + 1e-9),
            right,
        ]
        about += [2 / np.maximum(count - coming, 0.5), np.log(scale), np.arcsinh(level / scale) / 2]
        about += [np.arcsinh(paying[np.append(self.marks, self.blocks)[coming]] / scale) / 2]
        numbers = self._summary()
        table = np.zeros((self.blocks + 1, ABOUT), np.float32)
        table[:, : len(about)], table[:, len(about) : len(about) + len(numbers)] = (
            np.column_stack(about),
            numbers,
        )
        floor = np.where(optional, 0.0, -np.inf)
        return Stages(np.clip(table, -6, 6), level, scale, floor, right, optional)

    def _summary(self) -> list[float]:
        """θ, for a network that serves many."""
        theta, process, years = self._trade.theta, self.sheet.process, float(self._times[-1])
        deviation = math.sqrt(self.stepper.variances.sum()) + 1e-6
        today, rough = self.sheet.today, rough_summary(process.parameters, theta)
        interest = -math.log(today.discount(years))
        drift = (
            np.log(np.divide(today.forwards(years), today.forwards(0.0))).mean()
            if today.forwards
            else 0
        )
        own = process.training.summary(theta, years) if process.training.summary else rough
        found = [math.log(deviation) / 2, *np.arcsinh([interest / deviation, drift / deviation])]
        found += [
            math.log(len(self.rights) + 1) / 2,
            float(self.units.centre[0, 0, 0] * self.units.whitening[0, 0]) / 8,
        ]
        return [*found, *own, *self.sheet.notes.get("summary", ())][:13]

    def _foreseen(self, outputs: Array) -> Array:
        """Before each right and after the last: the most that could still be had, in hindsight."""
        count = len(self.rights)
        amounts, paid = np.split(self.sign * outputs[: 2 * count + 1], [count])
        best = paid.copy()
        for k in reversed(range(count)):
            best[k] += np.maximum(amounts[k], best[k + 1])
        return np.asarray(best)

    @functools.cached_property
    def _sizes(self) -> Array:
        """Of a block's increments, so that a hedge ratio is of order 1."""
        variances = np.add.reduceat(self.stepper.variances, self.edges[:-1]) + 1e-30
        shares = 0.5 * variances / variances.sum() + 0.5 * np.diff(self._times) / self._times[-1]
        return np.asarray(self.stages.scale[:-1] * np.sqrt(shares), np.float32)[:, None, None]

    @functools.cached_property
    def _pilot(self) -> tuple[tuple[Array, Array, Array], Array, list[Saved]]:
        return self._raw(_PILOT, stream(0, Purpose.SKETCH, 3))

    @functools.cached_property
    def _walk(self) -> Walk:
        return Walk(self.stepper, [self._trade], self._recorder)

    def _raw(
        self, n: int, rng: Rng, *shocks: Array, **course: Any
    ) -> tuple[tuple[Array, Array, Array], Array, list[Saved]]:
        walked, recorder, view = (
            self._walk(n, rng, *shocks, **course),
            self._recorder,
            self._outline,
        )
        counts = recorder.reads.shape[1], len(recorder.process), 1, recorder.contract.shape[1] - 1
        cube = walked.watched.reshape(self.blocks, -1, n)
        reads, variables, alive, memories, sums = np.split(cube, np.cumsum(counts), axis=1)
        logs, factors, order = reads + self._offsets, self.stepper.factors, None
        shares, timed, covariance = sums[:, :factors], sums[:, factors:], np.eye(factors)
        if view.mixing is not None:
            shares, covariance = view.mixing @ shares, view.mixing @ view.mixing.T
        if view.way:
            places = np.broadcast_to(
                np.arange(factors, dtype=np.float32)[:, None], logs.shape
            ).copy()
            logs *= view.way
            rank(logs, shares, places)
            logs *= view.way
            order = places.astype(np.intp)
            # Assets that differ are told apart by their volatilities and their yields.
            variables = np.concatenate(
                [each[order[:, :2]] for each in view.traits] or [variables], 1
            )
        if self.sheet.today.forwards:
            size, market = alive[:, 0] * self._deflators, np.expm1(np.minimum(logs, 4))
        else:
            size, market = alive[:, 0] * np.exp(logs[:, 0]) * self._deflators, logs[:, :0:-1]
        states = np.concatenate([market, variables, np.nan_to_num(memories, posinf=0, neginf=0)], 1)
        count = count_of(factors, bool(view.way))
        increments = np.empty((self.blocks, count + timed.shape[1], n), np.float32)
        write_increments(shares, covariance.astype(np.float32), order, increments)
        increments[:, count:] = 0.3 * timed
        outputs = self.sheet.checked(self._program, walked.states[0])
        outputs, allowed = np.split(outputs, [len(outputs) - len(self._conditional)])
        outputs[self._conditional] += np.where(allowed > 0, 0, -self.sign * np.inf)
        return (states, increments, size), outputs, walked.saved

    def _reads(self) -> Array:
        starts = self._times[:-1, None]
        if forwards := self.sheet.today.forwards:
            return np.tile(np.arange(len(forwards(0.0))), (self.blocks, 1))
        shares = np.array(_SHARES[-(self.stepper.factors + 1) :])
        ends = starts + shares * (self.sheet.maturities.max(initial=self._times[-1]) - starts)
        spans = np.stack(np.broadcast_arrays(starts, ends), axis=-1)
        return np.concatenate([np.stack([0 * starts, starts], axis=-1), spans], axis=1)

    @functools.cached_property
    def _offsets(self) -> Array:
        """They turn the reads into the market itself, so a bump leaves the policy as it is."""
        today, reads = self.sheet.today, self._recorder.reads
        if today.forwards:
            references = (self._like or self)._outline.references
            logs = np.log(
                [np.divide(today.forwards(time), references) for time in self._times[:-1]]
            )
        else:
            ends = np.log(np.vectorize(today.projection)(reads))
            logs = (ends[..., 1] - ends[..., 0]) * (np.arange(reads.shape[1]) > 0)
        return np.asarray(logs, np.float32)[..., None]

    @functools.cached_property
    def _deflators(self) -> Array:
        return np.array(
            [[self.sheet.today.discount(time)] for time in self._times[:-1]], np.float32
        )

    def _weights(self) -> Array:
        """A block's shocks in one standard normal, and where it has several steps in a second."""
        columns = []
        for first, last in itertools.pairwise(self.edges):
            times = self.stepper.times[first : last + 1]
            level = np.sqrt(np.diff(times) / (times[-1] - times[0]))
            tilt = level * (times[1:] + times[:-1] - times[0] - times[-1])
            columns.append(
                np.column_stack([level, tilt / (np.linalg.norm(tilt) + 1e-9) * (last > first + 1)])
            )
        is_timed = (self._like or self).steps > self.blocks and self._outline.mixing is None
        return np.ascontiguousarray(np.vstack(columns)[:, : 1 + is_timed], np.float32)


def _edges(marks: Array, wanted: int, like: Course | None, steps: int) -> Array:
    """Between two marks, blocks are even. The longer spans have more of them."""
    if (
        like
        and steps % like.steps == 0
        and np.isin(marks, like.edges * (steps // like.steps)).all()
    ):
        return np.asarray(like.edges * (steps // like.steps))
    room = np.diff(marks)
    counts = np.clip(np.rint(wanted * room / steps), 1, room).astype(int)
    parts = zip(marks[:-1], marks[1:], counts, strict=True)
    return np.unique(
        np.concatenate([np.linspace(a, b, n + 1).round() for a, b, n in parts])
    ).astype(np.int64)
