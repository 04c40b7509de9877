"""A swaption laid on its grid, with today's curve and volatility.

The grid runs through the expiry and every payment. Cell j lies between times j and j + 1, and
step i moves the forwards of the cells after cell i. Shock `i × factors + k` is that of independent
factor k at step i.
"""

import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import orthonormal
from pemc_ray.problems._correlation import correlation_matrix, loadings
from pemc_ray.problems._steps import subdivide
from pemc_ray.problems._tails import lognormal_tail
from pemc_ray.problems.rates._terms import as_tuple, factor_count, surfaces

_ALL = slice(None)


class Swaption:
    """At expiry it pays max(Σ cash_k P(expiry, date_k), 0). Date 0 is the expiry itself.

    A separate discount curve keeps today's spread to the forwards, so it changes only the cash.
    """

    def __init__(self, theta: Theta, refine: int = 1) -> None:
        self.theta, self.factors = theta, factor_count(theta)
        self.times, places = subdivide(_dates(theta), theta["steps_per_year"], refine)
        #: Where the expiry and each payment lie on the grid.
        self.dates, self.steps = places[1:], int(places[1])
        self.shocks = self.steps * self.factors
        self.widths = np.diff(self.times)
        self.middles: Array = self.times[:-1] + self.widths / 2

        #: Of today's curve, at every time of the grid.
        self.log_discounts = own = _log_discounts(theta, self.times)
        #: Averages over each cell, so that the grid reprices today's bonds exactly.
        self.forwards: Array = -np.diff(own) / self.widths
        other = theta["discount_curve"]
        logs = np.log(other.discount(self.times)) if other else own
        #: Forward prices, at expiry, of a unit paid at each date.
        self.bonds: Array = np.exp(logs[self.dates] - logs[self.steps])
        #: Today's value of a unit at expiry, or 1 for an undiscounted payoff.
        self.numeraire = math.exp(logs[self.steps]) if theta["discount"] else 1.0
        last = np.exp(own[self.dates] - own[self.steps])[-1]
        self.mean_forward = -math.log(last) / float(theta["tenor"])

        self.accruals = periods = np.array(theta["accruals"] or np.diff(self.times[self.dates]))
        # What each floating coupon is worth at its start, beyond one on the discount curve.
        spreads = np.append(np.expm1(np.diff((logs - own)[self.dates])), 0.0)
        self.annuity = float(periods @ self.bonds[1:])
        self.swap_rate = float(1 - self.bonds[-1] + spreads @ self.bonds) / self.annuity
        given = theta["strike"]
        self.strike: float = math.expm1(self.mean_forward) if given is None else given
        self.sign = 1.0 if theta["side"] == "receiver" else -1.0
        cash = np.append(-1.0, self.strike * periods) - spreads
        cash[-1] += 1.0
        #: Each date's cash times its forward bond price. They sum to the swap's forward value.
        self.weights: Array = self.sign * theta["notional"] * cash * self.bonds
        self.value = float(self.weights.sum())

    @functools.cached_property
    def amounts(self) -> Array:
        """What the kernels value, as of today. A row has its value, and then each payment's weight.

        The first row is the swap. Cash settlement also needs the annuity, and a unit at expiry.
        """
        rows = [np.append(self.value, self.weights[1:])]
        if self.theta["settlement"] == "cash":
            annuity = np.append(self.annuity, self.accruals * self.bonds[1:])
            rows += [annuity, np.eye(1, len(annuity))[0]]
        return np.asarray(self.numeraire * np.array(rows), np.float32)

    def settled(self, values: Sequence[Array] | Array) -> Array:
        """What exercise is worth on each path, from the values of `amounts` on it."""
        if len(values) == 1:
            return cast(Array, values[0])
        swap, annuity, unit = (row.astype(np.float64) for row in values)
        gain = swap / annuity
        rates = self.strike - self.sign * gain / self.theta["notional"]
        return cast(Array, unit * gain * self.cash_annuity(rates))

    def cash_annuity(self, rates: Array) -> Array:
        """The annuity, with each payment discounted at the swap's own rate."""
        total = np.zeros_like(rates)
        for accrual in self.accruals[::-1]:
            total = (total + accrual) / (1 + accrual * rates)
        return total

    def volatilities(self, steps: slice = _ALL, cells: slice | Array = _ALL) -> Array:
        """σ(t, T) by independent factor, step and cell, and 0 for cells that have passed."""
        rows, columns = np.arange(self.steps)[steps], np.arange(len(self.widths))[cells]
        if given := surfaces(self.theta):
            grids = np.array([s.at(self.middles[rows], self.middles[columns]) for s in given])
            grids = np.tensordot(self._mixing.T, grids, 1) if self.factors > 1 else grids
        else:
            by_step, by_cell = self._separated()
            weights = self._mixing.T[:, None] * by_step.T[rows]
            by_cell = by_cell[:, columns]
            grids = weights @ by_cell if self.factors > 1 else weights * by_cell
        grids *= columns > rows[:, None]
        return np.asarray(grids)

    @functools.cached_property
    def loadings(self) -> Array:
        """B[k, i]: a unit of shock i lowers the log of discounted bond k by this much."""
        steps, root = self.steps, np.sqrt(self.widths[: self.steps])
        if self.theta["surface"]:
            cells = self.volatilities() * self.widths
            sums = np.add.reduceat(cells, np.append(0, self.dates[:-1]), 2)
            return np.asarray(np.cumsum(sums.T, axis=0) * root[:, None]).reshape(-1, self.shocks)
        by_step, by_cell = self._separated()
        later = np.cumsum((by_cell * self.widths).T[::-1], axis=0)[::-1]
        beyond = np.vstack([later, np.zeros(self.factors)])
        own = (beyond[1 : steps + 1] - beyond[self.dates, None]) * (by_step * root).T
        return np.asarray(own @ self._mixing if self.factors > 1 else own).reshape(-1, self.shocks)

    @functools.cached_property
    def exposure(self) -> Array:
        """The fall in a receiver swap's value at expiry, for a unit of each shock."""
        return np.asarray(
            self.sign * (self.weights @ self.loadings - self.value * self.loadings[0])
        )

    @property
    def deviation(self) -> float:
        """The standard deviation of the swap's value at expiry, to first order."""
        return math.sqrt(self.exposure @ self.exposure)

    @property
    def rate_deviation(self) -> float:
        """The same for the swap rate."""
        return self.deviation / float(self.theta["notional"] * self.annuity)

    @functools.cached_property
    def directions(self) -> Array:
        """An orthonormal basis of all the shocks that matter with deterministic volatility.

        The swap's own direction comes first, and the discount factor's second. One factor with
        exponential volatility needs no more than these two, however many steps there are.
        """
        others = self.loadings[-1:]
        if self.theta["surface"] or self.factors > 1:
            _, sizes, axes = np.linalg.svd(self.loadings, full_matrices=False)
            others = axes[sizes > 1e-6 * sizes[0]]
            others *= np.sign(others.sum(axis=1, keepdims=True) + 1e-9)
        return orthonormal(np.vstack([self.exposure, self.loadings[0], others]))

    @functools.cached_property
    def rounded(self) -> tuple[float, float]:
        """The sizes of what float32 rounds: the swap's value today, and its changes."""
        moves = self.loadings[1:] - self.loadings[0]
        changes = np.abs(self.weights[1:]) @ np.sqrt(np.einsum("ki,ki->k", moves, moves))
        size = self.numeraire * len(self.amounts)
        return size * max(self.value, 0.0), size * float(changes)

    @functools.cached_property
    def receipts(self) -> Array:
        """For each date on which the holder gets cash, the mean shocks under its own measure."""
        theta, start = self.theta, 0 if self.theta["discount"] else self.steps
        rises = (0 if theta["discount"] else self.loadings[0]) - self.loadings
        rises *= self.weights[:, None] > 0
        if "shift" in theta:
            # Volatility fades as forwards near their floor, which caps the rise in a bond's log.
            caps = theta["shift"] * self.times - self.log_discounts
            caps = np.maximum(caps[self.dates] - caps[start], 1e-12)
            rises /= (1 + np.einsum("ki,ki->k", rises, rises) / caps)[:, None]
        return np.asarray(rises)

    @functools.cached_property
    def tail(self) -> float:
        """The payoff's upper tail is about that of a lognormal whose log has this deviation."""
        return math.sqrt(np.einsum("ki,ki->k", self.receipts, self.receipts).max())

    @property
    def rare(self) -> tuple[tuple[float, float], ...]:
        return (lognormal_tail(self.tail, self.numeraire * self.deviation),)

    def implied_vol(self, price: float) -> float | None:
        """The normal volatility of the swap rate, if the price is above the intrinsic value."""
        from pemc_ray.problems._formulas import normal_vol

        rate, cash = self.swap_rate, self.theta["settlement"] == "cash"
        annuity = float(self.cash_annuity(np.array(rate))) if cash else self.annuity
        unit = self.numeraire * self.theta["notional"] * annuity
        return normal_vol(price / unit, rate, self.strike, self.theta["expiry"], -self.sign) or None

    @functools.cached_property
    def _mixing(self) -> Array:
        """From independent factors (columns) to the correlated ones (rows)."""
        if self.factors == 1:
            return np.ones((1, 1))
        matrix = correlation_matrix(self.theta["correlation"], self.factors)
        if not self.theta["surface"]:
            # Factors that decay at different rates are a little less alike over a whole step.
            decays = self._each("vol_decay")
            overlaps = _sinhc((decays + decays.T) * self.widths[0] / 2)
            matrix = matrix * overlaps / np.sqrt(np.outer(*[np.diag(overlaps)] * 2))
        return loadings(matrix)

    def _separated(self) -> tuple[Array, Array]:
        """Exponential volatility is a function of t times a function of T, for each factor.

        The first is a root mean square over each step, and the second a mean over each cell. The
        prices of Gaussian HJM are then those of continuous time, at any step.
        """
        decay, steps = self._each("vol_decay"), self.steps
        halves = np.maximum(decay * self.widths / 2, 1e-100)
        fading = np.exp(-decay * self.middles)
        by_step = self._each("sigma0") / fading[:, :steps] * np.sqrt(_sinhc(2 * halves[:, :steps]))
        return by_step, fading * np.sinh(halves) / halves

    def _each(self, name: str) -> Array:
        return np.resize(as_tuple(self.theta[name]), (self.factors, 1))


def _sinhc(x: Array) -> Array:
    x = np.maximum(x, 1e-100)
    return np.asarray(np.sinh(x) / x)


def _dates(theta: Theta) -> Array:
    """Today, the expiry and each payment. A tenor may end with a short period."""
    if theta["payment_times"]:
        return np.array([0.0, theta["expiry"], *theta["payment_times"]])
    count = max(math.ceil(theta["tenor"] / theta["period"] - 1e-6), 1)
    paid = np.append(theta["period"] * np.arange(count), theta["tenor"])
    return np.append(0.0, theta["expiry"] + paid)


def _log_discounts(theta: Theta, times: Array) -> Array:
    if theta["curve"]:
        return np.asarray(np.log(theta["curve"].discount(times)))
    speed = theta["curve_speed"]
    risen = times + np.expm1(-speed * times) / speed if speed else 0.0
    return np.asarray(-theta["f0"] * times - theta["curve_rise"] * risen)
