"""Trades with rights: their dates, Greeks, tables, books, stored policies and bad input."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import pemc_ray as pemc
from tests.exercise import oracles
from tests.exercise.test_bounds import FEW, SHIFTED, assert_holds, bounded
from tests.helpers import ROOT, assert_near, price

QUICK = {"seed": 0, "workers": 0}
DATES = {"exercise_times": "2029-10-15,2030-01-15,2030-04-15,2030-07-15", "maturity": "2030-07-15"}


def test_greeks_under_the_frozen_policy_are_near_the_true_ones():
    def value(spot=38, vol=0.2):
        return oracles.quadrature_put(spot, vol)[0]

    truths = {
        "delta": (value(38.1) - value(37.9)) / 0.2,
        "gamma": (value(38.3) - 2 * value() + value(37.7)) / 0.09,
        "vega": (value(vol=0.201) - value(vol=0.199)) / 0.002,
    }
    found = pemc.greeks("gbm-bermudan", FEW | {"spot": 38}, names=[*truths], paths=2**15, **QUICK)
    for name, truth in truths.items():
        assert_near(found[name], truth, 0.003 * abs(truth))
        assert found[name].half_width < 0.08 * abs(truth)


def test_a_bermudan_swaptions_dv01_is_quantlibs():
    terms = oracles.random_swaption(0, 1)
    up, down = (oracles.swaption(terms | {"f0": terms["f0"] + by}) for by in (5e-4, -5e-4))
    found = pemc.greeks(
        "hjm-swaption", terms | {"steps_per_year": 4}, names="dv01", paths=2**14, **QUICK
    )
    assert_near(found["dv01"], (up - down) / 10, 3e-4 * abs(up - down))
    assert found["dv01"].half_width < 0.003 * abs(up - down)


def test_the_table_gives_the_boundary_and_the_chance_of_exercise(tmp_path):
    found, (truth, boundary) = (
        pemc.payments("gbm-bermudan", FEW, seed=0, paths=2**15),
        oracles.quadrature_put(),
    )
    first, table = found.rows[0], found.to_pandas()
    assert first["boundary"] == pytest.approx(boundary, abs=0.1)
    chance = norm.cdf((np.log(first["boundary"] / 36) - 0.04 / 6) / (0.2 / 6**0.5))
    assert first["exercise"] == pytest.approx(
        chance, abs=2.3 * (first["exercise_ci_high"] - first["exercise"])
    )
    assert table["exercise"].sum() < table["chance"].sum() == pytest.approx(1)
    assert abs(found.value - truth) < 2.3 * (found.ci_high - found.value)
    found.plot(tmp_path / "put.png")
    found.write(tmp_path / "put.csv")


def test_the_command_shows_a_callable_notes_calls(cli):
    sheet = ROOT / "examples/term_sheets.py:callable_range_accrual", "--process", "hjm"
    done = cli("estimate", *sheet, "--set", "end=1", "--payments", "--paths", 2048, "--json")
    called, last = json.loads(done.stdout)["rows"]
    assert called["amount"] > 100 * called["exercise"] > 10
    assert (last["exercise"], called["chance"] + last["chance"]) == (0, pytest.approx(1))


@pytest.mark.parametrize(("spot", "at_once"), [(25, True), (41, False)])
def test_past_dates_are_left_out_and_todays_counts(spot, at_once):
    values = FEW | DATES | {"valuation_date": "2030-01-15", "spot": spot}
    del values["exercises"]
    result = bounded("gbm-bermudan", values, paths=2048)
    assert any("1 of them, up to 2029-10-15" in note for note in result.notes)
    later = bounded(
        "gbm-bermudan", values | {"exercise_times": "2030-04-15,2030-07-15"}, paths=2048
    )
    assert result.value == pytest.approx(15 if at_once else later.value, abs=1e-9)
    if at_once:
        assert later.upper < 15
        assert_near(
            pemc.greeks("gbm-bermudan", values, names="delta", paths=1024, **QUICK)["delta"], -1
        )
        last_day = bounded("gbm-bermudan", values | {"valuation_date": "2030-07-15"}, paths=1024)
        assert_near(last_day, 15)


def test_a_sweeps_differences_allow_for_the_gaps():
    swept = pemc.sweep("gbm-bermudan", "vol", [0.2, 0.25], FEW, paths=2**15, **QUICK)
    truth = oracles.quadrature_put(vol=0.25)[0] - oracles.quadrature_put()[0]
    change = swept.rows()[1]
    margin = change["change_ci_high"] - change["change"]
    assert abs(change["change"] - truth) < 2 * margin < 0.05
    assert margin > sum(each.upper - each.lower for each in swept.results) / 2


def test_a_books_total_holds_though_every_gap_errs_one_way(tmp_path):
    rows = [f"{k},gbm-bermudan,36,40,0.06,2030-07-15,2030-04-15;2030-07-15,-2" for k in range(3)]
    rows += [
        "old,gbm-bermudan,36,40,0.06,2029-07-15,2029-07-15,1",
        "plain,gbm-european,36,40,0.06,1,,1",
    ]
    (file := tmp_path / "book.csv").write_text(
        "\n".join(["id,problem,spot,strike,rate,maturity,exercise_times,quantity", *rows])
    )
    book = pemc.price_book(file, valuation_date="2030-01-15", paths=1024, method="mc", **QUICK)
    assert [row["status"] for row in book.rows[2:]] == ["live", "expired", "live"]
    assert book.rows[0]["ci_low"] < book.rows[0]["lower"] < book.rows[0]["upper"] < 0
    assert book.rows[-1]["lower"] is None
    gaps = [(row["upper"] - row["lower"]) / 2 for row in book.rows[:3]]
    assert book.ci_high - book.value > sum(gaps) + 1.9 * book.std_error


def two_parties(m):
    m.exercise(0.5, m.price(0.5))
    m.exercise(1, 120, by="issuer")


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (two_parties, "Both the holder and the issuer"),
        (lambda m: m.exercise(1, 1, by="buyer"), "Unknown party"),
        (lambda m: m.exercise(1, 1) or m.exercise(0.5, 1), "exercise at time 0.5 is out of order"),
        (lambda m: m.exercise(1, 1) or m.pay(0.5, 1), "follows m.exercise"),
        (lambda m: m.exercise(1, 1) or m.exercise(1, 2), "two rights"),
        (lambda m: m.stop(1, True) or m.exercise(2, 1), "after the trade's end"),
        (lambda m: m.exercise(0.5, m.price(1)), "reads the future"),
        (lambda m: m.exercise(1, np.log(m.price(1) - 100)), "not a finite number"),
    ],
)
def test_a_mistake_in_a_right_is_named_with_its_line(function, words):
    with pytest.raises(pemc.InputError, match=f"(?s){words}.*test_workflows.py, line"):
        price(pemc.define_from_payoff(function, "gbm"), paths=1024)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("gbm-bermudan", {"exercise_times": (0.5, 0.25)}, "0.25 is out of order"),
        ("gbm-bermudan", {"exercise_times": (0.5, 2)}, "has 2.0, after maturity"),
        ("hjm-swaption", {"exercise": "bermudan", "settlement": "cash"}, "enters its swap"),
    ],
)
def test_a_mistake_in_a_bermudans_terms_is_named(name, values, words):
    with pytest.raises(pemc.InputError, match=words):
        price(name, values)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, None])
def test_a_trained_policy_serves_trades_that_it_has_not_seen(tmp_path, workers):
    ranges = {"spot": (34, 44), "vol": (0.15, 0.3), "rate": (0.04, 0.08), "dividend": (0, 0)}
    ranges |= {"maturity": (0.8, 1.2), "exercises": (4, 8)}
    options = {"store": tmp_path, "seed": 0, "workers": workers}
    model = pemc.train(
        "gbm-bermudan",
        ranges=ranges,
        parameters={"strike": 40},
        samples=60_000,
        **options,
    )
    result = bounded("gbm-bermudan", FEW, store=tmp_path, paths=2048)
    assert (result.model_version, result.notes) == (model.version, ())
    assert_holds(result, oracles.quadrature_put()[0], 0.1)
    for values, adapt in ((FEW, True), (FEW | {"kind": "call", "dividend": 0.2}, False)):
        again = bounded("gbm-bermudan", values, store=tmp_path, paths=2048, adapt=adapt)
        assert "fitted" in again.notes[0]


@pytest.mark.slow
def test_a_swaptions_policy_leaves_its_europeans_as_they_were(tmp_path, monkeypatch):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    name, options = "shifted-hjm-swaption", {"store": tmp_path, "seed": 0, "workers": 0}
    before = price(name, SHIFTED, **options)
    model = pemc.train(
        name, recipe="exercise", parameters={"steps_per_year": 4}, samples=20_000, **options
    )
    assert price(name, SHIFTED, **options).value == before.value
    result = bounded(name, SHIFTED | {"exercise": "bermudan"}, **options)
    assert result.model_version == model.version
    assert_near(result, bounded(name, SHIFTED | {"exercise": "bermudan"}))


@pytest.mark.slow
def test_a_night_prices_explains_and_trains_a_bermudan(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    Path("book.csv").write_text(
        "id,problem,strike,maturity,exercise_times\nA,gbm-bermudan,105,2030-07-15,2030-01-14;2030-04-15;2030-07-15\n"
    )
    entry = 'name = "gbm-bermudan"\nbook = "book.csv"\nsamples = 20000\n'
    for day, spot in (("2030-01-11", 100), ("2030-01-12", 99), ("2030-01-15", 97)):
        market = f"set = {{ spot = {spot}, exercises = 3 }}\ntrain = {str(spot == 100).lower()}"
        Path("night.toml").write_text(f"workers = 0\n[[problems]]\n{entry}{market}\n")
        done = cli("nightly", "night.toml", "--date", day, "--store", "store", "--json")
        assert not done.returncode, done.stderr
        (outcome,) = json.loads(done.stdout)["problems"]
        if spot < 100:
            (change,) = outcome["book"]["change"]["currencies"].values()
            assert change["explained"]
            assert change["parts"]["spot"]["value"] > 0.3
        else:
            assert outcome["status"] == "promoted"


def test_a_policy_has_nothing_to_check():
    with pytest.raises(pemc.InputError, match="makes no draws"):
        pemc.check("gbm-bermudan")


def test_each_notice_of_a_swaption_counts_business_days():
    terms = {"valuation_date": "2030-01-15", "expiry": "2032-01-15", "tenor": "2Y", "period": "6M"}
    terms |= {"calendar": "TARGET", "settlement_days": 2, "exercise": "bermudan"}
    rows = pemc.payments("hjm-swaption", terms, paths=256, seed=0).rows
    days = [np.datetime64("2030-01-15") + round(365 * row["time"]) for row in rows]
    assert list(map(str, days)) == ["2032-01-15", "2032-07-15", "2033-01-17", "2033-07-15"]
