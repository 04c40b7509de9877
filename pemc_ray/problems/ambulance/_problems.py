"""The ambulance diversion problem."""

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
