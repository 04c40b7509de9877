"""The geometric control of the GBM Asian, which we give to peers that take any payoff."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import norm

from benchmarks.peer_terms import DAYS, RATE, SPOT, VOL


def calls(logs: NDArray[np.float64], strike: float) -> NDArray[np.float64]:
    """The arithmetic and the geometric payoff of paths of log prices."""
    return np.maximum(np.stack([np.exp(logs).mean(-1), np.exp(logs.mean(-1))]) - strike, 0)


def geometric_call(strike: float) -> float:
    """The undiscounted mean of the control."""
    times = np.arange(1, DAYS + 1) / DAYS
    mean = np.log(SPOT) + (RATE - VOL**2 / 2) * times.mean()
    sd = VOL * np.sqrt(np.minimum.outer(times, times).mean())
    d = (mean - np.log(strike)) / sd
    return float(np.exp(mean + sd**2 / 2) * norm.cdf(d + sd) - strike * norm.cdf(d))


def coefficient(strike: float) -> float:
    """A gift: this pilot is not timed."""
    shocks = np.random.default_rng(0).standard_normal((8192, DAYS))
    moves = (RATE - VOL**2 / 2) / DAYS + VOL / DAYS**0.5 * shocks
    arithmetic, geometric = calls(np.log(SPOT) + moves.cumsum(axis=1), strike)
    return float(np.polyfit(geometric, arithmetic, 1)[0])
