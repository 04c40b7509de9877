"""What Ray costs: two actors' throughput, the driver's time for a chunk, and the GPU actor."""

import dataclasses
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import psutil
import ray

import pemc_ray as pemc
from benchmarks.common import STORE, model, table, timed
from pemc_ray.core import Purpose
from pemc_ray.evaluation import Job, Options
from pemc_ray.evaluation.execution import Executor, _ray
from pemc_ray.evaluation.methods import PEMC
from pemc_ray.evaluation.sampling import DeviceWorker, Worker
from pemc_ray.evaluation.sampling._terms import _CHUNK_SECONDS, PAYOFFS, Term
from pemc_ray.problems import resolve

NAME, SECONDS, ROUNDS = "heston-asian", 10, 15
_ALONE = """
import sys, pemc_ray as pemc
for line in sys.stdin:
    paths, draws = map(int, line.split())
    print(pemc.estimate(%r, recipe="tuned", store=%r, method="pemc", paths=paths, draws=draws,
                        seed=0, workers=0).seconds, flush=True)
"""


def throughput_rows() -> Iterator[list[Any]]:
    """Two unrelated processes each make the job, and two actors one of twice its size."""
    options: dict[str, Any] = {"model": model(NAME), "method": "pemc", "seed": 0}
    pemc.estimate(NAME, paths=256, workers=0, **options)
    first = pemc.estimate(NAME, budget=SECONDS, workers=0, **options)
    command, pipes = [sys.executable, "-c", _ALONE % (NAME, STORE)], subprocess.PIPE
    processes = [subprocess.Popen(command, stdin=pipes, stdout=pipes, text=True) for _ in "ab"]

    def side_by_side(paths: int, draws: int) -> float:
        for process in processes:
            print(paths, draws, file=process.stdin, flush=True)
        return statistics.harmonic_mean([float(p.stdout.readline()) for p in processes])

    side_by_side(256, 256)
    sizes, rounds = {"paths": 2 * first.paths, "draws": 2 * first.draws}, []
    for index in range(ROUNDS):
        unrelated = side_by_side(first.paths, first.draws)
        pemc.estimate(NAME, budget=0.5, workers=2, **options)
        before = _actors_cpu_seconds()
        actors = pemc.estimate(NAME, workers=2, **sizes, **options).seconds
        rounds.append((unrelated, actors, _actors_cpu_seconds() - before))
        yield [index + 1, *_shares(*rounds[-1])]
    yield ["all", *_shares(*np.sum(rounds, axis=0))]
    for process in processes:
        process.communicate()


def _actors_cpu_seconds() -> float:
    family = psutil.Process().children(recursive=True)
    return sum(sum(p.cpu_times()[:2]) for p in family if p.name().startswith("ray::PathActor"))


def _shares(unrelated: float, actors: float, busy: float) -> list[Any]:
    """The second share does not depend on the machine's speed, which drifts between the runs."""
    return [unrelated, actors, f"{unrelated / actors:.1%}", f"{busy / (2 * actors):.1%}"]


def driver_rows() -> Iterator[list[Any]]:
    problem = resolve("hjm-swaption")
    job, chunks = Job(problem, "tuned").at(problem.theta()), 2**16
    term = Term(PAYOFFS, 256 * chunks, Purpose.PATHS, sobol=True, cost=1e-8, division=(256, 256))
    with Executor(job, Options(seed=0, workers=2)) as executor:
        executor.width(10)
        started = time.process_time()  # All the driver's threads, and nothing else.
        executor.run([term], 10)
        cost = (time.process_time() - started) / chunks
    # A long job's chunks are a power of two in size, so they last at least half of the cap.
    yield [1e3 * cost, _CHUNK_SECONDS[1] / 2, _CHUNK_SECONDS[1] / 2 / cost]


def host_rows() -> Iterator[list[Any]]:
    """The meta device does no arithmetic, so its time is all the host's."""
    for name in ("hjm-swaption", "shifted-hjm-swaption", "gbm-asian", NAME, "ambulance-diversion"):
        problem = resolve(name)
        worker = Worker(job := Job(problem, "tuned", model(name)).at(problem.theta()), 0)
        (estimator,) = PEMC.estimators(worker.samplers)
        term = worker.samplers.term(estimator.draws, Purpose.DRAWS, sobol=True)
        term = dataclasses.replace(term, count=2**31)
        term = dataclasses.replace(
            term, division=(2**24, term.tile(worker.samplers[term.integrand].normals))
        )
        device = DeviceWorker(job, 0, "meta")
        worker.run(dataclasses.replace(term, count=4096), 0)
        host = statistics.median(timed(lambda: device.sums(term, 0))[1] for _ in range(9))
        actor = worker.run(term, 0).seconds
        yield [name, actor, 1e3 * host, f"{host / actor:.1%}"]


def slow_gpu_rows() -> Iterator[list[Any]]:
    """The stand-in is torch's CPU with a g that sleeps, on a Ray that declares a GPU."""

    def g(_: Any, x: Any) -> Any:
        if ray.is_initialized() and ray.get_gpu_ids():
            time.sleep(0.2)
        return 5 * np.maximum(x[:, 0], 0)

    def seconds(device: str) -> float:
        options = {"method": "pemc", "model": g, "workers": 2, "seed": 0, "device": device}
        return pemc.estimate(NAME, paths=2**22, draws=2**28, **options).seconds

    ray.shutdown()
    with (
        mock.patch.dict(os.environ, RAY_OVERRIDE_RESOURCES='{"GPU": 1}'),
        mock.patch.object(_ray, "_DEVICE", "cpu"),
    ):
        seconds("cpu")
        assert ray.cluster_resources()["GPU"]
        for _ in range(3):
            without, slow = seconds("cpu"), seconds("auto")
            yield [without, slow, slow / without]


if __name__ == "__main__":
    columns = (
        "two unrelated processes, s",
        "two actors, s",
        "throughput",
        "actors' share of the cores",
    )
    table("Two actors", ("round", *columns), throughput_rows())
    table("The driver", ("ms a chunk", "s in a chunk", "cores that it can feed"), driver_rows())
    table("2²⁴ draws", ("problem", "a CPU actor, s", "a GPU's host, ms", "share"), host_rows())
    table("A slow GPU", ("without, s", "with, s", "ratio"), slow_gpu_rows())
