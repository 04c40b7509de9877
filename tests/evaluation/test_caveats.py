"""Warnings and notes of what an interval leaves out: step bias, caps, clips and edges."""

import dataclasses

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.problems._registry import resolve
from tests.helpers import assert_near, price
from tests.problems.oracles import heston_call, jamshidian

EUROPEAN = {"rate": 0, "fixings": 1}
WILD = {"kappa": 1, "vol_of_vol": 2}
CAPPED = {
    "f0": -0.01,
    "curve_rise": 0,
    "expiry": 2,
    "tenor": 3,
    "strike": -0.01,
    "vol_decay": 0.1,
    "sigma0": 0.006,
    "shift": 0.5,
}
SMILE = [[0.30, 0.25, 0.20, 0.15, 0.10], [0.32, 0.27, 0.22, 0.17, 0.12]]
STRIKES = np.array([80, 90, 100, 110, 120])


def about(remarks, words):
    return [remark for remark in remarks if words in remark]


@pytest.mark.parametrize(
    "name",
    [f"{p}-{c}" for p in ("gbm", "heston", "slv") for c in ("asian", "lookback", "variance-swap")]
    + ["hjm-swaption", "shifted-hjm-swaption"],
)
def test_the_defaults_carry_no_warning(name):
    assert not price(name, paths=4096, method="mc").warnings


@pytest.mark.parametrize(
    "market",
    [
        WILD,
        {"kappa": 1000, "v0": 0.09},
        {"kappa": 12, "vol_of_vol": 1.5, "steps_per_year": 12},
        {"kappa": 100, "v0": 0.5, "maturity": 0.02},
        {"kappa": 12, "vol_of_vol": 0.1, "v0": 0.3, "steps_per_year": 12, "maturity": 0.25},
    ],
)
def test_a_heston_price_that_is_off_by_one_percent_says_so(market):
    found = price("heston-asian", EUROPEAN | market)
    exact = heston_call(**{k: v for k, v in market.items() if k != "steps_per_year"})
    assert abs(found.value - exact) > 0.01 * exact
    assert about(found.warnings, "time-step bias")


def test_the_warning_owes_nothing_to_the_seed_and_gives_way_to_a_measurement():
    runs = [price("heston-asian", EUROPEAN | WILD, paths=4096, seed=seed) for seed in (1, 2)]
    assert about(runs[0].warnings, "time-step") == about(runs[1].warnings, "time-step")
    checked = price("heston-asian", EUROPEAN | WILD, paths=4096, check_steps=True)
    assert len(about(checked.warnings + checked.notes, "time-step")) == 1


def test_a_small_bias_beyond_the_interval_gets_a_note():
    trade = EUROPEAN | {"steps_per_year": 24}
    fine, rough = (price("heston-asian", trade, paths=n, method="sobol") for n in (2**19, 512))
    assert fine.half_width < abs(fine.value - heston_call()) < 0.01 * fine.value
    assert about(fine.notes, "time-step bias")
    assert not fine.warnings
    assert not about(rough.notes + rough.warnings, "time-step bias")


def test_a_greek_carries_its_prices_warnings():
    found = pemc.greeks("heston-asian", EUROPEAN | WILD, names=["delta"], paths=1024, seed=0)
    assert about(found["delta"].warnings, "Of the price: The time-step bias")


def test_a_cap_below_todays_forwards_is_named():
    assert about(price("shifted-hjm-swaption", CAPPED, paths=1024).warnings, "cap, ")
    raised = price("shifted-hjm-swaption", CAPPED | {"cap": 1})
    assert not raised.warnings
    # So large a shift leaves the model all but Gaussian.
    exact = jamshidian(lambda t: np.exp(0.01 * t), 2, np.arange(3.0, 6), -0.01, 0.006, 0.1)
    assert_near(raised, exact, 1e-3 * exact)


def test_forwards_at_the_floor_are_named():
    trade = CAPPED | {"shift": 0.0105}
    assert about(price("shifted-hjm-swaption", trade, paths=1024).warnings, "The floor binds")


@pytest.mark.parametrize(
    ("terms", "words"), [({"spot": 130}, "The spot, 130"), ({"maturity": 3}, "last date, 3")]
)
def test_a_trade_off_the_edge_of_a_local_volatility_is_named(terms, words):
    def warnings(vols, terms):
        trade = {"surface": pemc.Surface([0.5, 1], STRIKES, vols), **terms}
        return about(price("slv-asian", trade, paths=1024).warnings, "edge of the surface")

    assert about(warnings(SMILE, terms), words)
    assert not warnings(SMILE, {})
    assert not warnings(np.full((2, 5), 0.2), terms)


@pytest.mark.parametrize("name", ["hjm-swaption", "shifted-hjm-swaption"])
def test_a_swaption_off_the_edge_of_its_surface_is_named(name):
    surface = pemc.Surface([0, 2], [0, 5], [[0.012, 0.008], [0.01, 0.007]], axis="maturity")

    def warnings(expiry, tenor):
        trade = {
            "surface": surface,
            "expiry": expiry,
            "tenor": tenor,
            "f0": 0.02,
            "curve_rise": 0.03,
        }
        return price(name, trade, paths=4096, method="mc").warnings

    assert about(warnings(3, 2), "The expiry, 3")
    assert about(warnings(1, 10), "The swap's end, 11")
    assert not warnings(2, 3)


def test_strikes_that_are_shares_of_the_spot_are_refused_unless_they_say_so(tmp_path):
    path, trade = tmp_path / "grid.csv", {"vol_of_vol": 0, "fixings": 1}
    rows = ",0.8,0.9,1.0,1.1,1.2\n0.5,0.30,0.25,0.20,0.15,0.10\n1,0.30,0.25,0.20,0.15,0.10\n"
    path.write_text("years\\strike" + rows)
    with pytest.raises(pemc.InputError, match="far off the surface"):
        price("slv-asian", trade | {"surface": pemc.read_surface(path)})
    path.write_text("years\\moneyness" + rows)
    assert_near(price("slv-asian", trade | {"surface": pemc.read_surface(path)}), 8.76, 0.01)


def test_a_surface_by_moneyness_stays_put_when_the_spot_is_bumped():
    deltas = [
        pemc.greeks("slv-asian", {"surface": surface}, names=["delta"], paths=1024, seed=0)["delta"]
        for surface in (
            pemc.Surface([0.5, 1], STRIKES, SMILE),
            pemc.Surface([0.5, 1], STRIKES / 100, SMILE, moneyness=True),
        )
    ]
    assert deltas[0].value == pytest.approx(deltas[1].value, rel=1e-4)


def test_a_mild_trade_draws_no_paths_for_its_caveats():
    def refuse(theta):
        raise AssertionError("the step bias was measured")

    problem = dataclasses.replace(resolve("heston-asian"), step_bias=refuse)
    assert not price(problem, paths=4096, method="mc").warnings
