"""Jumps, rare residuals and extreme scales get a right interval, or a warning."""

import dataclasses
import json
import time

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from tests.helpers import price


def of_normals(payoff, shape=1):
    return pemc.define_from_normals("hard", [], lambda _, z: payoff(z), shape=shape)


def first(_, x):
    return x[:, 0]


def assert_covers(results, truth):
    hits = sum(result.ci_low <= truth <= result.ci_high for result in results)
    assert hits >= stats.binom.ppf(1e-4, len(results), 0.94)


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("level", [0.0, 0.675])
def test_a_jump_is_covered_under_sobol_points(level, slope):
    problem = of_normals(lambda z: (z[:, 0] > level) + slope * np.tanh(z[:, 0]))
    results = [price(problem, method="sobol", paths=3072, seed=seed) for seed in range(100)]
    assert all(result.std_error > 0 for result in results)
    assert_covers(results, stats.norm.sf(level))


def test_a_digital_reaches_a_tolerance():
    result = price(of_normals(lambda z: 1.0 * (z[:, 0] > 0.675)), tolerance=1e-5, seed=1)
    assert 0 < result.half_width <= 1e-5
    assert result.ci_low <= stats.norm.sf(0.675) <= result.ci_high


@pytest.mark.parametrize("sobol", [False, True])
def test_a_rare_residual_is_reported_whenever_the_run_or_a_pilot_meets_it(sobol):
    hits = []

    def payoff(z):
        hits.append(np.count_nonzero(rare := z[:, 2] > stats.norm.isf(2e-4)))
        return z[:, 0] + 0.01 * z[:, 1] + 5 * rare

    def simulate(_, rng, n):
        return (z := rng.standard_normal((n, 3)))[:, :1], payoff(z)

    independent = pemc.define("rare", [], simulate, features=["x"], law=pemc.standard_normal(1))
    problem, outcomes = of_normals(payoff, 3) if sobol else independent, set()
    for seed in range(30):
        hits.clear()
        result = price(problem, method="pemc", model=first, paths=4096, seed=seed)
        outcomes.add((any(hits), any("handful" in text for text in result.warnings)))
    assert outcomes == {(True, True), (False, False)}


def test_a_control_that_matches_every_payoff_is_reported():
    problem = of_normals(lambda z: z[:, 0] + (z[:, 1] > 6), 2)
    result = price(problem, method="pemc", model=first, paths=4096)
    assert "matched exactly" in result.warnings[0]


@pytest.mark.parametrize("scale", [1e-250, 1e-110, 1e-30, 1e80, 1e250])
@pytest.mark.parametrize("way", [{"method": "mc"}, {"method": "sobol"}, {"adapt": True}])
@pytest.mark.parametrize("size", [{"paths": 4096}, {"rel_tolerance": 0.01}])
def test_a_result_scales_with_its_payoff(scale, way, size):
    def run(unit):
        problem = of_normals(lambda z: unit * np.maximum(z[:, 0] + 0.3 * z[:, 1] ** 3, 0), 2)
        return price(problem, **way, **size)

    plain, scaled = run(1.0), run(scale)
    assert (scaled.method, scaled.warnings) == (plain.method, plain.warnings)
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-6)
    assert scaled.half_width / scale == pytest.approx(plain.half_width, rel=1e-4)
    json.dumps(dataclasses.asdict(scaled), allow_nan=False)


def test_a_huge_mean_beside_a_small_deviation_is_covered():
    problem = of_normals(lambda z: 1e13 + np.tanh(z[:, 0]) ** 2)
    truth = 1e13 + stats.norm.expect(lambda z: np.tanh(z) ** 2)
    assert_covers([price(problem, method="sobol", seed=seed) for seed in range(30)], truth)


def call(delay):
    def simulate(_, rng, n):
        time.sleep(delay * n)
        z = rng.standard_normal((n, 2))
        return z[:, :1], np.maximum(z[:, 0] + 0.3 * z[:, 1], 0)

    return pemc.define("slow", [], simulate, features=["x"], law=pemc.standard_normal(1))


@pytest.mark.parametrize("way", [{"adapt": True}, {"model": first}], ids=["adapt", "function"])
def test_a_run_to_a_tolerance_repeats_whatever_the_clock_says(way, monkeypatch):
    ticks = iter(np.cumsum(np.random.default_rng(0).lognormal(0, 3, 100_000)))
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks))
    one, other = (price(call(0), tolerance=3e-3, **way) for _ in range(2))
    assert dataclasses.replace(one, seconds=other.seconds) == other


@pytest.mark.parametrize("way", [{"adapt": True}, {"model": first}], ids=["adapt", "function"])
@pytest.mark.parametrize(
    ("delay", "size"), [(2e-3, {"budget": 0.5}), (0, {"budget": 0.1}), (0, {"tolerance": 3e-3})]
)
def test_any_run_of_a_users_simulator_replays_from_its_result(way, delay, size):
    result = price(call(delay), method="pemc", **way, **size)
    again = price(call(0), method="pemc", paths=result.paths, draws=result.draws, **way)
    assert (again.value, again.ci_high) == (result.value, result.ci_high)


@pytest.mark.parametrize("method", ["mc", "sobol"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_heavy_tail_is_covered_or_reported_and_a_light_one_is_not_reported(method, sign):
    def runs(vol):
        problem = of_normals(lambda z: sign * np.exp(vol * z[:, 0] - vol**2 / 2))
        return [price(problem, method=method, paths=4096, seed=seed) for seed in range(100)]

    missed = [run for run in runs(2.5) if not run.ci_low <= sign <= run.ci_high]
    assert len(missed) > 10
    assert sum(not run.warnings for run in missed) <= 5  # What a 95% interval may miss.
    assert not any(run.warnings for run in runs(0.4))
