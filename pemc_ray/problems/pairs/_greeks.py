"""Delta, gamma, vega and rho, as finite differences.

A value curves within a standard deviation of a kink in the payoff. So each bump is sized by how
far it moves the payoff, in those deviations.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pemc_ray.core import Greek, Theta
from pemc_ray.paths import Asset, Bumps, Simulation
from pemc_ray.problems._bumps import FAR, Axis
from pemc_ray.processes import MOST_RATE

# In log price. Float64 cannot resolve less than the first, and an exponential curves in the second.
_WIDTHS = (1e-7, 0.5)
# However far off a kink is, volatility itself may curve the value within this.
_SMILE = 0.01


def greeks(simulation: Simulation) -> dict[str, Greek]:
    process, contract, theta = simulation.process, simulation.contract, simulation.theta
    sketch, steps, discount = simulation.sketch, np.diff(simulation.times), simulation.discount
    spot, rate, maturity = theta["spot"], theta["rate"], theta["maturity"]
    shares = sketch.exposure / sketch.exposure.max() if sketch.exposure.any() else steps > 0
    deviation, clear = math.sqrt(shares**2 @ simulation.grid.variances), sketch.gap / FAR
    near = _width(max(deviation, min(clear, _SMILE)))
    smile = process.bumps.hold(theta)
    width = near if smile and not simulation.stepper.exact else _width(max(deviation, clear))
    # Twice over, since the sketch's deviation is only a first-order one.
    level = 2 * discount * sketch.level
    unmoved = simulation.trade.payoffs(np.array(simulation.trade.start, np.float64)[:, None])[0]
    size = level + (abs(unmoved) + discount * abs(sketch.scale))

    held, (low, high) = contract.hold(theta)
    held, layer = {**held, **smile}, _width(min(width, sketch.layer))
    found: dict[str, Greek] = {}
    for label, asset in _assets(process.bumps, theta).items():
        # A price moves by no larger a share than any one of its assets does.
        room = (spot - low) * (asset.spot / spot), (high - spot) * (asset.spot / spot)
        move = functools.partial(_bumped, asset, held)
        price = Axis(move, asset.spot * layer, level * layer, size, room)
        found[f"delta{label}"] = price.slope("per unit of spot")
        found[f"gamma{label}"] = price.curvature("delta per unit of spot")
        if asset.shift_volatility:
            shift, room = asset.shift_volatility()
            reach = min(near / math.sqrt(shares**2 @ steps), 1.0)
            volatility = Axis(shift, reach, level * near, size, room)
            found[f"vega{label}"] = volatility.slope("per unit of volatility")

    # The rate moves the forward, and the discount factor too.
    reach = min(width / float(shares @ steps), _WIDTHS[1] / maturity, 1.0)
    reach = min(reach, max(sketch.rate_layer, _WIDTHS[0]))
    height = level * width + size * (reach * maturity) ** 3
    room = MOST_RATE + rate, MOST_RATE - rate
    rates = Axis(functools.partial(_with_rates, simulation.given), reach, height, size, room)
    return found | {"rho": rates.slope("per unit of rate")}


def _assets(bumps: Bumps, theta: Theta) -> dict[str, Asset]:
    """By the ending of their Greeks' names."""
    if bumps.assets:
        return {f"_{number}": asset for number, asset in enumerate(bumps.assets(theta), 1)}
    shift = bumps.shift_volatility and functools.partial(bumps.shift_volatility, theta)
    return {"": Asset(theta["spot"], lambda spot: {"spot": spot}, shift)}


def _with_rates(theta: Theta, by: float) -> Mapping[str, Any]:
    if not (curve := theta["curve"]):
        return {"rate": theta["rate"] + by}
    return {
        "curve": dataclasses.replace(curve, discounts=curve.discounts * np.exp(-by * curve.times))
    }


def _bumped(asset: Asset, held: Mapping[str, Any], by: float) -> Mapping[str, Any]:
    return {**held, **asset.at(asset.spot + by)}


def _width(wanted: float) -> float:
    return min(max(wanted, _WIDTHS[0]), _WIDTHS[1])
