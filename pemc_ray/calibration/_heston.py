"""Fitting GBM and Heston to options, and choosing the steps that Heston's fit needs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from pemc_ray.calibration._fit import Fit, rms, search, too_few
from pemc_ray.calibration._options import OptionMarket
from pemc_ray.calibration._responses import responses
from pemc_ray.core import Array, InputError

_BOUNDS = {
    "v0": (1e-5, 9.0),
    "long_variance": (1e-5, 9.0),
    "kappa": (1e-3, 50.0),
    "vol_of_vol": (1e-3, 10.0),
    "rho": (-0.999, 0.999),
}
#: kappa, vol_of_vol and rho.
_STARTS = ((2.0, 0.5, -0.6), (10.0, 2.0, -0.3), (0.5, 0.3, 0.2))
_STEPS = (52, 252, 504, 1008, 2016)
# Steps are enough once simulation is within this share of the fit's error from the formula, or
# within this much volatility.
_SHARE, _SLACK = 0.1, 5e-4
_SECONDS = 1.5


def fit_gbm(market: OptionMarket) -> Fit:
    """Its steps are exact, so its volatility is every option's."""
    vol = market.given.get("vol", float(market.vols.mean()))
    market.theta({"vol": vol})
    fitted = {} if "vol" in market.given else {"vol": vol}
    shares = dict.fromkeys(fitted, np.full_like(market.vols, 1 / len(market.vols)))
    return market.fit(fitted, {}, np.full_like(market.vols, vol), [], shares)


def fit_heston(market: OptionMarket) -> Fit:
    free = [name for name in _BOUNDS if name not in market.given]

    def values(x: Array) -> dict[str, Any]:
        return dict(zip(free, x.tolist(), strict=True))

    def errors(x: Array) -> Array:
        return np.asarray(_exact(market, {**values(x), **market.given}) - market.vols)

    level = float(np.median(market.vols)) ** 2
    starts = [dict(zip(_BOUNDS, (level, level, *start), strict=True)) for start in _STARTS]
    unknowns = [(name, *_BOUNDS[name]) for name in free]
    x, _ = search(unknowns, errors, [np.array([s[name] for name in free]) for s in starts])
    # The formula's own noise stops the usual differences a little short of the optimum.
    x, warnings = search(unknowns, errors, [x], jac="3-point", diff_step=1e-4, ftol=1e-11)
    exact = errors(x) + market.vols
    enough = math.hypot(_SHARE * (least := rms(exact - market.vols)), _SLACK)
    chosen, vols = _steps(market, values(x), exact, enough)
    if (error := rms(vols - market.vols)) > least + 2 * enough:
        warnings.append(
            f"Simulation raises the error from {least:.2%} to {error:.2%}. Use scheme qe with more "
            "steps_per_year, or leave out the quotes that are furthest from the money."
        )
    follows = responses(unknowns, errors, x, np.ones(len(vols)), values)
    return market.fit(values(x), chosen, vols, too_few(len(vols), len(free)) + warnings, follows)


def _steps(
    market: OptionMarket, values: Mapping[str, Any], exact: Array, enough: float
) -> tuple[dict[str, Any], Array]:
    """The fewest steps that come close enough to `exact`, or else the best; their volatilities."""
    tried, refusal = [], None
    for steps in [market.given["steps_per_year"]] if "steps_per_year" in market.given else _STEPS:
        chosen = {"scheme": "qe", "steps_per_year": steps}
        try:
            tried.append((chosen, market.simulated({**values, **chosen}, _SECONDS, 0)))
        except InputError as error:  # Too few steps for QE, or too many for a long option.
            refusal = error
            continue
        if rms(tried[-1][1] - exact) <= enough:
            break
    if refusal and not tried:
        raise refusal
    chosen = min(tried, key=lambda each: rms(each[1] - exact))[0]
    # Fresh paths, since the choice favours those that happened to come close.
    return chosen, market.simulated({**values, **chosen}, 2 * _SECONDS, 1)


def _exact(market: OptionMarket, values: Mapping[str, Any]) -> Array:
    """Volatilities by Heston's formula.

    QuantLib counts whole days. So each option lasts one year, on a clock that is scaled to suit.
    """
    today, prices = ql.Settings.instance().evaluationDate, []
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    v0, mean, kappa, size, rho = (np.clip(values[name], *_BOUNDS[name]) for name in _BOUNDS)
    for expiry in np.unique(market.expiries):
        scaled = (expiry * value for value in (v0, kappa, mean, size))
        process = ql.HestonProcess(flat, flat, ql.makeQuoteHandle(1.0), *scaled, rho)
        engine = ql.ExponentialFittingHestonEngine(ql.HestonModel(process))
        for sign, strike in market.options_at(expiry):
            payoff = ql.PlainVanillaPayoff(int(sign), strike)
            option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
            option.setPricingEngine(engine)
            prices.append(option.NPV())
    return market.implied(np.nan_to_num(prices))
