"""Adjoints against bumps, with which they share no kernel, and where each is chosen."""

import functools

import numpy as np
import pytest

import pemc_ray as pemc
from examples import term_sheets
from pemc_ray.evaluation.risk import _choice
from tests.exercise import oracles
from tests.helpers import assert_near
from tests.risk.cases import derivative

HERE = {"seed": 0, "workers": 0, "names": "first-order"}
CURVE = pemc.Curve.from_zero_rates([1, 3, 12], [0.02, 0.03, 0.035])
OTHER = pemc.Curve.from_zero_rates([2, 12], [0.015, 0.032])
BASKET = {"spots": [95, 100, 110], "vols": [0.2, 0.3, 0.25], "dividends": [0, 0.02, 0.04]}
WORST = BASKET | {"combine": "worst", "references": [100, 100, 100], "curve": CURVE}
RATES = {"curve": CURVE, "sigma0": [0.009, 0.006], "vol_decay": [0.05, 0.6], "correlation": -0.4}
RATES |= {"steps_per_year": 6}
SWAPTION = RATES | {"expiry": 2, "tenor": 5, "strike": 0.036}
DATED = {"valuation_date": "2030-01-15", "day_count": "act/360", "calendar": "TARGET"}
SURFACE = pemc.Surface([0, 10], [0, 12], [[0.012, 0.006], [0.008, 0.009]])
MONTHLY = {"monitoring": "discrete", "observations": 12}
EXACT, SPREAD = "adjoint", "adjoint and bump"


def spread_option(m):
    first, second, third = m.prices(1)
    m.pay(1.5, np.sqrt(first * third) * np.log(second / m.prices(0)[1]) ** 2 / (1 + first / 100))


def digitals(m):
    for t in (1, 2):
        m.pay(t + 0.5, m.forward(t, t, t + 0.5) > 0.033)


def capped(m):
    m.pay(1, np.minimum(m.price(0.5), 105) + np.minimum(m.price(1), 105) >= 210)


def twice_in_three(m):
    m.pay(1, np.maximum(sum(m.price(t) > 100 for t in (0.3, 0.6, 1)) - 1, 0))


def branches_on_today(m):
    m.pay(1, np.maximum(m.price(1) - (90 if m.price(0) < 200 else 100), 0))


def worst_by_hand(m):
    m.pay(1, np.maximum(functools.reduce(np.minimum, m.prices(1)) - 90, 0))


CASES = [
    ("gbm-european", {"dividend_times": [0.5], "dividend_shares": [0.02], "curve": CURVE}, EXACT),
    ("basket-european", BASKET | {"weights": [0.5, 0.3, 0.2], "kind": "put"}, EXACT),
    ("basket-asian", BASKET | {"fixings": 6, "past_fixings": [104], "combine": "best"}, EXACT),
    ("gbm-asian", {"fixing_times": [0, 0.3, 0.8], "average": "geometric"}, EXACT),
    ("basket-lookback", WORST | {"observations_per_year": 6, "kind": "put"}, EXACT),
    ("basket-variance-swap", BASKET | {"observations_per_year": 6, "elapsed": 0.5}, EXACT),
    (
        "basket-barrier",
        WORST | MONTHLY | {"rebate": 3, "rebate_at": "touch", "barrier": 115},
        EXACT,
    ),
    ("basket-barrier", WORST | MONTHLY | {"barrier_type": "up-and-in", "rebate": 2}, SPREAD),
    ("basket-autocall", WORST | {"coupon": [0.01, 0.02, 0.03, 0.04], "first_call": 2}, SPREAD),
    ("basket-autocall", WORST | {"missed_coupons": 2, "knocked": True}, EXACT),
    ("basket-autocall", WORST | {"coupon_barrier": 0.8, "memory": False}, EXACT),
    ("basket-autocall", WORST | {"coupon_barrier": 1.1, "observation_times": [0.2, 0.7]}, EXACT),
    ("basket-autocall", WORST | {"knock_in_monitoring": "daily", "maturity": 0.2}, SPREAD),
    ((term_sheets.phoenix, "basket"), WORST | {"end": 1.5}, SPREAD),
    ((term_sheets.cliquet, "gbm"), {"end": 0.5}, EXACT),
    ((spread_option, "basket"), BASKET, EXACT),
    ((worst_by_hand, "basket"), BASKET, EXACT),
    ("hjm-swaption", SWAPTION | {"discount_curve": OTHER, "settlement": "cash"}, EXACT),
    ("hjm-swaption", {"surface": SURFACE, "expiry": 2, "tenor": 4, "discount": False}, EXACT),
    ("shifted-hjm-swaption", SWAPTION | DATED | {"expiry": "2Y", "tenor": "5Y"}, EXACT),
    ("shifted-hjm-swaption", SWAPTION | {"cap": 0.06, "side": "payer", "shift": 0.0}, EXACT),
    (
        "shifted-hjm-swaption",
        {"expiry": 1.5, "tenor": 1, "steps_per_year": 44, "sigma0": [0.005] * 5},
        EXACT,
    ),
    ("hjm-cap", RATES | DATED | {"tenor": "2Y", "period": "6M", "discount_curve": OTHER}, EXACT),
    ("shifted-hjm-swap", RATES | {"tenor": 3, "strike": 0.02}, EXACT),
    ((term_sheets.cms_spread, "shifted-hjm"), RATES | {"end": 2}, EXACT),
    ((digitals, "hjm"), RATES, SPREAD),
]


def problem_of(given):
    return given if isinstance(given, str) else pemc.define_from_payoff(*given)


@pytest.mark.parametrize(("given", "terms", "derivative"), CASES)
def test_an_adjoint_gives_what_bumps_do(given, terms, derivative, monkeypatch):
    options = HERE | {"method": "sobol", "paths": 2**16}
    found = pemc.greeks(problem := problem_of(given), terms, **options)
    monkeypatch.setattr(_choice, "adjoints_for", lambda *_: None)
    bumped = pemc.greeks(problem, terms, **options)
    assert {greek.derivative for greek in found.values()} - {""} == {derivative}
    assert {greek.derivative for greek in bumped.values()} - {""} == {"bump"}
    for name, greek in found.items():
        assert_near(greek, bumped[name])
    assert max(abs(g.value) / g.half_width for g in bumped.values() if g.half_width) > 8


@pytest.mark.parametrize(
    ("given", "terms"),
    [
        ((capped, "gbm"), {}),
        ((twice_in_three, "gbm"), {}),
        ((branches_on_today, "gbm"), {}),
        ((term_sheets.tarf, "gbm"), {}),
        ("gbm-european", {"vol": 0, "rate": 0}),
        ("gbm-barrier", {}),
        ("heston-european", {"scheme": "qe", "steps_per_year": 12}),
    ],
)
def test_bumps_take_over_where_an_adjoint_would_be_biased(given, terms):
    options = HERE | {"names": "delta", "method": "mc", "paths": 256}
    assert pemc.greeks(problem_of(given), terms, **options)["delta"].derivative == "bump"


@pytest.mark.parametrize("name", ["hjm-swaption", "shifted-hjm-swaption"])
def test_the_learned_control_serves_every_greek_of_an_adjoint(name, monkeypatch):
    monkeypatch.setenv("PEMC_SHIPPED_MODELS", "1")
    terms = SWAPTION | {"steps_per_year": 26}
    found, plain = (
        pemc.greeks(name, terms, method=m, paths=2**13, **HERE) for m in ("auto", "sobol")
    )
    assert {(g.method, g.derivative) for g in found.values() if g.paths} == {("pemc", EXACT)}
    for greek in found:
        assert_near(found[greek], plain[greek])
    for greek in ("dv01", "dv01_7y"):
        assert found[greek].std_error < plain[greek].std_error / 2.5


def test_a_term_sheet_with_no_model_fits_one_hedge_for_all_its_legs():
    problem, terms = problem_of((term_sheets.cliquet, "heston")), {"steps_per_year": 12}
    options = HERE | {"names": "vega", "paths": 2**14}
    hedged, plain = (
        pemc.greeks(problem, terms, method=m, **options)["vega"] for m in ("pemc", "mc")
    )
    assert_near(hedged, plain)
    assert hedged.std_error < plain.std_error / 1.3


def test_with_exercise_an_adjoint_keeps_each_paths_decision():
    terms = oracles.random_swaption(0, 1) | {"steps_per_year": 4}
    found = pemc.greeks("hjm-swaption", terms, paths=2**15, **HERE)
    truths = {
        "dv01": 1e-4
        * derivative(lambda f0: oracles.swaption(terms | {"f0": f0}), terms["f0"], 5e-4),
        "vega": derivative(
            lambda x: oracles.swaption(terms | {"sigma0": x}), *terms["sigma0"], 3e-4
        ),
    }
    for name, truth in truths.items():
        assert found[name].derivative == EXACT
        assert_near(found[name], truth, 0.015 * abs(truth))


def test_the_deltas_of_a_max_call_are_alike_and_add_up_to_a_rise_in_both():
    found = pemc.greeks("basket-bermudan", oracles.max_call(2), paths=2**15, **HERE)
    values = [
        pemc.estimate("basket-bermudan", oracles.max_call(2) | moved, paths=2**15, seed=0).value
        for moved in ({"spots": [s, s], "references": [100, 100]} for s in (98, 102))
    ]
    assert_near(found["delta_1"], found["delta_2"], 0.01)
    assert found["delta_1"].value + found["delta_2"].value == pytest.approx(
        np.diff(values) / 4, 0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("basket-autocall", WORST | {"first_call": 2}),
        ("shifted-hjm-swaption", SWAPTION),
        ("heston-asian", {"fixings": 12}),
        ("gbm-bermudan", {"exercises": 4}),
        ("basket-bermudan", oracles.max_call(2)),
    ],
)
def test_ray_gives_the_same_digits(name, terms, monkeypatch):
    monkeypatch.setenv("PEMC_SHIPPED_MODELS", "1")
    here, there = (pemc.greeks(name, terms, paths=4096, seed=0, workers=k) for k in (0, 2))
    assert [(g.value, g.ci_low) for g in here.values()] == [
        (g.value, g.ci_low) for g in there.values()
    ]
