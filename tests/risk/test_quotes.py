"""Risk to the quotes, against moving a quote in its file and starting again."""

import json

import numpy as np
import pandas as pd
import pytest

import pemc_ray as pemc
from pemc_ray.market import quote_slopes
from tests.helpers import ROOT, assert_near, price
from tests.problems.oracles import jamshidian
from tests.workflows.test_calibrate import CHAIN, HESTON, heston_price

HERE = {"seed": 0, "workers": 0}
RATES = {"3M": 3.0, "1Y": 3.2, "2Y": 3.1, "5Y": 3.6, "10Y": 4.2, "30Y": 4.0}
SWAPTION = {"expiry": 2, "tenor": 6, "strike": 0.04, "sigma0": 0.01, "vol_decay": 0.05}


def curve(heading="par yield (%)", moved="", by=0.0):
    rows = {tenor: rate + 100 * by * (tenor == moved) for tenor, rate in RATES.items()}
    return pemc.read_curve(pd.DataFrame({"tenor": [*rows], heading: [*rows.values()]}))


@pytest.mark.parametrize(
    "heading",
    [
        *("par yield (%)", "par yield (%, annual compounding, act/360)", "zero rate (%)"),
        *("zero rate (%, simple)", "forward rate (%, quarterly compounding)"),
    ],
)
def test_a_curve_knows_how_it_follows_its_quotes(heading):
    for tenor, rises in zip(RATES, quote_slopes(own := curve(heading)), strict=True):
        up, down = (np.log(curve(heading, tenor, by).discounts) for by in (1e-5, -1e-5))
        assert rises == pytest.approx((down - up) / own.times / 2e-5, abs=1e-6)


def test_each_par_yield_has_the_dv01_of_its_own_move():
    def value(tenor, by):
        return jamshidian(
            curve(moved=tenor, by=by).discount, 2, np.arange(3.0, 9), 0.04, 0.01, 0.05
        )

    found = pemc.greeks("hjm-swaption", SWAPTION | {"curve": curve()}, names="quote_dv01", **HERE)
    assert list(found) == [f"quote_dv01_{tenor.lower()}" for tenor in RATES]
    for tenor, greek in zip(RATES, found.values(), strict=True):
        assert_near(greek, (value(tenor, 1e-5) - value(tenor, -1e-5)) * 5)
    assert "par yield at 10y" in found["quote_dv01_10y"].unit
    assert found["quote_dv01_10y"].half_width < 1e-3 * abs(found["quote_dv01_10y"].value)


@pytest.mark.parametrize(
    ("name", "terms", "whole", "per"),
    [
        (
            "hjm-swaption",
            {"expiry": "2Y", "tenor": "5Y", "day_count": "act/360"},
            "dv01",
            360 / 365,
        ),
        ("hjm-cap", {"tenor": "3Y", "period": "6M", "day_count": "act/360"}, "dv01", 1),
        ("shifted-hjm-swaption", {"expiry": 1, "tenor": 3}, "dv01", 1),
        ("heston-asian", {"steps_per_year": 12, "fixings": 6, "maturity": 3}, "rho", 1e-4),
    ],
)
def test_the_dv01s_of_zero_rates_add_up_over_both_curves(name, terms, whole, per):
    terms = terms | {"curve": curve("zero rate (%)"), "valuation_date": "2030-01-15"}
    terms |= {"discount_curve": pemc.Curve([20], [0.5])} if "hjm" in name else {}
    found = pemc.greeks(name, terms, names=[whole, "quote_dv01"], paths=2**13, **HERE)
    total, parts = found.pop(whole), [greek.value for greek in found.values()]
    assert ("quote_dv01_discount_20y" in found) == ("hjm" in name)
    assert sum(parts) == pytest.approx(per * total.value, rel=2e-3)


def swaption_fit(moved=None, by=0.0, kind="normal vol (bp)", scale=1):
    vols = {(e, t): 96 - 2 * e - t + 3 * np.sin(e * t) for e in (1, 2, 5) for t in (1, 3, 10)}
    rows = [(*key, scale * (vol + by * (key == moved))) for key, vol in vols.items()]
    quotes = pd.DataFrame(rows, columns=["expiry", "tenor", kind])
    return pemc.calibrate("hjm", quotes, {"curve": curve(), "steps_per_year": 4})


@pytest.mark.parametrize(
    ("kind", "scale", "unit"), [("normal vol (bp)", 1, 1e-4), ("black vol (%)", 0.25, 0.0025)]
)
def test_a_swaption_quotes_vega_goes_through_the_fit(kind, scale, unit, tmp_path):
    swaption_fit(kind=kind, scale=scale).write(file := tmp_path / "fit.json")
    assert json.loads(file.read_text())["format_version"] == 2
    terms = {"expiry": 3, "tenor": 6, "strike": 0.04}
    found = pemc.greeks("hjm-swaption", terms, fit=file, names="quote_vega", **HERE)
    assert len(found) == 9

    def value(key, by):
        fit = swaption_fit(key, by, kind, scale).parameters
        dates = np.arange(4.0, 10)
        return jamshidian(curve().discount, 3, dates, 0.04, fit["sigma0"], fit["vol_decay"])

    largest = max(abs(greek.value) for greek in found.values())
    for key in ((1, 1), (5, 10)):
        truth = (value(key, 0.5) - value(key, -0.5)) / unit
        assert_near(found["quote_vega_{}y_{}y".format(*key)], truth, 0.02 * largest)


def option_fit(process, moved=None, by=0.0):
    vols = (0.2 - 0.004 * (k - 50) * (365 / days) ** 0.3 + 0.004 * np.sin(k) for days, k in CHAIN)
    rows = [(*key, vol + by * (key == moved)) for key, vol in zip(CHAIN, vols, strict=True)]
    quotes = pd.DataFrame(rows, columns=["days", "strike", "implied vol"])
    market = {"spot": 50, "rate": 0.03, "dividend": 0.01, "steps_per_year": 52}
    return pemc.calibrate(
        process, quotes, market | ({"kappa": HESTON["kappa"]} if process == "heston" else {})
    )


def test_under_gbm_the_quotes_share_the_vega_evenly():
    found = pemc.greeks(
        "gbm-european", {"strike": 50}, fit=option_fit("gbm"), names=["vega", "quote_vega"], **HERE
    )
    whole = found.pop("vega")
    assert [greek.value for greek in found.values()] == pytest.approx([whole.value / 15] * 15, 1e-3)


@pytest.mark.slow
def test_an_options_vega_under_heston_is_that_of_fitting_again():
    fit, key = option_fit("heston"), CHAIN[7]
    found = pemc.greeks("heston-european", {"strike": 52}, fit=fit, names="quote_vega", **HERE)
    up, down = (
        heston_price(option_fit("heston", key, by).parameters, 365, 52) for by in (1e-3, -1e-3)
    )
    assert_near(found["quote_vega_1y_50"], truth := (up - down) / 2e-3, 0.02 * truth)


@pytest.mark.slow
def test_under_a_local_volatility_a_quoted_option_has_most_vega_to_its_own_quote():
    fit = option_fit("slv")
    found = pemc.greeks(
        "slv-european", {"strike": 50}, fit=fit, names="quote_vega", paths=2**13, **HERE
    )
    assert max(found, key=lambda name: found[name].value) == "quote_vega_1y_50"
    # A rise in every quote is a rise in its own implied volatility.
    prices = (
        price(
            "gbm-european", {"spot": 50, "strike": 50, "rate": 0.03, "dividend": 0.01, "vol": v}
        ).value
        for v in (0.21, 0.19)
    )
    assert sum(greek.value for greek in found.values()) == pytest.approx(
        -np.diff([*prices]) / 0.02, 0.05
    )


def test_what_they_need_is_named():
    with pytest.raises(pemc.InputError, match="quote_dv01 needs a curve"):
        pemc.greeks("hjm-swaption", names="quote_dv01")
    old = ROOT / "tests" / "fixtures" / "parameters-1.json"
    with pytest.raises(pemc.InputError, match="quote_vega needs a fit"):
        pemc.greeks("shifted-hjm-swaption", fit=old, names="quote_vega")
    with pytest.raises(pemc.InputError, match="Did you mean 'quote_dv01_5y'"):
        pemc.greeks("hjm-swaption", {"curve": curve()}, names="quote_dv01_5yr")
