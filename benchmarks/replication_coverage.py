"""How often the intervals of functions cover: means, sized runs, quantiles and differences.

python -m benchmarks.replication_coverage [--only formulas pools]
"""

import argparse
import itertools
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

import pemc_ray as pemc
from benchmarks import markovian
from benchmarks.common import NO_MODELS, table
from benchmarks.replications import MODELS, problem_and_model
from pemc_ray.core import Mean, Moments, derive_seed
from pemc_ray.evaluation import Options
from pemc_ray.evaluation.replications._controls import (
    Control,
    Features,
    Prediction,
    Streams,
    layout_for,
)
from pemc_ray.evaluation.replications._run import Run, extend
from pemc_ray.fitting import cross_fit
from pemc_ray.recording import SURVEYED

_RUNS, _BAND = 1000, (0.93, 0.975)
_POOL, _SIZES = 12_000, (200, 2000)
_QUEUES = {"M/M/1": {"servers": 1, "load": 0.7}, "M/M/3": {"servers": 3, "load": 0.8}}
_SHORT = {"customers": 50}
#: Each estimate's function, its own parameters and its options.
_CASES: dict[str, tuple[Any, dict[str, Any], dict[str, Any]]] = {
    "median of the pooled waits": (markovian.waits, _SHORT, {"quantile": 0.5, "paths": 300}),
    "0.95 quantile of those": (markovian.waits, _SHORT, {"quantile": 0.95, "paths": 600}),
    "0.9 quantile, to 12%": (markovian.waits, _SHORT, {"quantile": 0.9, "rel_tolerance": 0.12}),
    "0.95 quantile of one wait": (markovian.one_wait, {}, {"quantile": 0.95, "paths": 600}),
    "mean, to 5%": (markovian.mean_wait, _SHORT, {"rel_tolerance": 0.05}),
    "mean, in 0.2 seconds": (markovian.mean_wait, _SHORT, {"budget": 0.2}),
}
_TOGETHER = "all differences of 4 loads"


def _row(labels: list[Any], outcomes: list[tuple[bool, bool]], band: Any = _BAND) -> list[Any]:
    covered, warned = np.mean(outcomes, axis=0)
    return [
        *labels,
        f"{covered:.1%}",
        f"{warned:.1%}",
        "FAILED" * (not band[0] <= covered <= band[1]),
    ]


def against_erlang(case: tuple[str, str]) -> list[Any]:
    (queue, what), outcomes = case, []
    theta = _QUEUES[queue]
    for index in range(_RUNS if what != _TOGETHER else _RUNS // 2):
        common = {"seed": derive_seed(index, f"{queue} {what}"), "workers": 0, "store": NO_MODELS}
        if what == _TOGETHER:
            outcomes.append(_all_differences(theta, common))
            continue
        function, own, options = _CASES[what]
        level, problem = options.get("quantile"), pemc.define_from_function(function)
        truth = markovian.true_quantile(level, **theta) if level else markovian.true_mean(**theta)
        result = pemc.estimate(problem, theta | own, **options, **common)
        outcomes.append((result.ci_low <= truth <= result.ci_high, bool(result.warnings)))
    # Bonferroni's intervals may cover more.
    return _row([queue, what], outcomes, (_BAND[0], 1) if what == _TOGETHER else _BAND)


def _all_differences(theta: dict[str, Any], options: dict[str, Any]) -> tuple[bool, bool]:
    loads = {str(k): theta | {"load": theta["load"] - 0.05 * k} for k in range(4)}
    problem = pemc.define_from_function(markovian.mean_wait)
    found, holds = pemc.compare(problem, loads, _SHORT, paths=200, **options), True
    for a, b in itertools.combinations(loads, 2):
        truth, gap = (
            markovian.true_mean(**loads[a]) - markovian.true_mean(**loads[b]),
            found.difference(a, b),
        )
        holds &= gap.ci_low <= truth <= gap.ci_high
    return holds, bool(found.warnings)


def from_a_pool(case: tuple[str, bool]) -> list[list[Any]]:
    """Runs are drawn from a pool without replacement, and must cover the whole pool's estimate."""
    (name, is_trained), rng, rows = case, np.random.default_rng(0), []
    problem, model = problem_and_model(name)
    extend([run := Run(problem, theta := problem.theta(), Options(seed=0, workers=0))], _POOL)
    layout, model = layout_for(model if is_trained else None, run.survey)
    f, features = np.array(run.output("value")), Features(run, Streams(layout, 0))
    whole = Control(problem, theta, features, model).of(lambda count: f[:count], _POOL)
    truth, pool = whole.residuals(f).mean(), features.between(0, _POOL)
    for count in _SIZES:
        outcomes = []
        for _ in range(_RUNS):
            g = whole.trained[some := rng.choice(_POOL, count, replace=False)]
            fitted, hidden, _ = cross_fit(pool[some], g, f[some] - g)
            residuals = Prediction(g, fitted, hidden, range(SURVEYED)).residuals(f[some])
            mean = Mean.of_samples(Moments.of(residuals))
            margin = mean.half_width(0.95) * (1 - count / _POOL) ** 0.5
            outcomes.append((abs(mean.value - truth) <= margin, False))
        *row, _, failed = _row([name, "trained" if model else "fitted", count], outcomes)
        rows.append([*row, failed])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=(both := ("formulas", "pools")), default=both)
    only, failures = parser.parse_args().only, list[str]()

    def noted(rows: Any) -> Iterator[list[Any]]:
        for row in rows:
            failures.append(row[-1])
            yield row

    with ProcessPoolExecutor(mp_context=get_context("spawn")) as workers:
        if "formulas" in only:
            done = workers.map(against_erlang, itertools.product(_QUEUES, [*_CASES, _TOGETHER]))
            table("Erlang's formulas", ("queue", "estimate", "covered", "warned", ""), noted(done))
        if "pools" in only:
            list(map(problem_and_model, MODELS))  # Train here, once.
            done = workers.map(from_a_pool, itertools.product(MODELS, (False, True)))
            columns = ("model", "control", "replications", "covered", "")
            table("Pools", columns, noted(itertools.chain.from_iterable(done)))
    sys.exit(any(failures))
