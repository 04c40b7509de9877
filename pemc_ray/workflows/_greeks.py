"""`greeks`: sensitivities, each with its own interval."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pemc_ray.core import Greek, InputError, Problem, blame, unknown
from pemc_ray.evaluation import (
    Job,
    Options,
    Result,
    Results,
    Sharing,
    doubts,
    make_job,
    run,
    solve,
    takes_options,
    with_inputs,
)
from pemc_ray.problems import inputs_of, resolve

# A difference is more skewed than a price, and needs this many paths for its interval.
_LEAST_PATHS = 8192


@takes_options(without=("adapt",))
def greeks(
    problem: str | Problem,
    parameters: Mapping[str, Any] | None = None,
    *,
    names: Sequence[str] | None = None,
    **options: Any,
) -> Results:
    """A problem's Greeks, by name: bumps on common random numbers, with PEMC on the difference.

    `paths` and `budget` are for each Greek. A tolerance is for the price, and each Greek then takes
    as many paths as the price does.

    >>> delta = greeks("gbm-asian", names=["delta"], paths=2**14, seed=1)["delta"]
    >>> round(delta.value, 2), delta.unit
    (0.55, 'per unit of spot')

    Returns:
        A `Result` with its `unit` for each of `names`, or by default for every Greek.

    Raises:
        InputError: The problem has no such Greek, or for any reason that `estimate` has.
    """
    problem, checked = resolve(problem), Options.of(options)
    inputs = inputs_of(problem, parameters)
    theta, names = inputs.theta, [names] if isinstance(names, str) else names
    require_greeks(problem, theta, names)
    job = make_job(problem, checked, theta).at(theta)
    price = solve(job, checked) if checked.to_tolerance else None
    value = price.value if price else None
    # What is wrong with the price is wrong with its slopes.
    warnings = [f"Of the price: {w}" for w in doubts(problem, theta, value)[0]]
    return Results(
        (name, with_inputs(replace(greek, warnings=(*greek.warnings, *warnings)), inputs))
        for name, greek in greeks_of(job, checked, price, names).items()
    )


def family(name: str) -> str:
    """A basket has delta_1, delta_2 and so on, and the name delta stands for them all."""
    return re.sub(r"_\d+$", "", name)


def require_greeks(problem: Problem, theta: Mapping[str, Any], names: Sequence[str] | None) -> None:
    if problem.greeks is None:
        raise InputError(f"{problem.name} defines no Greeks. Sweep a parameter instead.")
    with blame(theta):
        known = problem.greeks(theta)
    for name in names or ():
        if name not in (*known, *map(family, known)):
            raise unknown(f"{problem.name} Greek", name, known)


def greeks_of(
    job: Job, options: Options, price: Result | None, names: Sequence[str] | None
) -> dict[str, Result]:
    """Those of `names` that the job's problem has, or all of its Greeks."""
    problem, theta = job.problem, job.theta
    if options.to_tolerance and price:
        options = options.of_size(max(price.paths, _LEAST_PATHS))
    with blame(theta):
        known = problem.greeks(theta) if problem.greeks else {}
    chosen = {k: greek for k, greek in known.items() if names is None or {k, family(k)} & {*names}}
    given = {key: value for key, value in theta.items() if value is not None}
    jobs = {
        name: replace(
            job,
            centre=theta,
            legs=tuple((w, problem.theta({**given, **by})) for w, by in greek.legs),
        )
        for name, greek in chosen.items()
        if greek.legs
    }
    means = run(jobs, options, Sharing.NOTHING)
    return {
        name: _with_bump(means[name] if greek.legs else _nothing(options), greek)
        for name, greek in chosen.items()
    }


def _with_bump(result: Result, greek: Greek) -> Result:
    """The interval also allows for the error of the bump."""
    extra = math.hypot(result.half_width, greek.error) - result.half_width
    low, high = result.ci_low - extra, result.ci_high + extra
    return replace(result, ci_low=low, ci_high=high, unit=greek.unit, notes=())


def _nothing(options: Options) -> Result:
    """A Greek with no legs is zero: the bump cannot reach the contract."""
    zeros: dict[str, Any] = dict.fromkeys(("value", "std_error", "ci_low", "ci_high"), 0.0)
    zeros |= {"seconds": 0.0, "paths": 0, "draws": 0}
    return Result(**zeros, confidence=options.confidence, method="exact", seed=options.seed)
