"""`Sampler.resolution` against float64 paths on the same shocks."""

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.contracts import ASIAN, EUROPEAN, LOOKBACK, VARIANCE_SWAP
from pemc_ray.kernels._random import normals
from pemc_ray.paths import Simulation, Statistics
from pemc_ray.problems._registry import resolve
from pemc_ray.problems.swaption._gaussian import Gaussian
from pemc_ray.problems.swaption._shifted import Shifted
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.processes import GBM, HESTON, SLV
from tests.helpers import SIGMAS, price
from tests.problems.oracles import equity_prices, step_every_forward

# Flat in the strike, so that the kernel's 512 points add no error of their own.
TERM = pemc.Surface([0, 30], [100], [[0.3], [0.2]])
MARKETS = {
    "gbm": [{}, {"vol": 0, "rate": 0.07}, {"vol": 1e-4}, {"vol": 1.5}],
    "heston": [{"vol_of_vol": 0.15}, {"vol_of_vol": 0, "v0": 0.09, "kappa": 0.5}],
    "slv": [{"surface": TERM}, {"surface": TERM, "vol_of_vol": 0}],
}


def assert_within(errors, bound):
    """Noise in the rounding is part of the standard error. Only its mean needs the bound."""
    assert abs(errors.mean()) <= bound + SIGMAS * errors.std() / np.sqrt(len(errors))


@pytest.mark.parametrize(("maturity", "steps"), [(1, 12), (30, 7560), (1, 50_000)])
@pytest.mark.parametrize(
    ("process", "market"),
    [(process, market) for process in (GBM, HESTON, SLV) for market in MARKETS[process.name]],
    ids=lambda value: getattr(value, "name", ""),
)
def test_an_equity_pair_is_within_its_bound(process, market, maturity, steps):
    grid = {"maturity": maturity, "steps_per_year": round(steps / maturity), "discount": False}
    terms = {
        "asian": {"fixings": steps, "kind": "put", "strike": 120},
        "lookback": {"monitoring": "discrete"},
        "variance-swap": {},
        "european": {"kind": "put", "strike": 120},
    }
    rng, n, seen = np.random.default_rng(0), min(4096, 2**21 // steps), None
    shocks = normals(rng, n, steps * len(process.law.shocks)).T
    for contract in (ASIAN, LOOKBACK, VARIANCE_SWAP, EUROPEAN):
        problem = resolve(f"{process.name}-{contract.name}")
        simulation = Simulation(
            process, contract, problem.theta(market | grid | terms[contract.name])
        )
        if simulation.steps != steps:  # Under GBM, one exact step prices a European option.
            continue
        if seen is None:
            seen = equity_prices(simulation.theta, simulation.times, shocks.reshape(steps, -1, n))
        exact = {
            "asian": np.maximum(120 - seen[1:].mean(axis=0), 0),
            "european": np.maximum(120 - seen[-1], 0),
            "lookback": seen[-1] - seen.min(axis=0),
            "variance-swap": (np.diff(np.log(seen), axis=0) ** 2).sum(axis=0) / maturity,
        }[contract.name]
        # The float64 path has its own rounding.
        bound = problem.simulate(simulation.theta).resolution + 1e-11 * abs(exact.mean())
        assert_within(simulation.given_shocks(shocks, rng) - exact, bound)


def test_a_long_sum_of_squared_shocks_keeps_its_law():
    process, contract = GBM, VARIANCE_SWAP
    theta = resolve("gbm-variance-swap").theta({"steps_per_year": 50_000, "rate": 0.02})
    simulation = Simulation(process, contract, theta)
    walker = simulation.walker(Statistics(np.empty((0, simulation.steps)), squares=True))
    z = normals(np.random.default_rng(0), 64, simulation.steps)
    exact = np.square(z, dtype=np.float64).sum(axis=1)
    assert_within(walker.from_normals(z, np.random.default_rng(0)).watched[0] / exact - 1, 4e-7)


@pytest.mark.parametrize("steps", [252, 20_000, 50_000])
def test_a_variance_swap_with_no_volatility_is_in_its_interval(steps):
    found = price("gbm-variance-swap", {"vol": 0, "steps_per_year": steps}, paths=256, method="mc")
    assert found.ci_low <= np.exp(-0.02) * 0.02**2 / steps <= found.ci_high


@pytest.mark.parametrize(
    "terms",
    [
        {"expiry": 2, "tenor": 5, "steps_per_year": 12},
        {"expiry": 20, "tenor": 10, "steps_per_year": 4, "vol_decay": 0, "sigma0": 0.01},
        {"expiry": 0.02, "tenor": 2, "steps_per_year": 2000, "vol_decay": 0, "sigma0": 0.005},
        {"expiry": 0.1, "tenor": 30, "period": 1 / 12, "sigma0": 1e-8},
        {"expiry": 1, "tenor": 10, "steps_per_year": 12, "strike": 0.2, "vol_decay": 0.02},
        {"expiry": 1, "tenor": 5, "sigma0": 0.01, "vol_decay": [0, 0.3, 1], "correlation": -0.4},
        {"expiry": 5, "tenor": 9, "steps_per_year": 6, "sigma0": [3e-3, 1e-3], "vol_decay": 0},
    ],
)
@pytest.mark.parametrize("shift", [None, 0.02, 2.0])
def test_both_swaptions_are_within_their_bounds(terms, shift):
    if shift:
        theta = resolve("shifted-hjm-swaption").theta(terms | {"shift": shift, "cap": 15 * shift})
    else:
        theta = resolve("hjm-swaption").theta(terms)
    # On a surface, the oracle's σ is exactly the kernel's.
    grid = Swaption(theta).curve
    middles, vols = grid.middles, grid.volatilities()
    surfaces = tuple(pemc.Surface(middles[: grid.steps], middles, v, axis="maturity") for v in vols)
    theta |= {"surface": surfaces, "correlation": 0.0}
    swaption, rng = Swaption(theta), np.random.default_rng(0)
    paths = (Shifted if shift else Gaussian)(swaption).paths(np.empty((0, swaption.curve.shocks)))
    n = min(4096, 2**24 // vols.size)
    if shift:
        shocks = normals(rng, n, swaption.curve.shocks).T
        found = np.maximum(Shifted(swaption).swap_values(shocks), 0)
    else:
        z = normals(rng, n, paths.normals)
        shocks, found = swaption.directions.T @ z.T, paths.from_normals(z, rng)[1]
    exact = np.maximum(step_every_forward(swaption, shocks), 0)
    assert_within(found - exact, paths.resolution + 1e-12)
