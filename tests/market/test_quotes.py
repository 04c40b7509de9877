"""Quotes read the same however they were saved."""

import datetime

import numpy as np
import pytest

import pemc_ray as pemc

SWAPTIONS = [(0.5, 2, 0.006), (0.5, 10, 0.0075), (2, 2, 0.0065), (2, 10, 0.008)]
OPTIONS = [(73 / 365, 90, 0.25), (73 / 365, 110, 0.2), (1, 90, 0.24), (1, 110, 0.21)]


@pytest.fixture
def read(tmp_path):
    def read(text, *date, **options):
        (path := tmp_path / "quotes.csv").write_text(text.replace("|", "\n") + "\n")
        return pemc.read_quotes(path, *date, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "expiry,tenor,normal_vol|6M,2Y,0.006|6M,10Y,0.0075|2Y,2Y,0.0065|2Y,10Y,0.008",
        "SwapTenor;OptionTenor;Vol (bp)|10Y;2Y;80|2Y;6M;60|10Y;6M;75,0|2Y;2Y;65|5Y;5Y;n/a",
        "expiry (months),tenor (years),vol|6,2,0.6%|6,10,0.75%|24,2,0.65%|24,10,0.8%",
        "expiry,tenor,strike,vol|6M,2Y,ATM,0.006|6M,10Y,ATM,0.0075|2Y,2Y,ATM,0.0065|2Y,10Y,ATM,0.008",
        ",2Y,10Y|6M,0.006,0.0075|2Y,0.0065,0.008",
        "Normal volatilities|expiry\\tenor,2,10|0.5,60,75|2,65,80",
        "Swaption normal vols in percent|Tenor/Expiry,6M,2Y|2Y,0.6,0.65|10Y,0.75,0.8",
        "date,expiry,tenor,nvol|2030-01-14,6M,2Y,70|2030-01-15,6M,2Y,60|2030-01-15,6M,10Y,75"
        "|2030-01-15,2Y,2Y,65|2030-01-15,2Y,10Y,80",
    ],
)
def test_swaptions(read, text):
    quotes = read(text)
    assert (quotes.instrument, quotes.kind, quotes.warnings) == ("swaption", "normal", ())
    np.testing.assert_allclose([(q.expiry, q.tenor, q.value) for q in quotes.rows], SWAPTIONS)


@pytest.mark.parametrize(
    "text",
    [
        "days,strike,implied_vol|73,90,0.25|73,110,0.2|365,90,0.24|365,110,0.21",
        "Strike,Expiry,IV (%)|110,1Y,21|90,1Y,24|90,73D,25|110,73D,20",
        "years,strike,bid vol,ask vol|0.2,90,24,26|0.2,110,19,21|1,90,23,25|1,110,20,22",
        "Implied volatilities|days\\strike,90,110|73,25,20|365,24,21",
        "strike\\years,0.2,1|90,0.25,0.24|110,0.2,0.21",
        "date,expiry,strike,iv|01/02/2030,15/04/2030,90,.25|01/02/2030,15/04/2030,110,.2"
        "|01/02/2030,01/02/2031,90,.24|01/02/2030,01/02/2031,110,.21",
        "date,expiry,strike,iv|47515,47588,90,.25|47515,47588,110,.2|47515,47880,90,.24"
        "|47515,47880,110,.21",
    ],
)
def test_options(read, text):
    quotes = read(text)
    assert (quotes.instrument, quotes.kind, quotes.warnings) == ("option", "black", ())
    np.testing.assert_allclose([(q.expiry, q.strike, q.value) for q in quotes.rows], OPTIONS)


def test_the_market_beside_the_quotes(read):
    quotes = read(
        "years,zero rate (%),spot,dividend yield,strike,iv|1,3,50,0.01,50,.2|2,4,50,0.01,50,.2"
    )
    assert (quotes.spot, quotes.rate, quotes.dividend) == (50, None, pytest.approx(0.01))
    np.testing.assert_allclose(quotes.curve.discounts, np.exp([-0.03, -0.08]))
    quotes = read(f"years,r,underlying price,forward,strike,iv|2,0.03,50,{50 * np.exp(0.04)},50,.2")
    assert (quotes.rate, quotes.dividend) == (0.03, pytest.approx(0.01))


def test_prices_strikes_and_shifts(read):
    for text in (
        "years,strike,call,put|1,90,12,2",
        "years,strike,type,bid,ask|1,90,C,11,13|1,90,put,1,3",
    ):
        assert [(q.is_call, q.value) for q in read(text).rows] == [(False, 2), (True, 12)]
    (quote,) = read("expiry,tenor,offset (bp),shift,lognormal vol|1Y,5Y,-50,2%,30").rows
    assert (quote.offset, quote.shift, quote.value) == pytest.approx((-0.005, 0.02, 0.3))
    quotes = read("expiry,moneyness (%),iv|2031-01-15,90,0.2", "2030-01-15")
    assert (quotes.moneyness, quotes.rows[0].strike, quotes.rows[0].expiry) == (True, 0.9, 1)


def test_a_history_of_curves(read):
    quotes = read("Zero rates (%)|Date,1Y,10Y|2030-01-15,0.05,0.1|2030-01-14,,|2030-01-11,3,4")
    assert [curve.date for curve in quotes.curves] == [datetime.date(2030, 1, d) for d in (11, 15)]
    assert [c.discounts[-1] for c in quotes.curves] == pytest.approx(np.exp([-0.4, -0.01]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",2Y,10Y|6M,0.6,0.7", "may be normal or Black"),
        ("expiry,tenor,vol|1Y,1Y,0.006|1Y,1Y,0.007", "line 3: this quote is given twice"),
        ("years,strike,local vol|1,90,0.2", "local volatilities"),
        ("date,expiry,tenor,vol|2030-01-15,1Y,1Y,", "'vol' is empty"),
        ("date,expiry,tenor|2030-01-15,1Y,1Y|2030-01-15,1Y,2Y", "no column named volatility"),
        ("tenor,zero rate|1,0.03", "no column named strike or tenor"),
        ("years,strike,iv|1,90,-0.2", "at least 0"),
        ("expiry,strike,iv|365,90,0.2", "too far away"),
        ("expiry,strike,iv|2031-01-15,90,0.2", "which day the quotes"),
        ("years,strike,iv (furlongs)|1,90,0.2", "furlongs"),
        ("years,strike,spot,iv|1,90,100,0.2|1,95,101,0.2", "the spot runs from 100 to 101"),
        ("years,strike,rate,iv|1,90,0.5,0.2", "percent or in decimals"),
        ("years,strike,type,price|1,90,straddle,3", "neither call nor put"),
        ("years,strike,delta|1,90,0.5|1,95,0.4", "no column named volatility or price"),
    ],
)
def test_bad_quotes_name_the_fix(read, text, message):
    with pytest.raises(pemc.InputError, match=message):
        read(text)


def test_the_kind_may_be_given_but_not_against_the_file(read):
    assert read(",2Y,5Y|6M,0.6,0.7", kind="normal").rows[0].value == pytest.approx(0.006)
    with pytest.raises(pemc.InputError, match="The file says normal"):
        read("expiry,tenor,normal vol|1Y,1Y,60", kind="black")
