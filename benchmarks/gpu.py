"""Draws a second on a device, beside one core of its host. It needs no Ray.

Both run the chunks that an estimate would give them, from Sobol points to moments on the host.
"""

import argparse
import dataclasses
import itertools
import time
from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.common import model, table, timed
from pemc_ray.core import Purpose, Tally, one_thread
from pemc_ray.device import why_no_cuda
from pemc_ray.evaluation import Job
from pemc_ray.evaluation.methods import PEMC
from pemc_ray.evaluation.sampling import DeviceWorker, Term, Worker
from pemc_ray.problems import resolve

_THREE = {"sigma0": (0.01, 0.008, 0.006), "vol_decay": (0.03, 0.3, 0.8), "correlation": -0.3}
#: Those whose shipped model makes draws.
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "shifted-hjm-swaption": ("shifted-hjm-swaption", {}),
    "the same, three factors": ("shifted-hjm-swaption", _THREE),
    "hjm-swaption": ("hjm-swaption", {}),
    "gbm-asian": ("gbm-asian", {}),
    "ambulance-diversion": ("ambulance-diversion", {}),
}
#: Draws in the term. A GPU's is that of a job of hours on one core, whose chunks are the longest.
_COUNTS, _SECONDS = {"cuda": 2**36, "cpu": 2**24}, 3.0


def rate(worker: Worker | DeviceWorker, term: Term) -> tuple[float, Tally]:
    """Draws a second over some seconds, and the tally of the first chunk."""
    worker.run(dataclasses.replace(term, count=4096), 0)
    started = time.perf_counter()
    first = worker.run(term, 0)
    for done in itertools.count(1):
        if (seconds := time.perf_counter() - started) > _SECONDS:
            break
        worker.run(term, done % term.chunks)
    return done * term.chunk_size / seconds, first


def rows(device: str) -> Iterator[list[Any]]:
    for label, (name, parameters) in CASES.items():
        problem = resolve(name)
        core = Worker(job := Job(problem, "tuned", model(name)).at(problem.theta(parameters)), 0)
        (estimator,) = PEMC.estimators(core.samplers)
        term = core.samplers.term(estimator.draws, Purpose.DRAWS, sobol=True)
        term = dataclasses.replace(term, count=_COUNTS[device])
        slow, here = rate(core, term)
        worker, start = timed(lambda: DeviceWorker(job, 0, device))
        fast, there = rate(worker, term)
        gap = there.f.mean / here.f.mean - 1
        yield [label, slow / 1e6, fast / 1e6, fast / slow, start, f"{gap:.0e}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=_COUNTS, default="cpu" if why_no_cuda() else "cuda")
    device = parser.parse_args().device
    card = torch.cuda.get_device_name() if device == "cuda" else "the CPU device"
    columns = ["problem", "one core, millions a second", "the device", "cores", "set-up, s"]
    with one_thread():
        table(f"Draws on {card}", [*columns, "relative gap in a chunk's mean"], rows(device))
