"""The Bermudan swaption, as a term sheet. Its holder may enter what remains of the swap."""

import numpy as np

from pemc_ray.core import Theta
from pemc_ray.market import Clock
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.processes import HJM, SHIFTED_HJM
from pemc_ray.sheets import Sheet, Tracer


def sheet(theta: Theta) -> Sheet | None:
    if theta["exercise"] != "bermudan":
        return None
    swaption = Swaption(theta)
    times, first = swaption.curve.times[swaption.dates].tolist(), swaption.starts
    size, clock = swaption.sign * theta["notional"], Clock.of(theta)

    def notice_of(start: float) -> float:
        """`settlement_days` before it, or else as long before it as the first notice is."""
        if theta["settlement_days"] and (day := clock.day_at(start)):
            return clock.until(clock.rolled(day, -theta["settlement_days"]))
        return float(start - (times[first] - times[0]))

    def payoff(m: Tracer, _: object) -> None:
        for date in range(first, len(times) - 1):
            cash = swaption.cash[date:].copy()
            cash[0] = -1 - swaption.spreads[date]
            time = times[0] if date == first else notice_of(times[date])
            bonds = np.array([m.discount(time, each) for each in times[date:]])
            m.exercise(time, np.maximum(size * (cash @ bonds), 0))

    return Sheet(SHIFTED_HJM if swaption.curve.is_shifted else HJM, theta, payoff)
