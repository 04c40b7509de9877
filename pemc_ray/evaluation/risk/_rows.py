"""Rows of samples that share their paths, and running them: each row gets a `Trial` of its own."""

import contextlib
import functools
import itertools
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pemc_ray.cluster import map_in_order
from pemc_ray.core import Array, Purpose, Sampler, Tally, one_thread, power_of_two
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import Trial
from pemc_ray.evaluation.methods import Estimator
from pemc_ray.evaluation.sampling import Job, Samples, Tallier, Term, batches, keep_freed_memory

# Samples of all rows that are tallied at once.
_TALLIED = 2**19


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Each array has a row for each Greek, or for each control."""

    #: F and its controls G, and any cheap draws of G's first rows. Each has a term, yet empty.
    samplers: Sequence[Sampler[Samples]]
    terms: Sequence[Term]
    #: Bounds on the bias from rounding, and as `Estimator.rare`.
    resolutions: Array
    rare: Sequence[tuple[tuple[float, float], ...]] = ()
    #: The means of G, where there are no draws and they are not 0.
    means: Array | None = None


class Source(Protocol):
    """It goes to each actor."""

    @property
    def job(self) -> Job: ...

    @property
    def estimator(self) -> Estimator: ...

    @property
    def derivative(self) -> str: ...

    @property
    def orders(self) -> Sequence[int]:
        """For each row, the order of its derivative, or 0 if it has no truncation error."""

    def rows(self, correcting: bool) -> Rows:
        """The corrections are a third of each row less that at twice its bump (Richardson)."""

    def coefficients(self, f: Array, g: Array) -> Array:
        """From a pilot: for each row, the multiple of each control that is to be taken from it."""

    def resized(self, shares: Mapping[int, float]) -> "Source":
        """With these rows' bumps at so much of their size."""


@dataclass(frozen=True, eq=False)
class Run:
    """`mix` makes the wanted rows of the source's. `a` is `coefficients`, if there are controls."""

    source: Source
    correcting: bool
    mix: Array
    a: Array | None
    seed: int

    @functools.cached_property
    def rows(self) -> Rows:
        keep_freed_memory()
        return self.source.rows(self.correcting)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Run, (self.source, self.correcting, self.mix, self.a, self.seed)

    def __call__(self, item: tuple[int, Term, int]) -> list[Tally]:
        index, term, chunk = item
        with one_thread():
            return self._tallies(
                index, term, batches(self.rows.samplers[index], term, chunk, self.seed)
            )

    def trials(
        self, counts: Sequence[int], options: Options, purposes: Sequence[Purpose]
    ) -> list[Trial]:
        terms = self._terms(counts, purposes)
        items = [(k, term, chunk) for k, term in enumerate(terms) for chunk in range(term.chunks)]
        seconds = sum(term.count * term.assumed_cost for term in terms)
        # Pilots are too short to repay Ray.
        workers = 0 if seconds < 1 and purposes[0] is not Purpose.PATHS else options.workers
        address = None if workers == 0 else options.address
        totals = [[Tally()] * len(self.mix) for _ in terms]
        made = map_in_order(self, items, workers=workers, address=address, seconds=seconds)
        with contextlib.closing(made):
            for (index, _, _), tallies in made:
                totals[index] = [
                    one + other for one, other in zip(totals[index], tallies, strict=True)
                ]
        return self._trials(terms, totals)

    def fitted(self, count: int) -> tuple["Run", list[Trial]]:
        """With the coefficients of a pilot that runs here, and that pilot."""
        terms = self._terms([count] * 2, (Purpose.PILOT_PATHS, Purpose.PILOT_DRAWS))
        made, seconds = [], []
        for sampler, term in zip(self.rows.samplers, terms, strict=True):
            started, chunks = time.perf_counter(), range(term.chunks)
            made.append([pair for k in chunks for pair in batches(sampler, term, k, self.seed)])
            seconds.append(time.perf_counter() - started)
        f, g = _joined(samples for _, samples in made[0])
        run = replace(self, a=None if g is None else self.source.coefficients(f, g))
        vars(run)["rows"] = self.rows
        tallies = [
            [replace(tally, seconds=spent) for tally in run._tallies(index, terms[index], own)]
            for index, (own, spent) in enumerate(zip(made, seconds, strict=True))
        ]
        return run, run._trials(terms, tallies)

    def _terms(self, counts: Sequence[int], purposes: Sequence[Purpose]) -> list[Term]:
        terms = []
        for term, count, purpose in zip(self.rows.terms, counts, purposes, strict=False):
            assert term.division
            tile, term = (
                term.division[1],
                replace(term, count=count, purpose=purpose, division=None),
            )
            terms.append(replace(term, division=(max(term.chunk_size, tile), tile)))
        return terms

    def _tallies(self, index: int, term: Term, made: Iterable[tuple[int, Samples]]) -> list[Tally]:
        talliers, started = [Tallier(term, 0) for _ in self.mix], time.perf_counter()
        controls = np.empty(0) if self.a is None else self.mix @ self.a
        is_plain = np.array_equal(self.mix, np.eye(len(self.mix)))
        size = max(power_of_two(_TALLIED / max(self.mix.shape)), term.tile(0))
        for _, some in itertools.groupby(made, lambda pair: pair[0] // size):
            starts, samples = zip(*some, strict=True)
            f, g = _joined(samples)
            f = controls[:, : len(f)] @ f if index else f if is_plain else self.mix @ f
            g = None if g is None else controls @ g
            for row, tallier in enumerate(talliers):
                tallier.add(starts[0], f[row], None if g is None else g[row])
        return [tallier.tally(time.perf_counter() - started) for tallier in talliers]

    def _trials(self, terms: Sequence[Term], tallies: Sequence[Sequence[Tally]]) -> list[Trial]:
        rows, found = self.rows, []
        for weights, *own in zip(self.mix, *tallies, strict=True):
            mean = (
                0.0
                if self.a is None or rows.means is None
                else float(weights @ self.a @ rows.means)
            )
            largest = int(np.argmax(np.abs(weights)))
            rare = (
                tuple((p, stake * abs(weights[largest])) for p, stake in rows.rare[largest])
                if rows.rare
                else ()
            )
            estimator = replace(self.source.estimator, control_mean=mean, rare=rare)
            resolution = float(np.linalg.norm(weights * rows.resolutions)) or terms[0].resolution
            found.append(
                Trial(estimator, (replace(terms[0], resolution=resolution), *terms[1:]), tuple(own))
            )
        return found


def _joined(samples: Iterable[Samples]) -> Samples:
    fs, gs = zip(*samples, strict=True)
    return np.hstack(fs), None if gs[0] is None else np.hstack(gs)
