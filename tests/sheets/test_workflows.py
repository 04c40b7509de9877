"""A term sheet with dates, fixings, fits, books, sweeps, stored hedges and Ray."""

import datetime
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.stats import norm

import pemc_ray as pemc
from examples.term_sheets import cliquet, cms_spread, phoenix, tarf
from pemc_ray.core import PastDateError
from tests.helpers import ROOT, SIGMAS, assert_near, price
from tests.problems.oracles import black
from tests.sheets.test_rates import CURVE, FACTORS

SEASONED = {"start": "2029-04-16", "end": "2032-04-16", "valuation_date": "2030-01-15"}
FIXINGS = {"2029-07-16": 90.0, "2029-10-16": 75.0}
QUICK = {"seed": 0, "workers": 0}


def times_of(values):
    found = []

    def sheet(m, start=0, end=1, every="3M"):
        found[:] = m.schedule(start, end, every)
        m.pay(99, 1)

    pemc.define_from_payoff(sheet, "gbm").theta(values)
    return found


@pytest.mark.parametrize(
    ("every", "end"), [("3M", "2032-03-31"), ("1W", "2030-06-14"), ("1D", "2030-05-03")]
)
def test_a_schedule_follows_the_calendar(every, end):
    today, calendar, roll = ql.Date(15, 1, 2030), ql.UnitedKingdom(), ql.ModifiedFollowing
    first, last = (
        ql.Date(31, 12, 2029) if every == "3M" else ql.Date(28, 12, 2029),
        ql.DateParser.parseISO(end),
    )
    dates = ql.Schedule(
        first, last, ql.Period(every), calendar, roll, roll, ql.DateGeneration.Forward, False
    )
    values = {"start": first.ISO(), "end": end, "every": every, "calendar": "GBLO"}
    found = times_of(values | {"valuation_date": today.ISO()})
    assert found == pytest.approx([(day - today) / 365 for day in list(dates)[1:]])


@pytest.mark.parametrize("day", range(1, 29, 3))
def test_a_roll_beside_the_end_makes_no_extra_date(day):
    found = times_of({"end": 3, "calendar": "TARGET", "valuation_date": f"2030-12-{day:02}"})
    assert (len(found), found[-1]) == (12, 3)


def test_a_schedule_in_years_is_exact_and_ends_with_any_short_period():
    assert times_of({"every": "1M"}) == [k / 12 for k in range(1, 13)]
    assert times_of({"start": -0.25, "end": 0.6}) == [0, 0.25, 0.5, 0.6]


def test_a_day_count_leaves_a_dates_discount_factor_as_it_is():
    problem = pemc.define_from_payoff(lambda m, end=1: m.pay(end, 100 + m.price(end)), "gbm")
    values = {"curve": CURVE, "valuation_date": "2030-01-15", "day_count": "act/360", "vol": 0}
    values |= {"end": "2033-01-14"}
    assert_near(price(problem, values), 100 + 100 * CURVE.discount(3))
    rho = pemc.greeks(problem, values, names="rho", **QUICK)["rho"]
    assert_near(rho, -300 * CURVE.discount(3))


def test_a_seasoned_note_is_the_note_that_is_left(tmp_path):
    def rest(m):
        owed = 0.02
        for count, t in enumerate(["2030-01-16", *m.schedule("2030-01-16", "2032-04-16", "3M")]):
            level, owed = m.price(t) / 100, owed + 0.02
            m.pay(t, 100 * (owed * (level >= 0.8) + (level >= 1) * (count > 0)))
            owed = owed * (level < 0.8)
            m.stop(t, (level >= 1) & (count > 0))
        m.pay(t, 100 * np.where(level < 0.6, level, 1))

    truth = price(
        pemc.define_from_payoff(rest, "gbm"), {"valuation_date": "2030-01-15"}, method="mc"
    )
    file = tmp_path / "history.csv"
    file.write_text("Date;Open;Close\n16.07.2029;1;90,0\n17.07.2029;2;n/a\n16.10.2029;3;75,0\n")
    series = pd.Series([90.0, 75.0], pd.to_datetime(list(FIXINGS)))
    for fixings in (
        FIXINGS,
        [90, 75],
        "2029-07-16=90,2029-10-16=75",
        file,
        series,
        series.reset_index(name="price").rename(columns={"index": "date"}),
    ):
        values = SEASONED | {"past_fixings": fixings}
        found = price(pemc.define_from_payoff(phoenix, "gbm"), values, method="mc")
        assert found.value == pytest.approx(truth.value, abs=1e-4)


def test_a_note_that_was_called_has_expired_and_needs_no_later_fixing():
    called = SEASONED | {"valuation_date": "2030-09-02", "past_fixings": [90, 90, 90, 101]}
    with pytest.raises(PastDateError, match="2030-04-16"):
        price(pemc.define_from_payoff(phoenix, "gbm"), called)


def test_the_worst_of_a_basket_may_be_taken_by_the_function():
    def own(m):
        for t in m.schedule(0, 1, "3M"):
            first, second = np.array(m.prices(t)) / (50, 200)
            m.stop(t, np.minimum(first, second) >= 1.05)
        m.pay(1, 100 * np.minimum(first, second))

    def combined(m):
        for t in m.schedule(0, 1, "3M"):
            m.stop(t, m.price(t) >= 105)
        m.pay(1, m.price(1))

    market, terms = {"spots": (45, 210)}, {"combine": "worst", "references": (50, 200)}
    one = price(pemc.define_from_payoff(own, "basket"), market, method="pemc")
    other = price(pemc.define_from_payoff(combined, "basket"), market | terms, method="pemc")
    assert_near(one, other)
    assert one.rho == pytest.approx(other.rho, abs=0.03)


def test_payments_by_date_are_the_formulas(tmp_path, cli):
    def sheet(m):
        m.pay(0.6, 10 * (m.price(0.5) > 105))
        m.stop(0.5, m.price(0.5) > 105)
        m.pay(1, 100)

    found = pemc.payments(pemc.define_from_payoff(sheet, "gbm"), seed=0, paths=50_000)
    up = norm.sf(np.log(1.05) / 0.2 / 0.5**0.5)
    truths = {0.5: (0, up), 0.6: (10 * up, 0), 1: (100 * (1 - up), 1 - up)}
    assert [row["time"] for row in found.rows] == list(truths)
    for row, (time, (amount, chance)) in zip(found.rows, truths.items(), strict=True):
        for name, truth in {
            "amount": amount,
            "chance": chance,
            "value": amount * np.exp(-0.02 * time),
        }.items():
            error = (row[f"{name}_ci_high"] - row[f"{name}_ci_low"]) / 2 / 1.96
            assert abs(row[name] - truth) <= SIGMAS * error < 0.03 * truth + 1e-3
    assert found.value == pytest.approx(found.to_pandas()["value"].sum())
    assert found.rows[0]["chance_ci_high"] - found.rows[0]["chance"] == pytest.approx(
        1.96 * (up * (1 - up) / 50_000) ** 0.5, rel=0.02
    )

    files = tmp_path / "paid.csv", tmp_path / "paid.png"
    sets = [word for k, v in SEASONED.items() for word in ("--set", f"{k}={v}")]
    done = cli(
        "estimate",
        ROOT / "examples/term_sheets.py:phoenix",
        "--process",
        "gbm",
        "--payments",
        "--paths",
        4096,
        *sets,
        "--set",
        "past_fixings=90,75",
        "--out",
        files[0],
        "--plot",
        files[1],
        "--json",
    )
    table = pd.read_csv(files[0])
    assert table["date"].tolist() == [row["date"] for row in json.loads(done.stdout)["rows"]]
    assert (table["date"][0], table["chance"].sum()) == ("2030-01-16", pytest.approx(1))
    assert files[1].stat().st_size


def test_a_sweep_traces_each_point_and_sees_what_the_function_uses():
    terms = {"scale": 1.0}

    def call(m, strike=100.0, maturity=1):
        m.pay(maturity, terms["scale"] * np.maximum(m.price(maturity) - strike, 0))

    problem = pemc.define_from_payoff(call, "gbm")
    for terms["scale"] in (1.0, 3.0):
        swept = pemc.sweep(problem, "maturity", [0.5, "2Y"], {"rate": 0}, paths=4096, **QUICK)
        for result, years in zip(swept.results, (0.5, 2), strict=True):
            assert_near(result, terms["scale"] * black(100, 100, 0.2 * years**0.5))


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "term_sheets.py", "notes.py")
    Path("fixings.csv").write_text(
        "date,price\n" + "".join(f"{k},{v}\n" for k, v in FIXINGS.items())
    )
    Path("book.csv").write_text(
        "id,problem,process,start,end,coupon,past_fixings\n"
        "A,notes.py:phoenix,heston,2029-04-16,2032-04-16,2%,fixings.csv\n"
        "B,notes.py:phoenix,gbm,2029-04-16,2032-04-16,2%,90;75\n"
        "C,notes.py:cliquet,gbm,2028-01-15,2029-01-15,,\n"
        "D,gbm-european,own word,,,,\n"
    )


def test_a_book_takes_term_sheets_with_their_process_and_a_fit(desk):
    fit = pemc.Calibration(
        problem="gbm-european",
        parameters={"vol": 0.3},
        fitted=("vol",),
        rmse=0.0,
        kind="black",
        rows=(),
    )
    options = {"method": "sobol", "paths": 4096, "workers": 0}
    book = pemc.price_book(
        "book.csv", parameters=fit, valuation_date="2030-01-15", greeks=["delta"], seed=0, **options
    )
    assert [row["status"] for row in book.rows] == ["live", "live", "expired", "live"]
    for row, process, market in zip(book.rows, ("heston", "gbm"), ({}, {"vol": 0.3}), strict=False):
        values = SEASONED | market | {"past_fixings": FIXINGS}
        alone = price(
            pemc.define_from_payoff(phoenix, process), values, seed=row["seed"], **options
        )
        assert row["value"] == alone.value
        assert row["delta_ci_low"] < row["delta"] < row["delta_ci_high"]


def test_an_argument_may_have_a_name_that_another_model_uses():
    def bond(m, rate=0.05, shift=1.0, cap=2.0):
        m.pay(1, rate * shift * cap)

    result = price(pemc.define_from_payoff(bond, "hjm"), {"curve": CURVE, "rate": 0.1, **FACTORS})
    assert_near(result, 0.2 * CURVE.discount(1))
    assert not result.warnings


@pytest.mark.parametrize(
    ("function", "process", "market", "least"),
    [
        (tarf, "heston", {"steps_per_year": 24}, 0.98),
        (cliquet, "slv", {"steps_per_year": 24}, 0.85),
        (phoenix, "basket", {"combine": "worst"}, 0.85),
        (cms_spread, "shifted-hjm", FACTORS | {"steps_per_year": 2}, 0.97),
    ],
)
@pytest.mark.slow_but_for("tarf", "phoenix")
def test_a_hedge_needs_no_hints_and_repeats(function, process, market, least):
    problem = pemc.define_from_payoff(function, process)
    result = price(problem, market, recipe="hedge", adapt=True, method="pemc")
    assert result.rho > least
    assert_near(result, price(problem, market, method="mc", paths=2**17))
    assert price(problem, market, recipe="hedge", method="pemc").value == result.value


@pytest.mark.parametrize(
    "edit", [("2.0, start", "3.0, start"), ("gained >= target", "gained > 2 * target")]
)
@pytest.mark.slow
def test_an_edited_term_sheet_never_meets_its_old_model_in_silence(desk, cli, edit):
    sheet = "notes.py:tarf", "--process", "gbm", "--store", "store", "--seed", 0, "--workers", 0
    assert not cli("train", *sheet, "--samples", 20_000, "--range", "strike=0.9:1").returncode

    def estimate():
        return json.loads(cli("estimate", *sheet, "--method", "pemc", "--json").stdout)

    before = estimate()
    assert before["model_version"]
    assert before["rho"] > 0.95
    text = Path("notes.py").read_text().replace("    gained = 0\n", "    gained = 0  # So far.\n")
    Path("notes.py").write_text(
        text.replace("A phoenix note", "A note").replace("limit=0.03", "limit=1")
    )
    assert estimate()["value"] == before["value"]
    Path("notes.py").write_text(text.replace(*edit))
    after = estimate()
    assert not after["model_version"]
    assert "has been edited" in after["warnings"][0]
    refused = cli("estimate", *sheet, "--version", before["model_version"])
    assert (refused.returncode, "has been edited" in refused.stderr) == (2, True)


def test_the_fingerprint_sees_helpers_constants_and_branches_not_taken():
    def fingerprint(size=1, limit=80):
        def sheet(m):
            m.pay(1, size * (m.price(1) > limit))

        return pemc.define_from_payoff(sheet, "gbm").recipes["hedge"].definition

    assert len({fingerprint(), fingerprint(), fingerprint(size=2), fingerprint(limit=80.5)}) == 3


@pytest.mark.slow
def test_a_night_prices_explains_and_trains_a_term_sheet(desk, cli):
    Path("book.csv").write_text("\n".join(Path("book.csv").read_text().splitlines()[:2]))
    entry = 'name = "notes.py:phoenix"\nprocess = "heston"\nbook = "book.csv"\nsamples = 2000\n'
    for day, spot in (("2030-01-14", 100), ("2030-01-15", 80)):
        market = (
            f"set = {{ spot = {spot}, steps_per_year = 12 }}\ntrain = {str(spot == 100).lower()}"
        )
        Path("night.toml").write_text(f"workers = 0\n[[problems]]\n{entry}{market}\n")
        done = cli("nightly", "night.toml", "--date", day, "--store", "store", "--json")
        assert not done.returncode, done.stderr
        (outcome,) = json.loads(done.stdout)["problems"]
        assert outcome["status"] == ("promoted" if spot == 100 else "skipped")
    (change,) = outcome["book"]["change"]["currencies"].values()
    assert change["explained"]
    assert change["parts"]["spot"]["value"] < -3


@pytest.mark.slow
def test_ray_gives_the_same_digits_and_trains(desk, cli):
    problem = pemc.define_from_payoff(tarf, "heston")
    options = {"parameters": {"steps_per_year": 12}, "seed": 0}
    runs = (
        pemc.estimate(problem, **options, method="pemc", paths=2**17, workers=n) for n in (0, 2)
    )
    assert next(runs).value == next(runs).value
    model = pemc.train(problem, **options, samples=20_000, store="store")
    assert model.manifest.metrics.variance_ratio > 10


@pytest.mark.parametrize("end", ["1Y", "2030-06-15", datetime.date(2030, 6, 14), 0.7])
def test_a_time_reaches_the_function_as_years_and_ends_its_schedule(end):
    def bond(m, end=end, every="1M"):
        for t in m.schedule(0, end, every):
            m.pay(t + 0.0 * (end + 0.25), 100 * (t == end))

    dated = {"valuation_date": "2030-01-15", "calendar": "TARGET", "rate": 0}
    for values in (dated, dated | {"end": "2030-09-14"}):
        assert price(pemc.define_from_payoff(bond, "gbm"), values).value == 100


def test_a_schedule_keeps_month_ends_and_short_stubs():
    today = {"valuation_date": "2030-02-28", "every": "1M"}
    for end, days in (
        ("2030-05-31", [31, 61, 92]),
        ("2030-04-30", [31, 61]),
        ("2030-04-29", [28, 59, 60]),
    ):
        assert times_of(today | {"end": end}) == pytest.approx(np.divide(days, 365))
