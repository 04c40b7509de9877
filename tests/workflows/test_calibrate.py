import csv
import datetime
import json
import subprocess
import sys

import numpy as np
import pytest
import QuantLib as ql

import pemc_ray as pemc
from pemc_ray.market._formulas import black_price, black_vol
from pemc_ray.problems import resolve
from pemc_ray.problems.swaption._swaption import Swaption
from tests.helpers import ROOT, assert_near, price

CURVE = pemc.Curve.from_zero_rates([1, 5, 16], [0.02, 0.03, 0.035])
TWO = {"sigma0": (0.009, 0.012), "vol_decay": (0.03, 0.5), "correlation": -0.7}
HESTON = {"v0": 0.05, "long_variance": 0.03, "kappa": 1.5, "vol_of_vol": 0.6, "rho": -0.6}
MARKET = {"spot": 50.0, "rate": 0.03, "dividend": 0.01}
GRID = [(expiry, tenor) for expiry in (0.5, 2, 5) for tenor in (1, 3, 10)]
CHAIN = [(days, 50 + step * days**0.5 / 4) for days in (91, 365, 730) for step in (-2, -1, 0, 1, 2)]


def save(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def at_the_money(name, market, expiry, tenor):
    terms = {**market, "expiry": expiry, "tenor": tenor}
    return terms | {"strike": Swaption(resolve(name).theta(terms)).swap_rate}


def swaption_quotes(folder, name="hjm-swaption", model=TWO, black=False):
    rows = []
    for expiry, tenor in GRID:
        trade = at_the_money(name, {"curve": CURVE, **model}, expiry, tenor)
        vol, rate = price(name, trade, method="sobol", paths=2**13).implied_vol, trade["strike"]
        as_black = black_vol(vol * (expiry / 2 / np.pi) ** 0.5, rate, rate, expiry, 1)
        rows.append((expiry, tenor, as_black if black else vol))
    header = f"expiry,tenor,{'black' if black else 'normal'} vol"
    return save(folder / "quotes.csv", header, [*rows, (10, 10, rows[0][2])])


def heston_price(values, days, strike, rate=0.03, spot=50.0, dividend=0.01):
    today, actual = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, actual)) for r in (rate, dividend)
    )
    terms = (values[name] for name in ("v0", "kappa", "long_variance", "vol_of_vol", "rho"))
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(spot), *terms))
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days)
    )
    option.setPricingEngine(ql.AnalyticHestonEngine(model))
    return option.NPV()


def option_prices(folder):
    rows = [(days, k, *MARKET.values(), "call", heston_price(HESTON, days, k)) for days, k in CHAIN]
    return save(folder / "prices.csv", "days,strike,spot,rate,dividend,type,price", rows)


@pytest.mark.parametrize(
    ("name", "black"),
    [("hjm-swaption", False), ("hjm-swaption", True), ("shifted-hjm-swaption", False)],
)
def test_swaptions_made_from_known_factors_give_their_prices_back(name, black, tmp_path):
    held = {"steps_per_year": 12}
    quotes = swaption_quotes(tmp_path, name, TWO | held, black)
    fit = pemc.calibrate(name, quotes, {"curve": CURVE, **held}, factors=2)
    assert fit.rmse < 2e-3 * fit.rows[0]["market"]
    assert fit.warnings == ("1 of the 10 quotes end past the curve's 16 years, and are left out.",)
    unquoted = {"expiry": 3, "tenor": 5, "strike": 0.04}
    truth = price(name, {"curve": CURVE, **held, **TWO, **unquoted})
    assert_near(price(name, fit.parameters | unquoted), truth, 3e-3 * truth.value)


@pytest.mark.parametrize("process", ["heston", "slv"])
@pytest.mark.slow_but_for("heston")
def test_options_made_from_known_parameters_give_their_prices_back(process, tmp_path):
    fit = pemc.calibrate(f"{process}-european", pemc.read_quotes(option_prices(tmp_path)))
    assert fit.rmse < 1.5e-3
    assert not fit.warnings
    if process == "heston":
        assert {name: fit.parameters[name] for name in HESTON} == pytest.approx(HESTON, rel=1e-3)
    for days, strike in CHAIN[::4]:
        result = price(fit.problem, fit.parameters | {"maturity": days / 365, "strike": strike})
        # 0.2 points of volatility.
        assert_near(result, heston_price(HESTON, days, strike), 2e-3 * 20 * (days / 365) ** 0.5)


def test_gbm_and_held_values(tmp_path):
    quotes = save(tmp_path / "q.csv", "years,strike,iv", [(1, 90, 0.3), (1, 110, 0.2)])
    fit = pemc.calibrate("gbm-asian", quotes, {"spot": "101", "rate": 0.01, "fixings": 4})
    assert fit.parameters == {"vol": 0.25, "spot": 101, "rate": 0.01, "fixings": 4}
    assert (fit.rmse, fit.fitted) == (pytest.approx(0.05), ("vol",))
    fit = pemc.calibrate(
        "hjm-swaption", swaption_quotes(tmp_path), {"curve": CURVE, "vol_decay": 0.1}
    )
    assert (fit.parameters["vol_decay"], fit.fitted) == (0.1, ("sigma0",))


@pytest.mark.parametrize("column", ["forward", "dividend"])
def test_each_quote_counts_on_its_own_forward(column, tmp_path):
    rows = []
    for years in (0.1, 0.3, 1):
        dividend = 0.04 / years * (years > 0.2)  # One payment of 4%.
        forward = 50 * np.exp((0.02 - dividend) * years)
        for strike, sign in ((45, -1), (48, -1), (50, 1), (53, 1), (56, 1)):
            value = np.exp(-0.02 * years) * black_price(0.3, forward, strike, years, sign)
            own = forward if column == "forward" else dividend
            rows.append((years, strike, "pc"[sign > 0], value, 50, 0.02, own))
    quotes = save(tmp_path / "q.csv", f"years,strike,type,price,spot,rate,{column}", rows)
    fit = pemc.calibrate("gbm", quotes)
    assert [row["market"] for row in fit.rows] == pytest.approx([0.3] * 15)
    assert ["pays no dividend after" in warning for warning in fit.warnings] == [True]
    assert fit.parameters["dividend_shares"] == pytest.approx([0, 1 - np.exp(-0.04), 0], abs=1e-9)
    for years, strike, _, value, *_ in rows[2::5]:
        terms = fit.parameters | {"maturity": years, "strike": strike}
        assert_near(price("gbm-european", terms, method="sobol"), value)
    held = pemc.calibrate("gbm", quotes, {"dividend": 0.01})
    assert ["miss the quotes'" in warning for warning in held.warnings] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("process", ["heston", "slv"])
def test_options_that_are_too_cheap_to_price_are_left_out(process, tmp_path):
    rows = [(days, k, 0.2, 80, 0.01) for days in (2, 7) for k in (65, 78, 80, 82, 95)]
    fit = pemc.calibrate(process, save(tmp_path / "q.csv", "days,strike,iv,spot,rate", rows))
    assert fit.warnings[0].startswith("4 of the 10 quotes are so far out of the money")
    assert max(abs(row["error"]) for row in fit.rows) < 2e-3


def test_swaptions_that_are_too_cheap_to_price_are_left_out(tmp_path):
    rows = [("1M", tenor, 80, 80, 80) for tenor in ("1Y", "2Y")]
    quotes = save(tmp_path / "q.csv", "Normal vols (bp)\nexpiry,tenor,-200bp,ATM,+25bp", rows)
    fit = pemc.calibrate("hjm-swaption", quotes, {"curve": CURVE, "vol_decay": 0})
    assert fit.warnings[0].startswith("2 of the 6 quotes are so far out of the money")
    assert fit.rmse < 1e-4


def test_a_bound_and_arbitrage_each_earn_a_warning(tmp_path):
    rising = save(
        tmp_path / "s.csv", "expiry,tenor,normal vol", [(1, 1, 50), (1, 5, 70), (1, 10, 90)]
    )
    assert (
        "bound, with vol_decay"
        in pemc.calibrate("hjm-swaption", rising, {"curve": CURVE}).warnings[0]
    )
    rows = [(1, 90, 0.2), (1, 100, 0.3), (1, 110, 0.2), (2, 100, 0.1)]
    quotes = save(tmp_path / "o.csv", "years,strike,iv", rows)
    warnings = " ".join(pemc.calibrate("gbm", quotes, {"spot": 100, "rate": 0}).warnings)
    assert "negative butterflies: strike 100 at 365 days." in warnings
    assert "negative calendar spreads: strike 100 at 730 days." in warnings


def test_a_search_that_is_cut_short_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("pemc_ray.calibration._fit._MOST_EVALUATIONS", 1)
    fit = pemc.calibrate("heston", option_prices(tmp_path), {"steps_per_year": 8})
    assert any("did not converge" in warning for warning in fit.warnings)


def test_principal_components_recover_the_factors_of_a_history(tmp_path):
    tenors, days, rng = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10]), 700, np.random.default_rng(0)
    decays = np.array(TWO["vol_decay"])[:, None]
    loadings = np.array(TWO["sigma0"])[:, None] * -np.expm1(-decays * tenors) / (decays * tenors)
    rates = 0.05 + np.cumsum(rng.standard_normal((days, 2)) @ loadings / 365**0.5, axis=0)
    rows = [
        (datetime.date(2030, 1, 1) + datetime.timedelta(d), *100 * r) for d, r in enumerate(rates)
    ]
    header = "Zero rates (%)\nDate," + ",".join(f"{12 * tenor:g}M" for tenor in tenors)
    fit = pemc.calibrate("hjm-swaption", save(tmp_path / "h.csv", header, rows), factors=2)
    assert fit.rmse < 1e-8
    fit.write(tmp_path / "fit.json")
    trade = at_the_money("hjm-swaption", {"curve": fit.parameters["curve"]}, 2, 5)
    found = price("hjm-swaption", pemc.read_calibration(tmp_path / "fit.json").parameters | trade)
    truth = price("hjm-swaption", TWO | {"correlation": 0} | trade)
    # A volatility from this many days has a relative standard error of 1 / √(2 days).
    assert found.value == pytest.approx(truth.value, rel=4.5 / (2 * days) ** 0.5)
    assert not found.warnings


@pytest.fixture
def fitted(cli, tmp_path):
    save(
        tmp_path / "curve.csv",
        "tenor,discount factor",
        zip(CURVE.times, CURVE.discounts, strict=True),
    )
    market = ["--quotes", swaption_quotes(tmp_path), "--curve", tmp_path / "curve.csv"]
    done = cli("calibrate", "hjm-swaption", *market, "--factors", 2, "--out", tmp_path / "fit.json")
    assert (done.returncode, "bp RMS" in done.stdout) == (0, True), done.stderr
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    return tmp_path / "fit.json"


def test_estimate_and_train_take_the_file(cli, fitted, tmp_path):
    common = ["--parameters", fitted, "--seed", 0, "--workers", 0, "--json"]
    done = cli("estimate", "hjm-swaption", "--set", "tenor=5", "--set", "correlation=0", *common)
    assert done.returncode == 0, done.stderr
    values = pemc.read_calibration(fitted).parameters | {"tenor": 5, "correlation": 0}
    assert (
        json.loads(done.stdout)["value"]
        == pemc.estimate("hjm-swaption", values, seed=0, workers=0).value
    )
    assert "are a fit of hjm-swaption" in cli("estimate", "heston-asian", *common).stderr
    (typo := tmp_path / "typo.json").write_text(fitted.read_text().replace('"sigma0":', '"sigma":'))
    assert "Did you mean 'sigma0'" in cli("estimate", "hjm-swaption", "--parameters", typo).stderr
    done = cli("train", "hjm-swaption", "--samples", 2000, "--store", tmp_path / "store", *common)
    assert json.loads(done.stdout)["fixed"]["sigma0"] == pytest.approx(TWO["sigma0"], rel=0.02)


@pytest.mark.parametrize(
    ("how", "name"), [("", "hjm"), ("flag", "shifted-hjm"), ("file", "shifted-hjm")]
)
@pytest.mark.slow
def test_the_pipeline_script_chooses_its_model(how, name, fitted, tmp_path):
    fitted.write_text(fitted.read_text().replace('"hjm-swaption"', '"shifted-hjm-swaption"'))
    flags = {"": [], "flag": ["--shifted"], "file": [f"--parameters={fitted}"]}[how]
    small = ["--samples=200", "--workers=0", "--set=steps_per_year=2", f"--store={tmp_path}/store"]
    subprocess.run(
        [sys.executable, ROOT / "pipelines" / "train_hjm.py", *flags, *small], check=True
    )
    assert pemc.load(f"{name}-swaption", store=tmp_path / "store")


@pytest.mark.parametrize(
    "dates",
    [
        ("2031-03-17", "2032-02-01", "2036-03-17"),
        ("17/03/2031", "01/02/2032", "17/03/2036"),
        ("3/17/31", "2/1/32", "3/17/36"),
        ("17-Mar-2031", "1 Feb 2032", "2036-03-17 00:00:00"),
        ("47924", "48245", "49751"),
    ],
)
def test_a_book_of_dated_trades(dates, fitted, tmp_path):
    rows = [
        ("A", "hjm-swaption", dates[0], dates[2], "", "TARGET"),
        ("B", "hjm-swaption", dates[1], "5Y", "0.01 0.02", ""),
        ("C", "hjm-swaption", "2029-01-01", "5Y", "", ""),
    ]
    book = save(tmp_path / "book.csv", "id,problem,Expiry Date,tenor,sigma0,calendar", rows)
    priced = pemc.price_book(
        book, parameters=fitted, valuation_date="2030-01-15", seed=0, workers=0
    ).rows
    market = pemc.read_calibration(fitted).parameters | {"valuation_date": "2030-01-15"}
    trades = (
        {"expiry": "2031-03-17", "tenor": "5Y", "calendar": "TARGET"},
        {"expiry": "2032-02-01", "tenor": "5Y", "sigma0": [0.01, 0.02]},
    )
    for row, trade in zip(priced, trades, strict=False):
        again = price("hjm-swaption", market | trade, seed=row["seed"], rel_tolerance=1e-3)
        assert (row["value"], row["warnings"]) == (again.value, None)
    assert (priced[2]["status"], priced[2]["error"]) == ("expired", None)


def test_a_books_curve_reaches_equity_rows_only_on_request(tmp_path):
    curve = save(tmp_path / "curve.csv", "tenor,zero rate (%)", [(1, 6), (2, 6)])
    rows = [("A", "gbm-european", 100, 0.2, "", ""), ("B", "gbm-european", 100, 0.2, 0.01, "")]
    book, options = (
        save(tmp_path / "b.csv", "id,problem,spot,vol,rate,curve", rows),
        {"paths": 4096, "seed": 0, "workers": 0},
    )
    for asked, rate in ((False, 0.02), (True, 0.06)):
        priced = pemc.price_book(book, curve=curve, equity_curve=asked, **options).rows
        for row, own in zip(priced, (rate, 0.01), strict=True):
            again = price("gbm-european", {"rate": own}, **options | {"seed": row["seed"]})
            assert (row["value"], bool(row["warnings"])) == (
                pytest.approx(again.value),
                own == 0.02,
            )


def test_the_nightly_job_calibrates_trains_prices_and_refuses_a_bad_fit(cli, fitted, tmp_path):
    save(tmp_path / "book.csv", "id,problem,expiry,tenor", [("A", "hjm-swaption", "1Y", "5Y")])
    (config := tmp_path / "night.toml").write_text(
        'store = "store"\nseed = 0\nworkers = 0\nmax_age_days = 9999\n[[problems]]\n'
        'name = "hjm-swaption"\nsamples = 2000\ncurve = "curve.csv"\nquotes = "quotes.csv"\n'
        'book = "book.csv"\ngreeks = ["dv01"]\n'
    )

    def night(date):
        done = cli("nightly", config, "--date", date, "--json")
        return done.returncode, json.loads(done.stdout)["problems"][0]

    code, report = night("2030-01-15")
    assert (code, report["status"], report["book"]["trades"]) == (0, "promoted", 1), report
    assert np.mean(report["ranges"]["sigma0"]) == pytest.approx(
        report["fit"]["parameters"]["sigma0"], rel=0.2
    )
    with (tmp_path / "book-2030-01-15.csv").open() as file:
        assert float(next(csv.DictReader(file))["dv01"]) < 0
    save(
        tmp_path / "quotes.csv",
        "expiry,tenor,normal vol",
        [(*t, 20 + 90 * (i % 2)) for i, t in enumerate(GRID)],
    )
    code, report = night("2030-01-16")
    assert (code, "far worse" in report["error"]) == (2, True)


def test_the_nightly_job_centres_a_heston_fit(cli, tmp_path):
    option_prices(tmp_path)
    (config := tmp_path / "night.toml").write_text(
        'store = "store"\nseed = 0\nworkers = 0\n[[problems]]\nname = "heston-asian"\n'
        'samples = 2000\nquotes = "prices.csv"\nset = { steps_per_year = 12 }\n'
    )
    (report,) = json.loads(cli("nightly", config, "--json").stdout)["problems"]
    assert np.mean(report["ranges"]["vol_of_vol"]) == pytest.approx(0.6, rel=1e-2), report


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "no parameter file"),
        (lambda text: "[]", "no parameter file"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "upgrade"),
        (lambda text: text.replace('"discounts": [', '"discounts": [-1, '), "one discount factor"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    (path := tmp_path / "fit.json").write_text(
        change((ROOT / "tests/fixtures/parameters-1.json").read_text())
    )
    with pytest.raises(pemc.InputError, match=message):
        pemc.read_calibration(path)


@pytest.mark.parametrize(
    ("problem", "values", "factors", "message"),
    [
        ("heston", {}, 1, "cannot be fitted to"),
        ("ambulance-diversion", {}, 1, "cannot be fitted to"),
        ("hjm-swaption", {}, 6, "from 1 to 5"),
        ("hjm-swaption", {"vol_decay": [0.1, 0.2]}, 3, "must agree"),
        ("hjm-swaption", {"curve": pemc.Curve([1], [0.9])}, 1, "All 1 quotes end past"),
    ],
)
def test_bad_input_names_the_fix(problem, values, factors, message, tmp_path):
    quotes = save(tmp_path / "q.csv", "expiry,tenor,normal vol", [(1, 5, 70)])
    with pytest.raises(pemc.InputError, match=message):
        pemc.calibrate(problem, quotes, values, factors=factors)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hjm-swaption", "shifted-hjm-swaption"])
def test_the_eur_matrix(name, real_file):
    curve = pemc.read_curve(real_file("eur-curve-2016-02-05.csv"))
    fit = pemc.calibrate(
        name, real_file("eur-swaption-vols-2016-02-05.csv"), {"curve": curve}, factors=2
    )
    trades = ({key: row[key] for key in ("expiry", "tenor", "strike")} for row in fit.rows)
    vols = [
        price(name, fit.parameters | trade, method="sobol", paths=2048).implied_vol
        for trade in trades
    ]
    errors = np.subtract(vols, [row["market"] for row in fit.rows])
    assert (len(errors), max(fit.rmse, np.mean(errors**2) ** 0.5) < 3.2e-4) == (83, True)


@pytest.mark.slow
@pytest.mark.parametrize(("process", "most"), [("heston", 0.0136), ("slv", 0.005)])
def test_the_dax_quotes(process, most, real_file):
    fit = pemc.calibrate(process, real_file("dax-implied-vols-2002-07-05.csv"))
    assert "6 negative butterflies" in fit.warnings[0]
    errors, values = [], fit.parameters
    for row in fit.rows:
        years, strike = row["expiry"], row["strike"]
        discount = float(values["curve"].discount(years))
        sign = 1 if strike > values["spot"] / discount else -1
        trade = {"maturity": years, "strike": strike, "kind": ("put", "call")[sign > 0]}
        value = price(fit.problem, values | trade, paths=2**13 if years > 0.3 else 2**17).value
        errors.append(
            black_vol(value / discount, values["spot"] / discount, strike, years, sign)
            - row["market"]
        )
    assert max(fit.rmse, np.mean(np.square(errors)) ** 0.5) < most
