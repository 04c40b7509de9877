import numpy as np
import pytest

import pemc_ray as pemc
from tests.helpers import assert_near
from tests.problems.oracles import geometric_asian, jamshidian

OPTIONS = {"paths": 2**14, "seed": 0}


def slope(function, at, bump):
    return (function(at + bump) - function(at - bump)) / (2 * bump)


@pytest.mark.parametrize("method", ["mc", "sobol", "cv", "pemc"])
def test_the_geometric_asians_greeks_are_those_of_its_formula(method, trained):
    trade = {"average": "geometric", "fixings": 12}
    found = pemc.greeks("gbm-asian", trade, method=method, model=trained("gbm-asian"), **OPTIONS)

    def along(name):
        return lambda value: geometric_asian(fixings=12, **{name: value})

    assert_near(found["delta"], slope(along("spot"), 100, 1e-3))
    assert_near(found["gamma"], slope(lambda spot: slope(along("spot"), spot, 0.01), 100, 0.01))
    assert_near(found["vega"], slope(along("vol"), 0.2, 1e-5))
    assert_near(found["rho"], slope(along("rate"), 0.02, 1e-5))


def test_a_swaptions_greeks_are_those_of_jamshidians_formula(trained):
    def exact(rate=0.03, sigma=0.01):
        return jamshidian(lambda t: np.exp(-rate * t), 2, np.arange(3.0, 9), 0.031, sigma, 0.05)

    market = {"f0": 0.03, "curve_rise": 0, "sigma0": 0.01, "vol_decay": 0.05}
    trade = market | {"expiry": 2, "tenor": 6, "strike": 0.031}
    found = pemc.greeks(
        "hjm-swaption", trade, method="pemc", model=trained("hjm-swaption"), **OPTIONS
    )
    assert_near(found["delta"], slope(exact, 0.03, 1e-6))
    assert_near(found["dv01"], 1e-4 * slope(exact, 0.03, 1e-6))
    assert_near(found["gamma"], slope(lambda rate: slope(exact, rate, 1e-5), 0.03, 1e-5))
    assert_near(found["vega"], slope(lambda sigma: exact(sigma=sigma), 0.01, 1e-6))
    buckets = [result for name, result in found.items() if name.startswith("dv01_")]
    assert_near(
        found["dv01"], sum(b.value for b in buckets), 2 * sum(b.half_width for b in buckets)
    )
    assert found["dv01_2y"].value > 0 > found["dv01_7y"].value
    assert found["dv01_30y"].value == 0


@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_new_lookbacks_delta_is_its_price_over_the_spot(kind):
    """The price is homogeneous in spot and extreme, and flat in the extreme where they meet."""
    options = {"paths": 2**18, "seed": 0}
    value = pemc.estimate("gbm-lookback", {"kind": kind}, **options)
    delta = pemc.greeks("gbm-lookback", {"kind": kind}, names=["delta"], **options)["delta"]
    assert_near(delta, value.value / 100, value.half_width / 40)


@pytest.mark.parametrize("name", ["heston-variance-swap", "slv-variance-swap"])
def test_a_variance_swaps_vega_is_twice_its_volatility(name):
    flat = {"surface": pemc.Surface([1], [100], [[0.2]])} if "slv" in name else {}
    vega = pemc.greeks(name, flat | {"discount": False}, names=["vega"], **OPTIONS)["vega"]
    assert_near(vega, 0.4, 2e-3)


def test_at_no_volatility_vega_is_one_sided():
    trade = {"vol": 0, "rate": 0, "fixings": 1}
    assert_near(
        pemc.greeks("gbm-asian", trade, names=["vega"], **OPTIONS)["vega"],
        100 / np.sqrt(2 * np.pi),
        1e-3,
    )


def test_missing_greeks_are_refused():
    with pytest.raises(pemc.InputError, match="Did you mean 'delta'"):
        pemc.greeks("gbm-asian", names=["detla"])
    with pytest.raises(pemc.InputError, match="no Greeks"):
        pemc.greeks("ambulance-diversion")
