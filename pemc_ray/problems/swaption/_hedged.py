"""The swaption as a term sheet under an HJM process, which is the form that a hedge takes.

It has the grid and the steps of the swaption's own kernels, and so has their mean.
"""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import LANES
from pemc_ray.paths import Contract, ContractHints, Grid, Hedging, Simulation, Sketch
from pemc_ray.problems.swaption._sheet import sheet_of
from pemc_ray.problems.swaption._swaption import Swaption, dates_of
from pemc_ray.processes import HJM, SHIFTED_HJM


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
    sheet = sheet_of({**theta, "exercise": "european"})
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
        maturities=lambda _: dates_of(theta)[2:],
        hints=ContractHints(sketch=sketch, hedging=hedging),
    )
    return Simulation(process, contract, {**theta, "maturity": expiry, "discount": False})
