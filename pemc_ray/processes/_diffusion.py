"""The family of processes that move one price, on a known curve of rates."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np

from pemc_ray.core import Array, InputError, Parameter, Theta
from pemc_ray.kernels import LANES
from pemc_ray.market import CLOCK
from pemc_ray.paths import (
    PASSED,
    Dynamics,
    Law,
    Outline,
    Paths,
    Reads,
    Request,
    Stepper,
    Tape,
    Today,
    drops,
    remaining,
    subdivide,
    years_passed,
)
from pemc_ray.processes._lognormal_tape import Lognormals, lognormal_tape
from pemc_ray.readers import curve_parameter

MOST_RATE = 1
RATE = Parameter("rate", 0.02, at_least=-MOST_RATE, at_most=MOST_RATE, unit="decimal")
MATURITY = Parameter(
    "maturity", 1.0, above=0, at_most=50, dated=True, unit="years", doc="When it pays."
)
DIVIDENDS = (
    Parameter(
        "dividend_times",
        None,
        many=True,
        dated=True,
        above=0,
        unit="years",
        doc="Ex-dates of discrete dividends, beside the yield.",
    ),
    Parameter(
        "dividend_shares",
        None,
        many=True,
        at_least=-0.5,
        at_most=0.5,
        unit="of the price",
        doc="One for all those dates, or one for each.",
    ),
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
    *DIVIDENDS,
)


class Price(NamedTuple):
    reads: Reads

    def read(self, date: int, paths: Paths, state: Array, out: Array) -> None:
        for index in range(self.reads.starts[date], self.reads.starts[date + 1]):
            row = out[self.reads.rows[index]]
            for lane in range(LANES):
                row[lane] = paths.x[lane] + paths.move[lane]


def _one_asset(theta: Theta) -> tuple[Sequence[float], Sequence[float], Any]:
    return [theta["spot"]], [theta["dividend"]], None


def _as_it_will_be(theta: Theta) -> Theta:
    """For dynamics, which are given the market's own clock."""
    if not theta.get(PASSED):
        return theta
    paid = theta.get("dividend_times")
    return {**theta, PASSED: None, "dividend_times": paid and (*remaining(theta, np.array(paid)),)}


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
    #: For term sheets: each asset's spot and yield with `Today.combine`, and their `Reader`.
    assets: Callable[[Theta], tuple[Sequence[float], Sequence[float], Any]] = _one_asset
    reader: Callable[[Reads], Any] = Price
    #: For adjoints: its assets, if their volatilities are constant.
    lognormals: Callable[[Theta], Lognormals | None] = lambda theta: None
    #: By default a policy sees the first row of its state for each shock but the price's.
    outlined: Callable[[Theta], Outline] | None = None

    def stepper(self, theta: Theta, dates: Array, maturities: Array, refine: int) -> Stepper:
        exact = self.lognormal or self.exact(theta)
        times, places = subdivide(dates, 0 if exact else theta["steps_per_year"], refine)
        theta, clock = _as_it_will_be(theta), remaining(theta, times)
        return Stepper(
            times=times,
            places=places,
            variances=self.variances(theta, clock),
            factors=self.factors(theta) if self.factors else len(self.shocks),
            exact=exact,
            dynamics=functools.cache(lambda: (self.dynamics(theta, clock), self.start(theta))),
            reader=self.reader,
        )

    def today(self, theta: Theta) -> Today:
        (spots, yields, combine), curve = self.assets(theta), theta["curve"]

        @functools.cache
        def discount(time: float) -> float:
            return float(curve.discount(time)) if curve else math.exp(-theta["rate"] * time)

        def forwards(time: float) -> list[float]:
            years = time and max(time - passed, 0.0)
            left = drops(theta, time) - math.log(discount(years))
            return [s * math.exp(left - q * years) for s, q in zip(spots, yields, strict=True)]

        passed = years_passed(theta)
        return Today(discount=discount, forwards=forwards, combine=combine, passed=passed)

    def log_curves(self, theta: Theta, times: Array) -> Array:
        logs = (
            np.log(curve.discount(times)) if (curve := theta["curve"]) else -theta["rate"] * times
        )
        return np.array([logs, 0 * logs])

    def has_tape(self, theta: Theta) -> bool:
        return self.lognormals(theta) is not None

    def tape(self, request: Request) -> Tape | None:
        def market(theta: Theta, times: Array) -> tuple[Lognormals, Array, Array]:
            (spots, yields, _), clock = self.assets(theta), remaining(theta, times)
            grown = drops(theta, times) - self.log_curves(theta, clock)[0]
            levels = np.log(spots) + grown[:, None] - np.outer(clock, yields)
            return cast(Lognormals, self.lognormals(theta)), np.diff(clock), levels

        return lognormal_tape(request, market)

    def outline(self, theta: Theta) -> Outline:
        if self.outlined:
            return self.outlined(theta)
        return Outline(rows=range(len(self.shocks) - 1), references=[theta["spot"]])

    def validate(self, theta: Theta) -> None:
        if theta["curve"] and theta["rate"] != RATE.default:
            raise InputError("Both rate and curve are given. Leave one of them out.")
        times, shares = (theta.get(p.name) or () for p in DIVIDENDS)
        if len(shares) not in ((1, len(times)) if times else (0,)):
            raise InputError(
                f"dividend_shares has {len(shares)} values, but dividend_times has {len(times)}. "
                "Give one share, or one for each time."
            )
        if early := [late for before, late in itertools.pairwise(times) if late <= before]:
            raise InputError(
                f"dividend_times must be increasing, but {early[0]:g} is out of order."
            )
