"""Term sheets against the built-in contracts, and those contracts' terms against QuantLib."""

import functools

import numpy as np
import pytest
import QuantLib as ql
from numpy.random import default_rng
from scipy.stats import norm

import pemc_ray as pemc
from pemc_ray.market import year_fraction
from pemc_ray.problems import resolve
from tests.helpers import assert_near, price
from tests.sheets.built_ins import DISCRETE, TWINS, autocall, barrier, european

COUPONS = (0.01, 0.04, 0.0, 0.03)
LATE = {"coupon_barrier": 0.85, "first_call": 3}
CASES = TWINS | {
    "late call": ("autocall", LATE | {"coupon": COUPONS}, autocall, LATE | {"coupons": COUPONS}),
    "called late": ("autocall", {"first_call": 2}, autocall, {"first_call": 2}),
    "rebate": ("barrier", DISCRETE | {"rebate": 9, "rebate_at": "touch"}, barrier, {"rebate": 9}),
}
CURVE = pemc.Curve.from_zero_rates([0.25, 0.5, 1, 3], [0.0, 0.02, 0.08, 0.1])
DIVIDENDS = {"dividend_times": (0.25, 0.6), "dividend_shares": (0.03, 0.02)}
MARKETS = {
    "gbm": {"curve": CURVE, **DIVIDENDS},
    "heston": {"scheme": "qe", "dividend": 0.01},
    "slv": DIVIDENDS,
    "basket": {"combine": "worst", "vols": (0.2, 0.3, 0.25), "dividends": (0, 0.02, 0.05)},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("process", MARKETS)
@pytest.mark.slow_but_for("gbm", "basket")
def test_a_term_sheet_pays_what_its_built_in_twin_does(process, case):
    contract, terms, function, own = CASES[case]
    twins = (
        (resolve(f"{process}-{contract}"), terms),
        (pemc.define_from_payoff(function, process), own),
    )
    thetas = [(problem, problem.theta(MARKETS[process] | values)) for problem, values in twins]
    theirs, ours = (problem.simulate(theta).draw(default_rng(0), 4096) for problem, theta in thetas)
    assert np.ptp(ours) > 0
    assert (~np.isclose(ours, theirs, rtol=1e-4, atol=1e-4 * theirs.std())).sum() <= 1
    assert_near(*(price(p, MARKETS[process] | v, method="sobol", paths=2**13) for p, v in twins))


def test_its_greeks_are_blacks():
    found = pemc.greeks(pemc.define_from_payoff(european, "gbm"), paths=2**15, seed=0, workers=0)
    exact = ql.BlackCalculator(
        ql.PlainVanillaPayoff(1, 100), 100 * np.exp(0.02), 0.2, np.exp(-0.02)
    )
    truths = exact.delta(100), exact.gamma(100), exact.vega(1), exact.rho(1)
    for name, truth in zip(("delta", "gamma", "vega", "rho"), truths, strict=True):
        assert_near(found[name], truth)
        assert found[name].half_width < 0.03 * truth


def in_quantlib(option, engine, rate, dividends=()):
    """A call of one year. Each dividend is a yield that lasts for one day."""
    today, actual = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    flat, days, kept = ql.FlatForward(today, rate, actual), [0], [1.0]
    for day, share in dividends:
        days, kept = [*days, day - 1, day], [*kept, kept[-1], kept[-1] * (1 - share)]
    paid = ql.DiscountCurve([today + day for day in (*days, 400)], [*kept, kept[-1]], actual)
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, actual)
    curves = *map(ql.YieldTermStructureHandle, (paid, flat)), ql.BlackVolTermStructureHandle(vol)
    option = option(ql.PlainVanillaPayoff(1, 100), ql.EuropeanExercise(today + 365))
    option.setPricingEngine(engine(ql.BlackScholesMertonProcess(ql.makeQuoteHandle(100), *curves)))
    return option.NPV()


@pytest.mark.parametrize("method", ["mc", "sobol"])
@pytest.mark.parametrize(("kind", "level"), [("up", 120), ("down", 98.5)])
def test_a_rebate_at_the_touch_is_quantlibs(kind, level, method):
    terms = {
        "barrier_type": f"{kind}-and-out",
        "barrier": level,
        "rebate": 200,
        "rebate_at": "touch",
    }
    market = {"rate": 0.3, "vol": 0.25, "strike": 100}
    option = functools.partial(
        ql.BarrierOption, getattr(ql.Barrier, f"{kind.title()}Out"), level, 200
    )
    truth = in_quantlib(option, ql.AnalyticBarrierEngine, 0.3)
    assert_near(price("gbm-barrier", terms | market, method=method, paths=2**18), truth)
    assert price("gbm-barrier", terms | market | {"knocked": True}).value == 0


def test_a_dividend_can_knock_a_continuous_barrier_out():
    """By the method of images, from one ex-date to the next."""
    x = (np.arange(3000) + 0.5) * 7e-4  # log(price / barrier)
    values = np.maximum(90 * np.exp(x) - 100, 0)
    for years, share in ((0.4, 0.04), (0.4, 0.05), (0.2, 0)):
        drift, deviation = (0.02 - 0.25**2 / 2) * years, 0.25 * years**0.5
        start = np.maximum(x + np.log1p(-share), 0)[:, None]
        kept = -np.expm1(-2 * start * x / deviation**2)
        values = (norm.pdf(x, start + drift, deviation) * kept) @ values * 7e-4
    terms = {"barrier_type": "down-and-out", "barrier": 90, "vol": 0.25}
    paid = {"dividend_times": (0.2, 0.6), "dividend_shares": (0.05, 0.04)}
    truth = np.exp(-0.02) * np.interp(np.log(100 / 90), x, values)
    assert_near(price("gbm-barrier", terms | paid, method="sobol", paths=2**17), truth, 1e-4)


def test_a_lookback_sees_the_price_just_before_a_dividend():
    still = {"vol": 0, "rate": 0.1, "kind": "put", "dividend_times": 0.5, "dividend_shares": 0.2}
    truth = 100 * (np.exp(0.05) - 0.8 * np.exp(0.1)) * np.exp(-0.1)
    assert_near(price("gbm-lookback", still), truth, 1e-4)


@pytest.mark.parametrize("problem", ["gbm-european", pemc.define_from_payoff(european, "gbm")])
def test_dated_dividends_count_until_they_have_gone(problem):
    dates = ("2029-12-01", "2030-01-15", "2030-06-03", "2031-01-15", "2031-01-16")
    paid = {"dividend_times": dates, "dividend_shares": (0.1, 0.1, 0.03, 0.02, 0.1)}
    truth = in_quantlib(
        ql.VanillaOption, ql.AnalyticEuropeanEngine, 0.02, [(139, 0.03), (365, 0.02)]
    )
    assert_near(
        price(problem, paid | {"valuation_date": "2030-01-15", "vol": 0.25}, method="sobol"), truth
    )


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("gbm-european", {"dividend_times": (0.2, 0.4)}, "one for each time"),
        ("gbm-european", {"dividend_times": (0.4, 0.2), "dividend_shares": 0.01}, "out of order"),
        ("gbm-european", {"dividend_times": 0.4, "dividend_shares": 2}, "at most 0.5"),
        ("gbm-autocall", {"coupon": (0.01, 0.02)}, "coupon has 2 values"),
        ("gbm-autocall", {"first_call": 5}, "only 4 observations"),
        ("gbm-barrier", {"barrier_type": "up-and-in", "rebate_at": "touch"}, "knock-in"),
        ("hjm-swaption", {"settlement_days": 2}, "settlement_days needs a swap with dates"),
        ("hjm-swap", {"end_of_month": True}, "end_of_month needs a swap with dates"),
    ],
)
def test_terms_that_do_not_fit_are_named(name, values, words):
    with pytest.raises(pemc.InputError, match=words):
        resolve(name).theta(values)


def test_the_markets_codes_name_calendars_and_day_counts():
    from pemc_ray.market._clock import _CODES, _calendar

    assert _calendar("GBLO").isHoliday(ql.Date(26, 8, 2030))
    assert _calendar("USNY+EUTA").isHoliday(ql.Date(1, 5, 2030))
    assert all(_calendar(code).isHoliday(ql.Date(6, 1, 2030)) for code in _CODES)
    days = ql.Date(28, 2, 2030).to_date(), ql.Date(31, 8, 2030).to_date()
    read = resolve("hjm-swap").parameter("day_count").read
    for code, count in {"30U/360": 180, "30/360": 183, "30E/360": 182, "30E/360.ISDA": 180}.items():
        assert 360 * year_fraction(*days, read(code)) == pytest.approx(count)
