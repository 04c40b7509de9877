"""A floating-rate note with a floor, which pays each quarter, and a share of the price at the end.

It reads only the market on its dates, so it prices under a process of either family.
"""

from typing import NamedTuple

import numpy as np

from pemc_ray import Parameter
from pemc_ray.kernels import LANES
from pemc_ray.paths import Contract

PERIOD = 0.25


class Coupons(NamedTuple):
    """Its state is the coupon that the last date fixed."""

    floor: float
    shares: float
    last: int

    def pay(self, date, market, state, amounts):
        for lane in range(LANES):
            at_end = 100 + self.shares * market.price[lane] if date == self.last else 0
            amounts[lane] = state[0, lane] + at_end
            state[0, lane] = 100 * max(1 / market.bonds[0, lane] - 1, self.floor * PERIOD)


def quarters(theta):
    return PERIOD * np.arange(round(theta["maturity"] / PERIOD) + 1)


NOTE = Contract(
    name="note",
    title="A floored floating-rate note",
    parameters=(Parameter("floor", -1.0), Parameter("shares", 0.0), Parameter("first_coupon", 1.0)),
    dates=quarters,
    bonds=lambda theta: [PERIOD],
    start=lambda theta: [theta["first_coupon"]],
    ledger=lambda theta, grid: Coupons(theta["floor"], theta["shares"], len(grid.places) - 2),
    notional=lambda theta: 100.0,
)
