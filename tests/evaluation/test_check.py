import time

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.core._two_sample import differences
from pemc_ray.evaluation.pilots import _soundness
from pemc_ray.problems._registry import built_in, resolve
from tests.problems.test_ambulance import EXTRAS, LOGISTIC

# A hedge has no draws. Quadrature checks it instead.
BUILT_IN = [
    (name, r) for name, p in built_in().items() for r in p.recipes if r not in ("hedge", "exercise")
]


@pytest.mark.parametrize(("name", "recipe"), BUILT_IN)
@pytest.mark.slow_but_for("swaption-tuned", "gbm-asian-tuned", "heston-asian-tuned")
def test_every_built_in_passes(name, recipe, monkeypatch):
    monkeypatch.setattr(_soundness, "_FULL", (2**15, 0.25))
    assert pemc.check(name, recipe=recipe, seed=0).faults == ()


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
@pytest.mark.parametrize(
    ("name", "fixed"),
    [
        ("heston-asian", {"fixings": 2, "steps_per_year": 3}),
        ("heston-lookback", {"kind": "put", "steps_per_year": 12, "running_extreme": 200}),
        ("gbm-variance-swap", {"steps_per_year": 20}),
        ("shifted-hjm-swaption", {"expiry": 0.03, "tenor": 1}),
        ("ambulance-diversion", EXTRAS | LOGISTIC | {"days": 0.1}),
        ("ambulance-diversion", {"days": 0.5}),
    ],
)
def test_the_laws_hold_on_short_paths_too(name, fixed, recipe):
    problem = resolve(name)
    theta = problem.theta(fixed)
    rng = np.random.default_rng(0)
    assert _soundness._at(problem, problem.recipe(recipe), theta, rng, (2**15, 1.0))[1] == []


def walk(_, rng, n):
    path = np.cumsum(rng.standard_normal((n, 252)), axis=1) / np.sqrt(252)
    return np.column_stack([path[:, -1], np.minimum(path.min(axis=1), 0)]), path[:, -1]


def continuous(_, rng, n):
    end = rng.standard_normal(n)
    return np.column_stack([end, (end - np.sqrt(end**2 + 2 * rng.exponential(size=n))) / 2])


def pair(transform):
    return lambda _, rng, n: (x := transform(rng.standard_normal((n, 2)), rng), x[:, 0])


def independent(_, rng, n):
    return rng.standard_normal((n, 2))


FAULTS = {
    "variance of second": (pair(lambda z, _: z * [1, 1.05]), independent),
    "correlation of first and second": (
        pair(lambda z, _: z @ [[1, 0.1], [0, 0.99**0.5]]),
        independent,
    ),
    "of first and second": (
        pair(lambda z, _: np.column_stack([z[:, 0], np.sign(z[:, 1]) * np.abs(z[:, 0])])),
        independent,
    ),
    "of second": (walk, continuous),
    "numpy's global generator": (
        pair(lambda z, _: np.random.standard_normal(z.shape)),
        independent,
    ),
    "randomness of its own": (
        pair(lambda z, _: np.random.default_rng().normal(size=z.shape)),
        independent,
    ),
    "fixed seed": (pair(lambda z, _: np.random.default_rng(1).normal(size=z.shape)), independent),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_kind_of_fault_is_caught_and_named(fault):
    simulate, draw = FAULTS[fault]
    problem = pemc.define("faulty", [], simulate, features=["first", "second"], draw=draw)
    assert fault in pemc.check(problem, seed=0).faults[0]


def test_training_checks_first(tmp_path):
    problem = pemc.define("faulty", [], walk, features=["end", "minimum"], draw=continuous)
    with pytest.raises(pemc.SimulationError, match=r"biased.*minimum"):
        pemc.train(problem, store=tmp_path, seed=0)
    assert not list(tmp_path.rglob("*"))


def test_false_alarms_are_within_their_bound_for_awkward_laws():
    def sample(rng):
        shared = rng.standard_cauchy(300)
        return np.column_stack([shared, shared**2, rng.poisson(0.02, 300), np.zeros(300)])

    rng, risk, runs = np.random.default_rng(0), 0.05, 300
    alarms = sum(bool(differences(sample(rng), sample(rng), "abcd", risk)) for _ in range(runs))
    assert alarms <= risk * runs


def test_a_fixed_cost_for_each_call_leaves_the_check_its_rows():
    def simulate(_, rng, n):
        time.sleep(0.005)
        return (z := rng.standard_normal(n)), z

    problem = pemc.define("paused", [], simulate, features=["z"], law=pemc.standard_normal(1))
    assert pemc.check(problem, seed=0).rows >= 8192
