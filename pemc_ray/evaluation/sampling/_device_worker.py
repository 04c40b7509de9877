"""Computing a chunk of draws on a torch device. Only its moments come back to the host."""

import contextlib
import copy
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from pemc_ray.core import (
    Array,
    BranchNetwork,
    Moments,
    Network,
    Purpose,
    Recipe,
    Sampler,
    SimulationError,
    Tally,
    Theta,
    describe,
    lend,
    stream,
)
from pemc_ray.device import DeviceArray, DeviceRng, sobol_normals, to_device
from pemc_ray.evaluation.sampling._job import Job
from pemc_ray.evaluation.sampling._legs import Leg
from pemc_ray.evaluation.sampling._terms import Term
from pemc_ray.evaluation.sampling._worker import Worker
from pemc_ray.kernels import scramble_keys
from pemc_ray.predictors import bind_on_device, full_precision, read_architecture
from pemc_ray.store import Model

# Rows in a batch. A GPU's are halved until they fit in its memory.
_BATCH, _CPU_BATCH, _LEAST_BATCH = 2**24, 2**15, 2**10
_PROBE_ROWS = 4096
# Enough draws to time a CPU core.
_TRIAL_ROWS = 2**15


class DeviceLeg:
    """One leg's law of X, and its g. Raises `TypeError` for a g that torch does not have."""

    def __init__(self, job: Job, theta: Theta, device: torch.device) -> None:
        self._coupling, model = job.features.couple(lend(theta)), job.model
        self.law = self._coupling.features
        if job.refinement:
            raise TypeError("a fit by adapt runs only on CPUs")
        if isinstance(model, Model):
            network = read_architecture(model.manifest.predictor)
            if not isinstance(network, Network | BranchNetwork):
                raise TypeError("its predictor is not a network")
            self._head = bind_on_device(network, model.weights, self._coupling.context, device)
            self.g: Callable[[Any], Tensor] = self._of_model
        else:
            assert model
            self.g = lambda x: cast(Any, model(lend(theta), x)).tensor.double()

    def _of_model(self, x: Any) -> Tensor:
        coupling = self._coupling
        inputs: Any = coupling.inputs(x) if coupling.inputs else x
        return self._head(inputs.tensor).mul_(coupling.scale).add_(coupling.offset)


class DeviceWorker:
    """As `Worker`, for a job's draws under one recipe. Its Sobol points are the same ones."""

    def __init__(self, job: Job, seed: int, device: str) -> None:
        self._job, self._seed, self._device = job, seed, torch.device(device)
        self._legs = [(weight, DeviceLeg(job, theta, self._device)) for weight, theta in job.legs]
        self._batch = _CPU_BATCH if device == "cpu" else _BATCH

    def run(self, term: Term, chunk: int) -> Tally:
        started = time.perf_counter()
        while True:
            try:
                batches = self.sums(term, chunk)
                break
            except torch.OutOfMemoryError:
                if (batch := self._batch // 2) < _LEAST_BATCH:
                    raise
                self._batch = batch
        back = torch.cat([sums for _, _, sums in batches]).cpu().numpy()
        if not np.isfinite(back).all():
            thetas = "; ".join(describe(theta) for _, theta in self._job.legs)
            raise SimulationError(f"The predictions must be finite.\n  at θ: {thetas}")
        moments = Moments()
        cells = np.zeros((2, term.scrambles * term.net // term.cell)) if term.sobol else 0.0
        parts = np.split(back, np.cumsum([len(sums) for _, _, sums in batches]))
        for (start, n, _), (mean, m2, m3, m4, *own) in zip(batches, parts, strict=False):
            moments += Moments.of_sums(n, mean, m2, m3, m4)
            if isinstance(cells, np.ndarray):
                cells[0, start // term.cell :][: len(own)] += own
        seconds = time.perf_counter() - started
        return Tally(moments, Moments(), moments, moments.count, cells=cells, seconds=seconds)

    def sums(self, term: Term, chunk: int) -> list[tuple[int, int, Tensor]]:
        """For each batch: its start, its size, and on the device its mean, moments and cells."""
        rng, keys = stream(self._seed, term.purpose, term.count, chunk), None
        if term.sobol:
            normals = max(leg.law.normals for _, leg in self._legs)
            keys = scramble_keys(
                stream(self._seed, term.purpose, term.count), term.scrambles, normals
            )
        batches, stop = [], min((chunk + 1) * term.chunk_size, term.count)
        with full_precision():
            for start in range(chunk * term.chunk_size, stop, self._batch):
                n, seed = min(self._batch, stop - start), int(rng.integers(2**63))
                z = None if keys is None else sobol_normals(keys, term.net, start, n, self._device)
                g = self._g(z, n, seed)
                batches.append((start, n, _reduce(g, min(term.cell, n) if term.sobol else 0)))
        return batches

    def gaps(self) -> Array:
        """Between g here and on the host, on a fixed batch of the host's draws."""
        rng, gaps = stream(self._seed, Purpose.PROBE), np.zeros(_PROBE_ROWS)
        for (weight, own), (_, theta) in zip(self._legs, self._job.legs, strict=True):
            host = Leg(self._job, theta)
            x = host.coupling.features.draw(copy.deepcopy(rng), _PROBE_ROWS)
            with full_precision():
                g = own.g(DeviceArray(to_device(x, self._device)))
            gaps += weight * (g.cpu().numpy() - host.g(x))
        return gaps

    def cores(self, term: Term) -> float:
        """How many of its host's cores would make these draws as fast as the device does."""
        host = Worker(self._job, self._seed)
        return _seconds_a_draw(host, term, _TRIAL_ROWS) / _seconds_a_draw(self, term, self._batch)

    def _g(self, z: Tensor | None, n: int, seed: int) -> Tensor:
        """The legs on common random numbers. A law may overwrite its normals."""
        parts = []
        for weight, leg in self._legs:
            own = z.clone() if z is not None and len(self._legs) > 1 else z
            parts.append(leg.g(_draw(leg.law, own, n, DeviceRng(seed, self._device))).mul_(weight))
        return functools.reduce(Tensor.add_, parts)


def _seconds_a_draw(worker: Worker | DeviceWorker, term: Term, rows: int) -> float:
    """The better of two runs, since the first one loads kernels."""
    trial = _in_chunks_of(term, rows)
    return min(worker.run(trial, 0).seconds for _ in range(2)) / min(trial.chunk_size, term.count)


def _in_chunks_of(term: Term, rows: int) -> Term:
    size = min(rows, term.chunk_size)
    return dataclasses.replace(term, division=(size, min(term.tile(1), size)))


def _draw(law: Sampler[Array], z: Tensor | None, n: int, rng: Any) -> Any:
    if not law.from_normals:
        return law.draw(rng, n)
    normals: Any = rng.standard_normal((law.normals, n)).T if z is None else DeviceArray(z)
    return law.from_normals(normals[:, : law.normals], rng)


def _reduce(g: Tensor, cell: int) -> Tensor:
    cells = [torch.nn.functional.pad(g, (0, -len(g) % cell)).view(-1, cell).sum(1)] if cell else []
    mean = g.mean()
    squares = (deviations := g.sub_(mean)).clone().mul_(deviations)
    moments = [mean, deviations @ deviations, squares @ deviations, squares @ squares]
    return torch.cat([torch.stack(moments), *cells])


def why_not_on_a_device(job: Job, term: Term) -> str | None:
    """It tries a few draws on torch's CPU, which needs far fewer imports than its meta device."""
    if term.grouped:
        return "these draws are shared with other estimates"
    try:
        DeviceWorker(job, 0, "cpu").sums(_in_chunks_of(term, _LEAST_BATCH), 0)
    except Exception as error:  # Users' own code may fail in any way.
        return f"the draws or g need the host ({' '.join(str(error).split())[:80]})"
    return None


def features_on(
    device: str, recipe: Recipe, theta: Theta, seed: int, rows: int, *, sobol: bool
) -> Array | None:
    """X as a device draws it, for `check`. With `sobol`, each row has a scramble of its own."""
    law, there, z = recipe.couple(lend(theta)).features, torch.device(device), None
    if sobol and law.from_normals:
        keys = scramble_keys(stream(seed, Purpose.CHECK), rows, law.normals)
        z = sobol_normals(keys, 1, 0, rows, there)
    with contextlib.suppress(Exception):  # Such draws never go to a device.
        return np.asarray(_draw(law, z, rows, DeviceRng(seed, there)).tensor.cpu().numpy())
    return None
