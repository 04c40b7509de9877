"""`estimate` itself catches the usual faults of a user's simulator, and lets sound ones be."""

import numpy as np
import pytest
from scipy import stats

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


def exercised(z):
    """A put with one early date, whose policy is fitted on the paths that it prices."""
    now, later = (np.maximum(0.3 - z[:, :k].sum(axis=1), 0) for k in (1, 2))
    return np.where(now > 0.9 * np.polyval(np.polyfit(z[:, 0], later, 3), z[:, 0]), now, later)


DEPENDENT = {
    "a regression": pemc.define_from_normals("put", [], lambda _, z: exercised(z), shape=2),
    "one of several": pemc.define_from_normals(
        "put", [], lambda _, z: {"value": exercised(z), "z": z[:, 0]}, shape=2
    ),
    "matched moments": of_normals(lambda _, z: np.exp(z[:, 0] - z.mean())),
    "paths in rows": of_rng(lambda _, rng, n: ((z := rng.normal(size=(n, 2)))[:, 0], exercised(z))),
    "step by step": of_rng(
        lambda _, rng, n: (x := rng.normal(size=n), exercised(np.c_[x, rng.normal(size=n)]))
    ),
    "a shared draw": of_rng(lambda _, rng, n: (x := rng.normal(size=n), x + rng.normal())),
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_paths_that_depend_on_each_other_are_reported(name):
    results = pemc.estimate_outputs(DEPENDENT[name], paths=2**15, seed=0, workers=0)
    assert "depends on the other paths" in results.pop("value").warnings[0]
    assert not any(result.warnings for result in results.values())


def rejected_from_blocks(rng, n):
    pool = np.concatenate([rng.normal(size=n) for _ in range(4)])
    return pool[pool > 0][:n]


def rejected_in_place(rng, n):
    z = rng.normal(size=n)
    while (low := z < 0).any():
        z[low] = rng.normal(size=low.sum())
    return z


def compound(rng, n):
    owners = np.repeat(np.arange(n), rng.poisson(1, n))
    return np.bincount(owners, rng.exponential(size=len(owners)), n)


@pytest.mark.parametrize(
    "payoffs",
    [
        rejected_from_blocks,
        rejected_in_place,
        compound,
        lambda rng, n: rng.gamma(1 + rng.poisson(3, (5, n))).sum(axis=0),
        lambda rng, n: np.array([rng.gamma(1 + rng.poisson(3)) for _ in range(n)]),
        lambda rng, n: rng.spawn(1)[0].normal(size=n) + rng.choice(3, n),
        lambda rng, n: stats.t.rvs(9, size=n, random_state=rng),
        lambda rng, n: np.random.default_rng().normal(size=n),
    ],
)
def test_independent_paths_are_not_however_they_take_their_numbers(payoffs):
    problem = of_rng(lambda _, rng, n: (rng.normal(size=n), payoffs(rng, n)))
    assert not price(problem, method="mc", paths=4096).warnings


def test_fresh_noise_in_one_of_several_outputs_is_let_be():
    def payoff(_, z):
        return {"a": z[:, 0] + np.random.default_rng().normal(size=len(z)), "b": z[:, 0]}

    results = pemc.estimate_outputs(of_normals(payoff), method="mc", paths=4096, workers=0)
    assert not results["a"].warnings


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
