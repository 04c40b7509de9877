"""Computing a chunk of draws on a device. Only its moments come back to the host."""

import dataclasses
import math
import time
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pemc_ray.core import (
    Array,
    Moments,
    PemcError,
    Purpose,
    SimulationError,
    Tally,
    describe,
    stream,
)
from pemc_ray.device import Batch, launcher
from pemc_ray.evaluation.sampling._device_job import trace
from pemc_ray.evaluation.sampling._job import Job
from pemc_ray.evaluation.sampling._terms import Term
from pemc_ray.evaluation.sampling._worker import Worker
from pemc_ray.kernels import scramble_keys
from pemc_ray.predictors import bind_on_device, full_precision
from pemc_ray.store import Model

# Rows in a batch: on a GPU, on one that must also hold a large network's layers, and on a CPU.
_BATCH, _LAYERS_BATCH, _CPU_BATCH = 2**24, 2**18, 2**15
# Enough draws to time a CPU core, and to measure the gap between its g and the device's.
_TRIAL_ROWS = 2**15
# The most that rounding explains of that gap, as a share of g's size. TF32 leaves thirty times it.
_ROUNDING = 1e-5


class DeviceWorker:
    """As `Worker`, for a job's draws under one recipe. Its Sobol points are the same ones.

    Any gap between the g of the paths and that of the draws would be a bias. So the device's g is
    compared with the host's before any draw is made, and `PemcError` is raised if they differ by
    more than rounding. The mean gap is taken off each draw, and its error joins the interval.
    """

    def __init__(self, job: Job, seed: int, device: str) -> None:
        self._job, self._seed, self._host = job, seed, Worker(job, seed)
        self._traced = traced = trace(job)
        self._launch, self._heads = launcher(traced.program, device), []
        if network := traced.large_network:
            weights = cast(Model, job.model).weights
            self._heads = [
                bind_on_device(network, weights, c.context, device) for c in traced.couplings
            ]
        self._normals = max(coupling.features.normals for coupling in traced.couplings)
        self._batch = _CPU_BATCH if device == "cpu" else _LAYERS_BATCH if self._heads else _BATCH
        self.gap = self._measure_gap()

    def run(self, term: Term, chunk: int) -> Tally:
        started, keys = time.perf_counter(), None
        if term.sobol:
            term_rng = stream(self._seed, term.purpose, term.count)
            keys = scramble_keys(term_rng, term.scrambles, self._normals)
        seed = int(stream(self._seed, term.purpose, term.count, chunk).integers(2**63))
        first, stop = chunk * term.chunk_size, min((chunk + 1) * term.chunk_size, term.count)
        batches = [
            Batch(seed, start, min(self._batch, stop - start), keys, term.net)
            for start in range(first, stop, self._batch)
        ]
        sums = []
        for batch in batches:
            g = self._g(self._launch(batch, self._traced.leading)).sub_(self.gap.mean)
            sums.append(_reduce(g, min(term.cell, batch.n) if term.sobol else 0))
        self._require_finite(back := torch.cat(sums).cpu().numpy())
        moments = Moments()
        cells = np.zeros((2, term.scrambles * term.net // term.cell)) if term.sobol else 0.0
        parts = np.split(back, np.cumsum([*map(len, sums)]))
        for batch, (mean, m2, m3, m4, *own) in zip(batches, parts, strict=False):
            moments += Moments.of_sums(batch.n, mean, m2, m3, m4)
            if isinstance(cells, np.ndarray):
                cells[0, batch.start // term.cell :][: len(own)] += own
        tally = Tally(moments, Moments(), moments, moments.count, cells=cells)
        bias = 3 * self.gap.deviation / math.sqrt(self.gap.count)
        return dataclasses.replace(tally, bias=bias, seconds=time.perf_counter() - started)

    def cores(self, term: Term) -> float:
        """How many of its host's cores would make these draws as fast as the device does."""
        here = _seconds_a_draw(self._host, term, _TRIAL_ROWS)
        return here / _seconds_a_draw(self, term, self._batch)

    def _g(self, leading: Tensor) -> Tensor:
        if not self._heads:
            return leading[0]
        g = torch.zeros_like(leading[0])
        legs = self._job.legs, self._traced.couplings, self._heads, leading.chunk(len(self._heads))
        with full_precision():
            for (weight, _), coupling, head, inputs in zip(*legs, strict=True):
                g.add_(head(inputs.T).mul_(coupling.scale).add_(coupling.offset), alpha=weight)
        return g

    def _measure_gap(self) -> Moments:
        """The kernel that makes the run's draws also gives their X here, for the host's g."""
        rng, traced = stream(self._seed, Purpose.PROBE), self._traced
        batch = Batch(int(rng.integers(2**63)), 0, _TRIAL_ROWS)
        outputs = self._launch(batch, len(traced.program.outputs))
        xs = np.split(outputs[traced.leading :].float().cpu().numpy(), len(traced.couplings))
        gaps, size, host = (
            self._g(outputs[: traced.leading]).cpu().numpy(),
            0.0,
            self._host.samplers,
        )
        self._require_finite(gaps)
        for weight, leg, x in zip(host.weights, host.legs, xs, strict=True):
            gaps -= weight * (g := leg.g(x.T))
            size += abs(weight) * (np.sqrt(np.mean(np.square(g))) + abs(leg.coupling.scale))
        gap = Moments.of(gaps)
        if (share := math.hypot(gap.mean, gap.rms)) > _ROUNDING * size:
            raise PemcError(f"its predictions differ from the CPUs', by {share / size:.1e} of them")
        return gap

    def _require_finite(self, values: Array) -> None:
        if not np.isfinite(values).all():
            thetas = "; ".join(describe(theta) for _, theta in self._job.legs)
            raise SimulationError(f"The predictions must be finite.\n  at θ: {thetas}")


def _seconds_a_draw(worker: Worker | DeviceWorker, term: Term, rows: int) -> float:
    """The better of two runs, since the first one loads kernels."""
    size = min(rows, term.chunk_size)
    trial = dataclasses.replace(term, division=(size, min(term.tile(1), size)))
    return min(worker.run(trial, 0).seconds for _ in range(2)) / min(size, term.count)


def _reduce(g: Tensor, cell: int) -> Tensor:
    """The mean, the sums of the second to fourth powers of the deviations, and each cell's sum."""
    whole = len(g) - len(g) % (cell or len(g))
    sums = g[:whole].view(-1, cell or len(g)).sum(1)
    if whole < len(g):
        sums = torch.cat([sums, g[whole:].sum()[None]])
    mean = sums.sum() / len(g)
    squares = (deviations := g.sub_(mean)).square()
    moments = [mean, deviations @ deviations, squares @ deviations, squares @ squares]
    return torch.cat([torch.stack(moments), sums]) if cell else torch.stack(moments)
