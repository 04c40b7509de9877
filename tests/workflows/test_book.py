import csv
import json
import math
import shutil
import sys

import pyarrow.parquet as pq
import pytest

import pemc_ray as pemc
from pemc_ray.problems import resolve
from pemc_ray.readers import FileOptions
from pemc_ray.workflows import _book_rows
from pemc_ray.workflows._book_file import BookFile
from tests.helpers import ROOT
from tests.problems.oracles import geometric_asian

COLUMNS = "id,value,std_error,ci_low,ci_high,method,model_version,seed,warnings,error"
COLUMNS += ",terms,valuation_date,status,market"


@pytest.fixture
def book(tmp_path):
    shutil.copy(ROOT / "examples" / "curve.csv", tmp_path)
    return shutil.copyfile(ROOT / "examples" / "book.csv", tmp_path / "book.csv")


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_command_prices_every_row_in_order_and_prints_the_total(book, cli, tmp_path):
    done = cli("book", book, "--out", tmp_path / "out.csv", "--seed", 0, "--json")
    rows, total = read(tmp_path / "out.csv"), json.loads(done.stdout)
    assert (done.returncode, ",".join(rows[0])) == (0, COLUMNS)
    assert [row["id"] for row in rows] == [row["id"] for row in read(book)]
    assert all(float(r["ci_high"]) - float(r["value"]) <= 1e-3 * float(r["value"]) for r in rows)
    assert total["value"] == pytest.approx(sum(float(row["value"]) for row in rows))
    assert total["std_error"] == pytest.approx(math.hypot(*(float(r["std_error"]) for r in rows)))
    trade = {"strike": 0.042, "expiry": 2, "tenor": 10, "side": "payer", "sigma0": 0.011}
    trade["vol_decay"] = 0.03
    assert [row["warnings"] for row in rows] == [""] * 5
    options = {"seed": int(rows[3]["seed"]), "rel_tolerance": 1e-3, "tolerance": 1e-4}
    alone = pemc.estimate("hjm-swaption", trade | {"curve": tmp_path / "curve.csv"}, **options)
    assert float(rows[3]["value"]) == alone.value


@pytest.mark.slow
def test_a_trade_owes_nothing_to_other_rows_their_order_or_the_workers(book, trained, shared_store):
    trained("gbm-asian"), trained("hjm-swaption")
    options = {"seed": 0, "store": shared_store, "rel_tolerance": 5e-3}
    whole = pemc.price_book(book, workers=0, **options).rows
    header, *lines = book.read_text().splitlines()
    book.write_text("\n".join([header, *lines[:0:-1]]))
    assert pemc.price_book(book, workers=2, **options).rows == whole[:0:-1]


def test_a_bad_row_gets_its_error_and_the_others_their_prices(cli, tmp_path):
    (book := tmp_path / "book.csv").write_text(
        "id,problem,vol,tenor,curve\n"
        "=cmd(),gbm-asian,0.2,,\nb,gbm-asian,high,,\nc,gbm-asain,,,\nd,gbm-asian,,5,\n"
        "e,hjm-swaption,,,absent.csv\nf,gbm-asian,#N/A,,\n,gbm-asian,,,\nh,gbm-asian,20,,\n"
    )
    done = cli("book", book, "--out", tmp_path / "out.csv", "--paths", 1000)
    first, *bad = read(tmp_path / "out.csv")
    assert (done.returncode, first["id"], first["error"]) == (2, "'=cmd()", "")
    causes = [
        "vol must be a finite number, not 'high'",
        "'gbm-asian'",
        "no tenor",
        "absent.csv",
        "#N/A",
        "blank",
        "not 20",
    ]
    assert [
        (cause in row["error"], row["value"]) for cause, row in zip(causes, bad, strict=True)
    ] == [(True, "")] * 7


@pytest.mark.parametrize(
    ("text", "out", "message"),
    [
        (
            "id,problem,strke\na,gbm-asian,",
            "out.csv",
            "line 1: Unknown column 'strke'. Did you mean 'strike'",
        ),
        ("id,problme\na,gbm-asian", "out.csv", "no column named problem"),
        ("id,problem\na,gbm-asian\na,gbm-asian", "out.csv", "line 3: .* duplicate of line 2"),
        ("id,problem\na,gbm-asian", "book.csv", "one of the inputs"),
        ("id,problem\na,gbm-asian", "out.xls", "must end in"),
        ("id,problem\na,gbm-asian", "absent/out.csv", "Cannot write"),
    ],
)
def test_faults_of_the_whole_book_come_before_any_pricing(
    text, out, message, tmp_path, monkeypatch
):
    monkeypatch.delattr(_book_rows, "solve")
    (book := tmp_path / "book.csv").write_text(text)
    with pytest.raises(pemc.InputError, match=message):
        pemc.price_book(book, tmp_path / out)
    assert ([*tmp_path.iterdir()], book.read_text()) == ([book], text)


def test_an_interrupted_book_resumes_but_reprices_what_has_changed(book, tmp_path, monkeypatch):
    solve, priced = _book_rows.solve, []

    def interrupted(job, options):
        priced.append(job.problem.name)
        if len(priced) == 5:
            raise KeyboardInterrupt
        return solve(job, options)

    monkeypatch.setattr(_book_rows, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pemc.price_book(book, tmp_path / "out.csv", paths=500)
    assert not (tmp_path / "out.csv").exists()
    (curve := tmp_path / "curve.csv").write_text(curve.read_text().replace("4.15", "4.16"))
    resumed = pemc.price_book(book, tmp_path / "out.csv", paths=500)
    assert priced[5:] == ["hjm-swaption", "shifted-hjm-swaption"]
    assert resumed.rows == pemc.price_book(book, paths=500, seed=resumed.seed).rows
    assert not list(tmp_path.glob("*.partial"))


def test_a_resumed_book_reprices_a_function_whose_helper_has_changed(tmp_path, monkeypatch):
    (tmp_path / "desk").mkdir()
    (tmp_path / "desk" / "__init__.py").touch()
    (helper := tmp_path / "desk" / "fees.py").write_text("FEE = 1")
    (tmp_path / "model.py").write_text(
        "import random, desk\ndef run():\n    from desk import fees\n"
        "    return fees.FEE + random.random()"
    )
    (book := tmp_path / "book.csv").write_text("id,problem\na,model.py:run\nb,model.py:run")
    solve, priced = _book_rows.solve, []

    def interrupted(job, options):
        priced.append(job)
        if len(priced) in (2, 3):
            raise KeyboardInterrupt
        return solve(job, options)

    def run():
        try:
            return pemc.price_book(book, tmp_path / "out.csv", paths=50, workers=0, method="mc")
        finally:  # As a new process would find it.
            sys.modules.pop("desk.fees", None)
            vars(sys.modules["desk"]).pop("fees", None)

    monkeypatch.setattr(_book_rows, "solve", interrupted)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run()
    assert len(priced) == 3
    helper.write_text("FEE = 100")
    assert [row["value"] > 100 for row in run().rows] == [True, True]


@pytest.mark.parametrize("failure", [RuntimeError("no\ndate"), SystemExit("no date")])
def test_no_failure_of_a_row_loses_the_others(failure, tmp_path, monkeypatch):
    solve = _book_rows.solve

    def failing(job, options):
        if job.theta["tenor"] == 1:
            raise failure
        return solve(job, options)

    monkeypatch.setattr(_book_rows, "solve", failing)
    (book := tmp_path / "book.csv").write_text(
        "id,problem,tenor\na,hjm-swaption,1\nb,hjm-swaption,2"
    )
    bad, good = pemc.price_book(book, paths=256, workers=0).rows
    assert (bad["error"], good["value"] > 0) == (f"{type(failure).__name__}: no date", True)


def test_the_books_own_tolerance_gives_way_to_rounding_but_a_users_does_not(tmp_path):
    (book := tmp_path / "book.csv").write_text(
        "id,problem,barrier,vol,maturity\nA,gbm-barrier,120,0.3,3"
    )
    (row,) = pemc.price_book(book, seed=0, workers=0).rows
    # From QuantLib's AnalyticBarrierEngine.
    assert abs(row["value"] - 0.0920829) < 2.3 * (row["ci_high"] - row["value"])
    (row,) = pemc.price_book(book, seed=0, workers=0, tolerance=1e-5).rows
    assert "below what rounding allows" in row["error"]


def test_greeks_get_columns_and_a_worthless_trade_gets_a_floor(tmp_path):
    (book := tmp_path / "book.csv").write_text(
        "id,problem,average,strike\na,gbm-asian,geometric,\nb,gbm-asian,,155\nc,hjm-swaption,,"
    )
    pemc.price_book(
        book, tmp_path / "out.parquet", greeks=["delta", "dv01"], seed=0, method="sobol"
    )
    first, worthless, swaption = pq.read_table(tmp_path / "out.parquet").to_pylist()
    exact = (geometric_asian(spot=100.01) - geometric_asian(spot=99.99)) / 0.02
    assert abs(first["delta"] - exact) < 2.3 * (first["delta_ci_high"] - first["delta"])
    assert (first["dv01"], swaption["dv01"] < 0) == (None, True)
    assert 1e-3 * worthless["value"] < worthless["ci_high"] - worthless["value"] <= 1e-4


@pytest.fixture
def trades(tmp_path):
    def run(text, **defaults):
        (path := tmp_path / "book.csv").write_text(text)
        return BookFile(path, FileOptions(**defaults)).trades

    return run


def test_a_books_units_reach_its_price(tmp_path):
    (book := tmp_path / "book.csv").write_text(
        "id,problem,maturity (months),rate (percent)\nA,gbm-asian,6,0.75"
    )
    assert pemc.price_book(book, seed=1, workers=0).value == pytest.approx(3.352, abs=0.01)


@pytest.mark.parametrize(
    ("title", "headings", "cells", "values"),
    [
        ("Rates in bp and vols in %", "rate,Volatility", "75,9", {"rate": 0.0075, "vol": 0.09}),
        ("Rates, vols in percent", "rate,vol", "0.5,20", {"rate": 0.005, "vol": 0.2}),
        ("Simple book - maturity months", "maturity,rate", "6,0.1", {"maturity": 0.5, "rate": 0.1}),
        ("", "days to maturity,Interest rate (%)", "73,5", {"maturity": 0.2, "rate": 0.05}),
        ("", "vol,vol_of_vol", "0.2,", {"vol": 0.2}),
        ("", "MaturityDays,rate_bp", "73,75", {"maturity": 0.2, "rate": 0.0075}),
        ("", "maturity in weeks,vol_pct", "73,22", {"maturity": 1.4, "vol": 0.22}),
        (
            "",
            "maturity,% vol,Dividend Yield (%)",
            "6M,9,1",
            {"maturity": 0.5, "vol": 0.09, "dividend": 0.01},
        ),
        ("", "strike (% of spot),Spot (USD)", "105,200", {"strike": 210, "spot": 200}),
        ("", "StrikeMoneyness,kind (call/put)", "0.9,put", {"strike": 90, "kind": "put"}),
        (
            "",
            "rate (annual compounding),vol (annual)",
            "5%,0.2",
            {"rate": math.log(1.05), "vol": 0.2},
        ),
        ("", "vol (decimal/√year),Fixings", "0.2,12", {"vol": 0.2, "fixings": 12}),
        (
            "Maturities in months; rates in bp",
            "maturity,rate,vol",
            "6,75,0.2",
            {"maturity": 0.5, "rate": 0.0075, "vol": 0.2},
        ),
        (
            "Desk (in percent)",
            "spot,vol,rate (bp)",
            "90,20,75",
            {"spot": 90, "vol": 0.2, "rate": 0.0075},
        ),
        (
            "Trades of the month; 100% checked",
            "maturity,rate",
            "2,0.01",
            {"maturity": 2, "rate": 0.01},
        ),
    ],
)
def test_units_in_a_heading_or_a_title_are_honoured(title, headings, cells, values, trades):
    (trade,) = trades(f"{title}\nTradeId,problem,{headings}\na,gbm-asian,{cells}")
    read = resolve(trade.problem).read(trade.values)
    assert (trade.error, read, trade.warnings) == ("", pytest.approx(values), ())


@pytest.mark.parametrize(
    ("headings", "message"),
    [
        ("maturity (fortnights),vol", "says 'fortnights'"),
        ("spot (cents),vol", "says 'cents'"),
        ("maturity (%),vol", "says percent"),
        ("maturity,vol (daily)", "says daily"),
        ("maturity,maturity_days", "Two columns are named maturity"),
        ("spot_date,vol", "Unknown column 'spot_date'"),
    ],
)
def test_a_unit_that_is_unknown_or_does_not_fit_stops_the_book(headings, message, trades):
    with pytest.raises(pemc.InputError, match=message):
        trades(f"id,problem,{headings}\na,gbm-asian,1,1")


def test_a_unit_need_not_fit_the_problems_that_leave_its_column_blank(trades):
    found = trades("id,problem,strike (% of spot)\na,gbm-asian,90\nb,hjm-swaption,")
    assert [trade.values for trade in found] == [{"strike": 90}, {}]


def test_a_bare_percent_strike_is_a_share_of_the_spot_or_a_rate(trades):
    option, swaption = trades("id,problem,spot,strike\na,gbm-asian,50,110%\nb,hjm-swaption,,4.2%")
    assert (option.values["strike"], swaption.values["strike"]) == (55, 0.042)
    assert "share of the spot" in option.warnings[0]


@pytest.mark.parametrize("total", ["Total,,200", ",TOTAL,200", "Desk total:,,200", "Sum,-,200"])
def test_a_totals_row_is_no_trade(total, trades):
    found = trades(f",id,problem,spot\n0,total return,gbm-asian,200\n,{total}")
    assert [(trade.id, trade.error) for trade in found] == [("total return", "")]


def test_a_row_says_which_blanks_took_a_default_and_what_its_curve_left_open(tmp_path):
    (tmp_path / "wide.csv").write_text("Date,1Y,30Y\n2030-03-29,3,3.5")
    (book := tmp_path / "book.csv").write_text(
        "id,problem,spot,vol,kind,curve\na,gbm-asian,,N/A,,\nb,gbm-asian,99,0.2,put,\n"
        "c,hjm-swaption,,,,\nd,hjm-swaption,,,,wide.csv"
    )

    def warnings(**options):
        rows = pemc.price_book(book, paths=256, seed=0, workers=0, **options).rows
        return [row["warnings"] or "" for row in rows]

    a, b, c, d = warnings()
    assert "spot is blank, so it took the default: 100. vol is blank" in a
    assert ("blank" in b, "curve is blank" in c, "--curve-kind" in d) == (False, True, True)
    _, _, c, d = warnings(curve=tmp_path / "wide.csv", curve_kind="zero")
    assert ("curve is blank" in c + d, "--curve-kind" in c + d) == (False, False)


def test_barriers_autocalls_and_baskets_have_columns_and_greeks(tmp_path):
    for name, vol in (("a", 0.2), ("b", 0.35)):
        (tmp_path / f"{name}.csv").write_text(f"time,strike,vol\n1,50,{vol}\n1,200,{vol}\n")
    (book := tmp_path / "book.csv").write_text(
        "id,problem,spot,barrier (% of spot),spots,surfaces,correlation,combine,knock_in (%)\n"
        "up,gbm-barrier,90,140,,,,,\n"
        "note,basket-autocall,,,100 100,a.csv b.csv,1 0.3; 0.3 1,worst,65\n"
    )
    rows = pemc.price_book(book, greeks=["delta"], paths=2**13, seed=0, workers=0).rows
    note = {"spots": [100, 100], "surfaces": [tmp_path / "a.csv", tmp_path / "b.csv"]}
    note |= {"correlation": 0.3, "combine": "worst", "knock_in": 0.65}
    trades = (("gbm-barrier", {"spot": 90, "barrier": 126}), ("basket-autocall", note))
    for row, trade in zip(rows, trades, strict=True):
        alone = pemc.estimate(*trade, paths=2**13, seed=row["seed"], workers=0)
        assert row["value"] == pytest.approx(alone.value, rel=1e-6)
    assert rows[1]["delta_2"] > rows[1]["delta_1"] > 0
    assert (rows[0]["delta_1"], rows[1]["delta"]) == (None, None)
