"""How a peer's seconds to a half-width are found. Both environments import this."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

#: Where the error of an Asian engine is measured, if it neither reports one nor takes a seed.
STRIKES = (98.0, 99.0, 100.0, 101.0, 102.0)

Price = Callable[[], float]


class Run(NamedTuple):
    value: float
    half_width: float
    seconds: float
    #: How the seconds were found.
    how: str = "run"


class Entry(NamedTuple):
    problem: str
    settings: str
    #: From the half-width to meet.
    run: Callable[[float], Run]


def once(price: Price) -> tuple[float, float]:
    """The value and the seconds."""
    started = time.perf_counter()
    return float(price()), time.perf_counter() - started


def scaled(half_width: float, run: Run) -> Run:
    """By the square-root law."""
    seconds = run.seconds * (run.half_width / half_width) ** 2
    return Run(run.value, half_width, seconds, f"scaled from ±{run.half_width:.1e}")


def sampled(half_width: float, draw: Callable[[], ArrayLike], seconds: float) -> Run:
    """Draw independent estimates for about `seconds`, after a call that warms up, and scale."""
    draw()
    started, draws = time.perf_counter(), []
    while (spent := time.perf_counter() - started) < seconds or len(draws) < 2:
        draws.append(draw())
    values = np.hstack(draws)
    return scaled(half_width, Run(values.mean(), 1.96 * values.std() / values.size**0.5, spent))


def over_strikes(prices: Iterable[Price], references: Sequence[float]) -> Run:
    """The half-width is the largest error over `STRIKES`, against far finer prices.

    That favours the peer: the largest of five normal errors averages 1.57 σ, where we must meet
    1.96 σ.
    """
    values, seconds = zip(*map(once, prices), strict=True)
    error = np.abs(np.subtract(values, references)).max()
    return Run(values[STRIKES.index(100)], error, statistics.median(seconds))


def coarsest(half_width: float, converged: float, prices: Mapping[str, Price]) -> Run:
    """The first of a deterministic engine's settings to come close enough to its converged value.

    That favours the peer: its errors may cancel by luck, and it does not pay to learn their size.
    """
    for setting, price in prices.items():
        value, _ = once(price)
        if abs(value - converged) <= half_width:
            seconds = statistics.median(once(price)[1] for _ in range(3))
            return Run(value, half_width, seconds, f"run, {setting}")
    raise ValueError(f"No setting comes within {half_width} of {converged}.")


def time_to_reach(half_width: float, runs: Iterable[Run]) -> Run:
    """Take ever larger runs until one suffices, and do not charge for its overshoot."""
    short = None
    for run in runs:
        if run.half_width > half_width:
            short = run
        elif short is None:
            return scaled(half_width, run)
        else:
            widths, times = np.log([[r.half_width, r.seconds] for r in (run, short)]).T
            seconds = np.exp(np.interp(np.log(half_width), widths, times))
            return Run(run.value, half_width, seconds, "interpolated")
    assert short
    # An error that falls as 1 / time is the best that these engines can do.
    seconds = short.seconds * short.half_width / half_width
    return Run(short.value, half_width, seconds, f"extrapolated from ±{short.half_width:.1e}")
