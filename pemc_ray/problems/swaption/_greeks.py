"""A swaption's sensitivities, as central differences with the strike held fixed.

The value curves within a standard deviation of the strike. So each bump is sized by how far it
moves the swap rate, in those deviations.
"""

import math
from typing import Any

import numpy as np

from pemc_ray.core import Array, Greek, Theta
from pemc_ray.market import Curve
from pemc_ray.problems._bumps import FAR, Axis
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.processes import MOST_SIGMA, as_tuple, factor_count, surfaces

KEY_TENORS = (1, 2, 3, 5, 7, 10, 15, 20, 30)
_BASIS_POINT = 1e-4
# Float64 cannot resolve less.
_LEAST_WIDTH = 1e-8


def greeks(theta: Theta) -> dict[str, Greek]:
    swaption = Swaption(theta)
    times, dates, annuity = (
        swaption.curve.times,
        swaption.dates,
        theta["notional"] * swaption.annuity,
    )
    gap = abs(swaption.value) / annuity
    # Bond prices curve too, and so does a volatility that follows the forwards.
    lowest = swaption.curve.forwards.min() + theta.get("shift", math.inf)
    width = max(min(max(swaption.rate_deviation, gap / FAR), 0.5 / times[-1], lowest), _LEAST_WIDTH)
    size = swaption.numeraire * np.abs(swaption.weights).sum()
    height = swaption.numeraire * (
        max(swaption.deviation, annuity * width) + annuity * gap * (width * times[-1]) ** 2
    )

    curves = {"curve": swaption.curve.log_discounts}
    if other := theta["discount_curve"]:
        curves["discount_curve"] = np.log(other.discount(times))

    def rates(shape: Array) -> Axis:
        def move(by: float) -> dict[str, Any]:
            moved = {name: np.exp(logs - by * shape * times) for name, logs in curves.items()}
            changes = {name: Curve(times[1:], factors[1:]) for name, factors in moved.items()}
            return {**changes, "strike": swaption.strike}

        # A bump to a few zero rates can move a distant swap by several times as much.
        leverage = abs(swaption.weights @ (shape * times)[dates]) / annuity
        return Axis(move, width / max(leverage, 1.0), height, size)

    parallel = rates(np.ones_like(times))
    found = {
        "dv01": parallel.slope("per basis point rise in all zero rates", _BASIS_POINT),
        "delta": parallel.slope("per unit rise in all zero rates"),
        "gamma": parallel.curvature("delta per unit rise"),
        "vega": _volatility(theta, width, height, size).slope(
            "per unit of sigma0, or of the whole surface"
        ),
    }
    for tenor, peak in zip(KEY_TENORS, np.eye(len(KEY_TENORS)), strict=True):
        # The triangles sum to one, so these sum to the parallel DV01.
        shape = np.interp(times, KEY_TENORS, peak)
        unit = f"per basis point rise in zero rates around {tenor} years"
        reached = shape[1:].any()
        found[f"dv01_{tenor}y"] = (
            rates(shape).slope(unit, _BASIS_POINT) if reached else Greek([], unit)
        )
    return found


def _volatility(theta: Theta, width: float, height: float, size: float) -> Axis:
    """Several factors all rise together."""
    given, sigmas = surfaces(theta), np.array(as_tuple(theta["sigma0"]))
    unit = {"sigma0": (1.0,) * factor_count(theta), "correlation": 0.0}
    flat = {"surface": None, "vol_decay": 0.0} if given else {}
    # However the factors are correlated, a bump moves the swap rate by no more than this.
    deviation = Swaption({**theta, **unit, **flat}).rate_deviation * math.sqrt(factor_count(theta))
    width = min(width / deviation, MOST_SIGMA) if deviation else MOST_SIGMA
    if not given:
        room = float(sigmas.min()), MOST_SIGMA - float(sigmas.max())
        return Axis(lambda by: {"sigma0": sigmas + by}, width, height, size, room)

    def move(by: float) -> dict[str, Any]:
        return {"surface": [surface.with_vols(surface.vols + by) for surface in given]}

    # Loadings may have either sign, but the value has a kink where they all vanish.
    room = max(np.abs(surface.vols).max() for surface in given), math.inf
    return Axis(move, width, height, size, room)
