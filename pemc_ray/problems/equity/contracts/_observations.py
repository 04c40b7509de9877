"""The evenly spaced dates on which a contract observes the price."""

import math

import numpy as np

from pemc_ray.core import Array, Parameter, Theta
from pemc_ray.problems._steps import require_steps

OBSERVATIONS = Parameter("observations_per_year", None, above=0, doc="Default: steps_per_year.")


def observation_dates(theta: Theta) -> Array:
    count = theta["maturity"] * (theta["observations_per_year"] or theta["steps_per_year"])
    require_steps(count, "observations_per_year")
    return np.linspace(0, theta["maturity"], max(math.ceil(count - 1e-6), 1) + 1)


def observed(times: Array, places: Array) -> Array:
    """Whether each step ends on a date."""
    ends = np.zeros(len(times) - 1, dtype=np.bool_)
    ends[places[1:] - 1] = True
    return ends
