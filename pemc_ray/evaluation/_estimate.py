"""`estimate`: the one verb of evaluation."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

from pemc_ray.core._problem import Problem
from pemc_ray.core._streams import resolve_seed
from pemc_ray.evaluation._job import Function, Job
from pemc_ray.evaluation._models import choose_model
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._result import Result
from pemc_ray.evaluation._run import solve
from pemc_ray.evaluation._step_bias import require_step_bias, with_step_bias
from pemc_ray.problems._registry import resolve
from pemc_ray.store._folder import Location, open_store
from pemc_ray.store._model import Model


def estimate(
    problem: str | Problem,
    parameters: Mapping[str, Any] | None = None,
    *,
    model: Model | Function | None = None,
    store: Location | None = None,
    recipe: str | None = None,
    version: str | None = None,
    method: str = "auto",
    paths: int | None = None,
    draws: int | None = None,
    tolerance: float | None = None,
    rel_tolerance: float | None = None,
    budget: float | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    adapt: bool = False,
    check_steps: bool = False,
    record: Location | None = None,
) -> Result:
    """Estimate a problem's mean payoff, without bias and with a confidence interval.

    >>> result = estimate("gbm-asian", {"strike": 105}, tolerance=1e-3, seed=1)
    >>> result.half_width <= 1e-3
    True

    Args:
        problem: A built-in's name, `file.py:name`, `module:name`, or a `Problem`.
        parameters: The values that differ from the problem's defaults.
        model: From `train` or `load`, or any function g(theta, x) of the recipe's features.
            By default, the store's current model for `recipe`, or its `version`.
        store: A folder or an `s3://` address. By default `$PEMC_STORE`, else `./models`.
        method: "auto", "pemc", "mc", "sobol" or "cv".
        paths: The number of paths, n. `draws` is N, and is chosen if left out.
        tolerance: The half-width to reach. `rel_tolerance` is a share of the value. With both,
            the looser one counts.
        budget: Seconds to spend. With no size at all, a fixed number of paths is run.
        seed: By default a fresh one, which the result reports.
        workers: 0 runs in this process, and k on k Ray actors. By default, long jobs go to Ray.
        address: Of a running Ray cluster.
        adapt: Spend part of the run on fitting or refining g at this θ.
        check_steps: Also estimate the time-step bias.
        record: A folder in which to record samples for later training.
    """
    started = time.perf_counter()
    problem = resolve(problem)
    theta = problem.theta(parameters)
    request = Request(
        seed=resolve_seed(seed),
        method=method,
        paths=paths,
        draws=draws,
        tolerance=tolerance,
        rel_tolerance=rel_tolerance,
        budget=budget,
        confidence=confidence,
        workers=workers,
        address=address,
    )
    if check_steps:
        require_step_bias(problem)
    recipe, model = choose_model(
        problem, request, adapt=adapt, model=model, store=store, recipe=recipe, version=version
    )
    if record is not None:
        problem.recipe(recipe)
        (samples := open_store(record)).require_writable()
    job = Job(problem, ((1.0, theta),), recipe, model)
    result = solve(job, request, started, adapt=adapt)
    if method == "auto" and model is None and not adapt and recipe in problem.recipes:
        result = dataclasses.replace(result, notes=(*result.notes, _offer(problem)))
    if check_steps:
        result = with_step_bias(result, job, request)
    if record is not None:
        from pemc_ray.evaluation._record import record_samples

        record_samples(job, request.seed, result.paths, samples)
    return dataclasses.replace(result, seconds=time.perf_counter() - started)


def _offer(problem: Problem) -> str:
    return (
        f"The store has no model. `pemc train {problem.name}` would add method pemc, which trades "
        "minutes of training for less variance in every later estimate."
    )
