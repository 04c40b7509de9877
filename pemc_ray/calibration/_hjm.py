"""Fitting HJM's exponential factors to swaptions' volatilities.

The search is on the normal volatility with the swap's weights frozen at today's. Simulation then
gives what that formula misses at each quote, and the search goes on with the gaps added.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel

from pemc_ray.calibration._fit import (
    TOO_CHEAP,
    Fit,
    Unknown,
    left_out,
    on_curves,
    on_sobol_points,
    search,
    too_few,
)
from pemc_ray.calibration._responses import responses
from pemc_ray.core import Array, InputError, Problem, Theta
from pemc_ray.market import Quote, Quotes, black_price, black_vol, normal_price, normal_vol
from pemc_ray.problems import Swaption
from pemc_ray.processes import MOST_DECAY, MOST_FACTORS, MOST_SIGMA, correlation_matrix

# What describes the market and the model, and so applies to the quotes' own swaptions.
_MARKET = (
    *("curve", "f0", "curve_rise", "curve_speed", "discount_curve"),
    *("period", "steps_per_year", "shift", "cap"),
)
_CORRECTIONS, _STARTS = 2, 12
# Nominal seconds for one simulation of all the quotes, within these paths for each.
_SECONDS, _PATHS = 4.0, (512, 2**14)
# Two large factors that nearly cancel fit no better than smaller ones. This share of the error, for
# each 1% of volatility, leans the search towards the smaller.
_LEAN = 0.01
_NEARLY_ONE = 0.9995
# Too few of those paths end this many standard deviations away to price a strike beyond it.
_REACH = 3.0


@dataclass(frozen=True, eq=False)
class _Target:
    quote: Quote
    #: At the quote's strike, and out of the money.
    theta: Theta
    swaption: Swaption
    #: The market's volatility as a normal one.
    normal: float

    def terms(self, shift: float = 0.0) -> tuple[float, float, float, float]:
        own = self.swaption
        return own.swap_rate + shift, own.strike + shift, self.quote.expiry, -own.sign

    @property
    def deviations(self) -> float:
        """From the swap rate to the strike."""
        rate, strike, expiry, _ = self.terms()
        return float(abs(strike - rate) / (self.normal * expiry**0.5))

    def as_black(self, normal: float) -> float:
        return black_vol(normal_price(normal, *self.terms()), *self.terms(self.quote.shift))


@dataclass(frozen=True)
class _Factors:
    """The unknowns: each sigma0, each vol_decay, and the angles of the correlation."""

    count: int
    held: Mapping[str, Any]

    @property
    def unknowns(self) -> list[Unknown]:
        pairs, numbers = self.count * (self.count - 1) // 2, range(1, self.count + 1)
        parts: dict[str, list[Unknown]] = {
            "sigma0": [(f"sigma0 of factor {k}", 0.0, MOST_SIGMA) for k in numbers],
            "vol_decay": [(f"vol_decay of factor {k}", 0.0, MOST_DECAY) for k in numbers],
            "correlation": [(None, -10.0, 10.0)] * pairs,
        }
        return [each for name, some in parts.items() if name not in self.held for each in some]

    def start(self, rng: np.random.Generator, level: float) -> Array:
        parts = {
            "sigma0": level * rng.uniform(0.5, 2, self.count),
            "vol_decay": np.sort(10 ** rng.uniform(-2, 0.3, self.count)),
            "correlation": rng.uniform(0.3, 2.9, self.count * (self.count - 1) // 2),
        }
        return np.concatenate([[], *(x for name, x in parts.items() if name not in self.held)])

    def unpack(self, x: Array) -> tuple[Array, Array, Array]:
        parts = []
        for name in ("sigma0", "vol_decay"):
            own, x = (self.held[name], x) if name in self.held else np.split(x, [self.count])
            parts.append(np.resize(own, self.count))
        if "correlation" in self.held:
            return parts[0], parts[1], correlation_matrix(self.held["correlation"], self.count)
        # Rows of unit length give a valid correlation, whatever the angles.
        rows, angles = np.zeros((self.count, self.count)), iter(x)
        for index, row in enumerate(rows):
            own = np.fromiter(itertools.islice(angles, index), float)
            row[: index + 1] = np.append(np.cos(own), 1) * np.cumprod(np.append(1, np.sin(own)))
        return parts[0], parts[1], rows @ rows.T

    def values(self, x: Array) -> dict[str, Any]:
        sigmas, decays, matrix = self.unpack(x)
        if self.count == 1:
            return {"sigma0": float(sigmas[0]), "vol_decay": float(decays[0])}
        order = np.arange(self.count) if self.held else np.argsort(decays)
        matrix = np.clip(matrix[np.ix_(order, order)], -1, 1)
        np.fill_diagonal(matrix, 1)
        rows = tuple(map(tuple, matrix.tolist()))
        return {
            "sigma0": tuple(sigmas[order].tolist()),
            "vol_decay": tuple(decays[order].tolist()),
            "correlation": rows[0][1] if self.count == 2 else rows,
        }


def fit_hjm(problem: Problem, quotes: Quotes, given: Mapping[str, Any], count: int) -> Fit:
    factors, black = _factors(given, count), quotes.kind == "black"
    targets, warnings = _targets(problem, quotes, {k: given[k] for k in _MARKET if k in given})
    market, formula = np.array([target.normal for target in targets]), _formula(targets)
    # Errors count in the quotes' own kind of volatility.
    weights = np.array([target.quote.value / target.normal for target in targets]) * 1e4
    gaps, lean, unknowns = np.zeros(len(targets)), 0.0, factors.unknowns

    def errors(x: Array) -> Array:
        sigmas, decays, matrix = factors.unpack(x)
        misses = weights * (formula(sigmas, decays, matrix) + gaps - market)
        return np.append(misses, lean * sigmas / 0.01)

    rng = np.random.default_rng(0)
    starts = [factors.start(rng, float(np.median(market))) for _ in range(_STARTS)]
    x, remarks = search(unknowns, errors, starts, max_nfev=60)
    for _ in range(_CORRECTIONS if len(x) else 0):
        lean = _LEAN * float(np.linalg.norm(errors(x)[: len(targets)])) * (factors.count > 1)
        x, remarks = search(unknowns, errors, [x])
        vols = _simulated(problem, targets, factors.values(x), 0)
        # Where no path reached a strike, the gap stays as it was.
        gaps = np.where(vols > 0, vols - formula(*factors.unpack(x)), gaps)
        x, remarks = search(unknowns, errors, [x])
    values = factors.values(x)
    vols = _simulated(problem, targets, values, 1)
    rows = [
        {"expiry": t.quote.expiry, "tenor": t.quote.tenor, "strike": t.swaption.strike}
        | {"market": t.quote.value, "model": t.as_black(vol) if black else float(vol)}
        for t, vol in zip(targets, vols, strict=True)
    ]
    pairs = np.abs(np.tril(factors.unpack(x)[2], -1))
    if "correlation" not in given and pairs.max() > _NEARLY_ONE:
        remarks.append(
            "The fit ends on a bound, with a correlation of 1 or -1. Two factors then act as one, "
            "whose volatility has a shape that one exponential cannot give."
        )
    longest = max(targets, key=lambda target: target.quote.expiry)
    assert problem.caveats
    remarks += problem.caveats(problem.theta({**longest.theta, **values})).warnings
    fitted = {name: value for name, value in values.items() if name not in given}
    warnings += too_few(len(rows), len(x)) + remarks
    rises = [
        (t.as_black(t.normal + 1e-7) - t.as_black(t.normal - 1e-7)) / 2e-7 if black else 1
        for t in targets
    ]
    follows = responses(unknowns, errors, x, weights / rises, factors.values)
    return Fit(market={}, fitted=fitted, rows=rows, warnings=warnings, responses=follows)


def _factors(given: Mapping[str, Any], count: int) -> _Factors:
    if given.get("surface"):
        raise InputError("A surface leaves nothing to fit. Leave it out.")
    held = {name: given[name] for name in ("sigma0", "vol_decay", "correlation") if name in given}
    sizes = {len(value) for value in held.values() if isinstance(value, tuple)} | {count} - {1}
    if len(sizes) > 1 or max(sizes, default=1) > MOST_FACTORS:
        raise InputError(
            f"factors and the lists that are held must agree on from 1 to {MOST_FACTORS} factors, "
            f"but give {' and '.join(map(str, sorted(sizes)))}."
        )
    if not sizes and held.get("correlation"):
        raise InputError("correlation needs several factors. Give factors, or leave it out.")
    if sizes and all(isinstance(held.get(name), float) for name in ("sigma0", "vol_decay")):
        raise InputError("One sigma0 with one vol_decay is one factor. Hold either as a list.")
    return _Factors(max(sizes, default=1), held)


def _targets(
    problem: Problem, quotes: Quotes, market: Mapping[str, Any]
) -> tuple[list[_Target], list[str]]:
    within, warnings = on_curves(quotes, "end", market.get("curve"), market.get("discount_curve"))
    if not market.keys() & {"curve", "f0"}:
        warnings.append("No curve is given, so the built-in one is used. Give that day's curve.")
    targets = []
    for quote in (quote for quote in within if min(quote.expiry, quote.tenor, quote.value) > 0):
        terms = {**market, "expiry": quote.expiry, "tenor": quote.tenor}
        rate = Swaption(problem.theta(terms)).swap_rate
        strike = rate + quote.offset if quote.strike is None else quote.strike
        terms |= {"strike": strike, "side": "payer" if strike > rate else "receiver"}
        target = _Target(quote, terms, Swaption(problem.theta(terms)), quote.value)
        if quotes.kind == "black":
            if min(rate, strike) + quote.shift <= 0:
                continue
            price = black_price(quote.value, *target.terms(quote.shift))
            target = _Target(quote, terms, target.swaption, normal_vol(price, *target.terms()))
        targets += [target] * (target.normal > 0)
    why = "have no time or no value left" + ", or a rate below 0" * (quotes.kind == "black")
    warnings += left_out(len(within) - len(targets), len(within), why)
    near = [target for target in targets if target.deviations <= _REACH]
    return near, warnings + left_out(len(targets) - len(near), len(targets), TOO_CHEAP)


def _formula(targets: list[_Target]) -> Any:
    """The function from the factors to every quote's normal volatility, to first order."""
    spans, weights = np.zeros((2, len(targets), max(len(t.swaption.dates) for t in targets)))
    for index, target in enumerate(targets):
        own, count = target.swaption, len(target.swaption.dates)
        spans[index, :count] = own.curve.times[own.dates] - target.quote.expiry
        weights[index, :count] = own.weights / (own.theta["notional"] * own.annuity)
    expiries = np.array([target.quote.expiry for target in targets])

    def vols(sigmas: Array, decays: Array, matrix: Array) -> Array:
        sizes = sigmas[:, None] * (weights * spans * exprel(-decays[:, None, None] * spans)).sum(2)
        overlaps = exprel(-np.add.outer(decays, decays)[..., None] * expiries)
        variances = np.einsum("ab,aq,bq,abq->q", matrix, sizes, sizes, overlaps)
        return np.asarray(np.sqrt(np.maximum(variances, 1e-20)))

    return vols


def _simulated(problem: Problem, targets: list[_Target], values: Theta, seed: int) -> Array:
    """Normal volatilities, from the problem's own paths."""
    thetas = [problem.theta({**target.theta, **values}) for target in targets]
    cost = sum(problem.simulate(theta).cost or 0.0 for theta in thetas)
    paths, vols = float(np.clip(_SECONDS / cost, *_PATHS)), []
    for target, theta in zip(targets, thetas, strict=True):
        batches = on_sobol_points(problem.simulate(theta), paths, seed)
        price = float(np.mean([batch.mean(dtype=np.float64) for batch in batches]))
        vols.append(target.swaption.implied_vol(price) or 0.0)
    return np.array(vols)
