"""Heston's scheme qe, against Andersen's (2008) cases and his formulas to the letter."""

import numpy as np
import pytest
from scipy.stats import norm

import pemc_ray as pemc
from pemc_ray.contracts import EUROPEAN
from pemc_ray.kernels import normals
from pemc_ray.paths import Simulation
from pemc_ray.problems import resolve
from pemc_ray.processes import HESTON
from tests.helpers import SIGMAS, assert_near, price
from tests.problems.oracles import black, heston_call

QE = {"scheme": "qe", "rate": 0, "steps_per_year": 8}
HIGH = {"v0": 0.09, "long_variance": 0.09}
CASES = [
    ({"kappa": 0.5, "vol_of_vol": 1, "rho": -0.9, "maturity": 10}, 13.084670),
    ({"kappa": 0.3, "vol_of_vol": 0.9, "rho": -0.5, "maturity": 15}, 16.649223),
    ({"kappa": 1, "vol_of_vol": 1, "rho": -0.3, "maturity": 5} | HIGH, 21.795288),
]


@pytest.mark.parametrize(("market", "value"), CASES)
@pytest.mark.slow
def test_eight_steps_a_year_price_andersens_cases(market, value):
    assert heston_call(**market) == pytest.approx(value, abs=1e-5)
    # At the money the put is worth the same, and its payoff is bounded.
    found = price("heston-european", QE | market | {"kind": "put"}, method="sobol", paths=2**23)
    assert abs(found.value - value) + found.half_width < 0.05


def to_the_letter(theta, shocks):
    kappa, mean, size, rho = (theta[k] for k in ("kappa", "long_variance", "vol_of_vol", "rho"))
    dt, x, v = theta["maturity"] / len(shocks), 0.0, np.full(shocks.shape[-1], theta["v0"])
    fade, rest = np.exp(-kappa * dt), np.sqrt(1 - rho**2)
    k2, k3 = dt / 2 * (kappa * rho / size - 0.5) + rho / size, dt / 2 * rest**2
    tilt = k2 + k3 / 2
    for first, second in shocks.astype(np.float64):
        zv, zx = rho * first + rest * second, rest * first - rho * second
        m = mean + (v - mean) * fade
        psi = size**2 * (1 - fade) / kappa * (v * fade + mean * (1 - fade) / 2) / m**2
        with np.errstate(invalid="ignore"):
            b2 = 2 / psi - 1 + np.sqrt(2 / psi * (2 / psi - 1))
            a, p = m / (1 + b2), (psi - 1) / (psi + 1)
            beta = (1 - p) / m
            tail = np.maximum(np.log((1 - p) / norm.sf(zv)), 0) / beta
            after = np.where(psi <= 1.5, a * (np.sqrt(b2) + zv) ** 2, tail)
            squared = tilt * b2 * a / (1 - 2 * tilt * a) - np.log(1 - 2 * tilt * a) / 2
            growth = np.where(psi <= 1.5, squared, np.log(p + beta * (1 - p) / (beta - tilt)))
        x, v = x - growth - k3 * v / 2 + k2 * after + np.sqrt(k3 * (v + after)) * zx, after
    return 100 * np.exp(x)


@pytest.mark.parametrize(
    "market",
    [
        *(market | {"maturity": 1} for market, _ in CASES),
        {"rho": 0.6, "vol_of_vol": 1.5},
        {"vol_of_vol": 1e-3, "v0": 0.09, "steps_per_year": 2000},
        {"steps_per_year": 252},
    ],
)
def test_the_kernel_follows_andersens_formulas_path_by_path(market):
    theta = resolve("heston-european").theta(QE | market | {"strike": 0})
    simulation, rng = Simulation(HESTON, EUROPEAN, theta), np.random.default_rng(0)
    z = normals(rng, 2048, 2 * simulation.steps).T
    errors = simulation.given_shocks(z, rng) - to_the_letter(theta, z.reshape(-1, 2, 2048))
    assert np.quantile(np.abs(errors), 0.99) < 2e-3
    assert abs(errors.mean()) < simulation.sampler().resolution + SIGMAS * errors.std() / 2048**0.5


@pytest.mark.parametrize("market", [{"vol_of_vol": 0}, {"vol_of_vol": 0, "kappa": 0}])
def test_with_no_vol_of_vol_it_is_black_scholes(market):
    found = price("heston-european", QE | market | {"steps_per_year": 64}, method="sobol")
    assert_near(found, black(100, 100, 0.2), 1e-3)


def test_with_no_variance_nothing_moves():
    found = price("heston-european", QE | {"v0": 0, "long_variance": 0, "strike": 90}, paths=256)
    assert found.value == pytest.approx(10)


def test_a_step_too_long_for_a_martingale_is_refused():
    with pytest.raises(pemc.InputError, match="steps_per_year, 1, is too few"):
        price("heston-european", QE | {"rho": 0.9, "vol_of_vol": 3, "steps_per_year": 1})
