"""A book's total Greeks, its scenarios and its ladder."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import pemc_ray as pemc
from tests.exercise import oracles
from tests.helpers import ROOT, assert_near
from tests.problems.oracles import black, jamshidian

HERE = {"seed": 0, "workers": 0, "paths": 4096}
CALLS = "id,problem,underlying,spot,strike,quantity\nA,gbm-european,SPX,100,100,2\n"
CALLS += "B,gbm-european,SPX,100,110,-1\nC,gbm-european,DAX,50,50,3\n"
SWAPTION = (
    "id,problem,f0,curve_rise,sigma0,vol_decay,expiry,tenor\nS,hjm-swaption,3%,0,0.01,0.1,2,5\n"
)


@pytest.fixture
def book(tmp_path):
    def run(text, scenarios=None, **options):
        (path := tmp_path / "book.csv").write_text(text)
        if scenarios:
            (tmp_path / "moves.csv").write_text(scenarios)
        return pemc.price_book(
            path, scenarios=scenarios and tmp_path / "moves.csv", **HERE | options
        )

    return run


def call(spot=100, strike=100, vol=0.2, rate=0.02):
    return np.exp(-rate) * black(spot * np.exp(rate), strike, vol)


def assert_holds(total, truth):
    assert abs(total.value - truth) <= 2.3 * (total.ci_high - total.value) < 0.05 * abs(truth)


def test_each_underlying_has_its_own_totals(book):
    found = book(CALLS, greeks=["delta"])
    assert list(found.greeks) == ["DAX.delta", "SPX.delta"]
    a, b, _ = found.rows
    total, margins = found.greeks["SPX.delta"], (r["delta_ci_high"] - r["delta"] for r in (a, b))
    assert (total.value, total.ci_high - total.value) == pytest.approx(
        (a["delta"] + b["delta"], math.hypot(*margins))
    )
    slope = (2 * call(100.01) - call(100.01, 110) - 2 * call(99.99) + call(99.99, 110)) / 0.02
    assert_holds(total, slope)
    assert (a["underlying"], a["derivatives"]) == ("SPX", "adjoint: delta")
    assert list(book(CALLS.replace("DAX", "SPX"), greeks=["delta"]).greeks) == ["delta"]


def test_a_trades_risk_owes_nothing_to_other_rows(book):
    moves, (header, _, second, _) = "name,spot\ndown,-5%", CALLS.splitlines()
    assert (
        book(CALLS, moves, greeks=True).rows[1]
        == book(f"{header}\n{second}", moves, greeks=True).rows[0]
    )


def test_currencies_and_kinds_of_trade_are_never_added(book):
    text = "id,problem,currency\nA,gbm-european,EUR\nB,gbm-european,USD\nC,hjm-swaption,USD\n"
    found = book(text, "name,spot\nup,1%", greeks=["delta", "dv01"])
    assert list(found.greeks) == ["EUR.delta", "USD.equity.delta", "dv01", "USD.rates.delta"]
    assert list(found.scenarios) == ["EUR.up", "USD.up"]


def test_a_baskets_assets_join_their_own_underlyings(book):
    text = "id,problem,underlying,spots\nA,basket-european,SPX; DAX,100 100\nB,gbm-european,DAX,\n"
    found = book(text, "name,DAX.spot,spot\nmove,+10%,-10%", greeks=["delta", "correlation"])
    basket, single = found.rows
    assert list(found.greeks) == ["DAX.delta", "SPX.delta", "SPX; DAX.correlation"]
    assert found.greeks["DAX.delta"].value == pytest.approx(basket["delta_2"] + single["delta"])
    moved = pemc.estimate("basket-european", {"spots": [90, 110]}, seed=0).value
    assert basket["value"] + basket["change_move"] == pytest.approx(moved, abs=0.03)
    assert single["change_move"] == pytest.approx(call(110) - call(), abs=0.02)


def test_different_spots_with_no_underlying_earn_a_warning(book):
    text = "id,problem,spot\nA,gbm-european,100\nB,gbm-european,105\n"
    assert "name no underlying" in book(text, greeks=["delta"]).warnings[0]
    assert not book(text.replace("105", "100"), greeks=["delta"]).warnings


def test_released_columns_come_before_new_ones(book):
    found = book("id,problem\nA,hjm-swaption\nB,gbm-european", "name,spot\nup,1%", greeks=True)
    names = [name for name in found.rows[0] if name in ("rho", "theta", "change_up", "terms")]
    assert names == ["rho", "theta", "change_up", "terms"]


@pytest.mark.parametrize(
    ("moves", "spot", "vol", "rate"),
    [
        ("scenario,spot,curve,vol\nx,-10%,25bp,+5 points", 90, 0.25, 0.0225),
        ("Name;Spot shock (%);Rates (bp);Volatility\nx;7,5;(50);-10%", 107.5, 0.18, 0.015),
        ("Stress tests,,\n\n,spot,rate\nx,+12,0.5%", 112, 0.2, 0.025),
        ("spot,notes,scenario,vol\n−3 %,a dip,x,0.01", 97, 0.21, 0.02),
    ],
)
def test_a_scenarios_change_is_that_of_the_formula(moves, spot, vol, rate, book):
    found = book("id,problem,quantity\nA,gbm-european,-2", moves)
    assert_holds(found.scenarios["x"], -2 * (call(spot, 100, vol, rate) - call()))
    assert found.rows[0]["change_x"] == found.scenarios["x"].value


def test_terms_that_follow_the_market_stay_as_they_were_struck(book):
    def value(rate):
        dates, strike = np.arange(3.0, 8), np.expm1(0.03)
        return jamshidian(lambda t: np.exp(-rate * t), 2, dates, strike, 0.01, 0.1)

    assert_holds(book(SWAPTION, "name,curve\nup,100bp").scenarios["up"], value(0.04) - value(0.03))
    found = book("id,problem\nA,gbm-autocall", "name,spot\ndown,-20%\nflat,0%")
    after = pemc.estimate("gbm-autocall", {"spot": 80, "reference": 100}, seed=0)
    assert_near(after, found.value + found.scenarios["down"].value, 0.1)
    assert found.scenarios["flat"] == (0, 0, 0, 0)


def test_a_move_across_a_barrier_touches_it(book):
    text = (
        "id,problem,barrier,barrier_type,rebate,rebate_at\nA,gbm-barrier,90,down-and-out,3,touch\n"
    )
    found = book(
        text + "B,gbm-barrier,90,down-and-in,0,\nC,gbm-lookback,,,,\n", "name,spot\nx,-20%"
    )
    after = [row["value"] + row["change_x"] for row in found.rows]
    fresh = pemc.estimate("gbm-lookback", {"spot": 80}, seed=0).value
    assert after == pytest.approx([3, call(80), fresh], abs=0.25)


def test_with_exercise_each_scenario_has_its_own_policy(book):
    text = "id,problem,spot,strike,rate,exercises\nA,gbm-bermudan,36,40,6%,6\n"
    change = book(text, "name,vol\nwild,100%").scenarios["wild"]
    truth = oracles.quadrature_put(vol=0.4)[0] - oracles.quadrature_put()[0]
    assert change.ci_low - 0.02 < truth < change.ci_high + 0.02
    assert change.ci_high - change.ci_low < 0.2 * truth


def test_a_move_that_nothing_feels_or_that_leaves_a_range_is_named(book):
    found = book(SWAPTION, "name,spot,SPX curve,vol\nidle,5%,1bp,\ncalm,,,-200bp\nok,,,1bp")
    assert "No trade depends on the move 'spot' or 'SPX curve'" in found.warnings[0]
    assert "'calm' has no total, since S cannot take it: sigma0" in found.warnings[1]
    assert math.isnan(found.scenarios["calm"].value)
    assert (found.failed, found.rows[0]["change_calm"]) == (0, None)
    assert found.scenarios["ok"].value > 0


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        ("name,spot\na,1%\na,2%", "line 3: The scenario 'a' is there twice"),
        ("name,spot\n,1%", "has no name"),
        ("name,spto\na,1%", "Did you mean 'spot'"),
        ("name,spot\na,-0.1", "ambiguous"),
        ("name,curve\na,25", "ambiguous"),
        ("name,curve\na,0.1", "ambiguous"),
        ("name,dividend\na,-50%", "Write the change in bp"),
        ("name,spot SPX\na,1%", "as in 'SPX spot'"),
        ("name,curve (bp)\na,1%", "Keep one unit"),
        ("name,spot\na,down a bit", "line 2: spot is 'down a bit'"),
        ("name,spot\na,#N/A", "Write a change"),
        ("name,curve,rate\na,1bp,1bp", "Two columns"),
        ("spot,curve\n1%,1bp", "no column named scenario"),
        pytest.param("name,spot\n" + "".join(f"{k},1%\n" for k in range(1001)), "1,000", id="long"),
    ],
)
def test_a_bad_file_of_scenarios_is_refused(moves, message, book):
    with pytest.raises(pemc.InputError, match=message):
        book(CALLS, moves)


def test_the_command_writes_the_ladder_and_its_plot(cli, tmp_path):
    examples, (out, ladder, plot) = (
        ROOT / "examples",
        (tmp_path / n for n in ("o.csv", "l.csv", "l.svg")),
    )
    flags = [examples / "dated-book.csv", "--curve", examples / "curve.csv", "--out", out]
    flags += ["--scenarios", examples / "scenarios.csv", "--paths=2048", "--seed=0", "--workers=0"]
    done = cli("book", *flags, "--greeks", "--greek=quote_dv01", "--ladder", ladder, "--plot", plot)
    assert done.returncode == 0
    assert "quote_dv01_10y" in done.stdout
    rungs, rows = pd.read_csv(ladder, index_col="name"), pd.read_csv(out)
    assert rungs.value["dv01_10y"] == pytest.approx(rows.dv01_10y.sum())
    assert rungs.value["rates up"] == pytest.approx(rows["change_rates up"].sum())
    assert "quote_dv01" in plot.read_text()
    summary = json.loads(cli("book", *flags, "--greek=dv01", "--json").stdout)
    assert summary["greeks"]["dv01"]["value"] == pytest.approx(rungs.value["dv01"], rel=0.01)
    assert "Give --greeks" in cli("book", *flags[:5], "--ladder", ladder).stderr


MIXED = "id,problem,spots,sigma0\nB,basket-european,100 100,\nS,hjm-swaption,,0.01\n"


def test_a_move_that_was_meant_for_equity_leaves_rates_alone_or_is_named(book):
    moves = "name,correlation,vol,equity vol\nlinked,0.1,,\nall,,5 pts,\nequity,,,5 pts\n"
    found = book(MIXED, moves)
    basket, swaption = found.rows
    assert swaption["change_linked"] == swaption["change_equity"] == 0
    assert basket["change_linked"] > 0
    assert basket["change_all"] == basket["change_equity"] > 0
    assert "a rate's volatility is in bp" in " ".join(found.warnings)
    assert math.isnan(found.scenarios["all"].value)


def test_slips_in_an_underlying(book):
    found = book(CALLS.replace("SPX,100,110", "spx,90,110"), greeks=["delta"])
    assert list(found.greeks) == ["DAX.delta", "SPX.delta"]
    assert "Trades on SPX have different spots" in found.warnings[0]
    text = "id,problem,spots,underlying\nB,basket-european,100 100,SPX; NDX; RTY\n"
    assert "Give one name for each asset" in book(text, "name,SPX spot\na,1%").warnings[0]
