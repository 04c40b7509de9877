"""Models that we did not write: the cost of recording, the gains, and the intervals' coverage.

python -m benchmarks.replications [--coverage] [MODEL ...]
"""

import argparse
import statistics
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import pemc_ray as pemc
from benchmarks import queues
from benchmarks.common import NO_MODELS, STORE, inefficiency, table, timed
from examples import bank
from pemc_ray.evaluation import Job, Options
from pemc_ray.evaluation.replications._controls import Control, Features, layout_for
from pemc_ray.evaluation.replications._report import report
from pemc_ray.evaluation.replications._run import Run
from pemc_ray.recording import Request

MODELS = {
    "bank": (bank.run, pemc.Parameter("load", 0.8, range=(0.7, 0.9))),
    "clinic": (queues.clinic, pemc.Parameter("gap", 5.75, range=(5, 6.5))),
    "network": (queues.network, pemc.Parameter("rate", 0.6, range=(0.5, 0.68))),
}
_THETAS, _REPLICATIONS = 3, 1000
_POOL, _TRIALS, _COVERAGE = 12_000, {200: 2000, 2000: 1000}, (0.93, 0.975)


def problem_and_model(name: str) -> tuple[Any, pemc.Model]:
    function, parameter = MODELS[name]
    problem = pemc.define_from_function(function, [parameter])
    try:
        return problem, pemc.load(problem, store=STORE)
    except pemc.ModelError:
        return problem, pemc.train(problem, store=STORE, seed=0, workers=0)


def plain_loop(function: Any, count: int, **theta: Any) -> tuple[Any, float]:
    """The model's own loop: each output's variance, and the seconds of a replication."""
    values, seconds = timed(lambda: [np.ravel(function(**theta)) for _ in range(count)])
    return np.var(values, axis=0, ddof=1), seconds / count


def overhead(problem: Any, function: Any) -> float:
    """The median over short runs side by side, so that the machine's drift cancels."""
    request, ratios = Request(theta=problem.theta(), seed=0), []
    count = max(int(0.3 / plain_loop(function, 5)[1]), 2)
    for _ in range(15):
        recorded = timed(lambda: problem.simulator.replicate(request, range(count)))[1]
        ratios.append(recorded / timed(lambda: [function() for _ in range(count)])[1])
    return statistics.median(ratios) - 1


def gains(name: str) -> list[Any]:
    (function, parameter), (problem, model) = MODELS[name], problem_and_model(name)
    found = []
    for index, value in enumerate(np.random.default_rng(2024).uniform(*parameter.range, _THETAS)):
        theta = {parameter.name: value}
        options = {"paths": _REPLICATIONS, "seed": index, "workers": 0}
        fitted = pemc.estimate(problem, theta, store=NO_MODELS, **options)
        (variance,), seconds = plain_loop(function, _REPLICATIONS, **theta)
        trained = pemc.estimate(problem, theta, model=model, **options)
        # The run's own outputs are a second sample of the plain variance.
        variance = (variance + fitted.gain * fitted.std_error**2 * _REPLICATIONS) / 2
        found.append([variance * seconds / inefficiency(result) for result in (fitted, trained)])
    medians = map(float, np.median(found, axis=0))
    cost = f"{overhead(problem, function):.0%}"
    return [name, 1e3 * seconds, cost, *medians, model.manifest.training_seconds]


def treatment_centre() -> Iterator[list[Any]]:
    problem = pemc.define_from_function(queues.treatment_centre)
    results = pemc.estimate_outputs(problem, paths=_REPLICATIONS, seed=0, workers=0)
    variances, seconds = plain_loop(queues.treatment_centre, _REPLICATIONS)
    for (name, result), variance in zip(results.items(), variances, strict=True):
        yield [name, result.value, result.half_width, variance * seconds / inefficiency(result)]


class Resampled(Features):
    """Some of a pool's features, as if they were a run's."""

    def __init__(self, pool: Features, rows: Any) -> None:
        self.layout, self._first = pool.layout, pool.first(_POOL)[rows]


def coverage(name: str) -> Iterator[list[Any]]:
    """Runs are drawn from a pool without replacement, and must cover the whole pool's estimate."""
    (problem, trained), options = problem_and_model(name), Options(seed=0, workers=0)
    (run := Run(problem, theta := problem.theta(), options)).extend(_POOL)
    (f,), job, rng = run.outputs.values(), Job(problem, "tuned").at(theta), np.random.default_rng(0)
    for model in (None, trained):
        pool = Features(layout_for(model, run.survey)[0], options.seed)
        truth = float(np.mean(f - Control(problem, theta, pool, model).of(f)))
        g = Control(problem, theta, pool, model)._g(pool.first(_POOL))
        for count, trials in _TRIALS.items():
            covered = warned = 0
            for _ in range(trials):
                rows = rng.choice(_POOL, count, replace=False)
                control = Control(problem, theta, Resampled(pool, rows), model)
                control._g = lambda _, rows=rows: g[rows]
                result = report(job, options, f[rows], control.of(f[rows]), control, []).result
                covered += (
                    abs(result.value - truth) <= result.half_width * (1 - count / _POOL) ** 0.5
                )
                warned += bool(result.warnings)
            failed = not _COVERAGE[0] <= covered / trials <= _COVERAGE[1]
            shares = (f"{share / trials:.1%}" for share in (covered, warned))
            yield [name, "trained" if model else "fitted", count, *shares, "FAILED" * failed]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[*MODELS, "treat-sim"])
    parser.add_argument("--coverage", action="store_true")
    given = parser.parse_args()
    names = [name for name in given.models if name in MODELS]
    if given.coverage:
        rows: list[Any] = []
        columns = ("model", "control", "replications", "covered", "warned", "")
        table("Functions", columns, (rows.append(r) or r for n in names for r in coverage(n)))
        sys.exit(any(row[-1] for row in rows))
    columns = ("model", "ms a replication", "recording", "no training", "trained", "training, s")
    table("Gains over the model's own loop", columns, map(gains, names))
    if "treat-sim" in given.models:
        table("treat-sim", ("output", "value", "half-width", "gain"), treatment_centre())
