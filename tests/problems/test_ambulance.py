import math

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from pemc_ray.kernels._random import seed_lanes
from pemc_ray.problems._registry import resolve
from pemc_ray.problems.ambulance._mortality import death_time
from pemc_ray.problems.ambulance._patients import Demand, arrive
from pemc_ray.problems.ambulance._queue import Policy, treat
from tests.helpers import SIGMAS, assert_near, price
from tests.problems import simpy_model

NAME = "ambulance-diversion"
STEADY = {"crisis": 1, "weekdays": [1] * 7, "patience": [0] * 5, "ambulance_share": 0, "days": 800}
EXTRAS = {
    "crisis_triage_mix": [0.2, 0.3, 0.3, 0.1, 0.1],
    "service_times_b": [1, 1, 1, 0.5, 0.2],
    "shift_thresholds": [0, 3, 5, 8, 30, 2],
    "doctors_b": [0, 0, 6, 1, 5, 2],
}
LOGISTIC = {
    "mortality": "logistic",
    "logistic_intercepts": [0, -1, -3, -4, -5],
    "logistic_slopes": [2, 1, 0.5, 0, 0],
}


def simulate(values, seed=0):
    theta = resolve(NAME).theta(values)
    patients = arrive(Demand.of(theta), seed_lanes(np.random.default_rng(seed)))
    return theta, patients, treat(patients, Policy.of(theta))[0]


def assert_mean_waits(values, expected):
    runs = [simulate(STEADY | values, seed)[1:] for seed in range(24)]
    for level, wait in enumerate(expected):
        means = [found[patients.level == level].mean() for patients, found in runs]
        assert abs(np.mean(means) - wait) < SIGMAS * stats.sem(means) < 0.15 * wait


def test_erlang_c():
    load, servers = 3.0, 4
    top = load**servers / math.factorial(servers) / (1 - load / servers)
    delayed = top / (top + sum(load**k / math.factorial(k) for k in range(servers)))
    queue = {"arrivals": [3] * 24, "triage_mix": [1, 0, 0, 0, 0], "service_times": [1] * 5}
    assert_mean_waits(
        queue | {"doctors_a": [2] * 6, "doctors_b": [2] * 6}, [delayed / (servers - load)]
    )


def test_the_pre_emptive_priority_formula():
    rates, means = np.array([0.2, 0.3, 0.5]), np.array([1.0, 0.5, 0.7])
    loads = np.cumsum(rates * means)
    expected = np.cumsum(rates * means**2) / ((1 - loads) * (1 - np.append(0, loads[:-1])))
    queue = {"arrivals": [1] * 24, "triage_mix": [*rates, 0, 0], "service_times": [*means, 1, 1]}
    assert_mean_waits(queue | dict.fromkeys(("doctors_a", "doctors_b"), [1, 0] * 3), expected)


@pytest.mark.parametrize("values", [{}, {"threshold": 0, "crisis": 0.8}, EXTRAS])
def test_simpy_gives_the_same_patients_the_same_waits(values):
    theta, patients, found = simulate(values)
    rows = list(zip(*(column.tolist() for column in patients[:6]), strict=True))
    np.testing.assert_allclose(found, simpy_model.waits(theta, rows), atol=1e-6)


@pytest.mark.slow
def test_simpy_gives_the_same_mean_deaths():
    values, rng = {"days": 2, "threshold": 5}, np.random.default_rng(0)
    theirs = [simpy_model.deaths(resolve(NAME).theta(values), rng) for _ in range(120)]
    assert_near(price(NAME, values, paths=4000), np.mean(theirs), SIGMAS * stats.sem(theirs))


def test_the_death_time_inverts_the_mortality_curve():
    rng = np.random.default_rng(0)
    for level, (u, b, nu) in zip(rng.integers(5, size=500), rng.random((500, 3)), strict=True):
        u *= 1.1 * simpy_model.CEILING[level]
        expected = simpy_model.death_time(u, level, 2.5 + b, 1.5 + nu)
        assert death_time(np.empty((2, 0)), level, u, b, nu) == pytest.approx(expected, abs=1e-8)


def test_with_no_wait_logistic_deaths_are_the_intercepts():
    plenty = dict.fromkeys(("doctors_a", "doctors_b"), [40] * 6) | {"days": 1}
    theta = resolve(NAME).theta()
    patients = 2 * 1.25 * 1.03 * sum(theta["arrivals"])
    chances = 1 / (1 + np.exp(-np.array(LOGISTIC["logistic_intercepts"])))
    assert_near(
        price(NAME, plenty | LOGISTIC, paths=4000), patients * chances @ theta["triage_mix"]
    )


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
@pytest.mark.parametrize(
    "values", [{}, {"doctors_a": [0] * 6, "doctors_b": [0] * 6}, {"crisis": 0}, EXTRAS | LOGISTIC]
)
@pytest.mark.slow_but_for("tuned")
def test_pemc_agrees_with_plain_paths(recipe, values, trained):
    values, model = values | {"days": 1}, trained(NAME, recipe, 3000)
    assert_near(
        price(NAME, values, model=model, method="pemc", paths=2000),
        price(NAME, values, paths=2000, seed=1),
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"doctors_a": [1, 2]}, "6 numbers"),
        ({"triage_mix": [0.5] * 5}, "sum to 1"),
        ({"mortality": "logistic"}, "go together"),
        ({"crisis": 1e6}, "limit"),
    ],
)
def test_bad_input_names_the_fix(values, message):
    with pytest.raises(pemc.InputError, match=message):
        price(NAME, values)
