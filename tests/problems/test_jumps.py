"""Barriers and autocalls, against published values and quadrature."""

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.problems import resolve
from tests.helpers import assert_near, price
from tests.problems.oracles import autocall, discrete_barrier

ORACLES = {"gbm-barrier": discrete_barrier, "gbm-autocall": autocall}
SMILE = pemc.Surface([0, 1], [60, 100, 140], [[0.4, 0.25, 0.2], [0.35, 0.25, 0.22]])


def exact(name, values):
    return ORACLES[name](resolve(name).theta(values))


@pytest.mark.parametrize(
    ("barrier", "count", "value"), [(95, 25, 6.63156), (99.5, 25, 3.35558), (95, 125, 6.16864)]
)
def test_fusai_abrahams_and_sgarra(barrier, count, value):
    terms = {"barrier_type": "down-and-out", "rate": 0.1, "maturity": 0.5, "monitoring": "discrete"}
    terms |= {"barrier": barrier, "observations": count}
    assert exact("gbm-barrier", terms) == pytest.approx(value, abs=3e-5)
    assert_near(price("gbm-barrier", terms, method="sobol", paths=2**19), value, 2e-5)


@pytest.mark.parametrize("scheme", ["euler", "qe"])
@pytest.mark.slow
def test_the_heston_barrier_of_quantlibs_tests(scheme):
    terms = {"barrier": 135, "rate": 0.05, "kappa": 2.5, "vol_of_vol": 0.66, "rho": -0.8}
    found = price("heston-barrier", terms | {"scheme": scheme}, paths=2**18, check_steps=True)
    assert_near(found, 9.153 + found.step_bias, 0.02 + 3 * found.step_bias_error)


def random_barrier(rng):
    up, out = rng.integers(2, size=2)
    return {
        "kind": rng.choice(["call", "put"]),
        "strike": rng.uniform(80, 120),
        "barrier_type": f"{'up' if up else 'down'}-and-{'out' if out else 'in'}",
        "barrier": 100 * np.exp((2 * up - 1) * rng.uniform(0.03, 0.3)),
        "monitoring": "discrete",
        "observations": rng.choice([2, 5, 12, 50]),
        "rebate": rng.choice([0, 2]),
        "knocked": rng.random() < 0.15,
    }


def random_autocall(rng):
    count = rng.integers(1, 6)
    times = np.sort(rng.choice(np.arange(1, 11), count, replace=False)) / 10
    return {
        **({"observations": count} if rng.random() < 0.5 else {"observation_times": times}),
        "notional": rng.choice([100, -5000]),
        "reference": rng.uniform(90, 115),
        "autocall_barrier": rng.uniform(0.9, 1.1, rng.choice([1, count])),
        "coupon": rng.uniform(0, 0.05),
        "coupon_barrier": rng.choice([None, 0.8, 1.0]),
        "memory": rng.random() < 0.5,
        "knock_in": rng.uniform(0.6, 0.85),
        "knock_in_monitoring": rng.choice(["maturity", "maturity", "daily"]),
        "knocked": rng.random() < 0.2,
        "missed_coupons": rng.choice([0, 2]),
    }


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("name", "draw"), [("gbm-barrier", random_barrier), ("gbm-autocall", random_autocall)]
)
def test_random_trades_agree_with_quadrature(name, draw, seed):
    rng = np.random.default_rng(seed)
    terms = draw(rng) | {"vol": rng.uniform(0.15, 0.4), "rate": 0.05, "dividend": 0.02}
    truth = exact(name, terms)
    for method in ("mc", "sobol"):
        assert_near(price(name, terms, method=method, paths=2**17), truth, 2e-6 * abs(truth) + 2e-5)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("gbm-autocall", {"reference": 100, "coupon_barrier": 0.8, "memory": False}),
        ("gbm-autocall", {"reference": 100, "spot": 75}),
        ("gbm-barrier", {"monitoring": "discrete", "observations": 12}),
        ("gbm-barrier", {"monitoring": "discrete", "observations": 12, "spot": 129.9}),
    ],
)
def test_greeks_agree_with_quadrature(name, terms):
    theta = resolve(name).theta(terms)
    found = pemc.greeks(name, terms, method="sobol", paths=2**17, seed=0, workers=0)
    for greek, key, bump in (("delta", "spot", 0.05), ("vega", "vol", 1e-3), ("rho", "rate", 1e-3)):
        up, down = (ORACLES[name](theta | {key: theta[key] + by}) for by in (bump, -bump))
        slope = (up - down) / (2 * bump)
        assert_near(found[greek], slope, 2e-3 * abs(slope))
        assert found[greek].half_width < 0.2 * abs(slope)  # Or else the line above shows little.
    up, level, down = (ORACLES[name](theta | {"spot": theta["spot"] + by}) for by in (0.5, 0, -0.5))
    assert_near(found["gamma"], (up - 2 * level + down) / 0.25, 2e-4)


@pytest.mark.parametrize(
    ("process", "market"),
    [
        ("heston", {"vol_of_vol": 1, "v0": 0.09}),
        ("heston", {"vol_of_vol": 1, "v0": 0.09, "scheme": "qe"}),
        ("slv", {"surface": SMILE, "vol_of_vol": 1}),
        ("slv", {"surface": SMILE, "vol_of_vol": 1, "scheme": "paper"}),
        ("basket", {"vols": [0.1, 0.3, 0.5], "combine": "worst"}),
        ("basket", {"vols": [0.1, 0.3, 0.5], "correlation": -0.3}),
        ("basket", {"surfaces": SMILE, "spots": [90, 110], "combine": "best"}),
    ],
)
@pytest.mark.parametrize(
    ("contract", "terms"),
    [
        ("barrier", {"monitoring": "discrete", "barrier": 120, "rebate": 1}),
        ("autocall", {"knock_in": 0.85, "coupon_barrier": 0.9, "coupon": 0.05}),
    ],
)
@pytest.mark.slow_but_for("gbm")
def test_conditioning_keeps_the_mean_and_removes_the_jumps(process, market, contract, terms):
    # On steps this long, any error of the order of a step would be large.
    name, values = f"{process}-{contract}", market | terms | {"steps_per_year": 4}
    plain, smooth = (price(name, values, method=method, paths=2**20) for method in ("mc", "sobol"))
    assert_near(smooth, plain)
    assert smooth.std_error < plain.std_error / 2


@pytest.mark.parametrize(
    ("name", "terms", "value"),
    [
        ("gbm-autocall", {}, 102),  # A level of exactly 1 is at the barrier, and so is called.
        ("gbm-autocall", {"spot": 60, "reference": 100}, 60),
        ("gbm-autocall", {"spot": 70, "reference": 100, "coupon_barrier": 0.5}, 108),
        ("gbm-barrier", {"strike": 90}, 10),
        ("gbm-barrier", {"strike": 90, "barrier_type": "up-and-in", "rebate": 3}, 3),
        ("basket-autocall", {"combine": "worst", "spots": [50, 60, 70]}, 102),
    ],
)
@pytest.mark.parametrize("method", ["mc", "sobol"])
def test_with_no_volatility(name, terms, value, method):
    still = {"vols" if "basket" in name else "vol": 0, "rate": 0}
    found = price(name, terms | still, method=method, paths=1024)
    assert found.ci_low <= value <= found.ci_high < value + 1e-3


def test_undiscounted_payments_are_simply_added():
    terms = {"vol": 0, "rate": 0.05, "discount": False}
    assert price("gbm-autocall", terms, paths=256).value == pytest.approx(102)


@pytest.mark.parametrize(
    ("name", "terms", "message"),
    [
        ("gbm-barrier", {"spot": 131}, "131.*barrier of 130.*knocked"),
        ("gbm-barrier", {"barrier_type": "down-and-in"}, "100.*barrier of 130.*knocked"),
        ("gbm-barrier", {"observations": 12}, "12.*monitoring to discrete"),
        ("gbm-barrier", {"observations": 2.5, "monitoring": "discrete"}, "whole number, not 2.5"),
        ("gbm-autocall", {"observation_times": [0.5, 0.25, 1]}, "0.25 is out of order"),
        ("gbm-autocall", {"observation_times": [0.5, 2]}, "2, after maturity"),
        ("gbm-autocall", {"autocall_barrier": [1, 0.9]}, "2 values, but there are 4"),
        ("gbm-autocall", {"knock_in": 70}, "knock_in must be at most 10, not 70"),
        ("gbm-autocall", {"reference": 200, "knock_in_monitoring": "daily"}, "0.5.*knocked"),
    ],
)
def test_bad_terms_are_named(name, terms, message):
    with pytest.raises(pemc.InputError, match=message):
        price(name, terms)
