"""How fast our plain paths are, against scalar numba, QuantLib and SimPy, on one core."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

import pemc_ray as pemc
from benchmarks import quantlib_peers
from benchmarks.common import table, timed
from pemc_ray.problems._registry import resolve
from pemc_ray.problems.swaption._swaption import Swaption
from tests.problems import simpy_model


@numba.njit(fastmath=True)
def scalar_hjm(paths, start, widths, vols, dates, cash, shift, cap):  # type: ignore[no-untyped-def]
    """The textbook loop over paths, steps and forwards. A shift of 0 means none."""
    payoffs = np.empty(paths)
    for path in range(paths):
        forwards = start.copy()
        for step in range(dates[0]):
            dt, integral = widths[step], 0.0
            shock = math.sqrt(dt) * np.random.standard_normal()  # noqa: NPY002
            for cell in range(step + 1, len(widths)):
                vol = vols[step, cell]
                if shift:
                    vol *= min(max(forwards[cell] + shift, 0.0), cap)
                forwards[cell] += vol * (dt * (integral + 0.5 * vol * widths[cell]) + shock)
                integral += vol * widths[cell]
        bonds = np.exp(-np.cumsum(forwards * widths)[dates - 1])
        payoffs[path] = max((cash * bonds).sum(), 0.0)
    return payoffs


def scalar_swaption(name: str) -> Callable[[int], tuple[float, float]]:
    theta = resolve(name).theta()
    trade, shift = Swaption(theta), theta.get("shift", 0.0)
    vols = trade.volatilities()[0] / (trade.forwards + shift if shift else 1.0)
    arguments = (trade.forwards, trade.widths, vols, trade.dates, trade.weights / trade.bonds)
    return lambda paths: _mean(scalar_hjm(paths, *arguments, shift, 0.3))


def simpy_weeks(paths: int) -> tuple[float, float]:
    theta, rng = resolve("ambulance-diversion").theta(), np.random.default_rng(0)
    return _mean(np.array([simpy_model.deaths(theta, rng) for _ in range(paths)]))


def _mean(values: Any) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / math.sqrt(len(values))


def rows() -> Iterator[list[Any]]:
    for name, peer, run, paths in (
        ("hjm-swaption", "scalar numba", scalar_swaption("hjm-swaption"), 5000),
        ("shifted-hjm-swaption", "scalar numba", scalar_swaption("shifted-hjm-swaption"), 5000),
        ("gbm-asian", "QuantLib", lambda n: quantlib_peers.plain("gbm", n), 30_000),
        ("heston-asian", "QuantLib", lambda n: quantlib_peers.plain("heston", n), 30_000),
        ("ambulance-diversion", "SimPy", simpy_weeks, 20),
    ):
        run(2), pemc.estimate(name, method="mc", paths=16)
        (value, error), seconds = timed(lambda: run(paths))
        ours = pemc.estimate(name, method="mc", budget=2, workers=0)
        assert abs(value - ours.value) < 5 * math.hypot(error, ours.std_error), (value, ours)
        theirs, own = 1e6 * seconds / paths, 1e6 * ours.seconds / ours.paths
        yield [name, own, peer, theirs, theirs / own]


if __name__ == "__main__":
    table("Plain paths", ("problem", "our µs a path", "peer", "its µs a path", "ratio"), rows())
