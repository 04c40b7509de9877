"""Ambulance diversion between two emergency departments. Time is in hours.

Patients arrive (`_patients.py`), wait for a doctor (`_queue.py`), and die if they wait too long
(`_mortality.py`). `_weeks.py` counts the deaths.
"""

from pemc_ray.core import Problem, transformed
from pemc_ray.problems.ambulance._paper import PAPER
from pemc_ray.problems.ambulance._parameters import PARAMETERS, validate
from pemc_ray.problems.ambulance._tuned import TUNED
from pemc_ray.problems.ambulance._weeks import weeks

PROBLEMS = (
    Problem(
        "ambulance-diversion",
        PARAMETERS,
        lambda theta: transformed(weeks(theta, totals=False), lambda found: found.deaths),
        {"tuned": TUNED, "paper": PAPER},
        doc="Deaths at two emergency departments that divert ambulances past a threshold.",
        output="deaths",
        validate=validate,
    ),
)
