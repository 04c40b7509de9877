"""Delta, gamma, vega and rho, as finite differences."""

import math
from typing import Any

from pemc_ray.core._problem import Greek
from pemc_ray.core._types import Theta
from pemc_ray.problems.equity._parts import Contract, Process
from pemc_ray.problems.equity._trade import Trade

# Bumps of the spot, in standard deviations of the last price: that is the scale on which a value
# curves. They leave a truncation error near the rounding error, which the interval includes.
_DELTA_BUMP, _GAMMA_BUMP = 0.005, 0.02
_DEVIATIONS = (0.01, 1.0)
_VOL_BUMP, _RATE_BUMP = 0.001, 0.001


def greeks(process: Process, contract: Contract, theta: Theta) -> dict[str, Greek]:
    spot, variance = theta["spot"], Trade.of(process, contract, theta).variances.sum()
    deviation = spot * min(max(math.sqrt(variance), _DEVIATIONS[0]), _DEVIATIONS[1])
    held, (low, high) = contract.hold(theta) if contract.hold else ({}, (0.0, math.inf))
    held = {**held, **(process.hold(theta) if process.hold else {})}
    # Near a barrier to the spot, differences are taken on the open side.
    way, room = (1.0, spot - low) if spot - low <= high - spot else (-1.0, high - spot)

    def move(size: float) -> dict[str, Any]:
        return {**held, "spot": spot + way * size}

    shift, vol_room = process.shift_volatility(theta)
    return {
        "delta": Greek.central(
            move, _DELTA_BUMP * deviation, per=way, room=room, unit="per unit of spot"
        ),
        "gamma": Greek.second(
            move, _GAMMA_BUMP * deviation, room=room, unit="delta per unit of spot"
        ),
        "vega": Greek.central(shift, _VOL_BUMP, room=vol_room, unit="per unit of volatility"),
        "rho": Greek.central(
            lambda size: {"rate": theta["rate"] + size}, _RATE_BUMP, unit="per unit of rate"
        ),
    }
