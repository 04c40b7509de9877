"""A book as a desk keeps it, and as a notebook holds it."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import pemc_ray as pemc
from tests.helpers import ROOT

HERE = {"seed": 0, "workers": 0, "paths": 1024}
CURVE, QUOTES = (ROOT / "examples" / name for name in ("curve.csv", "swaption-vols.csv"))
RELEASED = "id,value,std_error,ci_low,ci_high,method,model_version,seed,warnings,error"


@pytest.fixture
def price(tmp_path):
    def run(text, out=None, **options):
        (path := tmp_path / "book.csv").write_text(text)
        return pemc.price_book(path, out and tmp_path / out, **HERE | options)

    return run


def test_a_quantity_scales_the_value_its_interval_and_its_greeks(price):
    (unit,) = price("id,problem\nA,gbm-european", greeks=["delta"]).rows
    book = price("id,problem,Qty\nA,gbm-european,(2.5)\nB,gbm-european,0", greeks=["delta"])
    short, flat = book.rows
    for name in ("value", "delta"):
        assert short[name] == -2.5 * unit[name]
    assert (short["ci_low"], short["std_error"]) == (
        -2.5 * unit["ci_high"],
        2.5 * unit["std_error"],
    )
    assert (short["unit_value"], flat["value"], book.value) == (unit["value"], 0, short["value"])


@pytest.mark.parametrize("cell", ["", "two", "5%", "#N/A"])
def test_a_quantity_must_be_a_number(cell, price):
    (row,) = price(f"id,problem,quantity,spot\nA,gbm-european,{cell},100").rows
    assert row["error"].startswith("quantity is")


def test_totals_never_add_two_currencies(price, cli, tmp_path):
    text = "id,problem,currency\nA,hjm-swaption,usd\nB,hjm-swaption,EUR\nC,hjm-swaption,USD"
    book = price(text, curve=CURVE)
    a, b, c = (row["value"] for row in book.rows)
    assert {name: total.value for name, total in book.totals.items()} == {"EUR": b, "USD": a + c}
    assert (math.isnan(book.value), "EUR and USD are priced on one curve" in book.warnings[0]) == (
        True,
        True,
    )
    command = "book", tmp_path / "book.csv", "--out", tmp_path / "out.csv", "--workers=0"
    assert json.loads(cli(*command, "--json").stdout)["value"] is None
    assert "Total of 2 trades" in cli(*command).stdout


def test_a_problems_own_quantity_keeps_its_meaning(price, tmp_path):
    (tmp_path / "stock.py").write_text(
        "import random\ndef run(quantity=1.0): return quantity + random.random() / 1e6"
    )
    own, option = price("id,problem,quantity\nA,stock.py:run,7\nB,gbm-european,7", paths=50).rows
    assert (own["value"], own["quantity"], option["quantity"]) == (pytest.approx(7), 1, 7)


@pytest.mark.parametrize("out", ["out.csv", "out.xlsx", "out.parquet"])
def test_own_columns_pass_through_after_ours(out, price, tmp_path):
    text = (
        "Trader,id,problem,status,notes,underlying,own strike date\nAl,A,gbm-european,open,,X,007\n"
    )
    price(text + "Bo,B,absent,,why,,", out)
    read = {"csv": pd.read_csv, "xlsx": pd.read_excel}.get(out.partition(".")[2])
    table = read(tmp_path / out, dtype=str) if read else pd.read_parquet(tmp_path / out)
    assert ",".join(table.columns).startswith(
        f"{RELEASED},terms,valuation_date,status,market,Trader"
    )
    assert table.iloc[:, -5:].fillna("").values.tolist() == [
        ["Al", "open", "", "X", "007"],
        ["Bo", "", "why", "", ""],
    ]
    assert (table.columns[-4], table["status"][0]) == ("status (book)", "live")


@pytest.mark.parametrize(
    ("heading", "cell", "meant"),
    [
        ("stirke", 90, "strike"),
        ("vlo", 0.3, "vol"),
        ("maturty", 2, "maturity"),
        ("quantitiy", 2, "quantity"),
        ("new strike", 90, "strike"),
        ("Expiration", 2, "maturity"),
        ("flavour", "Put", "kind"),
    ],
)
def test_a_term_under_another_name_is_caught(heading, cell, meant, price):
    with pytest.raises(pemc.InputError, match=f"Did you mean '{meant}'"):
        price(f"id,problem,{heading}\nA,gbm-european,{cell}")


def test_a_column_of_buys_and_sells_is_not_passed_in_silence(price):
    book = price("id,problem,Buy/Sell\nA,gbm-european,Buy\nB,gbm-european,Sell")
    assert "every trade counts as bought" in book.warnings[0]


def test_a_trade_expires_without_an_error_but_a_past_fixing_is_one(price):
    book = price(
        "id,problem,maturity,fixing_times\nA,gbm-asian,2030-01-14,2030-01-10 2030-01-14\n"
        "B,gbm-asian,2030-02-14,2030-01-14 2030-02-14\nC,gbm-european,2030-01-15,",
        valuation_date="2030-01-15",
    )
    assert [row["status"] for row in book.rows] == ["expired", None, "live"]
    assert (book.failed, book.rows[0]["value"], book.rows[0]["valuation_date"]) == (
        1,
        0,
        "2030-01-15",
    )


def test_data_frames_read_as_their_files_do():
    by_day = pd.read_csv(CURVE, index_col=0, parse_dates=True)
    for frame in (pd.read_csv(CURVE), by_day, by_day.rename_axis(None), by_day.astype("Float64")):
        curve, right = pemc.read_curve(frame), pemc.read_curve(CURVE)
        assert (curve.date, curve.discounts.tolist()) == (right.date, right.discounts.tolist())
    np.testing.assert_allclose(pemc.read_curve(right.to_pandas()).discounts, right.discounts)
    series = pd.Series([0.03, 0.04], pd.Index([1, 10], name="years"), name="zero rate")
    assert pemc.read_curve(series).discount(10) == pytest.approx(math.exp(-0.4))
    long = pd.read_csv(QUOTES, skiprows=1)
    assert pemc.read_quotes(long).rows == pemc.read_quotes(QUOTES).rows
    matrix = long.pivot(index="expiry", columns="tenor", values=long.columns[-1])
    assert pemc.read_quotes(matrix, kind="normal").rows == pemc.read_quotes(QUOTES).rows
    grid = pd.DataFrame(
        {"strike": [90, 110] * 2, "years": [0, 0, 1, 1], "local vol": [0.3, 0.2] * 2}
    )
    assert pemc.read_surface(grid).vols.tolist() == [[0.3, 0.2]] * 2
    with pytest.raises(pemc.InputError, match="the data frame has no header"):
        pemc.read_curve(grid[["strike"]])


def test_a_book_goes_in_and_comes_out_as_a_data_frame():
    path, curve = ROOT / "examples" / "dated-book.csv", pd.read_csv(CURVE)
    frame = pd.read_csv(path, index_col="id").assign(cap=pd.NA, desk=["a", None, "c"])
    right = pemc.price_book(path, curve=CURVE, **HERE).to_pandas()
    for given in (curve, pemc.read_curve(CURVE)):
        found = pemc.price_book(frame, curve=given, **HERE).to_pandas()
        pd.testing.assert_frame_equal(found.drop(columns="desk"), right)


def test_results_have_frames_and_display_briefly(price):
    fit = pemc.calibrate(
        "hjm-swaption", pd.read_csv(QUOTES, skiprows=1), {"curve": pd.read_csv(CURVE)}
    )
    sweep = pemc.sweep("gbm-european", "strike", [90, 100], **HERE)
    greeks = pemc.greeks("gbm-european", names=["delta", "vega"], **HERE)
    book = price("id,problem\nA,gbm-european")
    assert [len(each.to_pandas()) for each in (fit, sweep, book, pemc.read_quotes(QUOTES))] == [
        25,
        2,
        1,
        25,
    ]
    assert greeks.to_pandas().loc["vega", "value"] == greeks["vega"].value
    for result, words in (
        (fit, "bp RMS"),
        (sweep, "strike"),
        (book, "1 trade"),
        (greeks["delta"], " ± "),
    ):
        assert (words in repr(result), len(repr(result)) < 120) == (True, True), repr(result)
