"""Several factors, cash settlement, a separate discount curve and the second-order features."""

import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import pemc_ray as pemc
from pemc_ray.kernels import normals
from pemc_ray.problems import resolve
from pemc_ray.problems.swaption._shifted import dynamics_of
from pemc_ray.problems.swaption._swaption import Swaption
from tests.helpers import ROOT, SIGMAS, assert_near, price
from tests.problems.oracles import step_every_forward
from tests.problems.test_rates import BUMPY, CURVE, SHORT, both

SHIFTED = "shifted-hjm-swaption"
THREE = {
    "sigma0": [0.01, 0.012, 0.006],
    "vol_decay": [0.02, 0.4, 0.9],
    "correlation": "1 -0.7 0.2; -0.7 1 0; 0.2 0 1",
}
FIVE = {"sigma0": 0.006, "vol_decay": [0, 0.1, 0.3, 0.6, 2], "correlation": 0.3}
OIS = pemc.Curve.from_zero_rates([0.5, 2, 10, 40], [0.05, 0.038, 0.031, 0.033])


def g2(rate, expiry, tenor, strike, payer, sigmas, decays, rho):
    """On 30/360, whole years are exact."""
    today, days, calendar = (
        ql.Date(15, 1, 2030),
        ql.Thirty360(ql.Thirty360.BondBasis),
        ql.NullCalendar(),
    )
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))
        year, start = ql.Period("1Y"), today + ql.Period(expiry, ql.Years)
        index = ql.IborIndex(
            "", year, 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, days, curve
        )
        dates = ql.MakeSchedule(start, start + ql.Period(tenor, ql.Years), year)
        side = ql.Swap.Payer if payer else ql.Swap.Receiver
        swap = ql.VanillaSwap(side, 100, dates, strike, days, dates, index, 0, days)
        option = ql.Swaption(swap, ql.EuropeanExercise(start))
        # The engine's root search needs the slow factor second.
        model = ql.G2(curve, decays[1], sigmas[1], decays[0], sigmas[0], rho)
        option.setPricingEngine(ql.G2SwaptionEngine(model, 6, 400))
        return option.NPV()


@pytest.mark.parametrize("seed", range(12))
def test_two_factors_are_g2(seed):
    rng = np.random.default_rng(seed)
    rate, expiry, tenor = rng.uniform(0, 0.05), int(rng.integers(1, 11)), int(rng.integers(2, 16))
    sigmas, decays = rng.uniform(0.004, 0.015, 2), rng.uniform([0.01, 0.2], [0.15, 0.9])
    strike, rho = rate + rng.uniform(-0.005, 0.005), rng.uniform(-0.95, 0.95)
    trade = {
        "expiry": expiry,
        "tenor": tenor,
        "strike": strike,
        "side": ("receiver", "payer")[seed % 2],
    }
    market = {
        "f0": rate,
        "curve_rise": 0,
        "sigma0": sigmas,
        "vol_decay": decays,
        "correlation": rho,
    }
    exact = g2(rate, expiry, tenor, strike, seed % 2, sigmas, decays, rho)
    # Its steps are exact, however few.
    assert_near(price("hjm-swaption", trade | market | {"steps_per_year": 1}), exact, 1e-5)


@both
@pytest.mark.parametrize(
    "changes",
    [THREE, FIVE, {"surface": [BUMPY, BUMPY.with_vols(BUMPY.vols[::-1])], "correlation": 0.4}],
)
def test_the_kernels_agree_with_plain_numpy_path_by_path(name, changes):
    swaption = Swaption(resolve(name).theta(SHORT | changes))
    shocks = normals(np.random.default_rng(0), 70, swaption.curve.shocks).T
    expected = step_every_forward(swaption, shocks.astype(float))
    np.testing.assert_allclose(dynamics_of(swaption).swap_values(shocks), expected, atol=3e-4)


@both
@pytest.mark.parametrize("other", [None, OIS])
def test_bonds_are_repriced_on_one_curve_or_two(name, other):
    dates = 1.37 + np.append(np.arange(0, 4.2, 0.5), 4.2)
    forwards, bonds = CURVE.discount(dates), (other or CURVE).discount(dates)
    swap = 100 * (forwards[:-1] / forwards[1:] - 1 - 0.04 * np.diff(dates)) @ bonds[1:]
    trade = SHORT | THREE | {"strike": 0.04, "discount_curve": other}
    payer, receiver = (
        price(name, trade | {"side": side}, seed=seed, paths=2**14)
        for seed, side in enumerate(("payer", "receiver"))
    )
    assert_near(payer, receiver.value + swap, 2.3 * receiver.half_width)


@both
def test_factors_that_move_as_one_are_one_factor(name):
    two = SHORT | {"sigma0": [0.005, 0.015], "correlation": 1}
    assert_near(price(name, two), price(name, SHORT))


@both
def test_cash_settlement_against_a_second_implementation(name):
    theta = resolve(name).theta(SHORT | THREE | {"settlement": "cash", "strike": 0.05})
    cash = Swaption(theta)
    shocks = normals(np.random.default_rng(0), 70, cash.curve.shocks).T
    # A swap's value is linear in its strike, which gives each path's annuity and swap rate.
    low, high, today = (
        step_every_forward(Swaption(theta | changes), shocks.astype(float))
        for changes in ({"discount": False, "strike": 0}, {"discount": False}, {})
    )
    annuity = (high - low) / 0.05
    rates, periods = -low / annuity, np.append(np.full(8, 0.5), 0.2)
    par_yield = periods @ np.cumprod(1 / (1 + np.outer(periods, rates)), axis=0)
    expected = today * 100 * par_yield / annuity
    np.testing.assert_allclose(dynamics_of(cash).swap_values(shocks), expected, atol=3e-4)


@pytest.mark.parametrize("side", ["payer", "receiver"])
def test_the_implied_volatility_gives_the_price_back(side):
    result = price("hjm-swaption", {"curve": CURVE, "tenor": 2, "strike": 0.03, "side": side})
    start, *paid = CURVE.discount([5, 6, 7])
    gap = ((start - paid[-1]) / sum(paid) - 0.03) * (1 if side == "payer" else -1)
    deviation = result.implied_vol * 5**0.5
    value = gap * stats.norm.cdf(gap / deviation) + deviation * stats.norm.pdf(gap / deviation)
    assert 100 * sum(paid) * value == pytest.approx(result.value, rel=1e-8)


@both
def test_greeks_match_bumps_by_hand(name):
    trade = SHORT | THREE | {"strike": 0.04, "discount_curve": OIS}
    greeks = pemc.greeks(name, trade, names=["dv01", "vega"], paths=2**13, seed=0, workers=0)

    def slope(move, by):
        up, down = (price(name, trade | move(way * by), method="sobol") for way in (1, -1))
        return (up.value - down.value) / (2 * by)

    def rates(by):
        curves = {"curve": CURVE, "discount_curve": OIS}.items()
        return {k: pemc.Curve(c.times, c.discounts * np.exp(-by * c.times)) for k, c in curves}

    assert greeks["dv01"].value == pytest.approx(1e-4 * slope(rates, 1e-4), rel=5e-3)
    vega = slope(lambda by: {"sigma0": np.add(THREE["sigma0"], by)}, 1e-4)
    assert greeks["vega"].value == pytest.approx(vega, rel=5e-3)


@pytest.mark.parametrize(
    "changes",
    [{}, THREE, FIVE, {"expiry": 0.1}, {"expiry": 0.01}, {"surface": BUMPY}, {"sigma0": 0}],
)
def test_the_second_order_features_have_one_law_in_paths_and_draws(changes):
    problem, rng = resolve(SHIFTED), np.random.default_rng(0)
    coupling = problem.recipe("tuned").newest.couple(problem.theta(SHORT | {"tenor": 1} | changes))
    samples = coupling.paths.draw(rng, 2**16)[0], coupling.features.draw(rng, 2**16)
    scale = samples[1].std(axis=0) + 1e-6
    first, second = np.triu_indices(len(scale))
    paths, draws = (
        np.hstack([x, x[:, first] * x[:, second], x**3]) for x in (s / scale for s in samples)
    )
    error = np.hypot(stats.sem(paths), stats.sem(draws))
    assert (np.abs(paths.mean(axis=0) - draws.mean(axis=0)) <= SIGMAS * error + 1e-5).all()


@both
@pytest.mark.parametrize("changes", [THREE, FIVE | {"settlement": "cash", "discount_curve": OIS}])
def test_the_shipped_model_agrees_with_sobol_points(name, changes, monkeypatch):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    tuned = price(name, SHORT | changes, method="pemc", paths=2**13)
    assert_near(tuned, price(name, SHORT | changes, method="sobol", paths=2**16))
    assert tuned.rho > 0.999


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma0": [0.01] * 6}, "limit is 5"),
        ({"sigma0": [0.01] * 2, "vol_decay": [0.1] * 3}, "sigma0 has 2 values"),
        ({"sigma0": [0.01] * 3, "correlation": -0.9}, "not positive semi-definite"),
        ({"correlation": 0.5}, "needs several factors"),
        ({"sigma0": []}, "sigma0 must be"),
        ({"discount_curve": pemc.Curve([10], [0.7])}, "ends at 10 years"),
    ],
)
def test_bad_input_names_the_fix(changes, message):
    with pytest.raises(pemc.InputError, match=message):
        price("hjm-swaption", changes)


def test_auto_keeps_a_good_predictor_whose_first_pilot_saw_few_payoffs(monkeypatch):
    """It asks for so few paths that its pilot would never grow by itself. Sobol needs 400,000."""
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    trade = {"expiry": 5, "tenor": 10, "strike": 0.0322, "sigma0": 0.0096, "vol_decay": 0.175}
    trade["curve"] = ROOT / "examples" / "curve.csv"
    assert {price(SHIFTED, trade, tolerance=2e-4, seed=seed).method for seed in range(4)} == {
        "pemc"
    }
