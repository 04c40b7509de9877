"""Greeks against formulas, also where the first bump is far too large."""

import numpy as np
import pytest

import pemc_ray as pemc
from tests.helpers import assert_near
from tests.problems.oracles import black, heston_call, jamshidian
from tests.risk.cases import derivative, hard_greeks

HERE = {"seed": 0, "workers": 0}
HARD = list(hard_greeks())


def test_the_oracles_give_the_known_gammas():
    found = [truths.get("gamma") or truths["gamma_1"] for *_, truths in HARD]
    assert found == pytest.approx([-0.48339, -147.15, -4.0168, -0.24857], rel=1e-4)


@pytest.mark.parametrize(("label", "name", "terms", "truths"), HARD, ids=[case[0] for case in HARD])
def test_a_bumps_truncation_is_measured(label, name, terms, truths):
    for greek, found in pemc.greeks(name, terms, names=[*truths], **HERE).items():
        assert_near(found, truths[greek])
        assert found.half_width < 0.02 * abs(truths[greek]), greek


@pytest.mark.parametrize("method", ["sobol", "cv"])
def test_theta_brings_every_fixing_nearer_and_keeps_their_gaps(method):
    def value(passed):
        times = np.arange(1, 13) / 12 - passed
        variance = 0.04 * np.minimum.outer(times, times).mean()
        forward = 100 * np.exp((0.05 - 0.03 - 0.02) * times.mean() + variance / 2)
        return np.exp(-0.05 * times[-1]) * black(forward, 100, variance**0.5)

    terms = {"average": "geometric", "fixings": 12, "rate": 0.05, "dividend": 0.03}
    found = pemc.greeks("gbm-asian", terms, names="theta", method=method, paths=2**14, **HERE)
    assert_near(found["theta"], derivative(value, 0, 1e-3))
    assert found["theta"].derivative == {"sobol": "adjoint", "cv": "bump"}[method]


@pytest.mark.parametrize("name", ["gbm-european", "heston-european"])
def test_theta_holds_the_curve_by_tenor_and_dividends_by_date(name):
    curve = pemc.Curve.from_zero_rates([0.5, 1, 2], [0.01, 0.03, 0.06])

    def value(years):
        discount = float(curve.discount(years))
        return 0.97 * heston_call(100 * discount / 0.97, years, vol_of_vol=1e-4)

    terms = {"curve": curve, "dividend_times": [0.4], "dividend_shares": [0.03]}
    terms |= {"vol_of_vol": 0, "steps_per_year": 12} if "heston" in name else {}
    found = pemc.greeks(name, terms, names="theta", paths=2**16, **HERE)["theta"]
    # The curve's forward jumps at one year, and time goes only one way.
    assert_near(found, -derivative(value, 0.997, 1e-3), 0.01)


def test_theta_under_stochastic_volatility_is_that_of_hestons_formula():
    terms = {"rate": 0, "v0": 0.09, "scheme": "qe", "steps_per_year": 52}
    found = pemc.greeks("heston-european", terms, names="theta", paths=2**16, **HERE)["theta"]
    assert_near(found, -derivative(lambda t: heston_call(maturity=t, v0=0.09), 1, 0.01), 0.003)


def test_a_swaptions_theta_is_that_of_jamshidians_formula():
    def value(passed):
        dates = np.arange(3.0, 9) - passed
        return jamshidian(lambda t: np.exp(-0.03 * t), 2 - passed, dates, 0.031, 0.01, 0.3)

    terms = {"f0": 0.03, "curve_rise": 0, "sigma0": 0.01, "vol_decay": 0.3}
    terms |= {"expiry": 2, "tenor": 6, "strike": 0.031}
    found = pemc.greeks("hjm-swaption", terms, names="theta", **HERE)["theta"]
    assert_near(found, derivative(value, 0, 1e-3))


def test_a_trade_with_nothing_left_to_fix_only_earns_interest():
    terms = {"fixings": 0, "past_fixings": [110, 120], "maturity": 0.5}
    found = pemc.greeks("gbm-asian", terms, paths=256, **HERE)
    assert_near(found["theta"], 0.02 * 15 * np.exp(-0.01), 1e-6)
    assert found["delta"].value == pytest.approx(0, abs=1e-9)


def test_the_pairs_of_a_basket_add_up_to_its_correlation():
    terms = {"combine": "worst", "vols": [0.2, 0.3, 0.4]}
    names = ["correlation", "correlation_pairs"]
    whole, *pairs = (found := pemc.greeks("basket-european", terms, names=names, **HERE)).values()
    assert list(found) == ["correlation", "correlation_1_2", "correlation_1_3", "correlation_2_3"]
    assert sum(pair.value for pair in pairs) == pytest.approx(whole.value, rel=1e-5)


def test_at_a_correlation_of_1_it_can_only_fall():
    def value(rho):
        return pemc.estimate("basket-european", {"correlation": rho}, paths=2**18, **HERE).value

    found = pemc.greeks("basket-european", {"correlation": 1}, **HERE)["correlation"]
    assert_near(found, (1.5 * value(1) - 2 * value(0.95) + 0.5 * value(0.9)) / 0.05, 0.02)


def test_a_users_own_difference_is_taken_as_it_stands():
    problem = pemc.Problem(
        "cube",
        [pemc.Parameter("count", 2)],
        lambda theta: pemc.Sampler(lambda rng, n: theta["count"] ** 3 + rng.random(n)),
        greeks=lambda theta: {
            "one more": pemc.Greek.central(lambda by: {"count": 2 + by}, 1, unit="each")
        },
    )
    assert pemc.greeks(problem, paths=256, **HERE)["one more"].value == pytest.approx(13)


def test_a_budget_is_for_each_greek_and_a_tolerance_for_the_price():
    assert pemc.greeks("gbm-european", names="delta", budget=0.05, **HERE)["delta"].paths > 256
    price = pemc.estimate("gbm-european", tolerance=2e-4, **HERE)
    found = pemc.greeks("gbm-european", tolerance=2e-4, **HERE)
    assert {greek.paths for greek in found.values()} == {price.paths}
