"""Trades with dates, and equity trades on a curve."""

import datetime

import numpy as np
import pytest
import QuantLib as ql

import pemc_ray as pemc
from pemc_ray.problems import resolve
from tests.helpers import assert_near, price
from tests.problems.oracles import black

CALENDARS = {"TARGET": ql.TARGET(), "NYSE": ql.UnitedStates(ql.UnitedStates.NYSE)}
ACTUAL, ROLL = ql.Actual365Fixed(), ql.ModifiedFollowing
TODAY = {"valuation_date": "2030-01-15"}
LAST_DAY = {"valuation_date": "2030-01-30", "day_count": "30/360"}
SHORT_SWAP = {"expiry": "2030-08-30", "calendar": "TARGET", **TODAY}
STEEP = pemc.Curve.from_zero_rates([0.25, 0.5, 1, 3], [0.0, 0.02, 0.08, 0.1])


def curve_for_quantlib(today, curve):
    dates = [today, *(today + round(365 * time) for time in curve.times)]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1, *curve.discounts], ACTUAL))


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("seed", range(6))
def test_dated_swaptions_agree_with_quantlib(name, seed):
    rng, calendar = np.random.default_rng(seed), CALENDARS[name]
    # Late December, so that holidays and month ends move the dates.
    today = calendar.adjust(ql.Date(22, 12, 2028) + int(rng.integers(9)))
    expiry, tenor, period = (
        rng.choice(["6M", "18M", "2Y", "5Y"]),
        f"{rng.integers(2, 11)}Y",
        ("6M", "1Y")[seed % 2],
    )
    basis, counter = [
        ("30/360", ql.Thirty360(ql.Thirty360.BondBasis)),
        ("act/360", ql.Actual360()),
    ][seed % 3 > 0]
    curve = pemc.Curve.from_zero_rates([1, 4, 30], [0.02, 0.03, 0.035])
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        handle, every = curve_for_quantlib(today, curve), ql.Period(period)
        start = calendar.advance(today, ql.Period(str(expiry)), ROLL)
        dates = ql.MakeSchedule(
            start,
            start + ql.Period(tenor),
            every,
            calendar=calendar,
            convention=ROLL,
            forwards=True,
        )
        index = ql.IborIndex("", every, 0, ql.EURCurrency(), calendar, ROLL, False, ACTUAL, handle)
        swap = ql.VanillaSwap(ql.Swap.Payer, 100, dates, 0.033, counter, dates, index, 0, ACTUAL)
        option = ql.Swaption(swap, ql.EuropeanExercise(start))
        option.setPricingEngine(
            ql.JamshidianSwaptionEngine(ql.HullWhite(handle, 0.1, 0.01), handle)
        )
        exact = option.NPV()
    trade = {"expiry": expiry, "tenor": tenor, "period": period, "strike": 0.033, "side": "payer"}
    clock = {"valuation_date": today.to_date(), "calendar": name, "fixed_day_count": basis}
    result = price(
        "hjm-swaption", trade | clock | {"curve": curve, "sigma0": 0.01, "vol_decay": 0.1}
    )
    assert_near(result, exact, 1e-5)


@pytest.mark.parametrize("name", CALENDARS)
def test_a_dated_asian_on_a_curve_agrees_with_quantlib(name):
    today, calendar, tenors = ql.Date(25, 1, 2030), CALENDARS[name], ["3M", "5M", "11M"]
    flat = pemc.Curve.from_zero_rates([1, 2], [0.04, 0.04])
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        dates = [calendar.advance(today, ql.Period(tenor), ROLL) for tenor in tenors]
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, calendar, 0.2, ACTUAL))
        process = ql.BlackScholesProcess(
            ql.makeQuoteHandle(100.0), curve_for_quantlib(today, flat), vol
        )
        terms = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(dates[-1])
        option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, dates, *terms)
        option.setPricingEngine(ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process))
        exact = option.NPV()
    trade = {"maturity": "11M", "fixing_times": tenors, "average": "geometric", "curve": flat}
    clock = {"valuation_date": "2030-01-25", "calendar": name}
    assert_near(price("gbm-asian", trade | clock, method="sobol"), exact)


@pytest.mark.parametrize(
    ("values", "years"),
    [
        ({"maturity": "18M"}, 1.5),
        ({"maturity": "18M", **TODAY}, 546 / 365),
        ({"maturity": "1.5", **TODAY}, 1.5),
        ({"maturity": datetime.datetime(2031, 3, 17, 9), **TODAY}, 426 / 365),
        ({"maturity": "17.03.2031", "day_count": "Actual/360", **TODAY}, 426 / 360),
        ({"maturity": "2031-03-17", "day_count": "30/360", **TODAY}, 422 / 360),
        (
            {"maturity": "2Y", "curve": pemc.Curve([5], [0.9], date=datetime.date(2031, 6, 1))},
            731 / 365,
        ),
    ],
)
def test_counting_years(values, years):
    problem = resolve("gbm-european")
    assert (theta := problem.theta(values))["maturity"] == pytest.approx(years, abs=1e-14)
    assert problem.theta(theta) == theta


@pytest.mark.parametrize(
    ("name", "trade", "payoff"),
    [
        ("heston-european", {"strike": 90, "scheme": "qe"}, 10),
        ("slv-european", {"strike": 100}, 0),
        ("gbm-asian", {"past_fixings": [110, 120], "fixings": 1}, 10),
        ("heston-lookback", {"running_extreme": 93}, 7),
        ("heston-autocall", {"observation_times": ["2030-01-15"]}, 102),
        ("basket-autocall", {"combine": "worst", "spots": [60, 90], "references": 100}, 60),
        ("heston-barrier", {"strike": 95, "monitoring": "discrete"}, 5),
        ("slv-variance-swap", {"elapsed": 1, "realised_variance": 0.09, "strike": 0.04}, 0.05),
    ],
)
def test_an_equity_trade_that_expires_today_is_worth_its_payoff(name, trade, payoff):
    result = price(name, trade | TODAY | {"maturity": "2030-01-15"}, method="mc", paths=256)
    assert result.value == pytest.approx(payoff, abs=1e-5)
    assert not result.warnings


@pytest.mark.parametrize("name", ["hjm-swaption", "shifted-hjm-swaption"])
def test_a_swaption_that_expires_today_is_worth_its_swap(name, monkeypatch):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    trade = {"expiry": "2030-01-15", "tenor": "2Y", "strike": 0.12, "curve": STEEP, **TODAY}
    first, last = STEEP.discount([1, 2])
    result, dv01 = price(name, trade), pemc.greeks(name, trade, names="dv01", paths=256)["dv01"]
    assert result.value == pytest.approx(100 * (0.12 * (first + last) + last - 1), rel=1e-6)
    assert dv01.value == pytest.approx(-0.01 * (0.12 * first + 2.24 * last), rel=1e-3)
    assert result.warnings == dv01.warnings == ()


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("gbm-asian", {"maturity": "2029-12-31", **TODAY}, "maturity, 2029-12-31, is before the"),
        ("hjm-swaption", {"expiry": "2031-01-01"}, "Give valuation_date"),
        ("hjm-swaption", {"expiry": "1Y", "calendar": "TARGET"}, "Give valuation_date"),
        ("hjm-swaption", {"expiry": "03/04/2031", **TODAY}, "ambiguous.*YYYY-MM-DD"),
        ("hjm-swaption", {"expiry": "5Y", "tenor": "2031-01-01", **TODAY}, "not after its start"),
        ("hjm-swaption", SHORT_SWAP | {"tenor": "1D"}, "business day 2030-08-30, which is not"),
        (
            "hjm-swaption",
            SHORT_SWAP | {"tenor": "1D", "expiry": "2030-06-01"},
            "not after its start",
        ),
        ("hjm-swaption", {"expiry": "100Y", "tenor": "100Y", **TODAY}, "tenor, 100Y, gives no"),
        ("hjm-swaption", {**LAST_DAY, "expiry": "0D", "tenor": "1D"}, "30/360 accrues nothing"),
        ("gbm-asian", {**LAST_DAY, "fixing_times": "2030-03-30 2030-03-31"}, "30/360 counts as"),
        ("hjm-swaption", {"calendar": "taget"}, "Did you mean 'target'"),
        ("hjm-swaption", {"day_count": "act/364"}, "day count"),
        ("hjm-swaption", {"fixed_day_count": "30/360"}, "needs a swap with dates"),
        ("hjm-swaption", {"payment_times": [6, 5.5]}, "must increase"),
        ("gbm-asian", {"curve": STEEP, "rate": 0.05}, "Both rate and curve"),
        ("gbm-asian", {"curve": STEEP, "maturity": 4}, "ends at 3 years"),
    ],
)
def test_bad_input_names_the_fix(name, values, message):
    with pytest.raises(pemc.InputError, match=message):
        resolve(name).theta(values)


def test_a_curve_of_another_day_earns_a_warning():
    curve = pemc.Curve([30], [0.4], date=datetime.date(2029, 6, 1))
    assert (
        "The curve is of 2029-06-01" in price("hjm-swaption", {"curve": curve, **TODAY}).warnings[0]
    )


@pytest.mark.parametrize("basis", ["day_count", "fixed_day_count"])
@pytest.mark.parametrize(
    ("expiry", "end", "paid"),
    [
        ("2030-06-28", "2031-12-31", "2030-12-31 2031-06-30 2031-12-31"),  # A last business day.
        ("2032-09-30", "2033-03-31", "2033-03-31"),
        ("2033-02-28", "2034-08-31", "2033-08-31 2034-02-28 2034-08-31"),
        # This one starts short of a month's end, and 30/360 makes nothing of its last day.
        ("2030-07-30", "2031-07-31", "2031-01-30 2031-07-31"),
    ],
)
def test_a_swap_that_ends_on_the_31st_has_no_empty_period(expiry, end, paid, basis):
    trade = {"expiry": expiry, "calendar": "TARGET", basis: "30/360", "period": "6M"}
    theta = resolve("hjm-swaption").theta
    trade["valuation_date"] = "2030-01-30"
    assert theta(trade | {"tenor": end}) == theta(trade | {"payment_times": paid})


def test_an_option_from_the_30th_to_the_31st_has_a_day_to_live():
    result = price("gbm-european", LAST_DAY | {"maturity": "2030-01-31", "rate": 0}, method="mc")
    assert_near(result, black(100, 100, 0.2 / 365**0.5))


@pytest.mark.parametrize("day_count", ["act/360", "act/act", "30/360", "30e/360"])
def test_a_dates_discount_does_not_depend_on_the_day_count(day_count):
    def still(name, trade, **clock):
        return price(name, trade | TODAY | clock, method="mc", paths=256).value

    other = pemc.Curve.from_zero_rates([0.7, 3], [0.03, 0.06])
    swap = {"expiry": "2030-05-31", "tenor": "2Y", "period": "3M", "fixed_day_count": "act/360"}
    swap |= {"curve": STEEP, "discount_curve": other, "sigma0": 0, "strike": 0.15}
    asian = {"maturity": "2032-03-31", "fixing_times": "2M 2031-02-28", "curve": STEEP, "vol": 0}
    for name, trade in (("hjm-swaption", swap), ("gbm-asian", asian)):
        assert still(name, trade, day_count=day_count) == pytest.approx(still(name, trade), 1e-6)
        theta = resolve(name).theta(trade | TODAY | {"day_count": day_count})
        assert resolve(name).theta(theta) == theta


@pytest.mark.parametrize("day_count", ["act/365", "act/360"])
def test_a_trade_as_long_as_its_curve_is_priced_on_the_last_forward(day_count):
    trade = {"expiry": "10Y", "tenor": "20Y", "calendar": "NYSE", "day_count": day_count, **TODAY}
    trade |= {"sigma0": 0.008, "vol_decay": 0.05}
    short, long = (
        price("hjm-swaption", trade | {"curve": pemc.Curve([5, end], np.exp([-0.1, -log]))})
        for end, log in ((30, 1.1), (55, 2.1))
    )
    assert short.value == pytest.approx(long.value, rel=1e-6)
    assert not short.warnings


@pytest.mark.parametrize(("name", "time"), [("hjm-swaption", "expiry"), ("gbm-asian", "maturity")])
def test_a_calendar_whose_holidays_run_out_earns_a_warning(name, time):
    def warnings(calendar, today):
        trade = {time: "2Y", "calendar": calendar, "valuation_date": today}
        trade |= {"tenor": "1Y"} if time == "expiry" else {}
        found = price(name, trade, method="mc", paths=1024).warnings
        return [warning for warning in found if "holidays" in warning]

    for calendar in ("China", "India"):
        (found,) = warnings(f"TARGET+{calendar}", "2045-03-01")
        assert f"holidays of calendar {calendar} only until" in found
        assert not warnings(calendar, "2019-03-01")
    assert not warnings("TARGET+NYSE+UK+Japan+SOFR+Brazil+Switzerland", "2045-03-01")


def on_the_steep_curve():
    """Prices each quarter, at a volatility of 20%, and the discount factors."""
    discounts, rng = STEEP.discount(np.arange(1, 5) / 4), np.random.default_rng(0)
    moves = 0.1 * rng.standard_normal((2**19, 4)) - 0.005
    return 100 * np.exp(moves.cumsum(axis=1)) / discounts, discounts


def autocall(prices, discounts):
    called = prices >= 100
    date = np.where(called.any(axis=1), called.argmax(axis=1), 3)
    final = np.where(prices[:, -1] < 70, prices[:, -1], 100)
    return (
        discounts[date] * np.where(called.any(axis=1), 100 + 2 * (date + 1), final) / discounts[-1]
    )


QUARTERLY = {
    "asian": ({"fixings": 4}, lambda s, _: np.maximum(s.mean(axis=1) - 100, 0)),
    "autocall": ({}, autocall),
    "barrier": (
        {
            "monitoring": "discrete",
            "observations": 4,
            "barrier": 90,
            "barrier_type": "down-and-out",
        },
        lambda s, _: np.maximum(s[:, -1] - 100, 0) * (s.min(axis=1) > 90),
    ),
    "lookback": (
        {"monitoring": "discrete", "observations_per_year": 4},
        lambda s, _: s[:, -1] - np.minimum(s.min(axis=1), 100),
    ),
    "variance-swap": (
        {"observations_per_year": 4},
        lambda s, _: (np.diff(np.log(s / 100), prepend=0) ** 2).sum(axis=1),
    ),
}


@pytest.mark.parametrize("contract", QUARTERLY)
def test_every_contract_follows_a_curve(contract):
    (terms, payoff), (prices, discounts) = QUARTERLY[contract], on_the_steep_curve()
    payoffs = discounts[-1] * payoff(prices, discounts)
    result = price(f"gbm-{contract}", terms | {"curve": STEEP}, paths=2**17)
    assert_near(result, payoffs.mean(), 4.5 * payoffs.std() / len(payoffs) ** 0.5)


@pytest.mark.parametrize("name", ["slv-european", "basket-european"])
def test_a_local_volatility_is_read_at_the_curves_forward(name):
    surface, steps = pemc.Surface([0], [80, 120], [[0.4, 0.1]]), np.arange(13) / 12
    rng, prices = np.random.default_rng(0), np.full(2**19, 100.0)
    for growth in np.diff(-np.log(STEEP.discount(steps))):
        deviation = np.interp(prices, [80, 120], [0.4, 0.1]) / 12**0.5
        prices *= np.exp(growth + deviation * rng.standard_normal(len(prices)) - deviation**2 / 2)
    payoffs = STEEP.discount(1) * np.maximum(prices - 100, 0)
    market = (
        {"surface": surface, "vol_of_vol": 0}
        if "slv" in name
        else {"spots": 100, "surfaces": surface}
    )
    result = price(name, market | {"curve": STEEP, "steps_per_year": 12}, paths=2**17)
    assert_near(result, payoffs.mean(), 4.5 * payoffs.std() / len(payoffs) ** 0.5)


def test_rho_on_a_curve_is_that_of_its_zero_rate():
    options = {"names": "rho", "paths": 2**14, "seed": 0, "workers": 0}
    curved, flat = (
        pemc.greeks("gbm-european", m, **options)["rho"] for m in ({"curve": STEEP}, {"rate": 0.08})
    )
    assert_near(curved, flat)
