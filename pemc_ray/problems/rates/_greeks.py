"""A swaption's sensitivities, as central differences with the strike held fixed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pemc_ray.core._problem import Greek
from pemc_ray.core._types import Array, Theta
from pemc_ray.market._curve import Curve
from pemc_ray.problems.rates._swaption import Swaption

KEY_TENORS = (1, 2, 3, 5, 7, 10, 15, 20, 30)
_BASIS_POINT = 1e-4
# In basis points. Second differences need the wider bump to stand clear of rounding.
_BUMP, _GAMMA_BUMP = 1.0, 10.0
_VOL_BUMP = 0.01


def greeks(theta: Theta) -> dict[str, Greek]:
    swaption = Swaption.of(theta)
    times = swaption.times[1:]

    def moved(basis_points: Array | float) -> dict[str, Any]:
        logs = swaption.log_discounts[1:] - _BASIS_POINT * basis_points * times
        return {"curve": Curve(times, np.exp(logs)), "strike": swaption.strike}

    def slope(shape: Array | float, per: float, unit: str) -> Greek:
        return Greek.central(lambda size: moved(size * shape), _BUMP, per=per, unit=unit)

    found = {
        "dv01": slope(1.0, 1.0, "per basis point rise in all zero rates"),
        "delta": slope(1.0, 1 / _BASIS_POINT, "per unit rise in all zero rates"),
        "gamma": Greek.second(moved, _GAMMA_BUMP, per=1 / _BASIS_POINT, unit="delta per unit rise"),
        "vega": Greek.central(_scaled(theta), _VOL_BUMP, per=0.01, unit="per 1% of all volatility"),
    }
    for tenor, peak in zip(KEY_TENORS, np.eye(len(KEY_TENORS)), strict=True):
        # The triangles sum to one, so these sum to the parallel DV01.
        unit = f"per basis point rise in zero rates around {tenor} years"
        found[f"dv01_{tenor}y"] = slope(np.interp(times, KEY_TENORS, peak), 1.0, unit)
    return found


def _scaled(theta: Theta) -> Callable[[float], dict[str, Any]]:
    if surface := theta["surface"]:
        return lambda size: {"surface": surface.with_vols(surface.vols * (1 + size))}
    return lambda size: {"sigma0": theta["sigma0"] * (1 + size)}
