"""The growth of a price's forward, on a flat rate or a curve, and less its dividends."""

import math
from typing import Any

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.paths._steps import merged, remaining

# In years.
_MOMENT = 1e-7


def with_rate(theta: Theta) -> Theta:
    """With a curve, `rate` becomes the zero rate to maturity."""
    if not (curve := theta["curve"]):
        return theta
    return {**theta, "rate": -math.log(curve.discount(theta["maturity"])) / theta["maturity"]}


def carry(theta: Theta) -> float:
    """The mean growth rate of the forward, until maturity."""
    return float(growth(theta, theta["maturity"]) / theta["maturity"])


def growth(theta: Theta, times: Any) -> Array:
    """The log of the forward over the spot, at these times."""
    steady = theta["rate"] * times - theta["dividend"] * remaining(theta, times)
    return np.asarray(steady + bend(theta, times) + drops(theta, times))


def drops(theta: Theta, times: Any) -> Any:
    """The log of the share of the price that discrete dividends have left by these times."""
    if not (dates := theta.get("dividend_times")):
        return 0.0
    logs = np.log1p(-np.broadcast_to(theta["dividend_shares"], len(dates)))
    return np.append(0, np.cumsum(logs))[np.searchsorted(dates, times + _MOMENT / 10, "right")]


def with_ex_dates(theta: Theta, dates: Array) -> Array:
    """For a contract that is watched all the time, each dividend gets a brief step of its own."""
    paid = np.array([t for t in theta.get("dividend_times") or () if t < dates[-1] + _MOMENT / 10])
    paid = np.minimum(paid[paid > _MOMENT], dates[-1])
    return merged(dates, np.append(paid - _MOMENT, paid)) if len(paid) else dates


def bend(theta: Theta, times: Any) -> Array:
    """The interest that a curve has paid by these times, beyond what the flat `rate` would."""
    if not (theta["curve"] and np.size(times)):
        return np.asarray(theta["rate"] * (remaining(theta, times) - times))
    paid = -np.log(theta["curve"].discount(remaining(theta, times)))
    return np.asarray(paid - theta["rate"] * times)


def interest(theta: Theta, times: Any) -> Array:
    """The log of what 1 grows to, from these times until maturity."""
    end = theta["maturity"]
    return np.asarray(theta["rate"] * (end - times) + bend(theta, end) - bend(theta, times))
