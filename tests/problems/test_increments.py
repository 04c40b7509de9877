"""A hedge has mean exactly 0. Quadrature shows that, where a simulation would be too noisy to."""

import dataclasses
import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.contracts import ASIAN, AUTOCALL, BARRIER, LOOKBACK, VARIANCE_SWAP
from pemc_ray.hedge import _outlook, _recipe as _hedge
from pemc_ray.hedge._increments import FEATURES, STATES
from pemc_ray.kernels import LANES
from pemc_ray.paths import ContractHints, Simulation, Walk
from pemc_ray.problems.pairs import combine
from pemc_ray.processes import BASKET, GBM, HESTON, SLV
from tests.problems.autocall import ALIVE, AUTOCALL as USERS_AUTOCALL
from tests.problems.double_heston import DOUBLE_HESTON

SMILE = pemc.Surface([0, 1], [60, 100, 140], [[0.4, 0.25, 0.2], [0.35, 0.25, 0.22]])
BY_DATES = {"monitoring": "discrete", "observations": 3, "barrier": 115}
# Three long steps, on which any error of the order of a step would be large.
COARSE = {"maturity": 0.75, "steps_per_year": 4, "rate": 0.05, "dividend": 0.08}
# Every lane gets the same uniforms, so that they are constants of the quadrature.
SAME_LANES = SimpleNamespace(
    bit_generator=SimpleNamespace(
        random_raw=lambda _: np.random.default_rng(0).bit_generator.random_raw(4).repeat(LANES)
    )
)


def stopping(theta, grid):
    return dataclasses.replace(_hedge._rough_hedging(theta, grid), alive=ALIVE)


STOPPING = dataclasses.replace(USERS_AUTOCALL, hints=ContractHints(hedging=stopping))


def relative_means(process, contract, values, blocks):
    """The mean of each increment times a function of its block's state, over its deviation.

    An increment has degree 4 at most in its last step's shocks, so three nodes for each are exact.
    """
    theta = combine(process, contract).theta(COARSE | values)
    simulation = Simulation(process, contract, theta)
    hedging = (contract.hints.hedging or _hedge._rough_hedging)(simulation.theta, simulation.grid)
    hedger, _ = _hedge._lay_out(simulation, hedging, blocks)
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    picks = np.array(list(itertools.product(range(3), repeat=3 * simulation.factors))).T
    walk = Walk(simulation.stepper, [simulation.trade], hedger)
    features = np.hstack(
        [
            walk(shocks.shape[1], SAME_LANES, shocks.astype(np.float32)).watched
            for shocks in np.array_split(nodes[picks], -(-picks.shape[1] // LANES), axis=1)
        ]
    )
    states, increments = np.split(features.reshape(blocks, FEATURES, -1), [len(STATES)], axis=1)
    gains = increments * (2 + np.cos(states.sum(axis=1, keepdims=True, dtype=np.float64)))
    chances = (weights / weights.sum())[picks].prod(axis=0)
    sizes = np.sqrt(gains**2 @ chances)
    assert sizes[:, 0].all()
    return np.abs(gains @ chances) / np.maximum(sizes, 1e-3)


@pytest.mark.parametrize("blocks", [1, 2, 3])
@pytest.mark.parametrize(
    ("process", "contract", "values"),
    [
        (GBM, ASIAN, {"fixings": 3, "past_fixings": [90, 95]}),
        (HESTON, ASIAN, {"fixings": 3, "vol_of_vol": 1.5, "average": "geometric"}),
        (HESTON, LOOKBACK, {"kind": "put", "vol_of_vol": 1}),
        (HESTON, LOOKBACK, {"monitoring": "discrete"}),
        (SLV, VARIANCE_SWAP, {}),
        (SLV, VARIANCE_SWAP, {"scheme": "paper"}),
        (
            DOUBLE_HESTON,
            STOPPING,
            {},
        ),
        (SLV, VARIANCE_SWAP, {"surface": SMILE, "vol_of_vol": 1.5}),
        (HESTON, ASIAN, {"fixings": 3, "vol_of_vol": 1.5, "scheme": "qe"}),
        (HESTON, BARRIER, {"barrier": 115}),
        (HESTON, BARRIER, BY_DATES),
        (HESTON, BARRIER, BY_DATES | {"scheme": "qe", "barrier_type": "up-and-in"}),
        (HESTON, AUTOCALL, {"observations": 3, "knock_in": 0.9, "scheme": "qe"}),
        (SLV, AUTOCALL, {"observations": 3, "scheme": "paper", "coupon_barrier": 0.9}),
        (BASKET, AUTOCALL, {"observations": 3, "combine": "worst", "vols": [0.1, 0.3, 0.5]}),
        (BASKET, BARRIER, BY_DATES | {"spots": [90, 110], "surfaces": SMILE}),
    ],
    ids=lambda value: getattr(value, "name", None),
)
@pytest.mark.slow_but_for("heston-asian")
def test_every_increment_has_mean_zero_given_its_state(process, contract, values, blocks):
    assert relative_means(process, contract, values, blocks).max() < 2e-6


def test_the_quadrature_sees_a_variance_that_is_not_known_in_advance():
    wrong = dataclasses.replace(SLV, law=dataclasses.replace(SLV.law, predictable=lambda _: True))
    assert relative_means(wrong, VARIANCE_SWAP, {"scheme": "paper"}, 2).max() > 0.01


def test_a_paired_table_keeps_both_numbers():
    numbers = np.array([0, -0.0, 1e-40, 1e-3, -1e-3, 0.999, -1.999, 1e6, -1e6], np.float32)
    slopes, curvatures = np.meshgrid(numbers, numbers)
    paired = _outlook._paired(slopes, curvatures)
    assert paired == pytest.approx(slopes, rel=2**-8, abs=2e-12)
    second = (paired.view(np.uint32) << 16).view(np.float32)
    assert second == pytest.approx(curvatures, rel=2**-8, abs=2e-12)


@pytest.mark.parametrize("steps", [1, 5, 32, 33, 252, 5000])
@pytest.mark.parametrize("growth", [0, 12, -12])
def test_every_block_has_a_step_and_every_step_a_block(steps, growth):
    edges = _hedge._edges(np.exp(np.linspace(0, growth, steps)), min(steps, 32))
    assert (edges[0], edges[-1], len(edges)) == (0, steps, min(steps, 32) + 1)
    assert np.diff(edges).min() >= 1
