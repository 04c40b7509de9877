"""`estimate_outputs`: every output of a problem, from the same paths."""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pemc_ray.core import (
    DEFAULT_RECIPE,
    InputError,
    Problem,
    Purpose,
    Theta,
    WithOutputs,
    one_thread,
    unknown,
)
from pemc_ray.evaluation._estimate import solve, with_inputs
from pemc_ray.evaluation._models import job_of_output, make_job
from pemc_ray.evaluation._options import Options, takes_options
from pemc_ray.evaluation._step_bias import with_caveats
from pemc_ray.evaluation._together import ATTEMPTS, forecast_of
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import Result, Results, is_precise, report
from pemc_ray.evaluation.planning import Planner
from pemc_ray.evaluation.sampling import PAYOFFS, Job
from pemc_ray.problems import FunctionProblem, inputs_of, resolve, simulating_once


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
    results = _solve_outputs(problem, inputs.theta, checked, wanted, started)
    return Results({name: with_inputs(result, inputs) for name, result in results.items()})


def _solve_outputs(
    problem: Problem, theta: Theta, checked: Options, wanted: Sequence[str], started: float
) -> dict[str, Result]:
    if isinstance(problem, FunctionProblem):
        from pemc_ray.evaluation.replications import solve_replicated

        # Models are found once the outputs are known. A function g is kept only to be refused.
        g = checked.model if callable(checked.model) else None
        job = Job(problem, DEFAULT_RECIPE, g).at(theta)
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
        results = _on_the_same_paths(jobs, checked, wanted or names)
    seconds = time.perf_counter() - started
    return {name: replace(result, seconds=seconds) for name, result in results.items()}


def _on_the_same_paths(
    jobs: Mapping[str, Job], options: Options, wanted: Collection[str]
) -> dict[str, Result]:
    """One simulator's outputs. Each has its own method, and a tolerance is for those `wanted`."""
    shared = replace(options, budget=options.budget and options.budget / len(jobs))
    with one_thread():
        forecasts = [forecast_of(jobs[name], shared) for name in wanted]
        paths = (max if options.to_tolerance else min)(each.counts[0] for each in forecasts)
        sobol = any(each.pilot.terms[0].sobol for each in forecasts)
        for _ in range(ATTEMPTS):
            runs = {}
            for name, job in jobs.items():
                loose = replace(options, tolerance=None, rel_tolerance=None)
                runs[name] = _output(job, options if name in wanted else loose, paths, sobol)
            if all(precise for _, precise in runs.values()):
                break
            paths *= 2
    return {name: result for name, (result, _) in runs.items()}


def _output(job: Job, options: Options, paths: int, sobol: bool) -> tuple[Result, bool]:
    """Its paths are cut into chunks and tiles as plain paths are, whatever its control costs."""
    sized = replace(options, paths=paths, tolerance=None, rel_tolerance=None, budget=None)
    with Executor(job, options) as executor:
        planner = Planner(executor, sized, time.perf_counter())
        plain = executor.samplers.term(PAYOFFS, Purpose.PATHS, sobol=sobol)
        if plain.interpreted:  # Its cost is then a model's timing, which not every output has.
            plain = replace(plain, cost=None)
        plain = replace(plain, count=paths, grouped=True)
        division = plain.chunk_size, plain.tile(executor.samplers[PAYOFFS].normals)
        planner.keep_to_points(sobol=sobol)
        plan = planner.settle(planner.forecast())
        terms = (replace(plan.terms[0], grouped=True, division=division), *plan.terms[1:])
        run = replace(plan, terms=terms).run_on(executor)
        result = with_caveats(report(run, options, planner.evidence(run)), job)
    return result, is_precise(run, options)
