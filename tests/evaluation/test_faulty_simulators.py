"""`estimate` itself catches the usual faults of a user's simulator, and lets sound ones be."""

import numpy as np
import pytest

import pemc_ray as pemc
from tests.helpers import assert_near, price

LEVEL = [pemc.Parameter("level", 0.0, range=(-1, 1))]
WAYS = [{"method": "mc"}, {"method": "auto"}, {"adapt": True}]


def of_normals(payoff, parameters=LEVEL):
    return pemc.define_from_normals("faulty", parameters, payoff, shape=1)


def of_rng(simulate):
    return pemc.define("faulty", LEVEL, simulate, features=["x"], law=pemc.standard_normal(1))


def fixed(n):
    return np.random.default_rng(42).standard_normal(n)


def adds_to_level(theta, z):
    theta["level"] += 1
    return theta["level"] + z[:, 0]


@pytest.mark.parametrize("way", WAYS)
def test_an_edit_of_theta_is_refused_by_name(way):
    with pytest.raises(pemc.SimulationError, match=r"(?s)edits theta\['level'\].*adds_to_level"):
        price(of_normals(adds_to_level), **way)


def test_check_names_an_edit_of_theta():
    with pytest.raises(pemc.SimulationError, match=r"edits theta\['level'\]"):
        pemc.check(of_normals(adds_to_level), seed=0)


@pytest.mark.parametrize("weights", [[1.0, 2.0], np.ones(2)])
def test_an_edit_within_a_value_is_refused_and_leaves_the_default_alone(weights):
    def payoff(theta, z):
        theta["weights"][0] *= 2
        return z[:, 0]

    with pytest.raises(pemc.SimulationError, match="weights"):
        price(of_normals(payoff, [pemc.Parameter("weights", weights, parse=lambda value: value)]))
    assert weights[0] == 1


def test_a_predictor_may_not_edit_theta():
    with pytest.raises(pemc.SimulationError, match="edits theta"):
        price(of_normals(lambda _, z: z[:, 0]), method="pemc", model=adds_to_level)


def test_harmless_uses_of_theta_still_work():
    def payoff(theta, z):
        theta["level"] = int(theta["level"])
        theta["calls"] = theta.get("calls", 0) + 1
        return theta["calls"] + z[:, 0]

    assert_near(price(of_normals(payoff), method="mc"), 1.0)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "problem",
    [
        of_rng(lambda _, rng, n: (fixed(n), fixed(n) ** 2)),
        of_rng(lambda _, rng, n: (fixed(n), 1.0 * (fixed(n) > 1))),
        of_normals(lambda _, z: z[:, 0] + fixed(len(z)) ** 2),
    ],
)
def test_a_fixed_seed_is_refused(problem, way):
    with pytest.raises(pemc.SimulationError, match="repeats its own random numbers"):
        price(problem, **way)


def test_check_finds_a_fixed_seed_beside_the_normals():
    problem = of_normals(lambda _, z: z[:, 0] + fixed(len(z)) ** 2)
    assert "fixed seed" in pemc.check(problem, seed=0).faults[0]


def test_a_fixed_seed_for_part_of_the_randomness_is_reported():
    def simulate(_, rng, n):
        return (x := rng.standard_normal(n)), x + 0.3 * fixed(n) ** 2

    assert "fixed seed" in price(of_rng(simulate), method="mc").warnings[0]


def mirrored(_, z):
    z[1::2] = -z[::2][: len(z) // 2]
    return z[:, 0]


@pytest.mark.parametrize(
    "payoff",
    [
        lambda _, z: z[:, 0] * fixed(5).sum(),
        lambda _, z: z[:, 0] + np.random.default_rng().standard_normal(len(z)) * 1e-3,
        lambda _, z: np.ma.masked_less(z[:, 0], -99),
        mirrored,
    ],
    ids=["a seeded constant", "fresh noise", "an empty mask", "antithetic rows"],
)
def test_sound_simulators_are_let_be(payoff):
    result = price(of_normals(payoff), method="mc")
    assert_near(result, 0.0)
    assert not result.warnings


@pytest.mark.parametrize("way", WAYS)
def test_masked_payoffs_are_refused(way):
    with pytest.raises(pemc.SimulationError, match="payoffs are masked"):
        price(of_normals(lambda _, z: np.ma.masked_less(z[:, 0], 0)), **way)
