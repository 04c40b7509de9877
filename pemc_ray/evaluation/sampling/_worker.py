"""Computing one chunk. The same code runs in this process and in every Ray actor."""

import dataclasses
import time
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from pemc_ray.core import Array, Sampler, Tally, during, stream
from pemc_ray.evaluation.sampling._job import Job
from pemc_ray.evaluation.sampling._repeats import BATCHES, HEAD
from pemc_ray.evaluation.sampling._samplers import Samplers
from pemc_ray.evaluation.sampling._terms import Samples, Term
from pemc_ray.kernels import scramble_keys, scrambled_normals

T = TypeVar("T")

_KEPT = 4096


def keep_freed_memory() -> None:
    """Once glibc has seen a large block freed, it keeps a tile's memory for the next tile.

    Otherwise each tile may fault its pages in again, which can take half of the time.
    """
    np.empty(24 * 2**20, dtype=np.uint8)


class Worker:
    """A job, set up at its θ. `run` is a pure function of its arguments, so it may be retried."""

    def __init__(self, job: Job, seed: int) -> None:
        self.samplers, self.seed = Samplers(job), seed
        keep_freed_memory()

    def run(self, term: Term, chunk: int) -> Tally:
        """The tally of chunk number `chunk`, from 0 to `term.chunks`."""
        sampler, started = self.samplers[term.integrand], time.perf_counter()
        tallier = Tallier(term, BATCHES * term.tile(sampler.normals))
        for start, (f, g) in batches(sampler, term, chunk, self.seed):
            tallier.add(start, f, g)
        return tallier.tally(time.perf_counter() - started)


def batches(sampler: Sampler[T], term: Term, chunk: int, seed: int) -> Iterator[tuple[int, T]]:
    """Those of one chunk, each with the number of its first sample."""
    # The count is part of the key, so runs of different sizes share no random numbers: a
    # pilot's stages are independent, and so is a second attempt at a tolerance.
    rng = stream(seed, term.purpose, term.count, chunk)
    if term.sobol:
        keys = scramble_keys(
            stream(seed, term.purpose, term.count), term.scrambles, sampler.normals
        )
    tile, stop = term.tile(sampler.normals), min((chunk + 1) * term.chunk_size, term.count)
    with during(f"chunk {chunk} of the {term.purpose.name.lower()} (seed {seed})"):
        for start in range(chunk * term.chunk_size, stop, tile):
            n = min(tile, stop - start)
            if term.grouped:
                rng = stream(seed, term.purpose, term.count, chunk, start)
            if term.sobol and sampler.from_normals:
                yield start, sampler.from_normals(scrambled_normals(keys, term.net, start, n), rng)
            else:
                yield start, sampler.draw(rng, n)


class Tallier:
    """It keeps the heads of batches that start among the term's first `watched` samples."""

    def __init__(self, term: Term, watched: int) -> None:
        self._term, self._tally, self._watched = term, Tally(), 0 if term.sobol else watched
        summed = term.sobol or term.grouped
        self._cells = np.zeros((2, term.scrambles * term.net // term.cell)) if summed else 0.0

    def add(self, start: int, f: Array, g: Array | None) -> None:
        if isinstance(self._cells, np.ndarray):
            _add_to_cells(self._cells, (f, g), start, self._term.cell)
        head = HEAD if start < self._watched else 0
        self._tally += Tally.of(f, g, self._term.coefficient, _KEPT - start, head)

    def tally(self, seconds: float) -> Tally:
        return dataclasses.replace(self._tally, cells=self._cells, seconds=seconds)


def _add_to_cells(cells: Array, columns: Samples, start: int, size: int) -> None:
    """Tiles and cells are aligned powers of two, so one always nests in the other."""
    for row, values in zip(cells, columns, strict=True):
        if values is not None:
            edges = np.arange(0, len(values), size)
            sums = np.add.reduceat(values.astype(np.float64, copy=False), edges)
            row[start // size : start // size + len(sums)] += sums
