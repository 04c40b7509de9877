"""`estimate`, and the algorithm behind it."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

from pemc_ray.core import InputError, Problem, one_thread
from pemc_ray.evaluation._models import make_job
from pemc_ray.evaluation._options import OPTIONS, Options, takes_options
from pemc_ray.evaluation._step_bias import require_step_bias, with_caveats, with_step_bias
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import Result, is_precise, report
from pemc_ray.evaluation.planning import Planner
from pemc_ray.evaluation.sampling import Function, Job
from pemc_ray.problems import FunctionProblem, Inputs, doubts_about, inputs_of, resolve, terms_of
from pemc_ray.store import Location, Model, open_store

_RETRIES = 5
_GPU_NOTE = (
    "A GPU made some of the draws, so the seed repeats this result only to within its error. "
    "With device cpu it repeats exactly."
)


def solve(
    job: Job, options: Options, started: float | None = None, *, interruptible: bool = False
) -> Result:
    """Estimate `job`. `started` is the `perf_counter` from which a budget counts."""
    started = started or time.perf_counter()
    if isinstance(job.problem, FunctionProblem):
        from pemc_ray.evaluation.replications import solve_replicated

        (outputs,) = solve_replicated([job], options, started, interruptible=interruptible)
        return next(iter(outputs.values())).result
    with one_thread(), Executor(job, options) as executor:
        planner = Planner(executor, options, started)
        # Pilots choose the method, the coefficient a, and the sizes n and N.
        plan = planner.plan()
        # Fresh streams give the mean of f - a g over n paths, and the mean of g over N draws.
        run = plan.run_on(executor)
        for _ in range(_RETRIES):
            if is_precise(run, options):
                break
            run = planner.enlarge(run).run_on(executor)
        # The two means add up to the estimate, and their variances to its variance.
        notes = (_GPU_NOTE,) * executor.used_gpu
        result = with_caveats(report(run, options, planner.evidence(run)), job)
    seconds = time.perf_counter() - started
    return dataclasses.replace(result, seconds=seconds, notes=(*result.notes, *notes))


def with_inputs(result: Result, inputs: Inputs) -> Result:
    """`result`, with the terms that were priced and any doubts that they are the ones meant."""
    terms, origins = terms_of(inputs)
    warnings = (*result.warnings, *doubts_about(inputs))
    return dataclasses.replace(result, terms=terms, origins=origins, warnings=warnings)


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
    timeout: float | None = None,
    device: str = "auto",
) -> Result:
    """Estimate a problem's mean payoff, without bias and with a confidence interval.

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
    if check_steps:
        require_step_bias(problem)
    job = make_job(problem, options).at(theta)
    if isinstance(problem := job.problem, FunctionProblem):
        if record is not None:
            raise InputError("A function's training makes its own replications. Leave record out.")
        return with_inputs(solve(job, options, started, interruptible=True), inputs)
    if timeout:
        raise InputError("timeout is for a function of one replication. Give a budget instead.")
    if record is not None:
        problem.recipe(job.recipe)
        (samples := open_store(record)).require_writable()
    result = with_inputs(solve(job, options, started), inputs)
    if options.automatic and not (job.recipes or adapt) and job.recipe in problem.recipes:
        offer = (
            f"The store has no model. `pemc train {problem.name}` would add method pemc, which "
            "trades minutes of training for less variance in every later estimate."
        )
        result = dataclasses.replace(result, notes=(*result.notes, offer))
    # An interval that reaches the intrinsic value says nothing of volatility.
    if problem.implied_vol and result.std_error and problem.implied_vol(theta, result.ci_low):
        result = dataclasses.replace(result, implied_vol=problem.implied_vol(theta, result.value))
    if check_steps:
        result = with_step_bias(result, job, options)
    if record is not None:
        from pemc_ray.evaluation._record import record_samples

        record_samples(job, options.seed, result.paths, samples)
    return dataclasses.replace(result, seconds=time.perf_counter() - started)
