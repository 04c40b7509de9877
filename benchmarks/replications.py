"""Models that we did not write: the gains over their own loops, and the cost of recording.

python -m benchmarks.replications [--only queues tuned_on held_out treat_sim]
"""

import contextlib
import functools
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

import pemc_ray as pemc
from benchmarks import queues as own
from benchmarks.common import NO_MODELS, STORE, print_tables, timed
from benchmarks.turns import in_turns, player
from examples import bank
from pemc_ray.recording import Request

MODELS = {
    "bank": (bank.run, pemc.Parameter("load", 0.8, range=(0.7, 0.9))),
    "clinic": (own.clinic, pemc.Parameter("gap", 5.75, range=(5, 6.5))),
    "network": (own.network, pemc.Parameter("rate", 0.6, range=(0.5, 0.68))),
}
_THETAS, _REPLICATIONS = 3, 1000
# A quick model runs on more seeds, until its own loops have taken this many seconds.
_LEAST_SECONDS = 5.0


def problem_and_model(name: str) -> tuple[Any, pemc.Model]:
    function, parameter = MODELS[name]
    problem = pemc.define_from_function(function, [parameter])
    try:
        return problem, pemc.load(problem, store=STORE)
    except pemc.ModelError:
        return problem, pemc.train(problem, store=STORE, seed=0, workers=0)


def _loop(function: Any, theta: Any, count: int) -> Any:
    return np.array([np.ravel(function(**theta)) for _ in range(count)], float)


def _estimates(function: Any, theta: Any, paths: int, seeds: range, **options: Any) -> list[Any]:
    problem, options = pemc.define_from_function(function), options | {"paths": paths, "workers": 0}
    return [pemc.estimate_outputs(problem, theta, seed=seed, **options) for seed in seeds]


def _trained(name: str, theta: Any, paths: int, seeds: range) -> list[Any]:
    problem, model = problem_and_model(name)
    options = {"model": model, "paths": paths, "workers": 0}
    return [pemc.estimate_outputs(problem, theta, seed=seed, **options) for seed in seeds]


def gains(function: Any, theta: Any, first_seed: int = 0, *more: Any) -> tuple[float, list[Any]]:
    """A plain replication's milliseconds, and the gains with no model and in `more` ways."""
    ways = [functools.partial(_estimates, function, store=NO_MODELS), *more]
    with contextlib.ExitStack() as stack:
        plain, *ours = (stack.enter_context(player()) for _ in range(1 + len(ways)))
        for each, way in zip(ours, ways, strict=True):  # They import and compile.
            each.executor.submit(way, theta, 50, range(1)).result()
        warm = functools.partial(plain.executor.submit, _loop, function, theta, 20)
        warm().result()
        count = int(_LEAST_SECONDS / (timed(lambda: warm().result())[1] / 20 * _REPLICATIONS)) or 1
        seeds, jobs = range(first_seed, first_seed + count), zip(ours, ways, strict=True)
        loop, *runs = in_turns(
            {plain: functools.partial(_loop, function, theta, count * _REPLICATIONS)},
            *({each: functools.partial(way, theta, _REPLICATIONS, seeds)} for each, way in jobs),
        )
    found = []
    for run in runs:
        errors = np.array([[r.std_error**2 for r in each.values()] for each in run.result])
        cuts = np.array([[r.gain for r in each.values()] for each in run.result])
        # The run's own outputs are a second sample of the plain variance.
        variance = (loop.result.var(axis=0, ddof=1) / _REPLICATIONS + (cuts * errors).mean(0)) / 2
        each = variance * loop.seconds / (errors.mean(axis=0) * run.seconds)
        found.append(
            (dict(zip(run.result[0], each.tolist(), strict=True)), run.seconds / loop.seconds)
        )
    return 1e3 * loop.seconds / len(loop.result), found


def overhead(function: Any) -> str:
    """Of recording: the median over short runs side by side, so that any drift cancels."""
    problem, ratios = pemc.define_from_function(function), []
    request, count = (
        Request(theta=problem.theta(), seed=0),
        int(1.5 / timed(lambda: _loop(function, {}, 5))[1]),
    )
    for _ in range(15):
        recorded = timed(lambda: problem.simulator.replicate(request, range(count)))[1]
        ratios.append(recorded / timed(lambda: [function() for _ in range(count)])[1])
    return f"{statistics.median(ratios) - 1:.0%}"


def queues() -> Iterator[list[Any]]:
    for name, (function, parameter) in MODELS.items():
        model, rows = problem_and_model(name)[1], []
        for seed, value in enumerate(
            np.random.default_rng(2024).uniform(*parameter.range, _THETAS)
        ):
            theta = {parameter.name: float(value)}
            ms, found = gains(function, theta, 100 * seed, functools.partial(_trained, name))
            rows.append([ms, *(gain["value"] for gain, _ in found)])
        ms, *medians = np.median(rows, axis=0).tolist()
        yield [name, ms, overhead(function), *medians, model.manifest.training_seconds]


def _public(*, is_held_out: bool) -> Iterator[list[Any]]:
    from benchmarks.public_models import HELD_OUT, LIBRARIES  # `make bench` installs them.

    found = []
    for library, pair in LIBRARIES.items():
        (function,) = (each for each in pair if (each in HELD_OUT) == is_held_out)
        ms, ((gain, time),) = gains(function, {})
        found.append(gain["value"])
        yield [library, function.__name__, ms, time, found[-1]]
    yield ["Median", None, None, None, statistics.median(found)]


def tuned_on() -> Iterator[list[Any]]:
    return _public(is_held_out=False)


def held_out() -> Iterator[list[Any]]:
    return _public(is_held_out=True)


def treat_sim() -> Iterator[list[Any]]:
    ms, ((found, time),) = gains(own.treatment_centre, {})
    yield from ([name, None, None, gain] for name, gain in found.items())
    yield ["Median", ms, time, statistics.median(found.values())]


if __name__ == "__main__":
    _COLUMNS = ("ms a replication", "our time over the loop's", "gain")
    print_tables(
        __doc__,
        {
            queues: (
                "model",
                "ms a replication",
                "recording",
                "no training",
                "trained",
                "training, s",
            ),
            tuned_on: ("library", "model", *_COLUMNS),
            held_out: ("library", "model", *_COLUMNS),
            treat_sim: ("output", *_COLUMNS),
        },
    )
