"""`estimate_outputs`: every output of a problem, from the same paths."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

from pemc_ray.core import InputError, Problem, WithOutputs, unknown
from pemc_ray.evaluation._estimate import solve
from pemc_ray.evaluation._models import job_of_output, make_job
from pemc_ray.evaluation._options import Options, takes_options
from pemc_ray.evaluation._together import solve_on_the_same_paths
from pemc_ray.evaluation.inference import Result
from pemc_ray.evaluation.sampling import Job
from pemc_ray.problems import FunctionProblem, resolve, simulating_once


@takes_options()
def estimate_outputs(
    problem: str | Problem, parameters: Mapping[str, Any] | None = None, **options: Any
) -> dict[str, Result]:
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
    checked, theta = Options.of(options), problem.theta(parameters)
    if isinstance(problem, FunctionProblem):
        from pemc_ray.evaluation.replications import solve_replicated

        job = Job(problem, "tuned", checked.model if callable(checked.model) else None).at(theta)
        (solved,) = solve_replicated([job], checked, started, wanted=wanted, interruptible=True)
        return {name: each.result for name, each in solved.items()}
    names = problem.names(theta) if isinstance(problem, WithOutputs) else [problem.output]
    if strange := set(wanted) - set(names):
        raise unknown("output", min(strange), names)
    if len(names) == 1:
        return {names[0]: solve(make_job(problem, checked).at(theta), checked, started)}
    if checked.version:
        raise InputError("A version is one output's. Leave it out, or estimate that output alone.")
    jobs = {name: job_of_output(problem, checked, name).at(theta) for name in names}
    with simulating_once():
        results = solve_on_the_same_paths(jobs, checked, wanted or names)
    seconds = time.perf_counter() - started
    return {name: dataclasses.replace(result, seconds=seconds) for name, result in results.items()}
