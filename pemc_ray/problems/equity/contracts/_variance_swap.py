"""A variance swap: notional × (sum of squared log returns / maturity - strike)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pemc_ray.core._parameters import Parameter
from pemc_ray.core._types import Array, Theta
from pemc_ray.kernels._random import LANES
from pemc_ray.problems.equity._parts import Contract, Sketch, carry
from pemc_ray.problems.equity.contracts._observations import (
    OBSERVATIONS,
    observation_dates,
    observed,
)


class Squares(NamedTuple):
    """The sum of squared returns, and the return since the last observation."""

    bridged: bool
    drift: Array
    observed: Array

    def observe(
        self, step: int, x: Array, move: Array, variance: Array, exponential: Array, memory: Array
    ) -> None:
        drift = self.drift[step]
        for lane in range(LANES):
            memory[1, lane] += move[lane] + drift
        if self.observed[step]:
            for lane in range(LANES):
                memory[0, lane] += memory[1, lane] * memory[1, lane]
                memory[1, lane] = 0


def _ledger(theta: Theta, times: Array, places: Array) -> Squares:
    return Squares(
        False, (carry(theta) * np.diff(times)).astype(np.float32), observed(times, places)
    )


def _settle(theta: Theta) -> Callable[[Array], Array]:
    notional, maturity, strike = theta["notional"], theta["maturity"], theta["strike"]
    return lambda memory: notional * (memory[0].astype(np.float64) / maturity - strike)


def _sketch(theta: Theta, times: Array, places: Array, variances: Array) -> Sketch:
    fair = variances.sum() / theta["maturity"]
    return Sketch(
        exposure=np.zeros_like(variances),
        variance_exposure=np.ones_like(variances),
        scale=0.5 * theta["notional"] * fair,
        rounded=theta["notional"] * carry(theta) ** 2 * times[-1],
        offset=theta["notional"] * (fair - theta["strike"]),
        summary=((len(places) - 1) ** -0.5,),
    )


CONTRACT = Contract(
    name="variance-swap",
    title="A variance swap",
    parameters=(
        Parameter("strike", 0.0, at_least=0, unit="1/year", doc="A variance, not a volatility."),
        Parameter("notional", 1.0, doc="For each unit of variance. Below 0 for a short position."),
        OBSERVATIONS,
    ),
    cost=1.5e-10,
    dates=observation_dates,
    ledger=_ledger,
    settle=_settle,
    sketch=_sketch,
    notional=lambda theta: abs(theta["notional"]),
)
