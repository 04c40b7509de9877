"""Delta, gamma, vega and rho, as finite differences.

A value curves within a standard deviation of a kink in the payoff. So each bump is sized by how
far it moves the payoff, in those deviations.
"""

import math

import numpy as np

from pemc_ray.core import Greek, Theta
from pemc_ray.problems._bumps import FAR, Axis
from pemc_ray.problems.equity._parameters import MOST_RATE
from pemc_ray.problems.equity._parts import Contract, Process
from pemc_ray.problems.equity._trade import Trade

# In log price. Float64 cannot resolve less than the first, and an exponential curves in the second.
_WIDTHS = (1e-7, 0.5)
# However far off a kink is, volatility itself may curve the value within this.
_SMILE = 0.01


def greeks(process: Process, contract: Contract, theta: Theta) -> dict[str, Greek]:
    trade, spot, rate = Trade.of(process, contract, theta), theta["spot"], theta["rate"]
    sketch, steps, maturity = trade.sketch, np.diff(trade.times), theta["maturity"]
    shares = sketch.exposure / sketch.exposure.max() if sketch.exposure.any() else steps > 0
    deviation, clear = math.sqrt(shares**2 @ trade.variances), sketch.gap / FAR
    near = _width(max(deviation, min(clear, _SMILE)))
    width = near if process.hold else _width(max(deviation, clear))
    # Twice over, since the sketch's deviation is only a first-order one.
    level = 2 * trade.discount * sketch.level
    value = abs(trade.payoffs(np.zeros((2, 1)))[0]) + trade.discount * abs(sketch.scale)
    size = level + value

    held, (low, high) = contract.hold(theta) if contract.hold else ({}, (0.0, math.inf))
    held = {**held, **(process.hold(theta) if process.hold else {})}
    layer = _width(min(width, sketch.layer))
    room = spot - low, high - spot
    price = Axis(lambda by: {**held, "spot": spot + by}, spot * layer, level * layer, size, room)

    shift, room = process.shift_volatility(theta)
    volatility = Axis(
        shift, min(near / math.sqrt(shares**2 @ steps), 1.0), level * near, size, room
    )

    # The rate moves the forward, and the discount factor too.
    reach = min(width / float(shares @ steps), _WIDTHS[1] / maturity, 1.0)
    reach = min(reach, max(sketch.rate_layer, _WIDTHS[0]))
    height = level * width + size * (reach * maturity) ** 3
    room = MOST_RATE + rate, MOST_RATE - rate
    rates = Axis(lambda by: {"rate": rate + by}, reach, height, size, room)
    return {
        "delta": price.slope("per unit of spot"),
        "gamma": price.curvature("delta per unit of spot"),
        "vega": volatility.slope("per unit of volatility"),
        "rho": rates.slope("per unit of rate"),
    }


def _width(wanted: float) -> float:
    return min(max(wanted, _WIDTHS[0]), _WIDTHS[1])
