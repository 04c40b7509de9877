"""The swaption as a term sheet under an HJM process, which is the form that a hedge takes.

It has the grid and the steps of the swaption's own kernels, and so has their mean.
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import LANES
from pemc_ray.paths import Contract, ContractHints, Grid, Hedging, Simulation, Sketch
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.processes import HJM, SHIFTED_HJM
from pemc_ray.sheets import Sheet, Tracer


def _exercise(swaption: Swaption, m: Tracer) -> None:
    """The tracer is given the curve of the forwards, so the cash is scaled to the other."""
    theta, curve = swaption.theta, swaption.curve
    logs, times = curve.log_discounts[swaption.dates], curve.times[swaption.dates].tolist()
    bonds = [
        m.discount(times[0], time) * float(np.exp(logs[0] - log))
        for time, log in zip(times, logs, strict=True)
    ]
    swap = sum(map(operator.mul, swaption.weights.tolist(), bonds))
    if theta["settlement"] == "cash":
        annuity = sum(
            map(operator.mul, (swaption.accruals * swaption.bonds[1:]).tolist(), bonds[1:])
        )
        rate = swaption.strike - swaption.sign * swap / annuity / theta["notional"]
        swap = (
            swap
            / annuity
            * swaption.cash_annuity(rate)
            * bonds[swaption.starts]
            * swaption.bonds[swaption.starts]
        )
    spread = swaption.numeraire * math.exp(-logs[0]) if theta["discount"] else m._bank(times[0])
    m.pay(times[0], np.maximum(swap, 0) * spread)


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
    expiry, process = theta["expiry"], SHIFTED_HJM if curve.is_shifted else HJM
    market = {**theta, "discount_curve": None}
    sheet = Sheet(process, market, lambda m, _: _exercise(swaption, m))
    exposures = np.linalg.norm(swaption.exposure.reshape(curve.steps, -1), axis=1)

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
        ledger=lambda *_: sheet.script(False),
        maturities=lambda _: curve.times[swaption.dates[1:]],
        hints=ContractHints(sketch=sketch, hedging=hedging),
    )
    return Simulation(process, contract, {**theta, "maturity": expiry, "discount": False})
