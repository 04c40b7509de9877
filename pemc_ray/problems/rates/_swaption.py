"""A swaption laid on its simulation grid, with today's curve and the volatility there.

The grid runs through the expiry and every payment. Cell j lies between times j and j + 1, and
step i moves the forwards of the cells after cell i.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import orthonormal
from pemc_ray.problems._steps import subdivide


@dataclass(frozen=True, eq=False)
class Swaption:
    """At expiry it pays max(Σ cash_k P(expiry, date_k), 0). Date 0 is the expiry itself."""

    theta: Theta
    times: Array
    #: Where the expiry and each payment lie on the grid.
    dates: Array

    @staticmethod
    def of(theta: Theta, refine: int = 1) -> "Swaption":
        # A tenor that is no multiple of the period ends with a short one.
        count = max(math.ceil(theta["tenor"] / theta["period"] - 1e-6), 1)
        paid = np.append(theta["period"] * np.arange(count), theta["tenor"])
        dates = np.append(0.0, theta["expiry"] + paid)
        times, places = subdivide(dates, theta["steps_per_year"], refine)
        return Swaption(theta, times, places[1:])

    @property
    def steps(self) -> int:
        return int(self.dates[0])

    @functools.cached_property
    def widths(self) -> Array:
        return np.diff(self.times)

    @functools.cached_property
    def middles(self) -> Array:
        return np.asarray(self.times[:-1] + self.widths / 2)

    @functools.cached_property
    def log_discounts(self) -> Array:
        """Of today's curve, at every time of the grid."""
        theta, times = self.theta, self.times
        if theta["curve"]:
            return np.asarray(np.log(theta["curve"].discount(times)))
        speed = theta["curve_speed"]
        risen = times + np.expm1(-speed * times) / speed if speed else 0.0
        return np.asarray(-theta["f0"] * times - theta["curve_rise"] * risen)

    @property
    def forwards(self) -> Array:
        """Averages over each cell, so that the grid reprices today's bonds exactly."""
        return np.asarray(-np.diff(self.log_discounts) / self.widths)

    @functools.cached_property
    def bonds(self) -> Array:
        """Forward prices, at expiry, of a unit paid at each date."""
        return np.asarray(np.exp(self.log_discounts[self.dates] - self.log_discounts[self.steps]))

    @property
    def numeraire(self) -> float:
        """Today's value of a unit at expiry, or 1 for an undiscounted payoff."""
        return math.exp(self.log_discounts[self.steps]) if self.theta["discount"] else 1.0

    @property
    def mean_forward(self) -> float:
        return -math.log(self.bonds[-1]) / float(self.theta["tenor"])

    @property
    def strike(self) -> float:
        given: float | None = self.theta["strike"]
        return math.expm1(self.mean_forward) if given is None else given

    @property
    def annuity(self) -> float:
        return float(np.diff(self.times[self.dates]) @ self.bonds[1:])

    @property
    def swap_rate(self) -> float:
        return float(1 - self.bonds[-1]) / self.annuity

    @property
    def sign(self) -> float:
        return 1.0 if self.theta["side"] == "receiver" else -1.0

    @functools.cached_property
    def weights(self) -> Array:
        """Each date's cash times its forward bond price. They sum to the swap's forward value."""
        cash = np.append(-1.0, self.strike * np.diff(self.times[self.dates]))
        cash[-1] += 1.0
        return np.asarray(self.sign * self.theta["notional"] * cash * self.bonds)

    def volatility(self) -> Array:
        """σ(t, T) for each step and each cell, and 0 for cells that have passed."""
        steps, surface = self.middles[: self.steps], self.theta["surface"]
        grid = surface.at(steps, self.middles) if surface else np.outer(*self._factors())
        return np.triu(grid, 1)

    @functools.cached_property
    def loadings(self) -> Array:
        """B[k, i]: a unit shock at step i lowers the log of discounted bond k by this much."""
        steps, root = self.steps, np.sqrt(self.widths[: self.steps])
        if self.theta["surface"]:
            sums = np.add.reduceat(
                self.volatility() * self.widths, np.append(0, self.dates[:-1]), 1
            )
            return np.asarray(np.cumsum(sums.T, axis=0) * root)
        by_step, by_cell = self._factors()
        beyond = np.append(np.cumsum((by_cell * self.widths)[::-1])[::-1], 0.0)
        return np.asarray((beyond[1 : steps + 1] - beyond[self.dates, None]) * (by_step * root))

    @functools.cached_property
    def exposure(self) -> Array:
        """The fall in a receiver swap's value at expiry, for a unit shock at each step."""
        return np.asarray(
            self.sign * (self.weights @ self.loadings - self.value * self.loadings[0])
        )

    @property
    def value(self) -> float:
        return float(self.weights.sum())

    @property
    def spread(self) -> float:
        """The standard deviation of the swap's value at expiry, to first order."""
        return math.sqrt(self.exposure @ self.exposure)

    @property
    def rate_spread(self) -> float:
        """The same for the swap rate."""
        return self.spread / float(self.theta["notional"] * self.annuity)

    @functools.cached_property
    def directions(self) -> Array:
        """An orthonormal basis of all the shocks that matter with deterministic volatility.

        The swap's own direction comes first, and the discount factor's second. Exponential
        volatility needs no more than these two, however many steps and payments there are.
        """
        others = self.loadings[-1:]
        if self.theta["surface"]:
            _, sizes, axes = np.linalg.svd(self.loadings, full_matrices=False)
            others = axes[sizes > 1e-6 * sizes[0]]
            others *= np.sign(others.sum(axis=1, keepdims=True) + 1e-9)
        return orthonormal(np.vstack([self.exposure, self.loadings[0], others]))

    @functools.cached_property
    def rounded(self) -> tuple[float, float]:
        """The sizes of what float32 rounds: the swap's value today, and its changes."""
        moves = self.loadings[1:] - self.loadings[0]
        changes = np.abs(self.weights[1:]) @ np.sqrt(np.einsum("ki,ki->k", moves, moves))
        return self.numeraire * max(self.value, 0.0), self.numeraire * float(changes)

    def _factors(self) -> tuple[Array, Array]:
        """Exponential volatility is a function of t times a function of T.

        The first is a root mean square over each step, and the second a mean over each cell. The
        Gaussian model's prices are then those of continuous time, at any step.
        """
        decay, steps = self.theta["vol_decay"], self.steps
        halves = np.maximum(decay * self.widths / 2, 1e-100)
        fading, whole = np.exp(-decay * self.middles), 2 * halves[:steps]
        by_step = self.theta["sigma0"] / fading[:steps] * np.sqrt(np.sinh(whole) / whole)
        return by_step, fading * np.sinh(halves) / halves
