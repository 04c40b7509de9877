"""Ambulance diversion between two emergency departments. Time is in hours.

Patients arrive (`_patients.py`), wait for a doctor (`_queue.py`), and die if they wait too long
(`_mortality.py`). `_weeks.py` counts deaths, waits and diversions.
"""

import functools

from pemc_ray.core import Array, Problem, Sampler, Theta, WithOutputs, transformed, unknown
from pemc_ray.problems.ambulance._paper import PAPER
from pemc_ray.problems.ambulance._parameters import PARAMETERS, validate
from pemc_ray.problems.ambulance._tuned import tuned_for
from pemc_ray.problems.ambulance._weeks import OUTPUTS, weeks

_NAME = "ambulance-diversion"


def _plain(output: str, theta: Theta) -> Sampler[Array]:
    return transformed(weeks(theta, totals=False), lambda found: found.output(output))


def _only(output: str) -> Problem:
    if output not in OUTPUTS:
        raise unknown(f"{_NAME} output", output, OUTPUTS)
    plain = functools.partial(_plain, output)
    return Problem(_NAME, PARAMETERS, plain, {"tuned": tuned_for(output)}, validate=validate)


PROBLEMS = (
    WithOutputs(
        _NAME,
        PARAMETERS,
        functools.partial(_plain, "deaths"),
        {"tuned": tuned_for("deaths"), "paper": PAPER},
        doc="Deaths at two emergency departments that divert ambulances past a threshold.",
        output="deaths",
        validate=validate,
        names=lambda _: OUTPUTS,
        only=_only,
        is_chosen=True,
    ),
)
