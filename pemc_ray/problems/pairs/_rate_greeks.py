"""The bumps of a term sheet under HJM."""

import math

import numpy as np

from pemc_ray.market import Clock
from pemc_ray.paths import Simulation
from pemc_ray.problems._bumps import Risks
from pemc_ray.problems._rate_greeks import KEY_TENORS, RateRisk
from pemc_ray.processes import log_discounts
from pemc_ray.sheets import sheet_of

_LEAST_WIDTH = 1e-5


def sheet_greeks(simulation: Simulation) -> Risks:
    theta, given, sketch = simulation.theta, simulation.given, simulation.sketch
    sheet, clock = sheet_of(theta), Clock.of(theta)
    end = max(sheet.horizon, 1 / 52)
    # A curve that was given has years of its own, and keeps its points.
    curves = {name: given[name] for name in ("curve", "discount_curve") if given[name]}
    points = np.concatenate([KEY_TENORS, *(curve.times for curve in curves.values())])
    last = end / clock.pace + (clock.pace != 1) * 3 / 365
    times = np.union1d(np.linspace(0, last, math.ceil(52 * last) + 1), points[points < last])
    times = times[np.diff(times, prepend=-1) > 1e-6]
    logs = {"curve": log_discounts({**theta, "curve": None}, times * clock.pace)}
    logs |= {name: np.log(curve.discount(times)) for name, curve in curves.items()}

    # The deviation of the longest rate, by the first date.
    first = math.sqrt(simulation.grid.variances[: simulation.grid.places[1]].sum()) / end
    lowest = (-np.diff(logs["curve"]) / np.diff(times)).min() + theta.get("shift", math.inf)
    width = max(min(first, 0.5 / end, lowest), _LEAST_WIDTH)
    return RateRisk(
        theta=theta,
        times=times,
        curves=logs,
        held={**sheet.implied, "valuation_date": clock.today},
        width=width,
        size=sketch.rounded,
        leverage=lambda shape: float(np.abs(np.diff(shape * times) / np.diff(times)).max()),
        deviation=math.sqrt(sheet.dates[0] * simulation.factors),
        dates=(sheet.dates[0] if sheet.reads else sheet.end, sheet.end),
        sheet=lambda own: sheet_of(
            simulation.contract.derive(simulation.process, own, False)
        ).with_slots(),
    ).greeks()
