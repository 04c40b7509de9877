"""Term sheets on rates, and the built-in swaps and caps, against replication and QuantLib."""

import numpy as np
import pytest
import QuantLib as ql

import pemc_ray as pemc
from examples.term_sheets import cms_spread
from pemc_ray.contracts import ASIAN
from pemc_ray.problems.pairs import combine
from pemc_ray.processes import HJM
from tests.helpers import assert_near, price
from tests.problems.test_dates import ACTUAL, ROLL, curve_for_quantlib

YEARS = np.arange(1, 101) / 4
CURVE = pemc.Curve(YEARS, np.exp(-(0.02 + 0.002 * np.minimum(YEARS, 10)) * YEARS))
LOWER = pemc.Curve(YEARS, CURVE.discounts * np.exp(0.005 * YEARS))
FACTORS = {"sigma0": (0.012, 0.008), "vol_decay": (0.05, 0.8), "correlation": -0.4}
TARGET, THIRTY = ql.TARGET(), ql.Thirty360(ql.Thirty360.BondBasis)
DAILY = pemc.Curve.from_zero_rates([1, 4, 30], [0.02, 0.03, 0.035])


def note(m, floor=-1.0, end=3):
    """It floats, so with no floor it is worth par."""
    for t in m.schedule(0, end, "3M"):
        m.pay(t, 25 * np.maximum(m.forward(t - 0.25, t - 0.25, t), floor))
    m.pay(end, 100)


def swaption(m, strike=0.035):
    annuity = sum(m.discount(2, 2 + k / 2) for k in range(1, 11)) / 2
    m.pay(2, 100 * annuity * np.maximum(strike - m.swap_rate(2, "5Y", "6M"), 0))


@pytest.mark.parametrize("method", ["mc", "sobol", "pemc"])
@pytest.mark.parametrize(
    ("process", "market"),
    [
        ("gbm", {}),
        ("hjm", {"steps_per_year": 12}),
        ("shifted-hjm", FACTORS | {"steps_per_year": 12}),
    ],
    ids=["gbm", "hjm", "shifted"],
)
def test_a_floating_note_is_worth_par(process, market, method):
    result = price(pemc.define_from_payoff(note, process), {"curve": CURVE} | market, method=method)
    assert_near(result, 100)
    assert result.half_width < 0.1


@pytest.mark.parametrize("curves", [{}, {"discount_curve": LOWER}], ids=["one", "two"])
@pytest.mark.parametrize("process", ["hjm", "shifted-hjm"])
def test_a_swaption_from_its_swap_rate_is_the_built_in_one(process, curves):
    market = FACTORS | {"curve": CURVE, "steps_per_year": 8} | curves
    terms = {"expiry": 2, "tenor": 5, "period": 0.5, "strike": 0.035}
    twins = (
        (pemc.define_from_payoff(swaption, process), market),
        (f"{process}-swaption", market | terms),
    )
    ours, theirs = (price(*twin, method="sobol") for twin in twins)
    assert_near(ours, theirs)
    assert ours.half_width < 0.005 * ours.value
    names, options = ["dv01", "vega", "dv01_5y", "gamma"], {"paths": 2**13, "seed": 0, "workers": 0}
    ours, theirs = (pemc.greeks(*twin, names=names, **options) for twin in twins)
    for name in names:
        assert_near(ours[name], theirs[name])
        assert ours[name].half_width < 0.2 * abs(ours[name].value)


def legs(today, start, tenor, period, lag, month_ends, forwarding):
    every = ql.Period(period)
    end = (
        TARGET.advance(start, ql.Period(tenor), ROLL, True)
        if month_ends
        else start + ql.Period(tenor)
    )
    dates = ql.Schedule(
        start, end, every, TARGET, ROLL, ROLL, ql.DateGeneration.Forward, month_ends
    )
    index = ql.IborIndex(
        f"{today}", every, lag, ql.EURCurrency(), TARGET, ROLL, month_ends, ACTUAL, forwarding
    )
    return dates, index


@pytest.mark.parametrize("process", ["hjm", "shifted-hjm"])
@pytest.mark.parametrize("start", [0, "2029-08-31"], ids=["new", "running"])
def test_a_swap_is_quantlibs(process, start):
    today = ql.Date(26, 4, 2030)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        forwarding, discounting = (
            curve_for_quantlib(today, c) for c in (DAILY, pemc.Curve.from_zero_rates([30], [0.02]))
        )
        first = ql.Date(31, 8, 2029) if start else TARGET.advance(today, 2, ql.Days)
        dates, index = legs(today, first, "5Y", "6M", 2, True, forwarding)
        index.addFixing(ql.Date(26, 2, 2030), 0.0412)
        swap = ql.VanillaSwap(ql.Swap.Payer, 100, dates, 0.033, THIRTY, dates, index, 0, ACTUAL)
        swap.setPricingEngine(ql.DiscountingSwapEngine(discounting))
        truth, par = swap.NPV(), swap.fairRate()
        index.clearFixings()
    terms = {"start": start, "tenor": "5Y", "period": "6M", "side": "payer", "settlement_days": 2}
    terms |= {"end_of_month": True, "fixed_day_count": "30/360", "calendar": "EUTA"}
    terms |= {"curve": DAILY, "discount_curve": pemc.Curve.from_zero_rates([30], [0.02])}
    terms |= {"valuation_date": "2030-04-26", "sigma0": 0.006, "steps_per_year": 4}
    if start:
        with pytest.raises(pemc.InputError, match="fixing of 2030-02-26"):
            price(f"{process}-swap", terms)
        with pytest.raises(pemc.InputError, match="needs its unit"):
            price(f"{process}-swap", terms | {"past_fixings": "2030-02-26=0.45"})
        terms["past_fixings"] = "2030-02-26=4.12%"
    result = price(f"{process}-swap", terms | {"strike": 0.033}, method="sobol")
    assert_near(result, truth)
    assert result.half_width < 1e-3
    at_par = (
        price(f"{process}-swap", terms | k, method="sobol").value for k in ({}, {"strike": par})
    )
    assert next(at_par) == pytest.approx(next(at_par), abs=1e-5)


@pytest.mark.parametrize("kind", ["cap", "floor"])
def test_a_cap_is_quantlibs_under_hull_and_white(kind):
    today = ql.Date(15, 1, 2030)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        handle = curve_for_quantlib(today, DAILY)
        dates, index = legs(
            today, TARGET.advance(today, 6, ql.Months, ROLL), "4Y", "3M", 0, False, handle
        )
        cap = getattr(ql, kind.title())(ql.IborLeg([100], dates, index), [0.03])
        cap.setPricingEngine(ql.AnalyticCapFloorEngine(ql.HullWhite(handle, 0.2, 0.012), handle))
        truth = cap.NPV()
    terms = {"start": "6M", "tenor": "4Y", "strike": 0.03, "kind": kind, "calendar": "TARGET"}
    market = {"curve": DAILY, "sigma0": 0.012, "vol_decay": 0.2, "valuation_date": "2030-01-15"}
    result = price("hjm-cap", terms | market, method="sobol", paths=2**16)
    assert_near(result, truth)
    assert result.half_width < 1e-3 * truth


@pytest.mark.parametrize("month_ends", [False, True])
def test_a_swaption_whose_swap_starts_later_is_quantlibs(month_ends):
    today, expiry = ql.Date(15, 1, 2030), ql.Date(26, 2, 2031)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        handle = curve_for_quantlib(today, DAILY)
        dates, index = legs(
            today, TARGET.advance(expiry, 2, ql.Days), "5Y", "6M", 2, month_ends, handle
        )
        swap = ql.VanillaSwap(ql.Swap.Payer, 100, dates, 0.03, THIRTY, dates, index, 0, ACTUAL)
        option = ql.Swaption(swap, ql.EuropeanExercise(expiry))
        option.setPricingEngine(
            ql.JamshidianSwaptionEngine(ql.HullWhite(handle, 0.1, 0.01), handle)
        )
        truth = option.NPV()
    terms = {"expiry": "2031-02-26", "tenor": "5Y", "period": "6M", "strike": 0.03, "side": "payer"}
    terms |= {"settlement_days": 2, "end_of_month": month_ends, "fixed_day_count": "30/360"}
    terms |= {"curve": DAILY, "sigma0": 0.01, "vol_decay": 0.1, "calendar": "TARGET"}
    terms |= {"valuation_date": "2030-01-15"}
    assert_near(price("hjm-swaption", terms, method="sobol", tolerance=1e-5), truth)
    for settlement in ("physical", "cash"):
        own = terms | {"settlement": settlement, "steps_per_year": 4}
        hedged = price("shifted-hjm-swaption", own, recipe="hedge", adapt=True, method="pemc")
        assert_near(hedged, price("shifted-hjm-swaption", own, method="sobol"))


def test_a_swaps_dv01_holds_its_par_rate():
    found = pemc.greeks(
        "hjm-swap", {"curve": CURVE, "steps_per_year": 1}, names="dv01", seed=0, workers=0
    )
    bonds, years = CURVE.discount(np.arange(1, 11)), np.arange(1, 11)
    par = (1 - bonds[-1]) / bonds.sum()
    assert_near(found["dv01"], -0.01 * (par * years @ bonds + 10 * bonds[-1]))
    assert found["dv01"].half_width < 1e-3


def test_a_seasoned_note_takes_each_rate_by_its_tenor():
    problem = pemc.define_from_payoff(cms_spread, "hjm")
    dates = {"valuation_date": "2030-01-15", "start": "2029-07-16", "end": "2030-07-16"}
    with pytest.raises(pemc.InputError, match=r"2029-07-16 \(the rate for 10 years\)"):
        price(problem, dates)
    fixed = {"2029-07-16": {"2Y": 0.03, "10Y": 0.041}}
    result = price(problem, dates | {"past_fixings": fixed, "curve": CURVE})
    assert_near(result, 104.4 * CURVE.discount(182 / 365))


def test_under_hjm_it_has_a_step_bias():
    result = price(
        pemc.define_from_payoff(swaption, "shifted-hjm"),
        {"curve": CURVE, "steps_per_year": 4},
        check_steps=True,
    )
    assert abs(result.step_bias) > 4 * result.step_bias_error
    assert "time-step bias" in result.warnings[-1] + result.warnings[0]


def test_a_model_of_rates_has_no_price():
    with pytest.raises(pemc.InputError, match="watches each step of a price"):
        combine(HJM, ASIAN)
    with pytest.raises(pemc.InputError, match="has no price"):
        price(pemc.define_from_payoff(lambda m: m.pay(1, m.price(1)), "hjm"))
