"""A European option: max(±(price - strike), 0) at maturity."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.contracts._terms import KIND, STRIKE, draw_kind, option_sign
from pemc_ray.core import Array, Ranges, Rng, Theta, mostly_central
from pemc_ray.kernels import LANES, exp, f32
from pemc_ray.paths import (
    Contract,
    ContractHints,
    ContractTraining,
    Grid,
    Hedging,
    Script,
    Sketch,
    carry,
)
from pemc_ray.sheets import at_maturity


class Distance(NamedTuple):
    """How far the forward lies above the strike."""

    strike: float
    per_deviation: Array

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        for lane in range(LANES):
            out[0, lane] = exp(x[lane])
            out[1, lane] = self.per_deviation[step] * (x[lane] - self.strike)


def forward(theta: Theta) -> float:
    return float(theta["spot"] * math.exp(carry(theta) * theta["maturity"]))


def strike_as_x(theta: Theta) -> float:
    return math.log(max(theta["strike"] / forward(theta), 1e-9))


def option(theta: Theta, price: Any) -> Any:
    return np.maximum(option_sign(theta) * (price - theta["strike"]), 0)


def _ledger(theta: Theta, grid: Grid) -> Script:
    return at_maturity(theta, functools.partial(option, theta))


def sketch(theta: Theta, grid: Grid) -> Sketch:
    centre, sign = forward(theta), option_sign(theta)
    deviation = math.sqrt(grid.variances.sum())
    moneyness = (1 - theta["strike"] / centre) / deviation if deviation else 0.0
    skew = max(deviation, 1e-4)
    return Sketch(
        exposure=np.ones_like(grid.variances),
        variance_exposure=np.ones_like(grid.variances),
        scale=centre * deviation,
        rounded=max(sign * (centre - theta["strike"]), 0.0),
        level=centre,
        gap=abs(1 - theta["strike"] / centre),
        certain=sign < 0 and not theta["strike"],
        tail=deviation if sign > 0 else 0.0,
        proxy=lambda z: sign * (moneyness + np.expm1(skew * z - skew**2 / 2) / skew),
        summary=(sign, math.asinh(sign * moneyness)),
        position={"moneyness": moneyness},
    )


def _hedging(theta: Theta, grid: Grid) -> Hedging:
    summary = Distance(f32(strike_as_x(theta)), (1 / grid.ahead()).astype(np.float32))
    return Hedging(summary=summary, ahead=grid.ahead(), urgency=grid.ahead() ** -0.9)


def _draw(rng: Rng, ranges: Ranges, theta: Theta, vol: float) -> Mapping[str, Any]:
    gap = vol * math.sqrt(theta["maturity"]) * mostly_central(rng, ranges, "moneyness")
    return {"kind": draw_kind(rng, theta), "strike": forward(theta) * max(1 - gap, 0.05)}


CONTRACT = Contract(
    name="european",
    title="A European option",
    parameters=(STRIKE, KIND),
    ledger=_ledger,
    payoff=lambda m, theta: m.pay(theta["maturity"], option(theta, m.price(theta["maturity"]))),
    hints=ContractHints(sketch=sketch, hedging=_hedging, hinged=True),
    training=ContractTraining(
        draw=_draw,
        # The forward's distance above the strike, in standard deviations.
        ranges={"moneyness": (-6.0, 6.0)},
        paper_ranges={"strike": (90.0, 110.0)},
    ),
)
