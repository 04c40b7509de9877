"""From a user's flags, files, fits and defaults to the trade that is priced."""

import csv
import dataclasses
import datetime
import json
import re
import shlex

import pytest

import pemc_ray as pemc
from pemc_ray.cli import _options
from pemc_ray.problems import Source, built_in, doubts_about, gather, inputs_of, resolve, terms_of
from tests.evaluation.toy import CALL
from tests.helpers import ROOT

DAY = datetime.date(2030, 1, 15)
CURVE = pemc.Curve([1, 30], [0.96, 0.3], date=DAY)
SURFACE = pemc.Surface([0, 1], [50, 9000], [[0.2, 0.2], [0.2, 0.2]])
RATES = {"curve": CURVE, "sigma0": 0.008, "vol_decay": 0.03}
HESTON = {"v0": 0.05, "long_variance": 0.03, "kappa": 1.5, "vol_of_vol": 0.6, "rho": -0.6}
INDEX = HESTON | {"spot": 4000.0, "rate": 0.03, "scheme": "qe", "steps_per_year": 52}
DISCRETE = {"strike": 4100, "barrier": 5000, "monitoring": "discrete"}
WORST = {"combine": "worst", "spots": [70, 95, 110]}
QUICK = {"paths": 1024, "method": "mc", "seed": 0, "workers": 0}


def doubts(name, values):
    return doubts_about(inputs_of(resolve(name), values))


def fit_of(problem, values):
    about = {"fitted": (), "rmse": 0.0, "kind": "normal", "rows": ()}
    return pemc.Calibration(problem=problem, parameters=values, **about)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("hjm-swaption", {"curve": CURVE}, "its volatility (sigma0=0.02, vol_decay=0.45)."),
        ("hjm-swaption", {"curve": CURVE, "sigma0": 0.01}, "its volatility (vol_decay=0.45)."),
        ("shifted-hjm-swaption", {"valuation_date": DAY}, "its curve (f0=0.02, curve_rise=0.03)"),
        ("hjm-swaption", RATES | {"f0": 0.04}, "The curve leaves f0 without effect"),
        ("gbm-asian", {"curve": CURVE, "vol": 0.3}, "its spot (spot=100)."),
        ("slv-european", {"surface": SURFACE, "spot": 100}, "its rate (rate=0.02)."),
        ("basket-european", WORST | {"curve": CURVE}, "paper: its volatility (vols=0.2, corr"),
        ("heston-european", INDEX, "made for a spot of 100: strike=100."),
        ("heston-barrier", INDEX | {"strike": 50, "barrier_type": "down-and-in"}, ": barrier=130."),
        ("gbm-european", {"spot": 120, "vol": 0.2, "curve": CURVE}, "of 100: strike=100."),
        ("basket-asian", {"spots": [900, 1100]}, "of 100: strike=100."),
        ("gbm-european", {"strike": 4500}, "far from the default spot of 100. Give spot."),
        ("heston-barrier", INDEX | DISCRETE, "52 times a year instead of 252. Give observations."),
        ("heston-variance-swap", INDEX, "Give observations_per_year."),
        ("heston-lookback", INDEX | {"monitoring": "discrete"}, "Give observations_per_year."),
        ("basket-autocall", WORST | {"reference": 100}, "Give references."),
        ("basket-asian", WORST | {"past_fixings": [90]}, "Give references."),
        ("gbm-autocall", {"spot": 80, "knocked": True}, "Give reference."),
    ],
)
def test_a_default_that_is_unlikely_to_be_meant_is_named(name, values, words):
    (warning,) = doubts(name, values)
    assert words in warning


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, {}) for name in built_in()),
        ("hjm-swaption", RATES),
        ("hjm-swaption", {"expiry": "18M", "sigma0": 0.01}),
        (
            "gbm-barrier",
            {"spot": 95, "strike": 150, "monitoring": "discrete", "steps_per_year": 12},
        ),
        ("heston-barrier", INDEX | DISCRETE | {"observations": 252}),
        ("heston-barrier", INDEX | DISCRETE | {"monitoring": "continuous"}),
        ("heston-asian", INDEX | {"strike": 4100, "valuation_date": DAY}),
        ("heston-autocall", INDEX | {"valuation_date": DAY, "knock_in_monitoring": "daily"}),
        ("heston-lookback", INDEX),
        ("gbm-variance-swap", {"curve": CURVE, "vol": 0.3}),
        ("basket-autocall", WORST),
        ("basket-autocall", WORST | {"references": 100, "knocked": True}),
    ],
)
def test_a_complete_market_or_the_papers_own_earns_no_warning(name, values):
    assert doubts(name, values) == []


@pytest.mark.parametrize(
    ("name", "values", "point", "term"),
    [
        ("heston-autocall", {}, {"spot": 90}, "reference"),
        ("gbm-lookback", {}, {"spot": 90}, "running_extreme"),
        ("basket-autocall", {"combine": "worst"}, {"spots": [90, 80]}, "references"),
        ("hjm-swaption", {}, {"f0": 0.03}, "strike"),
    ],
)
def test_a_sweep_that_strikes_the_trade_anew_names_the_term(name, values, point, term):
    def swept(own):
        sources = Source("the sweep", point, kind="sweep"), Source("given", own)
        return doubts_about(gather(resolve(name), *sources))

    (warning,) = swept(values)
    assert warning.endswith(f"Give {term} to value one trade.")
    assert swept(values | {term: 0.05}) == []


def test_every_function_warns_and_gives_its_terms():
    values = {"curve": CURVE, "expiry": "2Y"}
    results = [
        pemc.estimate("hjm-swaption", values, **QUICK),
        pemc.estimate_outputs("hjm-swaption", values, **QUICK)["price"],
        pemc.greeks("hjm-swaption", values, names=["dv01"], **QUICK)["dv01"],
        *pemc.sweep("hjm-swaption", "tenor", [20], values, **QUICK).results,
    ]
    for result in results:
        assert "made for the paper" in result.warnings[-1]
        assert [result.terms[k] for k in ("expiry", "tenor", "sigma0")] == ["2Y", 20, 0.02]
        assert (result.terms["valuation_date"], "f0" in result.terms) == ("2030-01-15", False)
        assert (result.origins["expiry"], result.origins["sigma0"]) == ("given", "default")
    assert (
        "struck anew" in pemc.sweep("hjm-swaption", "f0", [0.03], **QUICK).results[0].warnings[-1]
    )


def test_a_problem_of_ones_own_may_take_other_names_and_has_no_paper():
    problem = dataclasses.replace(CALL, prepare=lambda given: {"strike": given["percent"] / 100})
    result = pemc.estimate(problem, {"percent": 90}, **QUICK)
    assert (result.terms, result.warnings) == (CALL.theta({"strike": 0.9}), ())


def test_no_estimate_in_the_manual_earns_a_warning_of_its_inputs(cli, monkeypatch):
    """`tests/test_docs.py` runs them whole. Here they stop once their inputs are known."""
    read, found = _options.inputs, {}

    def stop(*arguments):
        found[line] = doubts_about(read(*arguments))
        raise pemc.InputError

    monkeypatch.setattr(_options, "inputs", stop)
    monkeypatch.chdir(ROOT)
    pages = "".join(page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    lines = re.findall(r"^pemc (estimate (?!.*--parameters).*)", pages, re.MULTILINE)
    for line in lines:
        cli(*shlex.split(line, comments=True))
    assert found == {line: [] for line in lines} != {}


def test_a_fits_steps_are_traced_to_its_file():
    sources = Source("given", DISCRETE), Source("fit.json", INDEX, kind="fit")
    inputs = gather(resolve("heston-barrier"), *sources)
    terms, origins = terms_of(inputs)
    assert (terms["observations"], origins["steps_per_year"]) == ("every time step", "fit.json")
    assert "steps_per_year, from fit.json," in doubts_about(inputs)[0]


@pytest.mark.parametrize(
    ("own", "left"),
    [
        ({"sigma0": 0.01}, {"curve", "sigma0", "vol_decay"}),
        ({"surface": SURFACE}, {"curve", "surface"}),
        ({"f0": 0.03}, {"f0", "sigma0", "vol_decay"}),
    ],
)
def test_a_value_sets_aside_whatever_a_later_source_has_in_its_place(own, left):
    inputs = gather(resolve("hjm-swaption"), Source("given", own), Source("fit", RATES, kind="fit"))
    assert dict(inputs) == {name: (RATES | own)[name] for name in left}


@pytest.mark.parametrize(
    ("days", "valued", "warned"),
    [(244, 244, True), (1, 1, False), (-1, 0, False), (-30, -30, True)],
)
def test_a_curve_of_another_day_brings_its_own_valuation_date(days, valued, warned):
    curve = pemc.Curve([30], [0.3], date=DAY + datetime.timedelta(days))
    fit = Source("fit.json", RATES | {"valuation_date": DAY}, kind="fit")
    inputs = gather(resolve("hjm-swaption"), Source("given", {"curve": curve}), fit)
    assert ((inputs.day - DAY).days, bool(doubts_about(inputs))) == (valued, warned)


def test_the_command_shows_the_terms_and_where_each_came_from(cli, tmp_path):
    fit_of("hjm-swaption", RATES).write(fit := tmp_path / "fit.json")
    flags = ["--parameters", fit, "--set=sigma0=0.01", "--paths=1024", "--method=mc", "--seed=0"]
    done = cli("estimate", "hjm-swaption", *flags)
    lines = {line.split()[0]: line for line in done.stdout.splitlines()}
    assert (lines["given"].split()[1:], "Warning" in done.stderr) == (["sigma0=0.01"], False)
    assert ("vol_decay=0.03" in lines["fit.json"], "tenor=20" in lines["default"]) == (True, True)
    out = ("--out", tmp_path / "sweep.csv", "--json")
    swept = json.loads(cli("estimate", "hjm-swaption", *flags, "--sweep=vol_decay=1", *out).stdout)
    assert swept["results"][0]["origins"]["vol_decay"] == "the sweep"


def test_quotes_keep_their_own_day_and_market_beside_an_earlier_fit(cli, tmp_path):
    earlier = {"spot": 80.0, "rate": 0.01, "valuation_date": DAY}
    fit_of("gbm-european", earlier).write(old := tmp_path / "old.json")
    (quotes := tmp_path / "q.csv").write_text(
        "date,expiry,strike,implied vol,spot\n2030-06-03,1,90,0.2,95\n2030-06-03,1,99,0.2,95\n"
    )
    flags = ("--quotes", quotes, "--parameters", old, "--out", tmp_path / "new.json", "--json")
    found = json.loads(cli("calibrate", "gbm", *flags).stdout)["parameters"]
    assert [found[name] for name in earlier] == [95, 0.01, "2030-06-03"]
    warnings = pemc.calibrate("gbm", quotes, earlier).warnings
    assert any("valuation_date is of 2030-01-15" in warning for warning in warnings)


@pytest.fixture
def rows(tmp_path):
    def run(text, **options):
        (book := tmp_path / "book.csv").write_text(text)
        return pemc.price_book(book, **QUICK, **options).rows

    return run


def test_a_row_that_no_fit_covers_says_so_unless_it_has_its_own_market(rows):
    fitted, bare, whole = rows(
        "id,problem,strike,spot,vol,rate\na,hjm-swaption,4%,,,\nb,gbm-asian,4500,,0.2,\n"
        "c,gbm-asian,95,90,0.3,0.03",
        parameters=fit_of("hjm-swaption", RATES),
    )
    assert (fitted["warnings"], whole["warnings"]) == (None, None)
    assert "spot is blank" in bare["warnings"]
    _, bare = rows(
        "id,problem\na,hjm-swaption\nb,gbm-asian", parameters=fit_of("hjm-swaption", RATES)
    )
    assert "No parameter file covers gbm rows. The market takes defaults" in bare["warnings"]


def test_dated_trades_on_no_market_are_warned_of_on_the_terminal_too(cli, tmp_path):
    (book := tmp_path / "b.csv").write_text("id,problem,expiry\nS1,hjm-swaption,2031-03-17")
    done = cli("book", book, "--valuation-date", DAY, "--out", out := tmp_path / "out.csv")
    (row,) = csv.DictReader(out.read_text().splitlines())
    assert f"Warning: S1: {row['warnings']}" in done.stderr
    assert "its curve (f0=0.02, curve_rise=0.03), its volatility" in row["warnings"]
    assert row["terms"].startswith("expiry=2031-03-17, tenor=20, period=1, side=receiver")


def test_a_blank_term_is_named_unless_its_default_is_neutral(rows):
    found = rows(
        "id,problem,side,notional,strike,calendar,steps_per_year\n"
        "a,hjm-swaption,payer,50,5%,,\nb,hjm-swaption,payer,,5%,,\nc,hjm-swaption,,50,5%,,\n"
        "d,hjm-swaption,payer,50,,,"
    )
    assert [row["warnings"] for row in found] == [
        None,
        "notional is blank, so it took the default: 100.",
        "side is blank, so it took the default: receiver.",
        "strike is blank, so it took the default: near the forward rate.",
    ]


def test_a_rows_own_market_comes_before_the_books_files(rows, tmp_path):
    (curve := tmp_path / "curve.csv").write_text("tenor,zero rate (%)\n1,6\n30,6")
    text = "id,problem,f0,curve_rise,sigma0,vol_decay\na,hjm-swaption,0.01,0,0.01,0.1"
    assert rows(text, curve=curve) == rows(text)
