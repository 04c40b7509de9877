import itertools

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.contracts import ASIAN, LOOKBACK, VARIANCE_SWAP
from pemc_ray.kernels._random import normals
from pemc_ray.paths import Simulation
from pemc_ray.problems._registry import resolve
from pemc_ray.processes import GBM, HESTON as HESTON_PROCESS, SLV
from tests.helpers import PAIRS, assert_near, price
from tests.problems.oracles import arithmetic_asian, black, equity_prices, geometric_asian

SKEW = pemc.Surface([0.1, 0.5], [60, 100, 150], [[0.4, 0.25, 0.2], [0.3, 0.2, 0.18]])
HESTON = {"rate": 0.01, "dividend": 0.02, "kappa": 4, "long_variance": 0.25, "vol_of_vol": 1}


# Each row gives its source. The tolerance is the source's own.
@pytest.mark.parametrize(
    ("name", "parameters", "value", "within"),
    [
        ("gbm-asian", {}, 5.0666, 5e-4),  # QMCPy 2.4
        (  # Clewlow and Strickland
            "gbm-asian",
            {"average": "geometric", "dividend": 0.03, "rate": 0.06, "fixings": 10},
            5.3425607,
            1e-7,
        ),
        (  # Levy 1997
            "gbm-asian",
            {"kind": "put", "spot": 90, "strike": 87, "dividend": 0.06, "rate": 0.025, "vol": 0.13}
            | {"fixings": 12},
            2.1105,
            0.02,
        ),
        (  # Ballestra et al. 2007
            "heston-asian",
            {"spot": 120, "rate": 0.05, "v0": 0.09, "kappa": 11.35, "long_variance": 0.022}
            | {"vol_of_vol": 0.618, "rho": -0.5, "fixings": 12},
            22.50,
            0.05,
        ),
        ("heston-asian", HESTON | {"rho": -0.5, "fixings": 1}, 16.070155, 0.02),  # Lewis
        ("gbm-lookback", {"rate": 0.05, "vol": 0.3}, 23.7884, 1e-4),  # Broadie et al. 1999
        ("slv-variance-swap", {"discount": False}, 0.1687, 0.0017),  # Our prototype
        ("slv-variance-swap", {"discount": False, "scheme": "paper"}, 0.1724, 0.0017),
    ],
)
def test_reference_values(name, parameters, value, within):
    assert_near(
        price(name, parameters, paths=2**22 if "lookback" in name else 2**17), value, within
    )


@pytest.mark.parametrize(
    ("process", "contract"),
    list(itertools.product((GBM, HESTON_PROCESS, SLV), (ASIAN, LOOKBACK, VARIANCE_SWAP))),
    ids=lambda part: part.name,
)
def test_the_kernel_agrees_with_plain_numpy_path_by_path(process, contract):
    terms = {
        "asian": {"fixing_times": [0, 0.13, 0.4, 0.61], "past_fixings": [90, 104], "kind": "put"},
        "lookback": {"monitoring": "discrete", "kind": "put", "running_extreme": 103},
        "variance-swap": {"observations_per_year": 20, "strike": 0.03, "notional": 100},
    }[contract.name]
    model = {"heston": {"vol_of_vol": 0.5}, "slv": {"surface": SKEW, "scheme": "paper"}}
    values = {"maturity": 0.7, "dividend": 0.05, "steps_per_year": 50} | terms
    theta = resolve(f"{process.name}-{contract.name}").theta(values | model.get(process.name, {}))
    simulation, rng = Simulation(process, contract, theta), np.random.default_rng(0)
    shocks = normals(rng, 300, simulation.steps * simulation.factors).T
    seen = equity_prices(theta, simulation.times, shocks.reshape(simulation.steps, -1, 300))[
        simulation.grid.places
    ]
    expected = {
        "asian": np.maximum(100 - (seen.sum(axis=0) + 194) / 6, 0),
        "lookback": np.maximum(seen.max(axis=0), 103) - seen[-1],
        "variance-swap": 100 * ((np.diff(np.log(seen), axis=0) ** 2).sum(axis=0) / 0.7 - 0.03),
    }[contract.name]
    found = simulation.given_shocks(shocks, rng)
    np.testing.assert_allclose(found, np.exp(-0.014) * expected, atol=5e-3, rtol=2e-4)


@pytest.mark.parametrize("process", ["gbm", "heston", "slv"])
@pytest.mark.parametrize("method", ["mc", "sobol"])
def test_the_discounted_price_is_a_martingale(process, method):
    assert_near(price(f"{process}-asian", {"fixings": 1, "strike": 0}, method=method), 100)


@pytest.mark.parametrize("method", ["mc", "sobol", "cv"])
def test_an_arithmetic_average_by_quadrature(method):
    assert_near(price("gbm-asian", {"fixings": 4}, method=method), arithmetic_asian())


def test_the_papers_slv_scheme_is_not():
    assert_near(price("slv-asian", {"fixings": 1, "strike": 0, "scheme": "paper"}), 90.8, 0.2)


@pytest.mark.parametrize(
    ("name", "still"),
    [
        ("gbm", {"vol": 0}),
        ("heston", {"v0": 0, "long_variance": 0}),
        ("slv", {"surface": pemc.Surface([1], [100], [[0.0]])}),
    ],
)
@pytest.mark.slow_but_for("gbm", "heston")
def test_no_volatility_gives_the_forward_payoff(name, still, trained):
    forwards = 100 * np.exp(0.02 * np.arange(1, 253) / 252)
    payoffs = {
        "asian": forwards.mean() - 100,
        "lookback": forwards[-1] - 100,
        "variance-swap": 4e-4 / 252,
    }
    for contract, payoff in payoffs.items():
        result = price(f"{name}-{contract}", still, rel_tolerance=1e-3)
        assert result.value == pytest.approx(np.exp(-0.02) * payoff, rel=1e-5)
    tuned = price(f"{name}-asian", still, method="pemc", model=trained(f"{name}-asian"))
    assert tuned.value == pytest.approx(np.exp(-0.02) * payoffs["asian"], rel=1e-5)


@pytest.mark.parametrize("method", ["mc", "sobol", "cv", "pemc"])
def test_with_every_fixing_past_the_payoff_is_only_discounted(method, trained):
    trade = {"fixings": 0, "past_fixings": [100, 110, 120], "maturity": 0.5}
    result = price("gbm-asian", trade, method=method, model=trained("gbm-asian"))
    assert result.value == pytest.approx(10 * np.exp(-0.01), rel=1e-12)


def test_a_29_day_option_and_a_flat_surface_give_black_scholes():
    flat = {"surface": pemc.Surface([1], [100], [[0.2]]), "vol_of_vol": 0}
    years = 29 / 365
    exact = np.exp(-0.02 * years) * black(100 * np.exp(0.02 * years), 100, 0.2 * years**0.5)
    for name, model in (("gbm", {}), ("heston", {"vol_of_vol": 0}), ("slv", flat)):
        assert_near(price(f"{name}-asian", {"maturity": years, "fixings": 1} | model), exact)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_the_controls_mean_is_the_geometric_formula(kind):
    problem = resolve("gbm-asian")
    control = problem.control(problem.theta({"kind": kind, "fixings": 7, "dividend": 0.04}))
    exact = geometric_asian(fixings=7, dividend=0.04, sign=1 if kind == "call" else -1)
    assert control.mean == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("problem", PAIRS)
@pytest.mark.slow_but_for("gbm-asian", "heston-asian")
def test_a_pair_trains_and_then_agrees_with_sobol_points(problem, trained):
    result = price(problem, method="pemc", model=trained(problem), paths=2**13)
    assert_near(result, price(problem, method="sobol", seed=1))
    assert result.rho > (0.3 if resolve(problem).smoothed else 0.8)


def test_a_seasoned_variance_swap_weighs_what_is_past_by_its_years():
    terms = {"vol": 0.3, "rate": 0, "maturity": 0.5, "strike": 0.05, "notional": 100}
    found = price("gbm-variance-swap", terms | {"elapsed": 1.5, "realised_variance": 0.04})
    coming = 0.09 + 0.045**2 / 252
    assert_near(found, 100 * ((1.5 * 0.04 + 0.5 * coming) / 2 - 0.05))


@pytest.mark.parametrize(
    ("name", "recipe"), [("gbm-asian", "paper-boost"), ("slv-lookback", "paper")]
)
@pytest.mark.slow
def test_the_papers_recipes_train_and_are_unbiased(name, recipe, trained):
    result = price(name, method="pemc", model=trained(name, recipe, 10_000), paths=4000)
    assert_near(result, price(name, method="sobol", seed=1))


def test_the_step_bias_is_the_gap_to_the_exact_price():
    coarse = HESTON | {"rho": -0.5, "fixings": 1, "steps_per_year": 8}
    result = price("heston-asian", coarse, paths=2**19, check_steps=True)
    gap = result.value - 16.070155
    assert abs(result.step_bias - gap) < 0.35 * abs(gap) + 4 * result.step_bias_error
    assert "time-step bias" in result.warnings[0]


def test_pemc_agrees_with_plain_paths_on_the_dax_surface(real_file, trained):
    market = {"surface": real_file("dax-local-vol-2001-08-09.csv"), "spot": 5512}
    tuned = price("slv-variance-swap", market, method="pemc", model=trained("slv-variance-swap"))
    assert_near(tuned, price("slv-variance-swap", market, method="mc"))


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("heston-asian", {"rho": -1.2}, "rho must be at least -1, not -1.2"),
        ("heston-asian", {"v0": -0.04}, "v0 must be at least 0"),
        ("gbm-asian", {"fixing_times": [0.5, 0.25]}, "0.25 is out of order"),
        ("gbm-asian", {"fixing_times": [0.5, 1.5]}, "1.5, after maturity"),
        ("gbm-asian", {"fixings": 0}, "no average"),
        ("gbm-variance-swap", {"realised_variance": 0.04}, "0.04, but elapsed is 0"),
        ("gbm-lookback", {"running_extreme": 101}, "at most the spot"),
        ("gbm-lookback", {"running_extreme": 99, "kind": "put"}, "at least the spot"),
        ("heston-asian", {"steps_per_year": 10**9}, "limit"),
    ],
)
def test_bad_input_names_the_value(name, parameters, message):
    with pytest.raises(pemc.InputError, match=message):
        price(name, parameters)
