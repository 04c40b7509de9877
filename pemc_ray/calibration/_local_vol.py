"""Fitting SLV's surface, so that its simulated paths reprice options.

The search is on Dupire's forward equation, which leaves out the stochastic volatility and the time
steps. Simulation gives what that misses at each quote, and the search goes on with the gaps added.
A small penalty on roughness keeps the surface smooth where quotes are few or allow arbitrage.
"""

import functools
import itertools
import math

import numpy as np
from scipy.linalg import solve_banded

from pemc_ray.calibration._fit import Fit, rms, search
from pemc_ray.calibration._options import OptionMarket
from pemc_ray.calibration._responses import responses
from pemc_ray.core import Array, InputError
from pemc_ray.market import Surface, black_vega

_MOST_TIMES, _MOST_STRIKES = 12, 17
_VOLS = (0.01, 4.0)
# The volatility error that counts as much as a bend of 1 in log σ, across strikes and across times.
_ACROSS, _ALONG = 2e-3, 1e-3
_NODES, _TIME_STEPS = 201, 100
# Nominal seconds of each correction's paths. The early ones need few.
_SECONDS = (0.1, 0.1, 0.2, 0.4, 0.8, 0.8)
_FIRST_STEPS, _DAYS = 24, 252


def fit_slv(market: OptionMarket) -> Fit:
    if "surface" in market.given:
        raise InputError("A surface leaves nothing to fit. Leave it out.")
    equation = _Dupire(market)
    steps = _DAYS * min(math.ceil(_FIRST_STEPS / _DAYS / market.expiries[0]), 4)
    theta = market.theta({"steps_per_year": steps})
    chosen = {name: theta[name] for name in ("kappa", "vol_of_vol", "rho", "steps_per_year")}
    rough, gaps = equation.roughness, np.zeros_like(market.vols)
    solve = functools.lru_cache(maxsize=1)(lambda key: equation.solve(np.frombuffer(key)))

    def errors(x: Array) -> Array:
        return np.append(solve(x.tobytes())[0] + gaps - market.vols, rough @ x)

    def slopes(x: Array) -> Array:
        return np.vstack([solve(x.tobytes())[1], rough])

    def simulated(x: Array, seconds: float, seed: int) -> Array:
        return market.simulated({**chosen, "surface": equation.surface(x)}, seconds, seed)

    count, (low, high) = rough.shape[1], map(math.log, _VOLS)
    unknowns = [(None, low, high)] * count
    refit = functools.partial(
        search, unknowns, errors, jac=slopes, x_scale=1.0, ftol=3e-3, max_nfev=40
    )
    x, warnings = refit([np.full(count, math.log(np.median(market.vols)))])
    for seconds in _SECONDS:
        vols = simulated(x, seconds, 0)
        # Where no path reached a strike, the gap stays as it was.
        gaps = np.where(vols > 0, vols - solve(x.tobytes())[0], gaps)
        x, warnings = refit([x])
    vols = simulated(x, 3 * _SECONDS[-1], 1)
    if (error := rms(vols - market.vols)) > 1.5 * rms(errors(x)[: len(vols)]) + 2e-3:
        warnings.append(
            f"The fit did not converge: simulation leaves an error of {error:.2%}. Lower "
            "vol_of_vol, or leave out the quotes that are furthest from the money."
        )
    if capped := int(np.sum((x < low + 1e-3) | (x > high - 1e-3))):
        warnings.append(
            f"The fit ends on a bound at {capped} points of the surface, whose volatility is kept "
            f"from {_VOLS[0]:.0%} to {_VOLS[1]:.0%}. Check the quotes for arbitrage."
        )
    follows = responses(
        unknowns,
        errors,
        x,
        np.ones(len(vols)),
        lambda x: {"surface": equation.surface(x).vols},
        slopes(x),
    )
    return market.fit({"surface": equation.surface(x)}, chosen, vols, warnings, follows)


class _Dupire:
    """The unknowns are the logs of σ on a grid of times and strikes. Between them σ is bilinear."""

    def __init__(self, market: OptionMarket) -> None:
        self.market, self._grid = market, _grid(market)
        ends = _thinned(market.expiries, _MOST_TIMES)
        #: Midway between expiries, since a quote tells of the time since the one before.
        self.times = (ends + np.append(0, ends[:-1])) / 2
        self.strikes = _thinned(market.strikes, _MOST_STRIKES)

    @property
    def roughness(self) -> Array:
        rows, columns = np.eye(len(self.times)), np.eye(len(self.strikes))
        across = np.kron(rows, np.diff(columns, 2, axis=0))
        return np.vstack([_ACROSS * across, _ALONG * np.kron(np.diff(rows, axis=0), columns)])

    def surface(self, x: Array) -> Surface:
        vols = np.pad(np.exp(x).reshape(len(self.times), -1), ((1, 1), (0, 0)), "edge")
        times = np.concatenate([[0.0], self.times, self.market.expiries[-1:]])
        return Surface(times, self.strikes, vols, axis="strike")

    def solve(self, x: Array) -> tuple[Array, Array]:
        """Each quote's volatility, and its slopes in `x`, by implicit steps of

        dc/dt = σ² (c'' - c') / 2,  for the call c over the forward, in k = log(strike / forward).
        """
        market, vols = self.market, np.exp(x).reshape(len(self.times), -1)
        k, bend, quoted = *self._grid, np.log(market.strikes / market.forwards)
        expiries = np.unique(market.expiries)
        clock = np.union1d(expiries[-1] * np.linspace(0, 1, _TIME_STEPS + 1)[:-1] ** 2, expiries)
        known = np.append(0, expiries), np.log(market.modelled_forwards)
        # Column 0 is the call's time value, and the others are its slopes.
        payoff, values = np.maximum(-np.expm1(k), 0), np.zeros((len(k), 1 + len(x)))
        found = np.empty((len(quoted), 1 + len(x)))
        for before, now in itertools.pairwise(clock):
            middle = (before + now) / 2
            levels = np.exp(k + np.interp(middle, *known))
            shares = _hats(middle, self.times)[:, None] * vols
            weights = (_hats(levels, self.strikes)[:, None] * shares).reshape(len(k), -1)
            sizes = (now - before) / 2 * weights.sum(axis=1) ** 2
            bands = np.array([0, 1, 0])[:, None] - sizes * bend
            bands = np.array([np.roll(bands[2], 1), bands[1], np.roll(bands[0], -1)])
            calls = solve_banded((1, 1), bands, values[:, 0] + payoff, check_finite=False)
            gained = calls - payoff - values[:, 0]
            pushed = values[:, 1:] + 2 * (gained / weights.sum(axis=1))[:, None] * weights
            values[:, 1:] = solve_banded((1, 1), bands, pushed, check_finite=False)
            values[:, 0] = calls - payoff
            if (own := market.expiries == now).any():
                found[own] = _hats(quoted[own], k) @ values
        implied = np.maximum(market.implied(found[:, 0]), 1e-3)
        terms = zip(implied, np.exp(quoted), market.expiries, strict=True)
        vegas = np.array([max(black_vega(v, 1.0, strike, t), 1e-12) for v, strike, t in terms])
        return implied, found[:, 1:] / vegas[:, None]


def _grid(market: OptionMarket) -> tuple[Array, Array]:
    """Nodes that crowd at the money, and the three weights of c'' - c' at each inner one."""
    deviations = market.vols * np.sqrt(market.expiries)
    reach = np.abs(np.log(market.strikes / market.forwards)).max() + 4 * deviations.max()
    scale = 2 * deviations.min()
    k = scale * np.sinh(np.linspace(-1, 1, _NODES) * math.asinh(reach / scale))
    # Differences in the strike itself leave the payoff's straight parts exactly as they are.
    strikes = np.exp(k)
    down, up = np.diff(strikes)[:-1], np.diff(strikes)[1:]
    weights = np.array([1 / down, -1 / down - 1 / up, 1 / up]) * 2 / (down + up)
    return k, np.pad(weights * strikes[1:-1] ** 2, ((0, 0), (1, 1)))


def _thinned(values: Array, most: int) -> Array:
    unique = np.unique(values)
    return np.unique(unique[np.linspace(0, len(unique) - 1, most).round().astype(int)])


def _hats(places: Array | float, nodes: Array) -> Array:
    """The weight of each node in linear interpolation, which is flat beyond the ends."""
    position = np.interp(places, nodes, np.arange(len(nodes)))
    return np.asarray(np.maximum(1 - np.abs(np.subtract.outer(position, range(len(nodes)))), 0))
