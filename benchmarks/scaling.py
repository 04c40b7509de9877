"""What Ray costs: two actors' throughput, the driver's time for a chunk, and the GPU actor."""

import contextlib
import functools
import os
import statistics
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import ray

import pemc_ray as pemc
from benchmarks.common import model, table
from benchmarks.turns import Player, in_turns, player
from pemc_ray.cluster import Pool
from pemc_ray.core import Purpose
from pemc_ray.evaluation import Job, Options
from pemc_ray.evaluation.execution import Executor, _ray
from pemc_ray.evaluation.sampling._terms import _CHUNK_SECONDS, PAYOFFS, Term
from pemc_ray.problems import resolve

NAME, ROUNDS = "heston-asian", 12
#: About ten seconds of one core's work.
PATHS, DRAWS = 5 * 2**19, 3 * 2**19
_TWO_ACTORS = {"workers": 2, "address": "local"}


def price(**options: Any) -> None:
    pemc.estimate(NAME, method="pemc", seed=0, **options)


@contextlib.contextmanager
def driver() -> Iterator[Player]:
    """A player that will start a Ray of its own."""
    with player() as own:
        try:
            yield own
        finally:
            own.executor.submit(shut_down).result()


def shut_down() -> None:
    ray.shutdown()


def throughput_rows() -> Iterator[list[Any]]:
    """Two unrelated processes each make the job, and two actors one of twice its size."""
    tuned, ratios = functools.partial(price, model=model(NAME)), []
    alone = functools.partial(tuned, paths=PATHS, draws=DRAWS, workers=0)
    shared = functools.partial(tuned, paths=2 * PATHS, draws=2 * DRAWS, **_TWO_ACTORS)
    with player() as one, player() as other, driver() as both:
        for member, job in ((one, alone), (other, alone), (both, shared)):
            member.executor.submit(job, paths=2**16, draws=2**16).result()
        for index in range(ROUNDS):
            *apart, actors = (
                f.seconds for f in in_turns({one: alone, other: alone}, {both: shared})
            )
            ratios.append((unrelated := statistics.harmonic_mean(apart)) / actors)
            yield [index + 1, unrelated, actors, f"{ratios[-1]:.1%}"]
    error = statistics.stdev(ratios) / ROUNDS**0.5
    yield ["mean, and its standard error", None, None, f"{np.mean(ratios):.1%} ± {error:.1%}"]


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


def beside_a_slow_gpu(**options: Any) -> bool:
    """Whether a GPU was asked for. The stand-in is the device "cpu", made to sleep."""

    def g(_: Any, x: Any) -> Any:
        if not isinstance(x, np.ndarray) and ray.is_initialized() and ray.get_gpu_ids():
            from pemc_ray.evaluation.sampling import DeviceWorker

            real = DeviceWorker._g
            DeviceWorker._g = lambda *arguments: time.sleep(0.2) or real(*arguments)
        return 5 * np.maximum(x[:, 0], 0)

    with (
        mock.patch.dict(os.environ, RAY_OVERRIDE_RESOURCES='{"GPU": 1}'),
        mock.patch.object(_ray, "_DEVICE", "cpu"),
        mock.patch.object(Pool, "add_gpu", autospec=True, side_effect=Pool.add_gpu) as ask,
    ):
        price(model=g, **_TWO_ACTORS, **options)
    return ask.called


def slow_gpu_rows() -> Iterator[list[Any]]:
    """Each job has new drivers, so that it pays for loading torch in the stand-in."""
    for size in (1, 2):
        job = functools.partial(beside_a_slow_gpu, paths=size * 2**22, draws=size * 2**28)
        without, beside = (functools.partial(job, device=device) for device in ("cpu", "auto"))
        with driver() as one, driver() as other:
            for member in (one, other):
                member.executor.submit(without, paths=2**20, draws=2**24).result()
            (_, plain), (asked, slow) = in_turns({one: without}, {other: beside})
        yield [plain, slow, f"{slow / plain:.3f}", "yes" if asked else "no"]


if __name__ == "__main__":
    columns = ("round", "two unrelated processes, s", "two actors, s", "throughput")
    table("Two actors", columns, throughput_rows())
    table("A slow GPU", ("without, s", "with, s", "ratio", "was it asked for"), slow_gpu_rows())
    table("The driver", ("ms a chunk", "s in a chunk", "cores that it can feed"), driver_rows())
