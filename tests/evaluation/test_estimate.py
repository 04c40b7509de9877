import dataclasses
import json
import math

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from pemc_ray.evaluation import Job, Options, solve
from tests.evaluation.toy import CALL, exact, good

WAYS = {
    "mc": {"method": "mc"},
    "sobol": {"method": "sobol"},
    "cv": {"method": "cv"},
    "auto": {"model": good},
    **{name: {"method": "pemc", "model": good, "recipe": name} for name in CALL.recipes},
}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def run(parameters=None, **options):
    return pemc.estimate(CALL, parameters, **{"seed": 0, "workers": 0} | options)


@pytest.fixture
def model(trained):
    return trained(CALL)


@pytest.mark.parametrize("name", [name for name in WAYS if name != "auto"])
def test_the_estimate_is_unbiased_and_its_error_is_its_standard_deviation(name):
    runs = 150
    sizes = {"paths": 1100} | ({"draws": 3000} if "model" in WAYS[name] else {})
    results = [run(seed=seed, **sizes, **WAYS[name]) for seed in range(runs)]
    errors = np.array([result.value for result in results]) - exact()
    assert abs(errors.mean()) < 4 * stats.sem(errors)
    reported = np.mean([result.std_error**2 for result in results])
    assert abs(np.mean(errors**2) - reported) < 4 * stats.sem(errors**2)
    assert {result.paths for result in results} == {1100}


@each_way
@pytest.mark.parametrize("size", [{"tolerance": 2e-3}, {"rel_tolerance": 0.01}])
def test_a_tolerance_is_reached(way, size):
    result = run(**size, **way)
    assert result.half_width <= size.get("tolerance", 0.01 * result.value)
    assert abs(result.value - exact()) < 4.5 * result.std_error
    assert not result.warnings


@each_way
@pytest.mark.parametrize("size", [{"budget": 0.05}, {"tolerance": 2e-3}, {}])
def test_any_run_repeats_from_its_seed_method_paths_and_draws(way, size):
    first = run(**size, **way | {"seed": None})
    again = {"method": first.method, "paths": first.paths, "draws": first.draws or None}
    assert run(seed=first.seed, **way | again).value == first.value


def test_with_a_stored_model_no_plan_reads_the_clock(model, monkeypatch):
    def outcome():
        results = [run(model=model, **size) for size in ({"tolerance": 1e-3}, {"paths": 5000})]
        results.append(run(model=model, method="pemc", tolerance=1e-3))
        return [dataclasses.replace(result, seconds=0) for result in results]

    first = outcome()
    ticks = iter(np.cumsum(np.random.default_rng(0).lognormal(0, 3, 10_000)))
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks))
    assert outcome() == first


def test_a_loose_tolerance_still_looks_for_rare_payoffs():
    result = run({"strike": 2.3}, method="mc", tolerance=1.0)
    assert result.paths * 0.0029 > 30  # The chance of a payoff.


def test_the_paper_recipe_is_literal():
    result = run(method="pemc", model=good, recipe="paper", paths=20_000)
    assert (result.draws, result.coefficient) == (200_000, 1.0)
    # With independent draws and N = 10n, even a perfect g leaves a tenth of the variance.
    assert result.std_error > 0.3 * run(method="mc", paths=20_000).std_error


def test_the_coefficient_undoes_a_wrong_scale():
    result = run(method="pemc", model=lambda theta, x: 5 - 4 * good(theta, x), paths=20_000)
    assert result.coefficient == pytest.approx(-0.25, rel=0.05)
    assert result.rho < -0.98


def test_a_useless_predictor_is_reported_and_does_no_harm():
    result = run(method="pemc", model=lambda _, x: np.sin(1e4 * x[:, 0]), paths=20_000)
    assert abs(result.value - exact()) < 4 * result.std_error
    assert "PEMC did not help" in result.warnings[0]


def test_a_theta_outside_the_ranges_is_reported(model):
    result = run({"strike": 0.5}, method="pemc", model=model, paths=20_000)
    assert abs(result.value - exact(0.5)) < 4 * result.std_error
    assert "strike=0.5 is not in [0.9, 1.1]" in result.warnings[0]


def test_auto_says_what_it_chose_and_what_training_offers(tmp_path):
    result = run(tolerance=1e-4, store=tmp_path)
    assert result.method == "sobol"
    assert "auto chose sobol from cv, sobol, mc" in result.notes[0]
    assert "pemc train call" in result.notes[1]


@pytest.mark.parametrize(
    ("parameters", "paths", "warning"),
    [({}, 20, "Only 20 paths"), ({"strike": 2.0}, 2000, "non-zero"), ({"strike": 99}, 999, "same")],
)
def test_too_little_evidence_is_reported(parameters, paths, warning):
    assert warning in run(parameters, method="mc", paths=paths).warnings[0]


@each_way
@pytest.mark.parametrize("size", [{"rel_tolerance": 1e-3}, {"budget": 0.02}, {"paths": 2}])
def test_a_payoff_with_no_randomness_is_exact(way, size):
    if way.get("method") in ("cv", None):
        way = {"method": "sobol"}  # The toy's control divides by the volatility.
    result = run({"vol": 0, "noise": 0, "strike": 0.5}, **size, **way)
    assert (result.value, result.std_error) == pytest.approx((0.5, 0))
    json.dumps(dataclasses.asdict(result), allow_nan=False)


@pytest.mark.parametrize("method", ["mc", "sobol", "cv", "pemc"])
def test_legs_share_their_random_numbers(method):
    up, down = CALL.theta({"strike": 1.001}), CALL.theta({"strike": 0.999})
    job = Job(CALL, "tuned", good, ((500.0, up), (-500.0, down)))
    result = solve(job, Options(seed=0, workers=0, method=method, paths=20_000))
    assert abs(result.value - 500 * (exact(1.001) - exact(0.999))) < 4 * result.std_error
    assert result.std_error < 0.51 / math.sqrt(20_000)  # That of a digital payoff.


def test_no_interval_is_narrower_than_rounding():
    coarse = dataclasses.replace(
        CALL, simulate=lambda theta: dataclasses.replace(CALL.simulate(theta), resolution=0.01)
    )
    assert pemc.estimate(coarse, method="sobol", paths=2**14, seed=0).half_width >= 0.01
    with pytest.raises(pemc.InputError, match=r"at least 0\.02"):
        pemc.estimate(coarse, method="sobol", tolerance=0.005, seed=0)


@pytest.mark.parametrize(("mean", "warned"), [(0.0, False), (0.05, True)])
def test_step_bias_stands_beside_the_value(mean, warned):
    gaps = pemc.Sampler(lambda rng, n: rng.normal(mean, 0.1, n))
    stepped = dataclasses.replace(CALL, step_bias=lambda _: gaps)
    result = pemc.estimate(stepped, method="mc", paths=9999, seed=0, check_steps=True)
    assert abs(result.step_bias - mean) < 4 * result.step_bias_error
    assert result.value == run(method="mc", paths=9999).value
    assert bool(result.warnings) == warned


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sobel"}, "Did you mean 'sobol'"),
        ({"recipe": "papr"}, "Did you mean 'paper'"),
        ({"paths": 1}, "paths must be"),
        ({"paths": 10**13}, "paths must be"),
        ({"paths": 100.5}, "paths must be"),
        ({"tolerance": math.nan}, "tolerance must be"),
        ({"budget": -1}, "budget must be"),
        ({"confidence": 95}, "such as 0.95"),
        ({"workers": -1}, "workers must be"),
        ({"paths": 100, "budget": 1}, "in one way"),
        ({"draws": 100}, "needs paths"),
        ({"paths": 100, "draws": 100, "method": "mc"}, "no draws"),
        ({"tolerance": 1e-7, "method": "mc"}, "looser"),
        ({"method": "pemc"}, "pemc train"),
        ({"model": "models/"}, "use store"),
        ({"check_steps": True}, "no time steps"),
    ],
)
def test_bad_requests_name_the_fix(options, message, tmp_path):
    with pytest.raises(pemc.InputError, match=message):
        run(store=tmp_path, **options)


def test_a_relative_tolerance_on_a_mean_of_zero_ends():
    noise = pemc.Sampler(lambda rng, n: rng.standard_normal(n), cost=1e-4)
    with pytest.raises(pemc.InputError, match="tolerance"):
        pemc.estimate(pemc.Problem("zero", (), lambda _: noise), rel_tolerance=0.05, seed=0)


def test_a_missing_method_is_refused():
    with pytest.raises(pemc.InputError, match="no classical control"):
        pemc.estimate(dataclasses.replace(CALL, control=None), method="cv")


def test_a_model_for_something_else_is_refused(model):
    changed = {"tuned": dataclasses.replace(CALL.recipes["tuned"], definition="2")}
    with pytest.raises(pemc.ModelError, match="trained for call, not put"):
        pemc.estimate(dataclasses.replace(CALL, name="put"), model=model)
    with pytest.raises(pemc.ModelError, match="feature definition"):
        pemc.estimate(dataclasses.replace(CALL, recipes=changed), model=model)
