"""A second implementation of the market `m`: whole paths in float64, and nothing traced."""

import numpy as np

from pemc_ray import processes
from pemc_ray.processes import correlation_matrix, loadings
from tests.problems.oracles import equity_prices


class PlainMarket:
    def __init__(self, theta, times, assets):
        self.theta, self.times, self.assets = theta, times, assets
        self.value, self.alive = np.zeros(assets.shape[-1]), np.ones(assets.shape[-1], bool)

    def prices(self, t):
        # A time that is off the grid bears on no payment, or the test will show it.
        return tuple(self.assets[np.abs(self.times - t).argmin()])

    def price(self, t):
        prices, way = np.array(self.prices(t)), self.theta.get("combine", "sum")
        levels = 100 * prices / self.assets[0]
        return {"sum": prices.mean(0), "worst": levels.min(0), "best": levels.max(0)}[way]

    def discount(self, t, T):
        return np.exp(self.theta["rate"] * (t - T))

    def schedule(self, start, end, every):
        step = {"1M": 1 / 12, "3M": 0.25}.get(every, every)
        return [start + k * step for k in range(1, round((end - start) / step) + 1)]

    def pay(self, t, amount):
        self.value += np.where(self.alive, amount, 0) * self.discount(0, t)

    def stop(self, t, when):
        self.alive = self.alive & ~np.asarray(when, bool)


def simulation(problem, values, smooth=False):
    return problem.simulation(problem.theta(values), smooth=smooth)


def on_plain_paths(function, theta, times, shocks):
    """Payoffs, from shocks of shape (steps, factors, n)."""
    if "spots" not in theta:
        assets = equity_prices(theta, times, shocks)[:, None]
    else:
        full = processes.BASKET.derived({**theta, "maturity": 1.0})
        mixed = loadings(correlation_matrix(theta["correlation"], shocks.shape[1])) @ shocks
        vols, steps = np.array(full["vols"])[:, None], np.diff(times)[:, None, None]
        drift = theta["rate"] - np.array(full["dividends"])[:, None] - vols**2 / 2
        logs = np.cumsum(drift * steps + vols * np.sqrt(steps) * mixed, axis=0)
        assets = np.array(theta["spots"])[:, None] * np.exp(np.insert(logs, 0, 0, axis=0))
    with np.errstate(all="ignore"):
        function(market := PlainMarket(theta, times, assets))
    return market.value
