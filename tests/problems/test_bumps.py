"""Greeks' bumps at every scale. With a formula for each leg, only the bump's own error is left."""

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.problems._registry import resolve
from tests.helpers import assert_near
from tests.problems.oracles import geometric_asian, jamshidian
from tests.risk.cases import derivative


def assert_within_its_error(greek, value, truth, peak):
    """A second bump measures the first's error, and it is small beside `peak`, the size of that
    Greek at the money."""
    narrow, wide = (
        sum(
            greek.per * weight / times**greek.order * value(**greek.axis.move(times * by))
            for by, weight in greek.axis.stencil(greek.order, greek.bump).items()
        )
        for times in (1, 2)
    )
    size = max(peak, abs(truth))
    assert (
        abs(narrow + (narrow - wide) / 3 - truth) <= abs(narrow - wide) + greek.error + 1e-7 * size
    )
    assert abs(narrow - wide) + greek.error < 5e-3 * size


@pytest.mark.parametrize("deviations", [-2, 0, 0.7])
@pytest.mark.parametrize("fixings", [1, 12])
@pytest.mark.parametrize("maturity", [0.004, 0.5, 10])
@pytest.mark.parametrize("vol", [1e-4, 1e-3, 0.2, 0.8])
def test_an_asians_bumps_follow_its_deviation(vol, maturity, fixings, deviations):
    width, wait = vol * np.sqrt(maturity), maturity * (fixings + 1) / (2 * fixings)
    terms = {"spot": 100, "rate": 0.05, "vol": vol, "maturity": maturity, "fixings": fixings}
    terms["strike"] = 100 * np.exp(0.05 * wait + deviations * min(width, 0.5) / 2)
    problem = resolve("gbm-asian")
    greeks = problem.greeks(problem.theta(terms | {"average": "geometric"}))

    def value(**change):
        return geometric_asian(**terms | change)

    width = min(width, 1)
    for name, key, scale, order in [
        ("delta", "spot", 100 * width, 1),
        ("gamma", "spot", 100 * width, 2),
        ("vega", "vol", vol, 1),
        ("rho", "rate", width / maturity, 1),
    ]:
        truth = derivative(lambda x, key=key: value(**{key: x}), terms[key], scale / 100, order)
        assert_within_its_error(greeks[name], value, truth, 100 * width / scale**order)


@pytest.mark.parametrize("deviations", [-1.5, 0, 0.7])
@pytest.mark.parametrize(("expiry", "tenor"), [(0.02, 2), (2, 10), (20, 10)])
@pytest.mark.parametrize("sigma", [1e-5, 1e-3, 0.02])
def test_a_swaptions_bumps_follow_its_deviation(sigma, expiry, tenor, deviations):
    width = sigma * np.sqrt(min(expiry, 2))
    strike, dates = np.expm1(0.05) + deviations * width, expiry + np.arange(1.0, tenor + 1)
    market = {"f0": 0.05, "curve_rise": 0, "sigma0": sigma, "vol_decay": 0.05}
    problem = resolve("hjm-swaption")
    terms = {"expiry": expiry, "tenor": tenor, "strike": strike}
    greeks = problem.greeks(problem.theta(market | terms))

    def value(curve=None, strike=strike, sigma0=sigma, rate=0.05):
        discount = curve.discount if curve else lambda t: np.exp(-rate * t)
        return jamshidian(discount, expiry, dates, strike, np.ravel(sigma0)[0], 0.05)

    for name, order, per in [("dv01", 1, 1e-4), ("delta", 1, 1), ("gamma", 2, 1)]:
        truth = per * derivative(lambda rate: value(rate=rate), 0.05, width / 50, order)
        assert_within_its_error(
            greeks[name], value, truth, per * 100 * tenor * width ** (1 - order)
        )
    truth = derivative(lambda x: value(sigma0=x), sigma, sigma / 100)
    assert_within_its_error(greeks["vega"], value, truth, 100 * tenor * width / sigma)


@pytest.mark.slow
def test_vega_and_rho_at_next_to_no_volatility_are_black_and_scholess():
    market = {"rate": 0.05, "dividend": 0.02, "vol": 0.001}
    trade = market | {"fixings": 1, "maturity": 0.5, "strike": 101.5}
    found = pemc.greeks("gbm-asian", trade, names=["vega", "rho"], seed=1, workers=0)
    for name, truth in {"vega": 27.5829, "rho": 27.8393}.items():
        assert_near(found[name], truth, 5e-5)
        assert found[name].half_width < 0.01


@pytest.mark.parametrize("vol", [0, 1e-3, 0.2, 2])
def test_a_variance_swaps_rho_is_right_where_drift_is_all_its_variance(vol):
    def value(rate):
        return np.exp(-rate) * (vol**2 + (rate - vol**2 / 2) ** 2 / 252)

    found = pemc.greeks("gbm-variance-swap", {"vol": vol}, names=["rho"], paths=4096, seed=0)
    assert_near(found["rho"], derivative(value, 0.02, 1e-3))
