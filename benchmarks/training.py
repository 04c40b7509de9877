"""Time and memory of default training, each in a fresh process, and start-up times.

python -m benchmarks.training ["PROBLEM [FLAG ...]" ...]

The paper's recipes are left to `pemc reproduce`, whose report gives their times.
"""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from typing import Any

import psutil

import pemc_ray as pemc
from benchmarks.common import EQUITY, EXAMPLES, HEDGED, NO_MODELS, RATES, STORE, table, timed

PEMC = (sys.executable, "-m", "pemc_ray")
_DEFAULT = (
    *(*RATES, *EQUITY, "ambulance-diversion", *EXAMPLES),
    *(f"{name} --recipe hedge" for name in HEDGED),
    "hjm-swaption --samples 20000000 --store .bench/large",
)


def watched(*arguments: str) -> tuple[Any, float, float]:
    """Run a command. Returns its JSON, its seconds, and the peak GB of all its processes."""
    # Ray and training choose their own threads.
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [*PEMC, *arguments, "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = (process, *process.children(recursive=True))
            # The proportional size counts shared pages once.
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
        with contextlib.suppress(psutil.TimeoutExpired):
            process.wait(2)
    return json.load(process.stdout), time.perf_counter() - started, peak / 1e9


def training_rows(commands: Sequence[str]) -> Iterator[list[Any]]:
    for command in commands:
        manifest, seconds, memory = watched("train", "--store", STORE, "--seed=0", *command.split())
        samples, ratio = manifest["samples"], manifest["metrics"]["variance_ratio"]
        yield [
            manifest["problem"],
            manifest["recipe"],
            float(samples),
            seconds,
            samples / seconds,
            memory,
            ratio,
        ]


def start_up_rows() -> Iterator[list[Any]]:
    def seconds(*arguments: str, **environment: str) -> float:
        given = {"capture_output": True, "check": True, "env": os.environ | environment}
        return timed(lambda: subprocess.run([*PEMC, *arguments], **given))[1]

    def thrice(*arguments: str, **environment: str) -> float:
        return statistics.median(seconds(*arguments, **environment) for _ in range(3))

    first = ("estimate", "heston-autocall", "--tolerance=0.005", f"--store={NO_MODELS}")
    yield ["`pemc --help`", thrice("--help")]
    with tempfile.TemporaryDirectory() as cache:
        label = "`pemc estimate heston-autocall --tolerance 0.005`, which compiles the first time"
        yield [label, seconds(*first, NUMBA_CACHE_DIR=cache)]
        yield ["the same, from then on", thrice(*first, NUMBA_CACHE_DIR=cache)]
        other = (first[0], "heston-asian", *first[2:])
        yield ["then `heston-asian`, the first time", seconds(*other, NUMBA_CACHE_DIR=cache)]
        yield ["`heston-asian`, from then on", thrice(*other, NUMBA_CACHE_DIR=cache)]
        starting_ray = seconds(*first, "--workers=2", NUMBA_CACHE_DIR=cache)
        yield ["the first command, starting Ray for two workers", starting_ray]
    runs = [pemc.estimate("heston-autocall", tolerance=0.005, store=NO_MODELS) for _ in range(7)]
    yield ["the same, in a warm process", statistics.median(run.seconds for run in runs)]


if __name__ == "__main__":
    columns = (
        "problem",
        "recipe",
        "rows",
        "seconds",
        "rows a second",
        "peak GB",
        "Var f / Var(f-g)",
    )
    table("Training", columns, training_rows(sys.argv[1:] or _DEFAULT))
    table("Start-up", ("command", "seconds"), start_up_rows())
