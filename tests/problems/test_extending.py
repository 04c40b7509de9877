"""A process and a contract from outside the package, with states of their own sizes."""

import dataclasses
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.kernels._random import normals
from pemc_ray.paths import Simulation, Statistics
from pemc_ray.problems.pairs import combine
from pemc_ray.processes import HESTON
from tests.helpers import ROOT, SIGMAS, assert_near, price
from tests.problems.autocall import AUTOCALL
from tests.problems.double_heston import DOUBLE_HESTON

PROBLEM = combine(DOUBLE_HESTON, AUTOCALL)
TERMS = {"steps_per_year": 12, "rate": 0.05, "dividend": 0.01}
N = 2**18


def in_numpy(z, spot=100.0, level=0.2, rate=0.05):
    """Present values from shocks (12, 3, n), with each payment discounted from its own date."""
    n, dt = z.shape[-1], 1 / 12
    v, realised, price = np.full((2, n), level**2 / 2), 0.0, np.full(n, spot)
    value, missed, alive, knocked = np.zeros(n), np.zeros(n), np.ones(n, bool), np.zeros(n, bool)
    for month, (own, fast, slow) in enumerate(z, 1):
        used = np.maximum(v, 0)
        variance = used.sum(axis=0) * dt
        price = price * np.exp((rate - 0.01) * dt - variance / 2 + np.sqrt(variance) * own)
        pull = np.array([[4], [0.5]]) * (level**2 / 2 + 0.3 * realised - used) * dt
        v = v + pull + 0.2 * np.sqrt(used * dt) * [-0.6 * own + 0.8 * fast, slow]
        realised = realised + variance
        if month % 3 == 0:
            cash = np.where(price >= 90, missed + 2, 0) + np.where(price >= 100, 100, 0)
            value += alive * cash * np.exp(-rate * month * dt)
            missed = np.where(price >= 90, 0, missed + 2)
            alive, knocked = alive & (price < 100), knocked | (price < 80)
    return value + alive * np.where(knocked, np.minimum(price, 100), 100) * np.exp(-rate)


@pytest.fixture(scope="module")
def shocks():
    return np.random.default_rng(1).standard_normal((12, 3, N))


def assert_mean(result, samples):
    assert_near(result, samples.mean(), SIGMAS * samples.std() / np.sqrt(len(samples)))


def test_the_kernel_agrees_with_plain_numpy_path_by_path():
    simulation, rng = (
        Simulation(DOUBLE_HESTON, AUTOCALL, PROBLEM.theta(TERMS)),
        np.random.default_rng(0),
    )
    z = normals(rng, 300, 36).T
    expected = in_numpy(z.reshape(12, 3, -1).astype(np.float64))
    np.testing.assert_allclose(simulation.given_shocks(z, rng), expected, rtol=1e-5)


def test_an_odd_number_of_shocks_are_independent_standard_normals():
    simulation = Simulation(DOUBLE_HESTON, AUTOCALL, PROBLEM.theta(TERMS))
    every_shock = Statistics(np.tile(np.eye(12), (3, 1)), np.repeat(range(3), 12))
    z = simulation.walker(every_shock).draw(np.random.default_rng(0), 2**15).watched
    np.testing.assert_allclose(z @ z.T / 2**15, np.eye(36), atol=SIGMAS * 2**-7)


def test_the_pair_prices_and_sobol_points_help(shocks):
    plain, sobol = (price(PROBLEM, TERMS, method=method) for method in ("mc", "sobol"))
    for result in (plain, sobol):
        assert_mean(result, in_numpy(shocks))
    assert sobol.std_error < plain.std_error / 1.3


def test_the_pair_has_greeks(shocks):
    found = pemc.greeks(PROBLEM, TERMS, method="sobol", paths=2**18, seed=0, workers=0)
    assert list(found) == ["delta", "gamma", "vega", "rho", "theta"]
    for name, key, at, bump in [
        ("delta", "spot", 100, 0.5),
        ("vega", "level", 0.2, 0.005),
        ("rho", "rate", 0.05, 0.005),
    ]:
        up, down = (in_numpy(shocks, **{key: at + way * bump}) for way in (1, -1))
        assert_mean(found[name], (up - down) / (2 * bump))
        assert found[name].half_width < 0.2 * abs(found[name].value)


def test_the_pair_has_a_recipe_and_a_step_bias(shocks):
    result = price(PROBLEM, TERMS, method="pemc", adapt=True, check_steps=True)
    assert_mean(result, in_numpy(shocks))
    assert 0 < result.step_bias_error < 0.2
    assert pemc.check(PROBLEM, seed=0).passed


def test_a_ledger_needs_no_fields_and_its_error_reaches_the_user():
    class Bare(NamedTuple):
        def observe(self, step, paths, state):
            if step == 3:
                raise ValueError("no fixing")

    bare = dataclasses.replace(AUTOCALL, ledger=lambda *_: Bare())
    with pytest.raises(pemc.SimulationError, match="no fixing"):
        price(combine(HESTON, bare), method="mc")


SCRIPT = """
from typing import NamedTuple
import pemc_ray as pemc
from pemc_ray.problems.equity import GBM, Contract, combine

for amount in (1, 2):
    class Fixed(NamedTuple):
        row: int = 0

        def observe(self, step, paths, state):
            for lane in range(state.shape[1]):
                state[self.row, lane] = amount

    fixed = Contract(name="fixed", title="Cash", parameters=(), ledger=lambda *_: Fixed(),
                     settle=lambda _: lambda state: state[0])
    problem = combine(GBM, fixed)
    print(pemc.estimate(problem, {"rate": 0}, method="mc", paths=256, workers=0).value)
"""


def test_a_class_from_outside_is_never_stale_and_never_reaches_the_disk():
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.split() == ["1.0", "2.0"], done.stderr
    stored = (ROOT / "pemc_ray").rglob("*.kernel")
    assert not any(b"Fixed" in file.read_bytes() for file in stored)
