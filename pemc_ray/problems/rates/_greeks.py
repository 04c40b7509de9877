"""A swaption's sensitivities, as central differences with the strike held fixed."""

from typing import Any

import numpy as np

from pemc_ray.core._problem import Greek
from pemc_ray.core._types import Array, Theta
from pemc_ray.market._curve import Curve
from pemc_ray.market._surface import Surface
from pemc_ray.problems.rates._swaption import Swaption

KEY_TENORS = (1, 2, 3, 5, 7, 10, 15, 20, 30)
_BASIS_POINT = 1e-4
# In standard deviations of the swap rate. Second differences need the wider bump to stand clear
# of rounding.
_BUMP, _GAMMA_BUMP = 0.007, 0.025
_LEAST_DEVIATION = 1e-3
_VOL_BUMP = 5e-5


def greeks(theta: Theta) -> dict[str, Greek]:
    swaption = Swaption.of(theta)
    times = swaption.times[1:]
    deviation = max(swaption.rate_spread, _LEAST_DEVIATION) / _BASIS_POINT

    def moved(basis_points: Array | float) -> dict[str, Any]:
        logs = swaption.log_discounts[1:] - _BASIS_POINT * basis_points * times
        return {"curve": Curve(times, np.exp(logs)), "strike": swaption.strike}

    def slope(shape: Array | float, per: float, unit: str) -> Greek:
        if not np.any(shape):
            return Greek([], unit)
        return Greek.central(
            lambda size: moved(size * shape), _BUMP * deviation, per=per, unit=unit
        )

    found = {
        "dv01": slope(1.0, 1.0, "per basis point rise in all zero rates"),
        "delta": slope(1.0, 1 / _BASIS_POINT, "per unit rise in all zero rates"),
        "gamma": Greek.second(
            moved, _GAMMA_BUMP * deviation, per=1 / _BASIS_POINT, unit="delta per unit rise"
        ),
        "vega": _vega(theta),
    }
    for tenor, peak in zip(KEY_TENORS, np.eye(len(KEY_TENORS)), strict=True):
        # The triangles sum to one, so these sum to the parallel DV01.
        unit = f"per basis point rise in zero rates around {tenor} years"
        found[f"dv01_{tenor}y"] = slope(np.interp(times, KEY_TENORS, peak), 1.0, unit)
    return found


def _vega(theta: Theta) -> Greek:
    surface, unit = theta["surface"], "per unit of sigma0, or of the whole surface"

    def move(size: float) -> dict[str, Any]:
        if surface:
            return {
                "surface": Surface(
                    surface.times, surface.points, surface.vols + size, axis="maturity"
                )
            }
        return {"sigma0": theta["sigma0"] + size}

    return Greek.central(move, _VOL_BUMP, room=1.0 if surface else theta["sigma0"], unit=unit)
