"""Seeded random trades, against QuantLib. Days are whole, on an Actual/360 calendar."""

import numpy as np
import pytest
import QuantLib as ql

import pemc_ray as pemc
from tests.helpers import SIGMAS, assert_near, price

TODAY, DAYS = ql.Date(2, 1, 2024), ql.Actual360()
pytestmark = pytest.mark.parametrize("seed", range(4))


@pytest.fixture
def rng(seed):
    ql.Settings.instance().evaluationDate = TODAY
    return np.random.default_rng(seed)


def market(rng, model):
    """Our parameters, QuantLib's process, the maturity date and the option's type."""
    days, kind = 30 * int(rng.integers(3, 20)), rng.choice(["call", "put"])
    theta = {"spot": rng.uniform(80, 120), "rate": rng.uniform(-0.01, 0.07), "maturity": days / 360}
    theta |= {"dividend": rng.uniform(0, 0.05), "kind": kind}
    spot = ql.QuoteHandle(ql.SimpleQuote(theta["spot"]))
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, theta[name], DAYS))
        for name in ("rate", "dividend")
    )
    if model == "heston":
        # Most of these break the Feller condition.
        names = ("v0", "kappa", "long_variance", "vol_of_vol", "rho")
        numbers = rng.uniform([0.02, 1, 0.02, 0.3, -0.9], [0.09, 3, 0.09, 0.6, 0.2]).tolist()
        theta |= dict(zip(names, numbers, strict=True))
        process = ql.HestonProcess(rate, dividend, spot, *numbers)
    else:
        vol = rng.uniform(0.1, 0.5)
        flat = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)
        )
        process = ql.BlackScholesMertonProcess(spot, dividend, rate, flat)
        local = {"surface": pemc.Surface([1], [100], [[vol]]), "vol_of_vol": 0}
        theta |= local if model == "slv" else {"vol": vol}
    return theta, process, TODAY + days, ql.Option.Call if kind == "call" else ql.Option.Put


def asian(rng, model, average, past):
    theta, process, maturity, kind = market(rng, model)
    days = np.sort(rng.choice(np.arange(1, maturity - TODAY), 6, replace=False)).tolist()
    days.append(maturity - TODAY)
    strike, fixed = rng.uniform(90, 110), rng.uniform(85, 115, past).tolist()
    theta |= {"fixing_times": np.array(days) / 360, "past_fixings": fixed, "strike": strike}
    geometric = average == "geometric"
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric if geometric else ql.Average.Arithmetic,
        float(np.prod(fixed) if geometric else np.sum(fixed)),
        past,
        [TODAY + day for day in days],
        ql.PlainVanillaPayoff(kind, strike),
        ql.EuropeanExercise(maturity),
    )
    return price(f"{model}-asian", theta | {"average": average}), option, process


@pytest.mark.parametrize("model", ["gbm", "slv"])
def test_geometric_asians(rng, model):
    result, option, process = asian(rng, model, "geometric", past=2)
    option.setPricingEngine(ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process))
    assert_near(result, option.NPV())


def test_arithmetic_asians(rng):
    result, option, process = asian(rng, "gbm", "arithmetic", past=2)
    engine = ql.MCDiscreteArithmeticAPEngine(
        process, "pr", False, True, requiredSamples=100_000, seed=1
    )
    option.setPricingEngine(engine)
    assert_near(result, option.NPV(), SIGMAS * option.errorEstimate())


def test_heston_geometric_asians(rng):
    result, option, process = asian(rng, "heston", "geometric", past=0)
    option.setPricingEngine(ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process))
    assert_near(result, option.NPV(), 0.01)  # Daily Euler steps.


@pytest.mark.parametrize("model", ["gbm", "slv"])
def test_continuous_lookbacks(rng, model):
    theta, process, maturity, kind = market(rng, model)
    extreme = theta["spot"] * rng.uniform(1, 1.1) ** (-1 if theta["kind"] == "call" else 1)
    exercise = ql.EuropeanExercise(maturity)
    option = ql.ContinuousFloatingLookbackOption(extreme, ql.FloatingTypePayoff(kind), exercise)
    option.setPricingEngine(ql.AnalyticContinuousFloatingLookbackEngine(process))
    assert_near(price(f"{model}-lookback", theta | {"running_extreme": extreme}), option.NPV())


def test_european_greeks(rng, trained):
    theta, process, maturity, kind = market(rng, "gbm")
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, 100), ql.EuropeanExercise(maturity))
    option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    options = {"model": trained("gbm-asian"), "method": "pemc", "paths": 2**15, "seed": 0}
    for name, result in pemc.greeks("gbm-asian", theta | {"fixings": 1}, **options).items():
        assert_near(result, getattr(option, name)())
        assert result.half_width < 0.03 * abs(result.value)


def test_heston_variance_swaps_by_formula(rng):
    theta = market(rng, "heston")[0]
    del theta["kind"]
    reversion = theta["kappa"] * theta["maturity"]
    gap = (theta["v0"] - theta["long_variance"]) * -np.expm1(-reversion) / reversion
    result = price("heston-variance-swap", theta | {"discount": False})
    assert_near(result, theta["long_variance"] + gap, 2e-4)  # Daily steps and daily returns.
