"""What Ray costs: throughput on warm actors, and the driver's time for a chunk."""

import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import pemc_ray as pemc
from benchmarks.common import model, table
from pemc_ray.core._streams import Purpose
from pemc_ray.evaluation import Job, Options
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.sampling._terms import _CHUNK_SECONDS, PAYOFFS, Term
from pemc_ray.problems._registry import resolve

NAME, SECONDS = "heston-asian", 30


def side_by_side(paths: int) -> float:
    """Seconds for two unrelated processes at once. It shows what the machine's two cores give."""
    code = (
        "import pemc_ray as p; run = lambda n: p.estimate('heston-asian', method='sobol', "
        f"paths=n, workers=0).seconds; run(256); print(run({paths}))"
    )
    processes = [
        subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in "ab"
    ]
    return max(float(process.communicate()[0]) for process in processes)


def throughput_rows() -> Iterator[list[Any]]:
    options: dict[str, Any] = {"model": model(NAME), "method": "pemc", "seed": 0}
    pemc.estimate(NAME, paths=256, workers=0, **options)
    first = pemc.estimate(NAME, budget=SECONDS, workers=0, **options)
    sizes = {"paths": first.paths, "draws": first.draws}
    alone = pemc.estimate(NAME, workers=0, **sizes, **options).seconds
    yield ["in process", alone, 1.0]
    for workers in (1, 2):
        pemc.estimate(NAME, budget=3, workers=workers, **options)
        result = pemc.estimate(NAME, workers=workers, **sizes, **options)
        assert result.value == first.value
        yield [f"{workers} on Ray", result.seconds, alone / result.seconds / workers]
    single = pemc.estimate(NAME, method="sobol", paths=2**23, workers=0).seconds
    yield ["2 unrelated processes, no Ray", None, single / side_by_side(2**23)]


class _TinyChunks(Term):
    chunk_size = 256


def driver_rows() -> Iterator[list[Any]]:
    problem = resolve("hjm-swaption")
    job, chunks = Job(problem, "tuned").at(problem.theta()), 8192
    term = _TinyChunks(PAYOFFS, 256 * chunks, Purpose.PATHS, sobol=True, cost=1e-8)
    with Executor(job, Options(seed=0, workers=2)) as executor:
        executor.width(10)
        started = time.process_time()  # All the driver's threads, and nothing else.
        executor.run([term], 10)
        cost = (time.process_time() - started) / chunks
    # A long job's chunks are a power of two in size, so they last at least half of the cap.
    yield [1e3 * cost, _CHUNK_SECONDS[1] / 2, _CHUNK_SECONDS[1] / 2 / cost]


if __name__ == "__main__":
    table("Throughput", ("workers", "seconds", "share of in-process, for each"), throughput_rows())
    table(
        "The driver", ("ms a chunk", "seconds in a chunk", "cores that it can feed"), driver_rows()
    )
