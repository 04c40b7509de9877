"""The time-step bias, from coupled coarse and fine paths."""

import dataclasses

from pemc_ray.core._errors import InputError
from pemc_ray.core._problem import Problem
from pemc_ray.core._streams import Purpose
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._result import Result
from pemc_ray.evaluation._runner import Runner
from pemc_ray.evaluation._terms import power_of_two

_SECONDS = 2.0
_PATHS = (4096, 2**20)


def require_step_bias(problem: Problem) -> None:
    if problem.step_bias is None:
        raise InputError(f"{problem.name} has no time steps to check. Leave check_steps out.")


def with_step_bias(result: Result, job: Job, request: Request) -> Result:
    """`result` with the bias beside it. The value and its interval are left as they are."""
    with Runner(job, request) as runner:
        term = runner.term("step_bias", 0, Purpose.STEP_BIAS, sobol=runner.takes_sobol("step_bias"))
        count = min(max(power_of_two(_SECONDS / (term.cost or 1.0)), _PATHS[0]), _PATHS[1])
        term = dataclasses.replace(term, count=count)
        bias = term.mean(runner.run_pilot([term], count * (term.cost or 0.0))[0])
    warnings = result.warnings
    if abs(bias.value) > max(bias.half_width(0.99), result.half_width):
        warnings += (
            f"The time-step bias, {bias.value:.2g}, is larger than the interval's half-width. "
            "Use more time steps.",
        )
    return dataclasses.replace(
        result, step_bias=bias.value, step_bias_error=bias.std_error, warnings=warnings
    )


def with_caveats(result: Result, job: Job, request: Request) -> Result:
    """`result`, with what is likely to set its value apart from the model's that was meant."""
    return result
