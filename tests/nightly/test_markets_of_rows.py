"""A night's book is priced on that night's market, as `pemc book` would price it."""

import csv

import pytest

import pemc_ray as pemc
from tests.nightly.desk import ASIAN, CURVE, DATED, SWAPTION, VOLS

MIXED = "id,problem,strike\nS,hjm-swaption,4%\nE,gbm-asian,95\n"
RATES = {"curve": "curve.csv", "sigma0": 0.008, "vol_decay": 0.03, "strike": 0.04}


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def night(night, tmp_path):
    """Gives the exit code, each problem's report, and the rows of the prices."""

    def run(problems, book, date="2030-01-15"):
        done, out = night(f"seed = 0\n{problems}", book, date), tmp_path / f"book-{date}.csv"
        return done.code, done.report.get("problems", done.log), read(out) if out.exists() else None

    return run


@pytest.fixture
def fit(night):
    values = RATES | {"curve": pemc.read_curve("curve.csv"), "valuation_date": "2030-01-15"}
    about = {"fitted": ("sigma0",), "rmse": 0.0, "kind": "normal", "rows": ()}
    pemc.Calibration(problem="hjm-swaption", parameters=values, **about).write("fit.json")
    return 'parameters = "fit.json"\n'


def assert_priced_as(row, problem, values):
    alone = pemc.estimate(
        problem, values, seed=int(row["seed"]), rel_tolerance=1e-3, tolerance=1e-4, workers=0
    )
    assert (float(row["value"]), row["warnings"]) == (alone.value, "")


@pytest.mark.slow
def test_a_dated_book_equals_the_book_command_to_the_digit(night, cli, tmp_path):
    (tmp_path / "quotes.csv").write_text(
        "date,expiry,tenor,normal vol (bp)\n"
        "2030-01-15,1Y,2Y,94\n2030-01-15,2Y,5Y,92\n2030-01-15,5Y,10Y,86\n"
    )
    market = ("--quotes", "quotes.csv", "--curve", "curve.csv")
    assert cli("calibrate", "hjm-swaption", *market, "--out", "fit.json").returncode == 0
    entry = f'{SWAPTION}{CURVE}quotes = "quotes.csv"\ngreeks = ["dv01"]'
    code, (report,), rows = night(entry, DATED)
    flags = ("--greek=dv01", "--store=store", "--seed=0", "--workers=0", "--out=alone.csv")
    assert cli("book", "book.csv", "--parameters=fit.json", *flags).returncode == code == 0
    assert rows == read("alone.csv")
    assert [(row["id"], row["warnings"]) for row in rows] == [("S1", ""), ("S2", ""), ("S3", "")]
    assert report["book"]["value"] == pytest.approx(sum(float(row["value"]) for row in rows))


def test_each_row_of_a_shared_book_takes_its_own_problems_curve_and_values(night):
    asian = f"{ASIAN}{CURVE}set = {{ spot = 90, vol = 0.3, strike = 1 }}"
    code, reports, (swaption, option) = night(f"{SWAPTION}{CURVE}{VOLS}{asian}", MIXED)
    assert (code, reports[0]["book"]) == (0, reports[1]["book"])
    assert_priced_as(swaption, "hjm-swaption", RATES)
    values = {"curve": "curve.csv", "spot": 90, "vol": 0.3, "strike": 95}
    assert_priced_as(option, "gbm-asian", values)


def test_a_row_that_no_problem_covers_is_warned_of(night):
    _, (report,), (swaption, option) = night(f"{SWAPTION}{CURVE}{VOLS}", MIXED)
    assert (swaption["warnings"], "covers gbm rows" in option["warnings"]) == ("", True)
    assert report["book"]["warnings"] == [f"E: {option['warnings']}"]


def test_rows_whose_market_failed_wait_until_it_is_mended(night, tmp_path):
    problems = f'{SWAPTION}curve = "late.csv"\n{VOLS}{ASIAN}'
    code, _, (swaption, option) = night(problems, MIXED)
    assert (code, "no market tonight" in swaption["error"], option["error"]) == (2, True, "")
    (tmp_path / "late.csv").write_text((tmp_path / "curve.csv").read_text())
    code, reports, (swaption, _) = night(problems, MIXED)
    assert (code, [report["repeated"] for report in reports]) == (0, [False, False])
    assert_priced_as(swaption, "hjm-swaption", RATES)


@pytest.mark.parametrize(
    "second", [f'{SWAPTION}recipe = "paper"\n', ASIAN.replace("book.csv", "other.csv")]
)
def test_two_problems_cannot_write_different_prices_to_one_file(second, night):
    out = 'out = "prices.csv"\n'
    code, message, _ = night(f"{SWAPTION}{VOLS}{out}{second}{out}", MIXED)
    assert (code, "Give each its own out" in message) == (2, True)


@pytest.mark.parametrize(
    ("date", "words"), [("2031-09-16", "fit.json is stale"), ("2030-01-02", "after the night")]
)
def test_a_fit_of_another_day_cannot_give_the_curve(date, words, night, fit):
    code, (report,), rows = night(SWAPTION + fit, DATED, date)
    assert (code, words in report["error"], rows) == (2, True, None)


def test_an_old_fit_on_a_new_curve_is_priced_as_of_the_curve(night, fit, tmp_path):
    (curve := tmp_path / "curve.csv").write_text(curve.read_text().replace("01/15/", "09/16/"))
    book = "id,problem,expiry\nS,hjm-swaption,2031-03-17"
    _, (report,), (row,) = night(SWAPTION + fit + CURVE, book, "2030-09-16")
    assert "244 days before" in report["warnings"][0]
    assert row["warnings"] == report["warnings"][0]
    assert_priced_as(row | {"warnings": ""}, "hjm-swaption", RATES | {"expiry": "2031-03-17"})
    (alone,) = pemc.price_book("book.csv", parameters="fit.json", curve=curve, seed=0).rows
    assert alone["value"] == float(row["value"])
