"""Today's forwards and their volatility under HJM, with up to five factors, on a grid of times.

Cell j lies between times j and j + 1, and step i moves the forwards of the cells after cell i.
Shock `i × factors + k` is that of independent factor k at step i.
"""

import functools
from typing import Any

import numpy as np

from pemc_ray.core import Array, InputError, Parameter, Theta
from pemc_ray.market import Surface
from pemc_ray.paths import remaining, require_steps
from pemc_ray.processes._correlation import correlation_matrix, loadings, read_correlation
from pemc_ray.readers import curve_parameter, factor_surfaces_parameter

MOST_FACTORS, MOST_SIGMA, MOST_DECAY = 5, 0.5, 4
MAX_GRID = 20_000_000
HJM_MARKET = (
    curve_parameter("Default: f(0,T) = f0 + curve_rise (1 - exp(-curve_speed T))."),
    Parameter("f0", 0.02, at_least=-1, at_most=1, unit="decimal"),
    Parameter("curve_rise", 0.03, at_least=-1, at_most=1, unit="decimal"),
    Parameter("curve_speed", 0.45, at_least=0, unit="1/year"),
    factor_surfaces_parameter("Default: σ(t,T) = sigma0 exp(-vol_decay (T - t))."),
    Parameter(
        "sigma0",
        0.02,
        several=True,
        at_least=0,
        at_most=MOST_SIGMA,
        unit="decimal/√year",
    ),
    Parameter("vol_decay", 0.45, several=True, at_least=0, at_most=MOST_DECAY, unit="1/year"),
    Parameter(
        "correlation",
        0.0,
        many=True,
        parse=read_correlation,
        doc="A number or a matrix. Lists for sigma0 and vol_decay, or surface, give factors.",
    ),
    Parameter("steps_per_year", 52, at_least=1),
)
DISCOUNT_CURVE = curve_parameter(
    "Default: curve, which then gives the forwards alone.", "discount_curve"
)
#: What the shifted model adds.
LEVELS = (
    Parameter("shift", 0.02, unit="decimal", doc="Volatility scales with f + shift."),
    Parameter("cap", 0.3, above=0, unit="decimal", doc="The most that f + shift counts for."),
)
STILL = {"sigma0": 0.0, "vol_decay": 0.0, "correlation": 0.0, "surface": None}
#: What leaves the volatility of today's forwards as it is.
OF_THE_CURVE = frozenset(("curve", "discount_curve", "strike", "valuation_date"))
_ALL = slice(None)


class ForwardCurve:
    """Paths take the first `steps` of the grid."""

    def __init__(self, theta: Theta, times: Array, steps: int) -> None:
        times = remaining(theta, times)
        self.theta, self.times, self.steps = theta, times, steps
        self.factors, self.is_shifted = factor_count(theta), "shift" in theta
        self.shocks, self.widths = steps * self.factors, np.diff(times)
        self.middles: Array = times[:-1] + self.widths / 2
        self.log_discounts = log_discounts(theta, times)
        #: Averages over each cell, so that the grid reprices today's bonds exactly.
        self.forwards: Array = -np.diff(self.log_discounts) / self.widths

    @property
    def levels(self) -> Array:
        """Of the shifted model, whose volatility is in proportion to them."""
        levels = self.forwards + self.theta["shift"]
        if levels.min() < 1e-6:
            raise InputError(
                f"shift must be above {-self.forwards.min():.4g}, the opposite of the curve's "
                f"lowest forward, not {self.theta['shift']:g}."
            )
        return np.asarray(levels)

    def sizes(self) -> Array:
        """σ √dt dT by factor, step and cell: how far a unit shock moves ∫f over that cell."""
        sizes = self.volatilities()
        sizes *= np.outer(np.sqrt(self.widths[: self.steps]), self.widths)
        return sizes

    def limits(self) -> Array:
        """Of the shifted model, for each cell: 1 / (its width × its level), and cap / level."""
        limits = np.column_stack([1 / self.widths, np.full_like(self.widths, self.theta["cap"])])
        return np.asarray(limits / self.levels[:, None])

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

    def loadings(self, places: Array) -> Array:
        """B[k, i]: how far a unit of shock i lowers the log of the discounted bond at place k."""
        steps, root = self.steps, np.sqrt(self.widths[: self.steps])
        if self.theta["surface"]:
            cells = self.volatilities() * self.widths
            sums = np.add.reduceat(cells, np.append(0, places[:-1]), 2)
            return np.asarray(np.cumsum(sums.T, axis=0) * root[:, None]).reshape(-1, self.shocks)
        by_step, by_cell = self._separated()
        later = np.cumsum((by_cell * self.widths).T[::-1], axis=0)[::-1]
        beyond = np.vstack([later, np.zeros(self.factors)])
        own = (beyond[1 : steps + 1] - beyond[places, None]) * (by_step * root).T
        return np.asarray(own @ self._mixing if self.factors > 1 else own).reshape(-1, self.shocks)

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


def log_discounts(theta: Theta, times: Any) -> Array:
    if theta["curve"]:
        return np.asarray(np.log(theta["curve"].discount(times)))
    speed = theta["curve_speed"]
    risen = times + np.expm1(-speed * times) / speed if speed else 0.0
    return np.asarray(-theta["f0"] * times - theta["curve_rise"] * risen)


def as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def surfaces(theta: Theta) -> tuple[Surface, ...]:
    return as_tuple(theta["surface"] or ())


def factor_count(theta: Theta) -> int:
    return len(surfaces(theta)) or max(len(as_tuple(theta[k])) for k in ("sigma0", "vol_decay"))


def require_grid(horizon: float, end: float, per_year: float) -> None:
    require_steps(end * per_year, "steps_per_year")
    if (points := horizon * end * per_year**2) > MAX_GRID:
        raise InputError(
            f"steps_per_year makes a grid of {points:,.0f} forwards by steps, and the limit is "
            f"{MAX_GRID:,}. Use fewer steps or dates."
        )


def validate_factors(theta: Theta) -> None:
    if (count := factor_count(theta)) > MOST_FACTORS:
        raise InputError(f"There are {count} factors, and the limit is {MOST_FACTORS}. Give fewer.")
    sigmas, decays = (len(as_tuple(theta[name])) for name in ("sigma0", "vol_decay"))
    if not theta["surface"] and {sigmas, decays} - {1, count}:
        raise InputError(
            f"sigma0 has {sigmas} values, but vol_decay has {decays}. "
            "Give one value, or one for each factor."
        )
    if count == 1 and theta["correlation"]:
        raise InputError("correlation needs several factors. Make sigma0 a list, or leave it out.")
    if count > 1:
        correlation_matrix(theta["correlation"], count)
