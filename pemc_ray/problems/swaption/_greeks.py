"""A swaption's Greeks, with the strike held fixed.

The value curves within a standard deviation of the strike. So each bump is sized by how far it
moves the swap rate, in those deviations.
"""

import functools
import math
from typing import Any

import numpy as np

from pemc_ray.core import Theta
from pemc_ray.market import TODAY
from pemc_ray.problems._bumps import FAR, Risks
from pemc_ray.problems._rate_greeks import RateRisk
from pemc_ray.problems.swaption._measure import is_reweighted
from pemc_ray.problems.swaption._sheet import sheet_of
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.problems.swaption._tuned import features_of
from pemc_ray.processes import factor_count, surfaces

# Float64 cannot resolve less.
_LEAST_WIDTH = 1e-8


def greeks(theta: Theta) -> Risks:
    swaption = Swaption(theta)
    times, dates, annuity = (
        swaption.curve.times,
        swaption.dates,
        theta["notional"] * swaption.annuity,
    )
    gap, first = abs(swaption.value) / annuity, theta["expiry"]
    if first == TODAY and theta["exercise"] == "bermudan":  # What moves is its next right.
        first = float(times[dates[1 + swaption.starts]])
    longer = math.sqrt(first / theta["expiry"])
    # Bond prices curve too, and so does a volatility that follows the forwards.
    lowest = swaption.curve.forwards.min() + theta.get("shift", math.inf)
    width = max(swaption.rate_deviation * longer, gap / FAR)
    width = max(min(width, 0.5 / times[-1], lowest), _LEAST_WIDTH)
    size = swaption.numeraire * np.abs(swaption.weights).sum()

    curves = {"curve": swaption.curve.log_discounts}
    if other := theta["discount_curve"]:
        curves["discount_curve"] = np.log(other.discount(times))

    unit: dict[str, Any] = {"sigma0": (1.0,) * factor_count(theta), "correlation": 0.0}
    unit |= {"surface": None, "vol_decay": 0.0} if surfaces(theta) else {}
    found = RateRisk(
        theta=theta,
        times=times,
        curves=curves,
        held={"strike": swaption.strike},
        width=width,
        size=size,
        leverage=lambda shape: abs(swaption.weights @ (shape * times)[dates]) / annuity,
        # However the factors are correlated, a bump moves the swap rate by no more than this.
        deviation=Swaption({**theta, **unit}).rate_deviation
        * math.sqrt(factor_count(theta))
        * longer,
        dates=(first, first),
        # An adjoint's paths cannot be moved towards a heavy tail.
        sheet=lambda own: None if is_reweighted(swaption) else sheet_of(own, slots=True),
    ).greeks()
    if theta["exercise"] == "european":
        found.features = functools.partial(features_of, swaption)
    return found
