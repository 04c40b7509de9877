"""The growth of a price's forward, on a flat rate or a curve."""

import math
from typing import Any

import numpy as np

from pemc_ray.core import Array, Theta


def with_rate(theta: Theta) -> Theta:
    """With a curve, `rate` becomes the zero rate to maturity."""
    if not (curve := theta["curve"]):
        return theta
    return {**theta, "rate": -math.log(curve.discount(theta["maturity"])) / theta["maturity"]}


def carry(theta: Theta) -> float:
    """The mean growth rate of the forward, until maturity."""
    return float(theta["rate"] - theta["dividend"])


def growth(theta: Theta, times: Any) -> Array:
    """The log of the forward over the spot, at these times."""
    return np.asarray(carry(theta) * times + bend(theta, times))


def bend(theta: Theta, times: Any) -> Array:
    """The interest that a curve has paid by these times, beyond what the flat `rate` would."""
    if not (theta["curve"] and np.size(times)):
        return np.zeros(np.shape(times))
    return np.asarray(-np.log(theta["curve"].discount(times)) - theta["rate"] * times)
