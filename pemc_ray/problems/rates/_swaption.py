"""A swaption's parameters, and the swaption laid on its grid with today's curve and volatility.

The grid runs through the expiry and every payment. Cell j lies between times j and j + 1, and
step i moves the forwards of the cells after cell i.
"""

import functools
import math

import numpy as np

from pemc_ray.core import Array, InputError, Parameter, Theta
from pemc_ray.kernels import orthonormal
from pemc_ray.market import curve_parameter, surface_parameter
from pemc_ray.problems._steps import require_steps, subdivide

MAX_PAYMENTS = 1200
MOST_SIGMA = 0.5
MAX_GRID = 20_000_000

GAUSSIAN = (
    Parameter("expiry", 5.0, above=0, at_most=50, unit="years", doc="When the swap would start."),
    Parameter("tenor", 20.0, above=0, at_most=100, unit="years", doc="The swap's length."),
    Parameter("period", 1.0, above=0, unit="years", doc="Between fixed payments."),
    Parameter("side", "receiver", choices=("receiver", "payer"), doc="Of the fixed rate."),
    Parameter("notional", 100.0, above=0),
    Parameter(
        "strike",
        None,
        at_least=-1,
        at_most=1,
        unit="decimal",
        doc="The fixed rate. Default: exp(mean forward over the swap) - 1.",
    ),
    curve_parameter("Default: f(0,T) = f0 + curve_rise (1 - exp(-curve_speed T))."),
    Parameter("f0", 0.02, at_least=-1, at_most=1, unit="decimal"),
    Parameter("curve_rise", 0.03, at_least=-1, at_most=1, unit="decimal"),
    Parameter("curve_speed", 0.45, at_least=0, unit="1/year"),
    surface_parameter("maturity", "Default: σ(t,T) = sigma0 exp(-vol_decay (T - t))."),
    Parameter("sigma0", 0.02, at_least=0, at_most=MOST_SIGMA, unit="decimal/√year"),
    Parameter("vol_decay", 0.45, at_least=0, at_most=4, unit="1/year"),
    Parameter("steps_per_year", 52, at_least=1),
    Parameter("discount", True, doc="False leaves the payoff at expiry, as in the paper."),
)
SHIFTED = (
    *GAUSSIAN,
    Parameter("shift", 0.02, unit="decimal", doc="Volatility scales with f + shift."),
    Parameter("cap", 0.3, above=0, unit="decimal", doc="The most that f + shift counts for."),
)


def validate(theta: Theta) -> None:
    end, per_year = theta["expiry"] + theta["tenor"], theta["steps_per_year"]
    if (payments := theta["tenor"] / theta["period"]) > MAX_PAYMENTS:
        raise InputError(f"period makes {payments:,.0f} payments; the limit is {MAX_PAYMENTS:,}.")
    require_steps(end * per_year, "steps_per_year")
    if (points := theta["expiry"] * end * per_year**2) > MAX_GRID:
        raise InputError(
            f"steps_per_year makes a grid of {points:,.0f} forwards by steps, and the limit is "
            f"{MAX_GRID:,}. Use fewer steps."
        )
    if theta["curve"]:
        theta["curve"].discount(end)


class Swaption:
    """At expiry it pays max(Σ cash_k P(expiry, date_k), 0). Date 0 is the expiry itself."""

    def __init__(self, theta: Theta, refine: int = 1) -> None:
        self.theta = theta
        # A tenor that is no multiple of the period ends with a short one.
        count = max(math.ceil(theta["tenor"] / theta["period"] - 1e-6), 1)
        paid = np.append(theta["period"] * np.arange(count), theta["tenor"])
        dates = np.append(0.0, theta["expiry"] + paid)
        self.times, places = subdivide(dates, theta["steps_per_year"], refine)
        #: Where the expiry and each payment lie on the grid.
        self.dates, self.steps = places[1:], int(places[1])
        self.widths = np.diff(self.times)
        self.middles: Array = self.times[:-1] + self.widths / 2

        #: Of today's curve, at every time of the grid.
        self.log_discounts = logs = _log_discounts(theta, self.times)
        #: Averages over each cell, so that the grid reprices today's bonds exactly.
        self.forwards: Array = -np.diff(logs) / self.widths
        #: Forward prices, at expiry, of a unit paid at each date.
        self.bonds: Array = np.exp(logs[self.dates] - logs[self.steps])
        #: Today's value of a unit at expiry, or 1 for an undiscounted payoff.
        self.numeraire = math.exp(logs[self.steps]) if theta["discount"] else 1.0
        self.mean_forward = -math.log(self.bonds[-1]) / float(theta["tenor"])

        periods, given = np.diff(self.times[self.dates]), theta["strike"]
        self.annuity = float(periods @ self.bonds[1:])
        self.swap_rate = float(1 - self.bonds[-1]) / self.annuity
        self.strike: float = math.expm1(self.mean_forward) if given is None else given
        self.sign = 1.0 if theta["side"] == "receiver" else -1.0
        cash = np.append(-1.0, self.strike * periods)
        cash[-1] += 1.0
        #: Each date's cash times its forward bond price. They sum to the swap's forward value.
        self.weights: Array = self.sign * theta["notional"] * cash * self.bonds
        self.value = float(self.weights.sum())
        #: For the kernels: that value and then each payment's weight, as of today.
        self.amounts = (self.numeraire * np.append(self.value, self.weights[1:])).astype(np.float32)

    def volatility(self) -> Array:
        """σ(t, T) for each step and each cell, and 0 for cells that have passed."""
        steps, surface = self.middles[: self.steps], self.theta["surface"]
        grid = surface.at(steps, self.middles) if surface else np.outer(*self._separated())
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
        by_step, by_cell = self._separated()
        beyond = np.append(np.cumsum((by_cell * self.widths)[::-1])[::-1], 0.0)
        return np.asarray((beyond[1 : steps + 1] - beyond[self.dates, None]) * (by_step * root))

    @functools.cached_property
    def exposure(self) -> Array:
        """The fall in a receiver swap's value at expiry, for a unit shock at each step."""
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

    def _separated(self) -> tuple[Array, Array]:
        """Exponential volatility is a function of t times a function of T.

        The first is a root mean square over each step, and the second a mean over each cell. The
        prices of Gaussian HJM are then those of continuous time, at any step.
        """
        decay, steps = self.theta["vol_decay"], self.steps
        halves = np.maximum(decay * self.widths / 2, 1e-100)
        fading, whole = np.exp(-decay * self.middles), 2 * halves[:steps]
        by_step = self.theta["sigma0"] / fading[:steps] * np.sqrt(np.sinh(whole) / whole)
        return by_step, fading * np.sinh(halves) / halves


def _log_discounts(theta: Theta, times: Array) -> Array:
    if theta["curve"]:
        return np.asarray(np.log(theta["curve"].discount(times)))
    speed = theta["curve_speed"]
    risen = times + np.expm1(-speed * times) / speed if speed else 0.0
    return np.asarray(-theta["f0"] * times - theta["curve_rise"] * risen)
