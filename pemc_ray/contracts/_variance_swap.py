"""A variance swap: notional × (sum of squared log returns / their years - strike)."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.contracts._terms import OBSERVATIONS, observation_dates
from pemc_ray.core import Array, InputError, Parameter, Theta
from pemc_ray.kernels import LANES, f32
from pemc_ray.paths import (
    Contract,
    ContractHints,
    Grid,
    Hedging,
    Paths,
    Settle,
    Sketch,
    carry,
    growth,
)


class Squares(NamedTuple):
    """The sum of squared returns, and the move in x since the last observation."""

    #: On a step that ends in an observation, the forward's log return since the one before.
    drift: Array
    observed: Array

    def observe(self, step: int, paths: Paths, state: Array) -> None:
        move, drift = paths.move, self.drift[step]
        for lane in range(LANES):
            state[1, lane] += move[lane]
        if self.observed[step]:
            for lane in range(LANES):
                change = state[1, lane] + drift
                state[0, lane] += change * change
                state[1, lane] = 0


class Return(NamedTuple):
    """The return since the last observation. The squares so far do not bear on the hedge."""

    unit: float

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        for lane in range(LANES):
            out[0, lane], out[3, lane] = 1, self.unit * state[1, lane]


def _hedging(theta: Theta, grid: Grid) -> Hedging:
    whole = grid.ahead()[0]
    return Hedging(
        summary=Return(f32(1 / whole)),
        ahead=np.full_like(grid.variances, whole),
        # An early shock bears on more of the variance, and smiles are sharpest at short dates.
        urgency=(np.arange(len(grid.variances)) + 3.0) ** -0.3,
    )


def _ledger(theta: Theta, grid: Grid) -> Squares:
    dates = grid.times[grid.places]
    drift = grid.on_dates(np.diff(growth(theta, dates)))
    return Squares(drift.astype(np.float32), grid.on_dates(True))


def _settle(theta: Theta) -> Settle:
    notional, maturity, strike = _notional(theta), theta["maturity"], _strike(theta)
    return lambda state: notional * (state[0] / maturity - strike)


def _payoff(m: Any, theta: Theta) -> None:
    logs = [np.log(m.price(time)) for time in observation_dates(theta).tolist()]
    squares = sum(np.square(late - early) for early, late in itertools.pairwise(logs))
    m.pay(theta["maturity"], _notional(theta) * (squares / theta["maturity"] - _strike(theta)))


def _notional(theta: Theta) -> float:
    """A seasoned swap pays as a new one does, with this smaller notional and another strike."""
    return float(theta["notional"] / (1 + theta["elapsed"] / theta["maturity"]))


def _strike(theta: Theta) -> float:
    shortfall = theta["strike"] - theta["realised_variance"]
    return float(theta["strike"] + shortfall * theta["elapsed"] / theta["maturity"])


def _sketch(theta: Theta, grid: Grid) -> Sketch:
    times, places, variances, _ = grid
    fair, notional = variances.sum() / theta["maturity"], _notional(theta)
    drifts = (
        abs(carry(theta)) * np.diff(times[places]) + np.add.reduceat(variances, places[:-1]) / 2
    )
    steady = drifts @ drifts / theta["maturity"]
    return Sketch(
        exposure=np.zeros_like(variances),
        variance_exposure=np.ones_like(variances),
        scale=0.5 * notional * fair,
        rounded=notional * 2 * steady,
        level=abs(notional) * (fair + steady),
        rate_layer=math.sqrt((fair + steady) * (len(places) - 1) / theta["maturity"]),
        certain=not notional,
        offset=notional * (fair - _strike(theta)),
        summary=((len(places) - 1) ** -0.5,),
    )


def _validate(theta: Theta) -> None:
    if theta["realised_variance"] and not theta["elapsed"]:
        raise InputError(
            f"realised_variance is {theta['realised_variance']:g}, but elapsed is 0. "
            "Give the years over which it was realised."
        )


CONTRACT = Contract(
    name="variance-swap",
    title="A variance swap",
    parameters=(
        Parameter("strike", 0.0, at_least=0, unit="1/year", doc="A variance, not a volatility."),
        Parameter("notional", 1.0, doc="For each unit of variance. Below 0 for a short position."),
        OBSERVATIONS,
        Parameter("elapsed", 0.0, at_least=0, unit="years", doc="How long the swap has run."),
        Parameter(
            "realised_variance", 0.0, at_least=0, unit="1/year", doc="Annualised, over that time."
        ),
    ),
    start=lambda theta: (0.0, 0.0),
    sums=1,
    dates=observation_dates,
    ledger=_ledger,
    settle=_settle,
    validate=_validate,
    payoff=_payoff,
    notional=lambda theta: abs(theta["notional"]),
    hints=ContractHints(cost=1.5e-10, sketch=_sketch, hedging=_hedging, step_sensitivity=8.0),
)
