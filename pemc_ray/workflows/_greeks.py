"""`greeks`: sensitivities, each with its own interval."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from pemc_ray.core._errors import InputError, unknown
from pemc_ray.core._guard import blame
from pemc_ray.core._problem import Greek, Problem
from pemc_ray.evaluation._job import Function, Job
from pemc_ray.evaluation._models import choose_model
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._result import Result
from pemc_ray.evaluation._run import solve
from pemc_ray.evaluation._step_bias import doubts
from pemc_ray.problems._registry import resolve
from pemc_ray.store._folder import Location
from pemc_ray.store._model import Model

# A difference is more skewed than a price, and needs this many paths for its interval.
_LEAST_PATHS = 8192


def greeks(
    problem: str | Problem,
    parameters: Mapping[str, Any] | None = None,
    *,
    names: Sequence[str] | None = None,
    model: Model | Function | None = None,
    store: Location | None = None,
    recipe: str | None = None,
    version: str | None = None,
    seed: int | None = None,
    **options: Any,
) -> dict[str, Result]:
    """A trade's Greeks, by name: bumps on common random numbers, with PEMC on the difference.

    `options` are the method, size and cluster keywords of `estimate`. `paths` and `budget` are for
    each Greek. A tolerance is for the price, and each Greek then takes as many paths as that does.

    >>> delta = greeks("gbm-asian", names=["delta"], paths=2**14, seed=1)["delta"]
    >>> round(delta.value, 2), delta.unit
    (0.55, 'per unit of spot')
    """
    problem, request = resolve(problem), Request.of(seed, options)
    theta = problem.theta(parameters)
    require_greeks(problem, theta, names)
    chosen = choose_model(
        problem, request, model=model, store=store, recipe=recipe, version=version
    )
    job = Job(problem, ((1.0, theta),), *chosen)
    price = solve(job, request) if request.to_tolerance else None
    value = price.value if price else None
    # What is wrong with the price is wrong with its slopes.
    warnings = [f"Of the price: {w}" for w in doubts(problem, theta, value)[0]]
    return {
        name: dataclasses.replace(greek, warnings=(*greek.warnings, *warnings))
        for name, greek in greeks_of(job, request, price, names).items()
    }


def require_greeks(problem: Problem, theta: Mapping[str, Any], names: Sequence[str] | None) -> None:
    if problem.greeks is None:
        raise InputError(f"{problem.name} defines no Greeks. Sweep a parameter instead.")
    with blame(theta):
        known = problem.greeks(theta)
    for name in [names] if isinstance(names, str) else names or ():
        if name not in known:
            raise unknown(f"{problem.name} Greek", name, known)


def greeks_of(
    job: Job, request: Request, price: Result | None, names: Sequence[str] | None
) -> dict[str, Result]:
    """Those of `names` that the job's problem has, or all of its Greeks."""
    problem, ((_, theta),) = job.problem, job.legs
    if request.to_tolerance and price:
        paths = max(price.paths, _LEAST_PATHS)
        request = dataclasses.replace(request, tolerance=None, rel_tolerance=None, paths=paths)
    with blame(theta):
        known = problem.greeks(theta) if problem.greeks else {}
    results = {}
    for name, greek in known.items():
        if names is None or name in ([names] if isinstance(names, str) else names):
            given = {key: value for key, value in theta.items() if value is not None}
            legs = tuple((w, problem.theta({**given, **change})) for w, change in greek.legs)
            result = (
                solve(dataclasses.replace(job, legs=legs), request) if legs else _nothing(request)
            )
            results[name] = _labelled(result, greek)
    return results


def _labelled(result: Result, greek: Greek) -> Result:
    """With the Greek's unit, and an interval that allows for its bump."""
    extra = math.hypot(result.half_width, greek.error) - result.half_width
    low, high = result.ci_low - extra, result.ci_high + extra
    return dataclasses.replace(result, ci_low=low, ci_high=high, unit=greek.unit, notes=())


def _nothing(request: Request) -> Result:
    """A Greek with no legs is zero: the bump cannot reach the trade."""
    zeros: dict[str, Any] = dict.fromkeys(
        ("value", "std_error", "ci_low", "ci_high", "seconds"), 0.0
    )
    return Result(
        **zeros, confidence=request.confidence, method="exact", paths=0, draws=0, seed=request.seed
    )
