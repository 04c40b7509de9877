"""The ways in which a trade's market moves from one day to the next."""

import contextlib
from typing import Any

import numpy as np

from pemc_ray.core import InputError, Parameter, Problem, Rng, Theta
from pemc_ray.market import Curve, Surface, raised

#: The parameters that each move changes.
MOVES = {
    "time": ("valuation_date",),
    "curve": (
        "curve",
        "rate",
        "f0",
        "curve_rise",
        "curve_speed",
        "dividend",
        "dividends",
        "dividend_times",
        "dividend_shares",
    ),
    "spot": ("spot", "spots"),
    "volatility": (
        *("surface", "vol", "vols", "sigma0", "vol_decay", "correlation", "shift", "cap"),
        *("v0", "long_variance", "kappa", "vol_of_vol", "rho", "scheme"),
    ),
}
# About a week's standard deviations: of all rates, and of the logarithms of these.
_RATES, _PRICES, _VOLATILITIES = 15e-4, 0.025, 0.05


def move_of(parameter: Parameter) -> str | None:
    """None for a term of the contract."""
    return next(
        (k for k, names in MOVES.items() if {parameter.name, parameter.market} & {*names}), None
    )


def some_days_on(problem: Problem, theta: Theta, rng: Rng) -> Theta:
    """The same trade, on a market that has moved a little at random."""
    rise, *logs = rng.normal(0, (_RATES, _PRICES, _VOLATILITIES))
    scales = dict.fromkeys(MOVES["spot"], np.exp(logs[0]))
    scales |= dict.fromkeys(("vol", "vols", "sigma0", "v0"), volatility := np.exp(logs[1]))

    def moved(name: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(moved(name, item) for item in value)
        if isinstance(value, Curve):
            return raised(value, rise)
        if isinstance(value, Surface):
            return value.with_vols(volatility * value.vols)
        return float(value * scales[name]) if name in scales and isinstance(value, float) else value

    with contextlib.suppress(InputError):  # The move may cross a limit, such as a barrier.
        return problem.theta({k: moved(k, v) for k, v in theta.items() if v is not None})
    return theta
