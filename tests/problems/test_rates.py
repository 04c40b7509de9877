import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.kernels._random import normals
from pemc_ray.problems._registry import resolve
from pemc_ray.problems.swaption._gaussian import Gaussian
from pemc_ray.problems.swaption._shifted import Shifted
from pemc_ray.problems.swaption._swaption import Swaption
from tests.helpers import assert_near, price
from tests.problems.oracles import jamshidian, step_every_forward

MODELS = {"hjm-swaption": Gaussian, "shifted-hjm-swaption": Shifted}
both = pytest.mark.parametrize("name", MODELS)
CURVE = pemc.Curve.from_zero_rates([0.5, 2, 10, 40], [0.055, 0.045, 0.035, 0.04])
BUMPY = pemc.Surface(
    [0, 1, 3], [0, 2, 5, 12], np.random.default_rng(0).uniform(0.005, 0.02, (3, 4))
)
SHORT = {"expiry": 1.37, "tenor": 4.2, "period": 0.5, "curve": CURVE, "vol_decay": 0.1}


@pytest.mark.parametrize(("side", "value"), [("payer", 0.716324), ("receiver", 0.813483)])
def test_the_reference_values_of_tf_quant_finance(side, value):
    trade = {"expiry": 1, "tenor": 1, "period": 0.25, "strike": 0.011, "side": side}
    market = {"f0": 0.01, "curve_rise": 0, "sigma0": 0.02, "vol_decay": 0.03}
    assert_near(price("hjm-swaption", trade | market), value, 1e-5)


@pytest.mark.parametrize("side", ["payer", "receiver"])
@pytest.mark.parametrize(
    ("expiry", "tenor", "period", "rate", "strike", "decay"),
    [
        (1 / 12, 2, 0.5, 0.03, 0.03, 0.9),
        (0.37, 5.3, 0.3, 0.05, 0.055, 0.45),
        (2, 10, 1, -0.005, -0.004, 0.0),
        (3, 7, 0.25, -0.002, 0.0, 0.05),
        (10, 20, 1, 0.04, 0.03, 0.02),
    ],
)
def test_jamshidians_formula(side, expiry, tenor, period, rate, strike, decay):
    curve = pemc.Curve.from_zero_rates([1, 40], [rate, rate + 0.005])
    dates = expiry + np.append(np.arange(period, tenor - 1e-9, period), tenor)
    exact = jamshidian(curve.discount, expiry, dates, strike, 0.012, decay, side == "payer")
    trade = {"expiry": expiry, "tenor": tenor, "period": period, "strike": strike, "side": side}
    market = {"curve": curve, "sigma0": 0.012, "vol_decay": decay}
    assert_near(price("hjm-swaption", trade | market), exact)


@both
@pytest.mark.parametrize(
    "changes", [{}, {"surface": BUMPY, "side": "payer"}, {"discount": False, "sigma0": 0.09}]
)
def test_the_kernels_agree_with_plain_numpy_path_by_path(name, changes):
    swaption = Swaption(resolve(name).theta(SHORT | changes))
    shocks = normals(np.random.default_rng(0), 70, swaption.curve.steps).T
    expected = step_every_forward(swaption, shocks.astype(float))
    np.testing.assert_allclose(MODELS[name](swaption).swap_values(shocks), expected, atol=3e-4)


@pytest.mark.parametrize("changes", [{}, {"surface": BUMPY}])
def test_the_few_directions_of_the_gaussian_model_lose_nothing(changes):
    swaption = Swaption(resolve("hjm-swaption").theta(SHORT | changes))
    kept = swaption.loadings @ swaption.directions.T @ swaption.directions
    np.testing.assert_allclose(kept, swaption.loadings, atol=1e-7)


@both
@pytest.mark.parametrize("strike", [0.0, 0.04])
def test_payer_minus_receiver_is_the_swap_so_bonds_are_repriced(name, strike):
    dates = 1.37 + np.append(np.arange(0, 4.2, 0.5), 4.2)
    bonds = CURVE.discount(dates)
    swap = 100 * (bonds[0] - bonds[-1] - strike * np.diff(dates) @ bonds[1:])
    payer, receiver = (
        price(name, SHORT | {"strike": strike, "side": side}, seed=seed, paths=2**14)
        for seed, side in enumerate(("payer", "receiver"))
    )
    assert_near(payer, receiver.value + swap, 2.3 * receiver.half_width)


@both
def test_no_volatility_gives_the_intrinsic_value(name):
    result = price(name, {"curve": CURVE, "sigma0": 0, "strike": 0.06, "tenor": 2}, paths=256)
    start, first, last = CURVE.discount([5, 6, 7])
    assert result.value == pytest.approx(100 * (0.06 * (first + last) + last - start), rel=1e-6)


def test_a_huge_shift_makes_the_shifted_model_gaussian():
    assert_near(
        price("shifted-hjm-swaption", SHORT | {"shift": 5, "cap": 100}),
        price("hjm-swaption", SHORT),
        2e-3,
    )


@both
@pytest.mark.parametrize(
    "changes", [{}, {"surface": BUMPY, "strike": -0.001, "side": "payer"}, {"expiry": 0.01}]
)
@pytest.mark.slow_but_for("0-hjm", "1-hjm", "2-hjm")
def test_the_tuned_recipe_agrees_with_plain_paths_and_beats_them(name, changes, trained):
    plain = price(name, SHORT | changes, method="mc")
    tuned = price(name, SHORT | changes, method="pemc", model=trained(name), paths=4096)
    assert_near(tuned, plain)
    # Outside its training range, a small model's fit depends on how the processor rounded.
    assert tuned.rho > (0.9 if "expiry" in changes and "shifted" in name else 0.99)


def test_the_papers_recipe_agrees_with_plain_paths(trained):
    result = price(
        "hjm-swaption", model=trained("hjm-swaption", "paper", 5000), method="pemc", paths=2000
    )
    assert_near(result, price("hjm-swaption", method="sobol"))
    assert (result.draws, result.coefficient) == (20_000, 1.0)


def test_the_step_bias_is_the_gap_to_a_far_finer_grid():
    name, trade = "shifted-hjm-swaption", {"expiry": 2, "tenor": 3, "sigma0": 0.04, "vol_decay": 0}
    coarse = price(name, trade | {"steps_per_year": 2}, check_steps=True, paths=2**16)
    gap = coarse.value - price(name, trade | {"steps_per_year": 64}, paths=2**16).value
    assert coarse.step_bias == pytest.approx(gap, rel=0.3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"curve": pemc.Curve([10], [0.7])}, "ends at 10 years, but is needed to 25"),
        ({"f0": -0.03}, "shift must be above"),
        ({"expiri": 1}, "Did you mean 'expiry'"),
        ({"sigma0": float("nan")}, "finite"),
        ({"steps_per_year": 1000}, "limit"),
        ({"period": 1e-4}, "limit"),
        ({"surface": pemc.Surface([1], [100], [[0.2]], axis="strike")}, "by maturity"),
    ],
)
def test_bad_input_names_the_fix(changes, message):
    with pytest.raises(pemc.InputError, match=message):
        price("shifted-hjm-swaption", changes)
