"""The Bermudan swaption, as a term sheet. Its holder may enter what remains of the swap."""

import numpy as np

from pemc_ray.core import Theta
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.processes import HJM, SHIFTED_HJM
from pemc_ray.sheets import Sheet, Tracer


def sheet(theta: Theta) -> Sheet | None:
    if theta["exercise"] != "bermudan":
        return None
    swaption = Swaption(theta)
    times, first = swaption.curve.times[swaption.dates].tolist(), swaption.starts
    # Each later notice comes as long before its date as the first does.
    notice, size = times[first] - times[0], swaption.sign * theta["notional"]

    def payoff(m: Tracer, _: object) -> None:
        for date in range(first, len(times) - 1):
            cash = swaption.cash[date:].copy()
            cash[0] = -1 - swaption.spreads[date]
            time = times[0] if date == first else times[date] - notice
            bonds = np.array([m.discount(time, each) for each in times[date:]])
            m.exercise(time, np.maximum(size * (cash @ bonds), 0))

    return Sheet(SHIFTED_HJM if swaption.curve.is_shifted else HJM, theta, payoff)
