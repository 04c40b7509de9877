"""The GBM Asian by PyFENG's quadrature, and payoffs of our writing on its simulated paths.

Its Asian classes average continuously, but a discrete average is a basket of the fixings. It has no
other path-dependent contract under these models, and no Sobol points.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import pyfeng as pf
from numpy.typing import NDArray

from benchmarks import peer_terms as terms
from benchmarks.peer_terms import DATES, DAYS, RATE, SPOT, STRIKE
from benchmarks.peer_timing import Entry, Run, coarsest, sampled

Array = NDArray[np.float64]

# Nodes on each factor after the first, which it integrates exactly.
_NODES = ((2,), (3,), (3, 2), (3, 2, 2), (3, 3, 2, 2))
_CONVERGED = (5, 4, 3, 3)
_SECONDS = 2.0


def gbm_asian(half_width: float) -> Run:
    prices = {
        f"{'×'.join(map(str, nodes))} nodes": functools.partial(_quadrature, STRIKE, nodes)
        for nodes in _NODES
    }
    return coarsest(half_width, converged_asian(STRIKE), prices)


def converged_asian(strike: float) -> float:
    return _quadrature(strike, _CONVERGED)


def heston_asian(half_width: float) -> Run:
    def payoff(prices: Array) -> Array:
        return np.exp(-RATE) * np.maximum(prices.mean(axis=0) - STRIKE, 0)

    return _simulated(half_width, _heston(DAYS), payoff)


def heston_barrier(half_width: float) -> Run:
    def payoff(prices: Array) -> Array:
        alive = prices.max(axis=0) < terms.BARRIER
        return np.exp(-RATE) * np.maximum(prices[-1] - STRIKE, 0) * alive

    return _simulated(half_width, _heston(DAYS), payoff)


def heston_autocall(half_width: float) -> Run:
    """Two steps for each date, since the bias of a single QE step exceeds the half-width."""
    paths = _heston(2 * DATES)
    return _simulated(half_width, paths, lambda prices: _autocall(prices, prices[-1]))


def basket_autocall(half_width: float) -> Run:
    vols, times = np.full(terms.ASSETS, terms.VOL), np.arange(1, DAYS + 1) / DAYS
    model = pf.BsmNdMc(vols, rho=terms.CORRELATION, intr=RATE).configure(n_path=256, rn_seed=0)

    def worst() -> Array:
        assets = model.simulate(times, store=False).transpose(2, 0, 1)
        return SPOT * functools.reduce(np.minimum, assets)

    return _simulated(half_width, worst, lambda prices: _autocall(prices, prices.min(axis=0)))


def _quadrature(strike: float, nodes: Sequence[int]) -> float:
    """Each fixing is an asset whose dividend stops its drift at its date."""
    times = np.arange(1, DAYS + 1) / DAYS
    covariance = terms.VOL**2 * np.minimum.outer(times, times)
    vols = np.sqrt(covariance.diagonal())
    basket = pf.BsmBasketChoi2018(
        vols,
        cor_m=covariance / np.outer(vols, vols),
        intr=RATE,
        divr=RATE * (1 - times),
        n_quad=list(nodes),
    )
    return float(basket.price(strike, np.full(DAYS, SPOT), 1.0))


def _heston(steps: int) -> Callable[[], Array]:
    """We chain its steps, since its `price_paths` restarts the variance at each date."""
    law = {"vov": terms.VOL_OF_VOL, "mr": terms.KAPPA, "theta": terms.LONG_VARIANCE}
    model = pf.HestonMcAndersen2008(terms.V0, rho=terms.RHO, intr=RATE, **law)
    model.configure(n_path=8192, rn_seed=0)

    def paths() -> Array:
        variance, moves = np.full(model.n_path, terms.V0), np.empty((steps, model.n_path))
        for step in range(steps):
            later, average, _ = model.cond_states_step(1 / steps, variance)
            moves[step] = model.draw_log_return(1 / steps, variance, later, average)
            variance = later
        return SPOT * np.exp(moves.cumsum(axis=0, out=moves), out=moves)

    return paths


def _autocall(prices: Array, monitored: Array) -> Array:
    paid = np.exp(-RATE) * np.where(monitored < terms.KNOCK_IN, prices[-1], SPOT)
    for date in range(DATES, 0, -1):
        called = np.exp(-RATE * date / DATES) * (SPOT + date * terms.COUPON)
        paid[prices[date * len(prices) // DATES - 1] >= SPOT] = called
    return paid


def _simulated(
    half_width: float, paths: Callable[[], Array], payoff: Callable[[Array], Array]
) -> Run:
    """Prices have a row for each step. Neighbouring columns are antithetic."""

    def pairs() -> Array:
        paid = payoff(paths())
        return (paid[::2] + paid[1::2]) / 2

    return sampled(half_width, pairs, _SECONDS)


ENTRIES = (
    Entry("gbm-asian", "Choi's quadrature", gbm_asian),
    Entry("heston-asian", "QE steps, antithetic, our payoff", heston_asian),
    Entry("heston-autocall", "8 QE steps, antithetic, our payoff", heston_autocall),
    Entry("heston-barrier", "QE steps, antithetic, our payoff", heston_barrier),
    Entry("basket-autocall", "antithetic, our payoff", basket_autocall),
)
