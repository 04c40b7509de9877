"""The basket process. test_quantlib.py has its prices on random markets."""

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.contracts import CONTRACTS
from pemc_ray.kernels import normals
from pemc_ray.paths import Simulation
from pemc_ray.problems import resolve
from pemc_ray.processes import BASKET, correlation_matrix, loadings, read_correlation
from tests.helpers import SIGMAS, assert_near, price
from tests.problems.oracles import basket_prices

SMILE = pemc.Surface([0, 1], [0.6, 1, 1.4], [[0.4, 0.25, 0.2], [0.35, 0.25, 0.22]], moneyness=True)
MATRIX = ((1, 0.7, -0.2), (0.7, 1, 0.1), (-0.2, 0.1, 1))
MARKET = {"spots": [50, 100, 400], "dividends": [0, 0.03, 0.08], "correlation": MATRIX}


def test_krekel_and_others():
    terms = {"spots": [100] * 4, "vols": 0.4, "rate": 0, "maturity": 5}
    assert_near(price("basket-european", terms, method="sobol", paths=2**22), 28.007370, 1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        {"weights": [1, 0.3, 0.05], "vols": [0.1, 0.3, 0.5]},
        {"weights": [1, 0.3, 0.05], "vols": 0},
        {"combine": "worst", "references": [55, 95, 400], "vols": [0.1, 0.3, 0.5]},
        {"combine": "best", "vols": 1e-4},
        {"combine": "worst", "surfaces": [SMILE, SMILE.with_vols(SMILE.vols / 2), SMILE]},
    ],
)
def test_paths_agree_with_numpy_within_the_bound_on_rounding(terms):
    problem, rng = resolve("basket-asian"), np.random.default_rng(0)
    simulation = Simulation(BASKET, CONTRACTS[0], problem.theta(MARKET | terms | {"strike": 0}))
    theta, z = simulation.theta, normals(rng, 2048, 3 * 252).T
    correlated = loadings(np.array(MATRIX)) @ z.reshape(252, 3, -1).astype(np.float64)
    exact = np.exp(-0.02) * basket_prices(theta, simulation.times, correlated)[1:].mean(axis=0)
    errors = simulation.given_shocks(z, rng) - exact
    # The kernel reads a surface at its own nodes, which cut the corners of this one.
    slack = 1e-3 * bool(theta["surfaces"])
    assert np.abs(errors).max() < 3e-4 + 30 * slack
    noise = SIGMAS * errors.std() / np.sqrt(len(errors))
    assert abs(errors.mean()) <= simulation.sampler().resolution + noise + slack


@pytest.mark.parametrize("correlation", [MATRIX, 0.5, 1.0, -0.5, 0.0])
def test_loadings_give_the_correlation(correlation):
    mixing = loadings(matrix := correlation_matrix(correlation, 3))
    np.testing.assert_allclose(mixing @ mixing.T, matrix, atol=1e-12)


@pytest.mark.parametrize("contract", ["asian", "european", "autocall", "variance-swap"])
@pytest.mark.parametrize("assets", [{"spots": 100}, {"correlation": 1, "combine": "worst"}])
def test_assets_that_move_as_one_are_gbm(contract, assets):
    one = price(f"gbm-{contract}", {"dividend": 0.03}, method="sobol")
    assert_near(price(f"basket-{contract}", assets | {"dividend": 0.03}, method="sobol"), one)


def test_a_seasoned_worst_of_note_counts_from_its_references():
    spots, rng = [75, 90, 120], np.random.default_rng(0)
    shocks = (rng.standard_normal((2**17, 4, 3)) + rng.standard_normal((2**17, 4, 1))) / 2**0.5
    # At a rate of 2% and a volatility of 20%, the logarithms have no drift.
    worst = (spots * np.exp(0.1 * shocks.cumsum(axis=1))).min(axis=2)
    called = worst >= 100
    quarter = 1 + np.where(called.any(axis=1), called.argmax(axis=1), 3)
    final = np.where(worst[:, -1] < 70, worst[:, -1], 100)
    payoffs = np.exp(-0.005 * quarter) * np.where(called.any(axis=1), 100 + 2 * quarter, final)
    terms = {"combine": "worst", "spots": spots, "references": 100, "correlation": 0.5}
    result = price("basket-autocall", terms, paths=2**16)
    assert_near(result, payoffs.mean(), SIGMAS * payoffs.std() / len(payoffs) ** 0.5)
    assert not result.warnings


def test_each_asset_has_its_greeks_and_local_volatility_a_step_bias():
    terms = {"combine": "worst", "spots": [100, 100], "steps_per_year": 12}
    flat = [pemc.Surface([1], [100], [[vol]]) for vol in (0.2, 0.35)]
    local, constant = (
        pemc.greeks("basket-autocall", terms | vols, paths=2**16, seed=seed, workers=0)
        for seed, vols in enumerate([{"surfaces": flat}, {"vols": [0.2, 0.35]}])
    )
    own = [f"{greek}_{asset}" for asset in (1, 2) for greek in ("delta", "gamma", "vega")]
    assert list(local) == [*own, "rho", "theta", "correlation"]
    for name in local:
        assert_near(local[name], constant[name])
    assert local["delta_2"].ci_low > local["delta_1"].ci_high > local["delta_1"].ci_low > 0
    assert price("basket-autocall", terms, check_steps=True).step_bias == 0
    assert price("basket-autocall", terms | {"surfaces": SMILE}, check_steps=True).step_bias_error


@pytest.mark.parametrize(
    "text", ["1 0.3; 0.3 1", "[[1, 0.3], [0.3, 1]]", "1,0.3,0.3,1", np.array([[1, 0.3], [0.3, 1]])]
)
def test_a_matrix_may_be_text(text):
    assert read_correlation(text) == ((1, 0.3), (0.3, 1))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"correlation": -0.6}, r"-0.6 is not positive semi-definite.*at least -0.5"),
        ({"correlation": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]}, "eigenvalue of -0.8"),
        ({"correlation": [[1, 0.5], [0.5, 1]]}, "2 by 2, but needs 3"),
        ({"correlation": [[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]]}, "0.5 in row 1, column 2"),
        ({"correlation": [0.5, 0.4, 0.3]}, "one number or a square matrix"),
        ({"correlation": 50}, "at most 1, not 50"),
        ({"vols": [0.2, 0.3]}, "vols has 2 values, but spots has 3"),
        ({"surfaces": [SMILE] * 2}, "surfaces has 2 values"),
        ({"surfaces": SMILE, "vols": 0.3}, "Both vols and surfaces"),
        ({"spots": [100] * 11}, "1 to 10 values, not 11"),
        ({"weights": 0}, "all 0"),
        ({"weights": 1, "combine": "worst"}, "takes no weights"),
        ({"monitoring": "continuous"}, "Continuous monitoring.*discrete"),
        ({"spot": 100}, "spots"),
    ],
)
def test_bad_markets_are_named(terms, message):
    with pytest.raises(pemc.InputError, match=message):
        price("basket-barrier", terms)


def test_a_worst_of_autocall_under_local_volatility_is_one_command(cli, tmp_path):
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for file, vol in zip(files, (0.2, 0.35), strict=True):
        file.write_text(f"time,strike,vol\n0,50,{vol}\n0,200,{vol}\n1,50,{vol}\n1,200,{vol}\n")
    terms = ["--set=combine=worst", "--set=spots=100,100", f"--set=surfaces={files[0]},{files[1]}"]
    done = cli("estimate", "basket-autocall", *terms, "--paths=32768", "--seed=0", "--workers=0")
    truth = price("basket-autocall", {"combine": "worst", "spots": [100] * 2, "vols": [0.2, 0.35]})
    value, _, error = done.stdout.split()[1:4]
    assert_near(truth, float(value), 2.3 * float(error))
