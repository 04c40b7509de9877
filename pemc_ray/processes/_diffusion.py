"""The family of processes that move one price, on a known curve of rates."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, InputError, Parameter, Theta
from pemc_ray.kernels import LANES, exp
from pemc_ray.market import CLOCK
from pemc_ray.paths import Dynamics, Law, Market, Paths, Stepper, bend, growth, subdivide
from pemc_ray.readers import curve_parameter

MOST_RATE = 1
RATE = Parameter("rate", 0.02, at_least=-MOST_RATE, at_most=MOST_RATE, unit="decimal")
MATURITY = Parameter(
    "maturity", 1.0, above=0, at_most=50, dated=True, unit="years", doc="When it pays."
)
MARKET = (
    Parameter("spot", 100.0, above=0, at_most=1e15),
    RATE,
    Parameter("dividend", 0.0, at_least=-1, at_most=1, unit="decimal", doc="A continuous yield."),
    MATURITY,
    Parameter("steps_per_year", 252, at_least=1),
    Parameter("discount", True, doc="False leaves the payoff at maturity, as in the paper."),
    curve_parameter("In place of a flat rate."),
    *CLOCK,
)


@dataclass(frozen=True, kw_only=True)
class Diffusion(Law):
    market: tuple[Parameter, ...] = MARKET
    still = MappingProxyType({"rate": 0.0, "dividend": 0.0, "curve": None})
    #: Over a grid of times: its dynamics, and roughly the mean variance of each step.
    dynamics: Callable[[Theta, Array], Dynamics]
    variances: Callable[[Theta, Array], Array]
    #: The first value of each row of its state.
    start: Callable[[Theta], Sequence[float]] = lambda theta: ()
    #: Whether steps of any length are exact, though it is not lognormal.
    exact: Callable[[Theta], bool] = lambda theta: False

    def stepper(self, theta: Theta, dates: Array, maturities: Array, refine: int) -> Stepper:
        exact = self.lognormal or self.exact(theta)
        times, places = subdivide(dates, 0 if exact else theta["steps_per_year"], refine)
        return Stepper(
            times=times,
            places=places,
            variances=self.variances(theta, times),
            factors=self.factors(theta) if self.factors else len(self.shocks),
            exact=exact,
            dynamics=functools.cache(lambda: (self.dynamics(theta, times), self.start(theta))),
            reader=_reader,
        )

    def validate(self, theta: Theta) -> None:
        if theta["curve"] and theta["rate"] != RATE.default:
            raise InputError("Both rate and curve are given. Leave one of them out.")


class Forwards(NamedTuple):
    #: For each date: the deflator, the forward price, and each bond.
    table: Array

    def read(self, date: int, paths: Paths, state: Array, market: Market) -> None:
        row = self.table[date]
        for lane in range(LANES):
            market.deflator[lane] = row[0]
            market.price[lane] = row[1] * exp(paths.x[lane] + paths.move[lane])
        for bond in range(len(market.bonds)):
            for lane in range(LANES):
                market.bonds[bond, lane] = row[2 + bond]


def _reader(theta: Theta, dates: Array, maturities: Array) -> Forwards:
    def interest(times: Array) -> Array:
        return np.asarray(theta["rate"] * times + bend(theta, times))

    deflators = theta["rate"] * theta["maturity"] * (not theta["discount"]) - interest(dates)
    bonds = interest(dates)[:, None] - interest(maturities.ravel()).reshape(maturities.shape)
    logs = np.column_stack([deflators, np.log(theta["spot"]) + growth(theta, dates), bonds])
    return Forwards(np.exp(logs).astype(np.float32))
