"""`estimate` and `estimate_outputs`: a user's inputs in, and results with their terms out."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

from pemc_ray.core import InputError, Problem, recipe_name
from pemc_ray.evaluation import bounds
from pemc_ray.evaluation._engine import engine_for, run
from pemc_ray.evaluation._models import fits_its_own, make_job
from pemc_ray.evaluation._options import OPTIONS, Options, Sharing, takes_options
from pemc_ray.evaluation._remedy import remedy
from pemc_ray.evaluation._step_bias import require_step_bias, with_step_bias
from pemc_ray.evaluation.inference import Result, Results
from pemc_ray.evaluation.sampling import Function
from pemc_ray.problems import (
    Inputs,
    doubts_about,
    has_rights,
    inputs_of,
    lapsed_rights,
    resolve,
    terms_of,
)
from pemc_ray.store import Location, Model, open_store


def with_inputs(result: Result, inputs: Inputs) -> Result:
    """`result`, with the terms that were priced and any doubts that they are the ones meant."""
    terms, origins = terms_of(inputs)
    warnings = (*result.warnings, *doubts_about(inputs))
    notes = (*result.notes, *lapsed_rights(inputs)) if not result.unit else result.notes
    return dataclasses.replace(result, terms=terms, origins=origins, warnings=warnings, notes=notes)


@takes_options()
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
    output: str | None = None,
    quantile: float | None = None,
    timeout: float | None = None,
    device: str = "auto",
) -> Result:
    """Estimate a problem's mean payoff without bias, or a `quantile`, with a confidence interval.

    Size the run by `paths`, by a tolerance or by a `budget`. With none of them, it takes a fixed
    number of paths. For a function of one replication, Ctrl-C gives the result so far.

    >>> result = estimate("gbm-asian", {"strike": 105}, tolerance=1e-3, seed=1)
    >>> result.half_width <= 1e-3
    True

    Args:
        problem: A built-in's name, `file.py:name`, `module:name`, or a `Problem`.
        parameters: The values that differ from the problem's defaults.
        check_steps: Also estimate the time-step bias.
        record: A folder in which to record samples for later training.

    Returns:
        A `Result`: the value, its interval, how it was made, and any warnings.

    Raises:
        InputError: A parameter or option is wrong, or the tolerance is out of reach.
        ModelError: The model is missing, damaged, or made for something else.
        SimulationError: The simulator or the predictor failed, or gave a non-finite number.
    """
    given, started = locals(), time.perf_counter()
    options, problem = Options(**{name: given[name] for name in OPTIONS}), resolve(problem)
    inputs = inputs_of(problem, parameters)
    theta = inputs.theta
    if quantile and (check_steps or record is not None):
        raise InputError("check_steps and record are for a mean. Leave them or the quantile out.")
    if check_steps:
        require_step_bias(problem)
    job = make_job(problem, options, theta).at(theta)
    engine_for(problem := job.problem).refuse_unsuited(options, records=record is not None)
    if record is not None and job.has_rights:
        raise InputError("A trade with early exercise records no samples. Leave record out.")
    if record is not None:
        problem.recipe(recipe_name(problem, job.recipe))
        (samples := open_store(record)).require_writable()
    means = run({0: job}, options, Sharing.NOTHING, started, interruptible=True)
    result, has_g = with_inputs(means[0], inputs), job.recipes or fits_its_own(problem, options)
    result = dataclasses.replace(result, notes=(*result.notes, *remedy(result, job, inputs)))
    if (
        options.automatic
        and not (has_g or result.recipe)
        and job.recipe in problem.recipes
        and not job.warnings
    ):
        offer = (
            f"The store has no model. `pemc train {problem.name}` would add method pemc, which "
            "trades minutes of training for less variance in every later estimate."
        )
        result = dataclasses.replace(result, notes=(*result.notes, offer))
    # An interval that reaches the intrinsic value says nothing of volatility.
    if problem.implied_vol and result.std_error and problem.implied_vol(theta, result.ci_low):
        result = dataclasses.replace(result, implied_vol=problem.implied_vol(theta, result.value))
    if check_steps:
        measured = bounds.step_bias(job, options, result.paths) if job.has_rights else None
        result = with_step_bias(result, job, options, measured)
    if record is not None:
        from pemc_ray.evaluation._record import record_samples

        record_samples(job, options.seed, result.paths, samples)
    return dataclasses.replace(result, seconds=time.perf_counter() - started)


@takes_options()
def estimate_outputs(
    problem: str | Problem, parameters: Mapping[str, Any] | None = None, **options: Any
) -> Results:
    """Estimate every output of a problem, each with its own control and interval.

    All come from the same paths. Here `output` is a name or a list of names: a tolerance holds for
    those, and by default for all. Each output takes its own model from the store, if it has one.

    Returns:
        A `Result` for each output, by name.

    Raises:
        InputError: For any reason that `estimate` has.
    """
    started, problem, named = time.perf_counter(), resolve(problem), options.pop("output", None)
    wanted: Sequence[str] = [named] if isinstance(named, str) else named or ()
    checked, inputs = Options.of(options), inputs_of(problem, parameters)
    if has_rights(problem, inputs.theta):
        job = make_job(problem, checked, inputs.theta).at(inputs.theta)
        means = run({problem.output: job}, checked, Sharing.NOTHING, started)
    else:
        means = engine_for(problem).run_outputs(problem, inputs.theta, checked, wanted, started)
    seconds = time.perf_counter() - started
    timed = {str(name): dataclasses.replace(means[name], seconds=seconds) for name in means.points}
    return Results({name: with_inputs(result, inputs) for name, result in timed.items()})
