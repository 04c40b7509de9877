"""Computing one chunk. The same code runs in this process and in every Ray actor."""

import dataclasses
import time

import numpy as np

from pemc_ray.core import Array, Tally, during, stream
from pemc_ray.evaluation.sampling._job import Job
from pemc_ray.evaluation.sampling._repeats import BATCHES, HEAD
from pemc_ray.evaluation.sampling._samplers import Samplers
from pemc_ray.evaluation.sampling._terms import Samples, Term
from pemc_ray.kernels import scramble_keys, scrambled_normals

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
        sampler = self.samplers[term.integrand]
        started = time.perf_counter()
        # The count is part of the key, so runs of different sizes share no random numbers: a
        # pilot's stages are independent, and so is a second attempt at a tolerance.
        rng = stream(self.seed, term.purpose, term.count, chunk)
        if term.sobol:
            term_rng = stream(self.seed, term.purpose, term.count)
            keys = scramble_keys(term_rng, term.scrambles, sampler.normals)
        summed = term.sobol or term.grouped
        cells = np.zeros((2, term.scrambles * term.net // term.cell)) if summed else 0.0
        tally, tile = Tally(), term.tile(sampler.normals)
        stop = min((chunk + 1) * term.chunk_size, term.count)
        with during(f"chunk {chunk} of the {term.purpose.name.lower()} (seed {self.seed})"):
            for start in range(chunk * term.chunk_size, stop, tile):
                n = min(tile, stop - start)
                if term.grouped:
                    rng = stream(self.seed, term.purpose, term.count, chunk, start)
                if term.sobol and sampler.from_normals:
                    f, g = sampler.from_normals(scrambled_normals(keys, term.net, start, n), rng)
                else:
                    f, g = sampler.draw(rng, n)
                if isinstance(cells, np.ndarray):
                    _add_to_cells(cells, (f, g), start, term.cell)
                watched = not term.sobol and start < BATCHES * tile
                tally += Tally.of(f, g, term.coefficient, _KEPT - start, HEAD if watched else 0)
        return dataclasses.replace(tally, cells=cells, seconds=time.perf_counter() - started)


def _add_to_cells(cells: Array, columns: Samples, start: int, size: int) -> None:
    """Tiles and cells are aligned powers of two, so one always nests in the other."""
    for row, values in zip(cells, columns, strict=True):
        if values is not None:
            edges = np.arange(0, len(values), size)
            sums = np.add.reduceat(values.astype(np.float64, copy=False), edges)
            row[start // size : start // size + len(sums)] += sums
