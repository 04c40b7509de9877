"""Terms that several contracts have: call or put, and evenly spaced observations."""

import math

import numpy as np

from pemc_ray.core import Array, Parameter, Theta
from pemc_ray.problems._steps import require_steps

KIND = Parameter("kind", "call", choices=("call", "put"))
OBSERVATIONS = Parameter("observations_per_year", None, above=0, doc="Default: steps_per_year.")


def observation_dates(theta: Theta) -> Array:
    count = theta["maturity"] * (theta["observations_per_year"] or theta["steps_per_year"])
    require_steps(count, "observations_per_year")
    return np.linspace(0, theta["maturity"], max(math.ceil(count - 1e-6), 1) + 1)


def option_sign(theta: Theta) -> float:
    return 1.0 if theta["kind"] == "call" else -1.0
