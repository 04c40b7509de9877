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


def vanilla(kind, strike, maturity):
    return ql.PlainVanillaPayoff(kind, strike), ql.EuropeanExercise(maturity)


@pytest.mark.parametrize(("model", "terms"), [("gbm", {}), ("heston", {"scheme": "qe"})])
def test_a_european(rng, model, terms):
    theta, process, maturity, kind = market(rng, model)
    option = ql.VanillaOption(*vanilla(kind, strike := rng.uniform(90, 110), maturity))
    option.setPricingEngine(
        ql.AnalyticEuropeanEngine(process)
        if model == "gbm"
        else ql.AnalyticHestonEngine(ql.HestonModel(process))
    )
    theta |= terms | {"strike": strike, "steps_per_year": 64}
    found = price(f"{model}-european", theta, method="sobol", paths=2**17)
    assert_near(found, option.NPV(), 0.004 * (model == "heston"))


def barrier(rng, model, barrier_type):
    theta, process, maturity, kind = market(rng, model)
    way = 1 if barrier_type.startswith("up") else -1
    level, strike = theta["spot"] * np.exp(way * rng.uniform(0.05, 0.3)), rng.uniform(90, 110)
    # QuantLib pays a knock-out's rebate at the touch, and we pay it at maturity.
    rebate = rng.uniform(0, 3) * barrier_type.endswith("in")
    code = getattr(ql.Barrier, barrier_type.title().replace("-And-", ""))
    option = ql.BarrierOption(code, level, rebate, *vanilla(kind, strike, maturity))
    terms = {"barrier": level, "strike": strike, "rebate": rebate, "barrier_type": barrier_type}
    return theta | terms, process, option


@pytest.mark.parametrize("barrier_type", ["up-and-out", "up-and-in", "down-and-out", "down-and-in"])
@pytest.mark.parametrize("method", ["mc", "sobol"])
def test_a_continuous_barrier(rng, barrier_type, method):
    theta, process, option = barrier(rng, "gbm", barrier_type)
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    assert_near(price("gbm-barrier", theta, method=method, paths=2**18), option.NPV())


def test_a_barrier_under_heston(rng, seed):
    theta, process, option = barrier(rng, "heston", ("up-and-out", "down-and-out")[seed % 2])
    option.setPricingEngine(ql.FdHestonBarrierEngine(ql.HestonModel(process), 100, 200, 50))
    found = price("heston-barrier", theta, method="sobol", paths=2**16)
    assert_near(found, option.NPV(), 0.01 + 0.005 * option.NPV())


def basket(rng, count):
    """Our parameters, and QuantLib's spots, processes, correlation, payoff and exercise."""
    theta, first, maturity, kind = market(rng, "gbm")
    spots, vols, dividends = rng.uniform([80, 0.1, 0], [120, 0.5, 0.05], (count, 3)).T
    quotes = [ql.SimpleQuote(spot) for spot in spots]
    processes = [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(quote),
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, dividend, DAYS)),
            first.riskFreeRate(),
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), v, DAYS)),
        )
        for quote, v, dividend in zip(quotes, vols, dividends, strict=True)
    ]
    matrix = np.corrcoef(rng.normal(size=(count, 12)) + rng.normal(size=12))
    theta = {name: theta[name] for name in ("rate", "maturity", "kind")}
    theta |= {"spots": spots, "vols": vols, "dividends": dividends, "correlation": matrix}
    theta["strike"] = rng.uniform(90, 110)
    return theta, quotes, processes, matrix, *vanilla(kind, theta["strike"], maturity)


def test_a_weighted_sum(rng, seed):
    theta, _, processes, matrix, payoff, exercise = basket(rng, 2 + seed)
    weights = rng.dirichlet(np.full(len(matrix), 4))
    option = ql.BasketOption(ql.AverageBasketPayoff(payoff, weights.tolist()), exercise)
    option.setPricingEngine(ql.ChoiBasketEngine(processes, ql.Matrix(matrix.tolist()), 20))
    found = price("basket-european", theta | {"weights": weights}, method="sobol", paths=2**19)
    assert_near(found, option.NPV(), 2e-4)


@pytest.mark.parametrize("combine", ["worst", "best"])
def test_the_worst_or_best_of_two_and_its_deltas(rng, combine):
    theta, quotes, processes, matrix, payoff, exercise = basket(rng, 2)
    payoff = (ql.MinBasketPayoff if combine == "worst" else ql.MaxBasketPayoff)(payoff)
    option = ql.BasketOption(payoff, exercise)
    option.setPricingEngine(ql.StulzEngine(*processes, matrix[0, 1]))
    theta |= {"combine": combine, "references": 100}
    assert_near(price("basket-european", theta, method="sobol", paths=2**18), option.NPV(), 1e-4)
    deltas = pemc.greeks("basket-european", theta, names="delta", paths=2**16, seed=0, workers=0)
    assert list(deltas) == ["delta_1", "delta_2"]
    for quote, delta in zip(quotes, deltas.values(), strict=True):
        values = []
        for change in (0.1, -0.2, 0.1):
            quote.setValue(quote.value() + change)
            values.append(option.NPV())
        assert_near(delta, (values[0] - values[1]) / 0.2, 2e-4)
