"""Making one replication of a run again, alone."""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from pemc_ray.core import InputError, Problem, SimulationError, Theta, whole
from pemc_ray.evaluation._models import model_of_output
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.replications._controls import naming_for
from pemc_ray.evaluation.replications._run import Run, extend
from pemc_ray.problems import FunctionProblem
from pemc_ray.recording import SURVEYED


def replay(
    problem: Problem, theta: Theta, options: Options, number: int, idle: Iterable[str] = ()
) -> dict[str, Any]:
    """Its outputs, with the model's printing shown. The run no longer recorded the `idle` laws."""
    if not isinstance(problem, FunctionProblem):
        raise InputError(f"{problem.name} is not a function of one replication.")
    number = whole("replication", number, 0)
    run = Run(problem, theta, dataclasses.replace(options, workers=0, address=None))
    with contextlib.suppress(SimulationError):  # These decide which generators are left alone.
        extend([run], SURVEYED)
        names = run.names if options.uses_model else []
        models = [model_of_output(problem, options, name, len(names) == 1) for name in names]
        run.adopt(naming_for(models))
        extend([run], SURVEYED)
    request = dataclasses.replace(run.request, quiet=False, idle=frozenset(idle))
    (replication,) = problem.simulator.replicate(request, range(number, number + 1))
    return {name: np.asarray(value).tolist() for name, value in replication.outputs.items()}
