"""The swaption as a contract under an HJM process, which is the form that a hedge takes.

It has the grid and the steps of the swaption's own kernels, and so has their mean.
"""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import LANES, f32
from pemc_ray.paths import Contract, ContractHints, Grid, Hedging, Market, Simulation, Sketch
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.processes import HJM, SHIFTED_HJM


class Exercise(NamedTuple):
    #: For the expiry and each payment: the swap's cash, and the annuity's. They are scaled to the
    #: discount curve.
    cash: Array
    annuity: Array
    accruals: Array
    #: For cash settlement: the strike, and the rate's change for a unit of gain. Otherwise 0.
    strike: float
    per_gain: float
    #: The discount curve's deflator over the forward curve's, or 0 for no discounting.
    spread: float

    def pay(self, date: int, market: Market, state: Array, amounts: Array) -> None:
        swap, annuity = amounts, state[0]
        for lane in range(LANES):
            swap[lane], annuity[lane] = self.cash[0], 0
        for bond in range(len(market.bonds)):
            for lane in range(LANES):
                swap[lane] += self.cash[1 + bond] * market.bonds[bond, lane]
                annuity[lane] += self.annuity[1 + bond] * market.bonds[bond, lane]
        for lane in range(LANES if self.per_gain else 0):
            gain, total = swap[lane] / annuity[lane], f32(0)
            for accrual in self.accruals[::-1]:
                total = (total + accrual) / (
                    f32(1) + accrual * (self.strike + self.per_gain * gain)
                )
            swap[lane] = gain * total
        for lane in range(LANES):
            amounts[lane] = max(swap[lane], f32(0)) * (self.spread or market.price[lane])


class Moneyness(NamedTuple):
    """How far the swap's value lies above 0, in deviations of what is still to come."""

    #: For each step: that distance today, and its slope in x.
    terms: Array

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        for lane in range(LANES):
            out[0, lane], out[1, lane] = 1, self.terms[0, step] + self.terms[1, step] * x[lane]


def simulation(theta: Theta) -> Simulation:
    swaption = Swaption(theta)
    curve, deviation = swaption.curve, swaption.deviation
    logs, expiry = curve.log_discounts[swaption.dates], theta["expiry"]
    exposures = np.linalg.norm(swaption.exposure.reshape(curve.steps, -1), axis=1)

    def ledger(*_: object) -> Exercise:
        rows = swaption.weights, np.append(0, swaption.accruals * swaption.bonds[1:])
        cash, annuity = ((row * np.exp(logs[0] - logs)).astype(np.float32) for row in rows)
        per_gain = -swaption.sign / theta["notional"] * (theta["settlement"] == "cash")
        spread = theta["discount"] * swaption.numeraire * math.exp(-logs[0])
        accruals = swaption.accruals.astype(np.float32)
        return Exercise(cash, annuity, accruals, f32(swaption.strike), f32(per_gain), f32(spread))

    def sketch(_: Theta, grid: Grid) -> Sketch:
        parts, scale = len(grid.variances) // curve.steps, swaption.numeraire * deviation
        exposure = np.repeat(exposures, parts) / np.sqrt(parts * grid.variances + 1e-30)
        moneyness = math.asinh(swaption.value / deviation) if deviation else 0.0
        return Sketch(
            exposure=exposure,
            variance_exposure=exposure**2,
            scale=scale,
            rounded=swaption.numeraire * float(np.abs(swaption.weights).sum()),
            level=scale,
            tail=swaption.tail,
            summary=(swaption.sign, moneyness, theta["discount"], math.log(theta["tenor"])),
        )

    def hedging(own: Theta, grid: Grid) -> Hedging:
        exposure, whole = sketch(own, grid).exposure, grid.ahead()[0]
        ahead = grid.ahead(exposure)
        terms = np.array([[swaption.value], [swaption.sign * deviation / whole]]) / ahead
        summary = Moneyness(terms.astype(np.float32))
        return Hedging(
            summary=summary,
            ahead=ahead / (exposure + 1e-12),
            exposure=exposure,
            urgency=ahead**-0.9,
        )

    contract = Contract(
        name="swaption",
        title="A European swaption",
        ledger=ledger,
        bonds=lambda _: curve.times[swaption.dates[1:]] - expiry,
        hints=ContractHints(sketch=sketch, hedging=hedging),
    )
    process = SHIFTED_HJM if curve.is_shifted else HJM
    return Simulation(process, contract, {**theta, "maturity": expiry})
