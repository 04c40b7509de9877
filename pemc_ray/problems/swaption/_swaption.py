"""A swaption, on a grid of forwards that runs through its expiry and every payment."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import orthonormal
from pemc_ray.paths import lognormal_tail, subdivide
from pemc_ray.processes import ForwardCurve


class Swaption:
    """At expiry it pays max(Σ cash_k P(expiry, date_k), 0). Date 0 is the expiry itself.

    A separate discount curve keeps today's spread to the forwards, so it changes only the cash.
    """

    def __init__(self, theta: Theta, refine: int = 1) -> None:
        times, places = subdivide(dates_of(theta), theta["steps_per_year"], refine)
        self.theta, self.curve = theta, ForwardCurve(theta, times, int(places[1]))
        #: Where the expiry and each payment lie on the grid.
        self.dates, own = places[1:], self.curve.log_discounts
        other = theta["discount_curve"]
        logs = np.log(other.discount(self.curve.times)) if other else own
        #: Forward prices, at expiry, of a unit paid at each date.
        self.bonds: Array = np.exp(logs[self.dates] - logs[self.curve.steps])
        #: Today's value of a unit at expiry, or 1 for an undiscounted payoff.
        self.numeraire = math.exp(logs[self.curve.steps]) if theta["discount"] else 1.0
        last = np.exp(own[self.dates] - own[self.dates[int(theta["swap_start"] is not None)]])[-1]
        self.mean_forward = -math.log(last) / float(theta["tenor"])

        #: Which of those dates the swap starts on. If it is not the expiry, it accrues nothing.
        self.starts = starts = int(theta["swap_start"] is not None)
        accruals = theta["accruals"] or np.diff(self.curve.times[self.dates[starts:]])
        self.accruals = periods = np.array([*[0.0] * starts, *accruals])
        # What each floating coupon is worth at its start, beyond one on the discount curve.
        spreads = np.append(np.expm1(np.diff((logs - own)[self.dates])), 0.0)
        spreads[:starts] = 0
        self.annuity = float(periods @ self.bonds[1:])
        self.swap_rate = (
            float(self.bonds[starts] - self.bonds[-1] + spreads @ self.bonds) / self.annuity
        )
        given = theta["strike"]
        self.strike: float = math.expm1(self.mean_forward) if given is None else given
        self.sign = 1.0 if theta["side"] == "receiver" else -1.0
        cash = np.append(0.0, self.strike * periods) - spreads
        cash[starts] -= 1.0
        cash[-1] += 1.0
        #: Each date's cash times its forward bond price. They sum to the swap's forward value.
        self.weights: Array = self.sign * theta["notional"] * cash * self.bonds
        self.value = float(self.weights.sum())

    @functools.cached_property
    def amounts(self) -> Array:
        """What the kernels value, as of today. A row has its value, and then each payment's weight.

        The first row is the swap. Cash settlement also needs the annuity, and a unit at its start.
        """
        rows = [np.append(self.value, self.weights[1:])]
        if self.theta["settlement"] == "cash":
            annuity = np.append(self.annuity, self.accruals * self.bonds[1:])
            unit = self.bonds[self.starts] * np.eye(2, len(annuity))[: self.starts + 1]
            rows += [annuity, unit.sum(axis=0)]
        return np.asarray(self.numeraire * np.array(rows), np.float32)

    def settled(self, values: Sequence[Array] | Array) -> Array:
        """What exercise is worth on each path, from the values of `amounts` on it."""
        if len(values) == 1:
            return cast(Array, values[0])
        swap, annuity, unit = (row.astype(np.float64) for row in values)
        gain = swap / annuity
        rates = self.strike - self.sign * gain / self.theta["notional"]
        return cast(Array, unit * gain * self.cash_annuity(rates))

    def cash_annuity(self, rates: Any) -> Any:
        """The annuity, with each payment discounted at the swap's own rate."""
        total = 0 * rates
        for accrual in self.accruals[::-1]:
            total = (total + accrual) / (1 + accrual * rates)
        return total

    @functools.cached_property
    def loadings(self) -> Array:
        return self.curve.loadings(self.dates)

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
        if self.theta["surface"] or self.curve.factors > 1:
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
        theta, start = self.theta, 0 if self.theta["discount"] else self.curve.steps
        rises = (0 if theta["discount"] else self.loadings[0]) - self.loadings
        rises *= self.weights[:, None] > 0
        if self.curve.is_shifted:
            # Volatility fades as forwards near their floor, which caps the rise in a bond's log.
            caps = theta["shift"] * self.curve.times - self.curve.log_discounts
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
        from pemc_ray.market import normal_vol

        rate, cash = self.swap_rate, self.theta["settlement"] == "cash"
        annuity = float(self.cash_annuity(rate) * self.bonds[self.starts]) if cash else self.annuity
        unit = self.numeraire * self.theta["notional"] * annuity
        return normal_vol(price / unit, rate, self.strike, self.theta["expiry"], -self.sign) or None


def dates_of(theta: Theta) -> Array:
    """Today, the expiry, any later start, and each payment. A tenor may end with a short period."""
    first = [0.0, theta["expiry"], *[theta["swap_start"]] * (theta["swap_start"] is not None)]
    if theta["payment_times"]:
        return np.array([*first, *theta["payment_times"]])
    count = max(math.ceil(theta["tenor"] / theta["period"] - 1e-6), 1)
    paid = np.append(theta["period"] * np.arange(1, count), theta["tenor"])
    return np.append(first, first[-1] + paid)
