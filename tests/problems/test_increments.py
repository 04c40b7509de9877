"""A hedge has mean exactly 0. Quadrature shows that, where a simulation would be too noisy to."""

import dataclasses
import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.contracts import ASIAN, AUTOCALL, BARRIER, LOOKBACK, VARIANCE_SWAP
from pemc_ray.hedge import _layout, _outlook
from pemc_ray.hedge._first import FIRST
from pemc_ray.hedge._hedger import Hedger
from pemc_ray.hedge._increments import SECOND
from pemc_ray.hedge._states import STATES
from pemc_ray.kernels import LANES
from pemc_ray.paths import ContractHints, Simulation, Walk
from pemc_ray.problems import resolve
from pemc_ray.problems.pairs import combine
from pemc_ray.problems.swaption._hedged import simulation as swaption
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
    return dataclasses.replace(_layout.rough_hedging(theta, grid), alive=ALIVE)


STOPPING = dataclasses.replace(USERS_AUTOCALL, hints=ContractHints(hedging=stopping))


def simulation_of(process, contract, values):
    return Simulation(process, contract, combine(process, contract).theta(COARSE | values))


def hermite(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def product(rules):
    """The shocks and the chance of each path, from nodes and weights for each shock."""
    picks = np.array(list(itertools.product(*(range(len(nodes)) for nodes, _ in rules)))).T
    shocks, chances = np.array(
        [np.array(rule)[:, k] for rule, k in zip(rules, picks, strict=True)]
    ).swapaxes(0, 1)
    return shocks, chances.prod(axis=0)


def relative_means(simulation, definition, blocks, rule=None):
    """The mean of each increment times a function of its block's state, over its deviation.

    With normal steps an increment has degree 5 at most in their shocks, so three nodes are exact.
    """
    definition = dataclasses.replace(definition, blocks=blocks)
    hedger = Hedger(definition, _layout.lay_out(simulation, definition)[0])
    shocks, chances = rule or product([hermite(3)] * (simulation.steps * simulation.factors))
    walk = Walk(simulation.stepper, [simulation.trade], hedger)
    parts = np.array_split(shocks.astype(np.float32), -(-len(chances) // LANES), axis=1)
    features = np.hstack([walk(part.shape[1], SAME_LANES, part).watched for part in parts])
    by_block = features.reshape(blocks, definition.features, -1)
    states, increments = np.split(by_block, [len(STATES)], axis=1)
    gains = increments * (2 + np.cos(states.sum(axis=1, keepdims=True, dtype=np.float64)))
    sizes = np.sqrt(gains**2 @ chances)
    assert sizes[:, 0].all()
    return np.abs(gains @ chances) / np.maximum(sizes, 1e-3)


def along_the_variance(rule, rho, steps=1):
    """Under QE an increment is a cubic in the free shock, and any function of the variance's."""
    (own, free), chances = (
        (found := product([rule, hermite(3)] * steps))[0].reshape(steps, 2, -1).swapaxes(0, 1),
        found[1],
    )
    rest = np.sqrt(1 - rho**2)
    shocks = np.stack([rho * own + rest * free, rest * own - rho * free], axis=1)
    return shocks.reshape(2 * steps, -1), chances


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
    simulation = simulation_of(process, contract, values)
    assert relative_means(simulation, FIRST, blocks).max() < 2e-6
    if values.get("scheme") != "qe":
        assert relative_means(simulation, SECOND, blocks).max() < 2e-6


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.4, -1.0])
@pytest.mark.parametrize(
    ("market", "squared"),
    [
        ({"v0": 0.192, "long_variance": 0.0747, "kappa": 15.8, "vol_of_vol": 3.32}, True),
        ({"v0": 0.01, "long_variance": 0.0747, "kappa": 15.8, "vol_of_vol": 3.32}, False),
        ({"v0": 0, "long_variance": 0.05, "kappa": 2.5, "vol_of_vol": 1.1}, False),
        ({"v0": 0.04, "long_variance": 0.04, "kappa": 0, "vol_of_vol": 0}, True),
    ],
    ids=str,
)
def test_a_step_of_qe_has_the_moments_that_it_states_on_each_branch(market, squared, rho):
    step = {"maturity": 1 / 52, "fixings": 1, "scheme": "qe", "rho": rho}
    simulation = simulation_of(HESTON, ASIAN, market | step)
    nodes = np.linspace(-8.5, 8.5, 8001)
    rule = along_the_variance((nodes, np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()), rho)
    assert relative_means(simulation, SECOND, 1, rule).max() < 3e-6
    # Only the exponential branch takes the variance to 0 on a whole range of shocks.
    walked = Walk(simulation.stepper, [simulation.trade])(
        len(rule[1]), None, rule[0].astype(np.float32), save_at=[1]
    )
    at_zero = np.abs(walked.saved[0].state.values[4]) < 1e-7
    assert (at_zero @ rule[1] < 0.05) == squared


@pytest.mark.parametrize("blocks", [1, 2])
def test_skewed_steps_add_up_to_increments_of_mean_zero(blocks):
    """The variance stays on the squared branch, where four nodes are exact."""
    values = {"scheme": "qe", "kappa": 4, "vol_of_vol": 0.5, "observations": 3, "knock_in": 0.9}
    simulation = simulation_of(HESTON, AUTOCALL, values)
    rule = along_the_variance(hermite(4), -0.7, steps=3)
    assert relative_means(simulation, SECOND, blocks, rule).max() < 2e-6
    assert relative_means(simulation, SECOND, blocks).max() > 1e-3  # Three nodes are too few.


@pytest.mark.parametrize("name", ["hjm-swaption", "shifted-hjm-swaption"])
@pytest.mark.parametrize(
    "factors",
    [{}, {"sigma0": [0.01, 0.02]}, {"sigma0": [0.01, 0.02, 0.01], "vol_decay": [0, 1, 2]}],
)
def test_so_does_each_under_hjm(name, factors):
    theta = resolve(name).theta({"expiry": 0.75, "tenor": 2, "steps_per_year": 4} | factors)
    assert relative_means(swaption(theta), SECOND, 2).max() < 2e-6


@pytest.mark.parametrize("definition", [FIRST, SECOND], ids=["first", "second"])
def test_the_quadrature_sees_a_variance_that_is_not_known_in_advance(definition):
    wrong = dataclasses.replace(SLV, law=dataclasses.replace(SLV.law, predictable=lambda _: True))
    simulation = simulation_of(wrong, VARIANCE_SWAP, {"scheme": "paper"})
    assert relative_means(simulation, definition, 2).max() > 0.01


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
    edges = _layout._edges(np.exp(np.linspace(0, growth, steps)), min(steps, 32))
    assert (edges[0], edges[-1], len(edges)) == (0, steps, min(steps, 32) + 1)
    assert np.diff(edges).min() >= 1
