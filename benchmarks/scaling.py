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
from pemc_ray.cluster import Pool
from pemc_ray.core import Purpose
from pemc_ray.evaluation import Job, Options
from pemc_ray.evaluation.execution import Executor, _ray
from pemc_ray.evaluation.methods import PEMC
from pemc_ray.evaluation.sampling import DeviceWorker, Worker
from pemc_ray.evaluation.sampling._terms import _CHUNK_SECONDS, PAYOFFS, Term
from pemc_ray.problems import resolve

NAME, ROUNDS = "heston-asian", 15
#: About ten seconds of work.
PATHS, DRAWS = 5 * 2**19, 3 * 2**19
_ALONE = """
import sys, pemc_ray as pemc
for line in sys.stdin:
    paths, draws = map(int, line.split())
    print(pemc.estimate(%r, recipe="tuned", store=%r, method="pemc", paths=paths, draws=draws,
                        seed=0, workers=0).seconds, flush=True)
"""


def throughput_rows() -> Iterator[list[Any]]:
    """Two unrelated processes each make the job, and two actors one of twice its size."""
    options: dict[str, Any] = {"model": model(NAME), "method": "pemc", "seed": 0, "workers": 2}
    command, pipes = [sys.executable, "-c", _ALONE % (NAME, STORE)], subprocess.PIPE
    processes = [subprocess.Popen(command, stdin=pipes, stdout=pipes, text=True) for _ in "ab"]

    def side_by_side(paths: int, draws: int) -> float:
        for process in processes:
            print(paths, draws, file=process.stdin, flush=True)
        return statistics.harmonic_mean([float(p.stdout.readline()) for p in processes])

    side_by_side(256, 256)
    rounds = []
    for index in range(ROUNDS):
        unrelated = side_by_side(PATHS, DRAWS)
        pemc.estimate(NAME, budget=0.5, **options)
        rounds.append((unrelated, *on_actors(paths=2 * PATHS, draws=2 * DRAWS, **options)))
        yield [index + 1, *compared(*rounds[-1])]
    yield ["all", *compared(*np.sum(rounds, axis=0))]
    for process in processes:
        process.communicate()


def compared(unrelated: float, actors: float, busy: float) -> list[Any]:
    return [unrelated, actors, f"{unrelated / actors:.1%}", f"{busy / actors:.1%}"]


def on_actors(**options: Any) -> tuple[float, float]:
    """An estimate's seconds, and those for which each of two warm CPU actors had a core.

    Their ratio does not depend on the machine's speed, which drifts from one run to the next.
    """

    def busy() -> float:
        family = psutil.Process().children(recursive=True)
        return sum(sum(p.cpu_times()[:2]) for p in family if p.name().startswith("ray::PathActor"))

    before = busy()
    return pemc.estimate(NAME, **options).seconds, (busy() - before) / 2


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

    options = {"method": "pemc", "model": g, "workers": 2, "seed": 0}
    ray.shutdown()
    with (
        mock.patch.dict(os.environ, RAY_OVERRIDE_RESOURCES='{"GPU": 1}'),
        mock.patch.object(_ray, "_DEVICE", "cpu"),
    ):
        pemc.estimate(NAME, budget=0.5, device="cpu", **options)
        options |= {"paths": 3 * 2**22, "draws": 3 * 2**28}
        for _ in range(2):
            without, busy = on_actors(device="cpu", **options)
            with mock.patch.object(Pool, "add_gpu", autospec=True, side_effect=Pool.add_gpu) as ask:
                slow, busy_beside = on_actors(device="auto", **options)
            assert ask.called
            yield [without, slow, slow / without, (slow / busy_beside) / (without / busy)]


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
    table("A slow GPU", ("without, s", "with, s", "ratio", "at equal speed"), slow_gpu_rows())
