"""Choosing the best design: the time against Kim and Nelson's procedure, and how often it is right.

python -m benchmarks.selection [--coverage]
"""

import argparse
import functools
import itertools
import random
import statistics
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

import pemc_ray as pemc
from benchmarks.common import NO_MODELS, table, timed
from examples import bank

_TELLERS, _INDIFFERENCE, _RACES, _SEEDS = range(3, 13), 0.005, 5, 400
# Kim and Nelson's first stage. The fastest of these is the rival.
_FIRST_STAGES = (10, 20, 40, 80)
#: For each of ten designs: its mean above the best's, in indifference amounts, and its deviation.
CONFIGURATIONS = {
    "equal variances": [(int(k > 0), 3.0) for k in range(10)],
    "the best varies most": [(int(k > 0), 5 - 0.45 * k) for k in range(10)],
    "the best varies least": [(int(k > 0), 1 + 0.45 * k) for k in range(10)],
    "spread means": [(k, 3 + k % 3) for k in range(10)],
}


def design(number: int = 0, mean=0.0, deviation=1.0):
    """Skewed noise, of which the designs share only a little. Odd ones are skewed the other way."""
    own = [random.expovariate(1) - 1 for _ in range(10)][number] * (-1) ** number
    return mean + deviation * (0.95 * own + 0.31 * random.gauss(0, 1))


def correct_choices(name: str, method: str, seeds: Iterable[int]) -> int:
    problem, correct = pemc.define_from_function(design), 0
    for seed in seeds:
        # The best takes each place in turn, and so each skew.
        scenarios = {
            f"rank {k}": {"number": (k + seed) % 10, "mean": mean, "deviation": deviation}
            for k, (mean, deviation) in enumerate(CONFIGURATIONS[name])
        }
        options = {"method": method, "seed": seed, "workers": 0, "store": NO_MODELS}
        found = pemc.compare(problem, scenarios, best="lowest", indifference=1, **options)
        correct += found.best == "rank 0"
    return correct


def kim_nelson(
    sample: Callable[[int, int], float], count: int, indifference: float, first: int
) -> tuple[int, int]:
    """Procedure KN (2001) at 95%, for the lowest mean: its choice, and the replications it took."""
    stage = np.array([[sample(k, number) for number in range(first)] for k in range(count)])
    h_squared = (first - 1) * ((2 * 0.05 / (count - 1)) ** (-2 / (first - 1)) - 1)
    reach = h_squared * (stage[:, None] - stage).var(axis=2, ddof=1) / (2 * indifference)
    sums, alive, made = stage.sum(axis=1), np.arange(count), stage.size
    for number in itertools.count(first):
        slack = np.maximum(reach[np.ix_(alive, alive)] - indifference * number / 2, 0)
        alive = alive[(sums[alive, None] - sums[alive] <= slack).all(axis=1)]
        if len(alive) == 1 or not slack.any():
            break
        sums[alive] += [sample(k, number) for k in alive]
        made += len(alive)
    return int(alive[sums[alive].argmin()]), made


def race() -> Iterator[list[Any]]:
    def rival(seed: int, first: int) -> tuple[int, int]:
        def sample(index: int, number: int) -> float:
            random.seed(seed * 10**6 + number)
            return bank.cost(_TELLERS[index])

        chosen, made = kim_nelson(sample, len(_TELLERS), _INDIFFERENCE, first)
        return _TELLERS[chosen], made

    def ours(seed: int) -> tuple[int, int]:
        scenarios = {str(tellers): {"tellers": tellers} for tellers in _TELLERS}
        options = {"indifference": _INDIFFERENCE, "seed": seed, "workers": 0, "store": NO_MODELS}
        found = pemc.compare(
            pemc.define_from_function(bank.cost), scenarios, best="lowest", **options
        )
        return int(found.best), sum(result.paths for result in found.results.values())

    ways = {"compare": ours}
    ways |= {f"KN, first stage {n}": lambda seed, n=n: rival(seed, n) for n in _FIRST_STAGES}
    ours(_RACES)  # It compiles.
    runs = [[timed(lambda: way(seed)) for way in ways.values()] for seed in range(_RACES)]
    for name, own in zip(ways, zip(*runs, strict=True), strict=True):
        chosen, made = zip(*(outcome for outcome, _ in own), strict=True)
        seconds = statistics.fmean(seconds for _, seconds in own)
        yield [name, seconds, round(statistics.fmean(made)), " ".join(map(str, chosen))]


def coverage() -> Iterator[list[Any]]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as workers:
        # The control explains most of this noise, so the rule itself is on trial only under mc.
        for method, name in itertools.product(("mc", "auto"), CONFIGURATIONS):
            tens = (range(start, start + 10) for start in range(0, _SEEDS, 10))
            share = (
                sum(workers.map(functools.partial(correct_choices, name, method), tens)) / _SEEDS
            )
            yield [name, method, f"{share:.1%}", "FAILED" * (share < 0.93)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coverage", action="store_true")
    if parser.parse_args().coverage:
        table("The best of ten", ("designs", "method", "picked", ""), rows := list(coverage()))
        sys.exit(any(row[-1] for row in rows))
    table("The bank's ten designs", ("procedure", "seconds", "replications", "tellers"), race())
