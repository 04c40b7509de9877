"""The samples of both bounds, under a policy that is frozen. Each chunk has a stream of its own.

The policy's own value is one bound (Longstaff and Schwartz, 2001). The other adds the duality gap
of Andersen and Broadie (2004). That needs the value of holding on at each right along a path, and
any unbiased sample of it keeps the bound. So inner paths go only where their noise could matter.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pemc_ray import core
from pemc_ray.core import Array, Moments, Problem, Purpose, Rng, Theta, blame, one_thread, stream
from pemc_ray.evaluation.sampling import Samples, keep_freed_memory
from pemc_ray.exercise import Course, Record
from pemc_ray.paths import Saved
from pemc_ray.predictors import Rolled, Weights, assess, roll_back
from pemc_ray.problems import sheet_with_rights

#: Paths in one pass of the kernel.
TILE = 1024
#: Bounds the bias from float32, as a share of the size of all that is paid.
ROUNDING = 1e-6
# Inner paths bring the noise down until the margin is this many times as large.
_CLEAR = 6.0
# Payoffs that are this close, in units of the trade's scale, differ only by rounding.
_ALIKE = 1e-5


class Chunk(NamedTuple):
    purpose: Purpose
    number: int
    paths: int
    #: For the gap: the most inner paths from one state, and the noise of one path at each block.
    inner: int = 0
    noises: Any = None


class Sampled(NamedTuple):
    #: Of the hedged samples, and for the policy's value of the same with no hedge.
    hedged: Moments
    plain: Moments
    #: The blocks that paths took, and the largest sample.
    work: float
    largest: float = 0.0
    #: Paths that paid other than the usual amount.
    varied: int = 0


@dataclass(frozen=True, eq=False)
class Sampler:
    """A trade at θ, and its policy. It goes to each actor."""

    problem: Problem
    theta: Theta
    seed: int
    weights: Weights | None = None
    hedged: bool = True

    def __post_init__(self) -> None:
        keep_freed_memory()

    def __reduce__(self) -> Any:
        return Sampler, (self.problem, self.theta, self.seed, self.weights, self.hedged)

    @functools.cached_property
    def course(self) -> Course:
        return Course(sheet_with_rights(self.problem, self.theta))

    def but(self, **changes: Any) -> "Sampler":
        """With the course that it has already laid."""
        other = Sampler(
            **{name: changes.get(name, getattr(self, name)) for name in self.__dataclass_fields__}
        )
        vars(other)["course"] = self.course
        return other

    def __call__(self, chunk: Chunk) -> Any:
        with one_thread(), blame(self.theta):
            if chunk.purpose is Purpose.ADAPT:
                return self.course.walk(chunk.paths, self._stream(chunk))[0]
            return self._gap(chunk) if chunk.inner else self._value(chunk)

    def rolled(self, course: Course, record: Record, first: int = 0) -> tuple[Rolled, Array]:
        """Also the hedge's gains."""
        assert self.weights
        values, gains = assess(self.weights, course.stages, record, first)
        return roll_back(course.stages, record, values, gains * self.hedged, first), gains

    @functools.cached_property
    def exercises_today(self) -> bool:
        """Where there is a right today, whether the policy uses it."""
        if (now := self.course.sheet.exercised_today) is None:
            return False
        held = self._value(Chunk(Purpose.PILOT_PATHS, 1, 8 * TILE)).hedged.mean
        return self.course.sign * (now - held) > 0

    def at(self, theta: Theta) -> core.Sampler[Samples]:
        """What the policy pays on another market, with the hedge's gains as its control."""
        course = Course(sheet_with_rights(self.problem, theta), self.course)

        def draw(rng: Rng, n: int) -> Samples:
            paid, gains = self._paid(course, rng, n)
            if self.exercises_today:
                paid, gains = np.full(n, course.sheet.exercised_today or 0.0), np.zeros(n)
            return paid, gains if self.hedged else None

        return core.Sampler(draw, resolution=ROUNDING * self.course.sheet.size / 4)

    def weights_given(self, shocks: Array, rng: Rng) -> Array:
        """Of `Sheet.by_right` on each path: 1 for the right that is used, and for what is paid."""
        record = self.course.walk(shocks.shape[1], rng, shocks)[0]
        stops = self.rolled(self.course, record)[0].stops[self.course.marks]
        going = np.vstack([np.ones_like(stops[:1]), np.cumsum(stops, axis=0) == 0])
        return np.vstack([stops & going[:-1], going])

    def noises(self) -> Array:
        """The deviation of one hedged path's value of holding on, about the policy's own."""
        record = self.course.walk(TILE, stream(self.seed, Purpose.PILOT_PATHS))[0]
        rolled, _ = self.rolled(self.course, record)
        live = (record.amounts > self.course.stages.floor[:, None]) & np.vstack(
            [record.size > 0, record.size[-1] > 0]
        )
        squares = np.square(rolled.held - rolled.values) * live
        return np.asarray(np.sqrt(squares.sum(axis=1) / np.maximum(live.sum(axis=1), 1)) + 1e-12)

    def _stream(self, chunk: Chunk, *more: int) -> Rng:
        return stream(self.seed, chunk.purpose, chunk.number, *more)

    def _paid(self, course: Course, rng: Rng, n: int) -> tuple[Array, Array]:
        """With the hedge's gains until it stops."""
        rolled, gains = self.rolled(course, course.walk(n, rng)[0])
        gains = self.hedged * (gains * (np.cumsum(rolled.stops[:-1], axis=0) == 0)).sum(axis=0)
        size = course.sign * course.units.money
        return size * (rolled.held[0] + gains), size * gains

    def _value(self, chunk: Chunk) -> Sampled:
        (hedged, plain), varied = np.zeros((2, chunk.paths)), 0
        for start in range(0, chunk.paths, TILE):
            own = slice(start, start + TILE)
            paid, gains = self._paid(self.course, self._stream(chunk, start), len(plain[own]))
            plain[own], hedged[own] = paid, paid - gains
            apart = np.abs(paid - np.median(paid)) > _ALIKE * self.course.units.money
            varied += int(np.count_nonzero(apart))
        work = chunk.paths * self.course.blocks
        return Sampled(Moments.of(hedged), Moments.of(plain), work, varied=varied)

    def _gap(self, chunk: Chunk) -> Sampled:
        course, rng, n = self.course, self._stream(chunk), chunk.paths
        marks = [block for block in course.marks if block < course.blocks]
        record, saved, _ = course.walk(n, rng, save_at=course.edges[marks])
        (held, values, stops), _ = self.rolled(course, record)
        # `owed` is what the policy has given up by stopping, and `guess` is its own view of that.
        gap, owed, guess = np.zeros((3, n))
        work, starts = float(n * course.blocks), dict(zip(marks, saved, strict=True))
        for block in course.marks:
            amount, stop, worth = record.amounts[block], stops[block], held[block]
            is_open = stop | (amount > course.stages.floor[block])
            margin = amount - values[block]
            if block in starts:
                room = (np.abs(margin) - guess) / chunk.noises[block]
                counts = np.minimum(_CLEAR**2 / (room**2 + 1e-9), chunk.inner).astype(int)
                counts *= is_open & (record.size[block] > 0)
                # The outer path's own future is one more sample.
                worth = (worth + self._inner(block, starts[block], counts, rng)) / (1 + counts)
                work += counts.sum() * (course.blocks - 0.7 * block)
            gap = np.maximum(gap, np.where(is_open, np.where(stop, 0, amount - worth) + owed, 0))
            owed, guess = owed + stop * (worth - amount), guess - stop * margin
        gap = course.units.money * np.maximum(gap, owed)
        return Sampled(Moments.of(gap), Moments(), work, float(gap.max()))

    def _inner(self, block: int, saved: Saved, counts: Array, rng: Rng) -> Array:
        """For each saved path, the sum over so many that go on from it."""
        owners, sums = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts))
        for start in range(0, len(owners), TILE):
            own = owners[start : start + TILE]
            state = type(saved.state)(*(np.take(part, own, axis=1) for part in saved.state))
            record = self.course.walk(len(own), rng, start=Saved(saved.step, state))[0]
            sums += np.bincount(
                own, self.rolled(self.course, record, block)[0].held[block], len(sums)
            )
        return sums
