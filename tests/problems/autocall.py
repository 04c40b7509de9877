"""A quarterly autocall with coupons that it remembers: five state variables, and several payments.

On each date it pays its coupon and any missed ones if the price is at least 90% of `reference`, and
repays 100 and ends if the price is at least `reference`. Failing that it repays 100 at maturity,
less the price's fall if the price was below 80% of `reference` on any date.
"""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray import Parameter
from pemc_ray.kernels import LANES, exp
from pemc_ray.problems.equity import Contract, bend, growth

PAID, ALIVE, MISSED, KNOCKED, LEVEL = range(5)


class Autocall(NamedTuple):
    #: On each date: the forward over the reference, and what 1 grows to by maturity.
    forwards: np.ndarray
    growth: np.ndarray
    coupon: float

    def observe(self, step, paths, state):
        forward, growth = self.forwards[step], self.growth[step]
        for lane in range(LANES if forward else 0):
            state[LEVEL, lane] = level = forward * exp(paths.x[lane] + paths.move[lane])
            owed = state[MISSED, lane] + self.coupon
            cash = owed * (level >= 0.9) + 100 * (level >= 1)
            state[PAID, lane] += state[ALIVE, lane] * growth * cash
            state[MISSED, lane] = owed * (level < 0.9)
            state[ALIVE, lane] *= level < 1
            state[KNOCKED, lane] = max(state[KNOCKED, lane], level < 0.8)


def ledger(theta, grid):
    dates = grid.times[grid.places[1:]]
    forwards = theta["spot"] / theta["reference"] * np.exp(growth(theta, dates))
    earned = np.exp(theta["rate"] * (theta["maturity"] - dates) - bend(theta, dates))
    return Autocall(grid.on_dates(forwards), grid.on_dates(earned), theta["coupon"])


def payoffs(state):
    loss = state[KNOCKED] * np.maximum(1 - state[LEVEL], 0)
    return state[PAID] + state[ALIVE] * 100 * (1 - loss)


AUTOCALL = Contract(
    name="autocall",
    title="An autocall",
    parameters=(Parameter("reference", 100.0, above=0), Parameter("coupon", 2.0, at_least=0)),
    dates=lambda theta: np.linspace(0, theta["maturity"], math.ceil(4 * theta["maturity"]) + 1),
    start=lambda theta: (0, 1, 0, 0, 0),
    sums=1,
    ledger=ledger,
    settle=lambda theta: payoffs,
)
