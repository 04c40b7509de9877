"""The hedge recipe, as a user meets it."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

import pemc_ray as pemc
from pemc_ray.evaluation.sampling import Job, Leg
from pemc_ray.predictors._modules import bind_module, build_module
from pemc_ray.problems import resolve
from tests.helpers import assert_near, price
from tests.problems.oracles import geometric_asian

NAME = "heston-asian"
# With no volatility of volatility, the price is known.
FLAT = {"vol_of_vol": 0, "average": "geometric", "fixings": 52, "steps_per_year": 52}
EXACT = geometric_asian(fixings=52)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """It has a small hedge, and a very poor model of the default recipe."""
    options = {"store": tmp_path_factory.mktemp("hedge"), "seed": 0, "workers": 0}
    pemc.train(NAME, recipe="hedge", samples=40_000, **options)
    pemc.train(NAME, samples=200, **options)
    return options["store"]


@pytest.fixture(scope="module")
def model(store):
    return pemc.load(NAME, store=store, recipe="hedge")


def test_it_is_right_and_needs_no_draws(model):
    result = price(NAME, FLAT, model=model, method="pemc")
    assert (result.recipe, result.draws, result.model_version) == ("hedge", 0, model.version)
    assert_near(result, EXACT)
    assert result.std_error < price(NAME, FLAT, method="mc").std_error / 5
    assert_near(price(NAME, model=model, method="pemc"), price(NAME, method="sobol", paths=2**18))


def test_the_kernel_numpy_and_torch_compute_one_hedge(model):
    problem = resolve(NAME)
    leg = Leg(Job(problem, "hedge", model), problem.theta({"fixings": 12, "dividend": 0.03}))
    fused, f = leg.hedge.paths.draw(np.random.default_rng(0), 600)
    x, again = leg.coupling.paths.draw(np.random.default_rng(0), 600)
    assert np.array_equal(f, again)
    np.testing.assert_allclose(fused, leg.g(x) - leg.coupling.offset, atol=1e-4 * f.std())
    hedge = problem.recipe("hedge").newest.predictor
    in_torch = bind_module(hedge, model.weights, leg.coupling.context)(x)
    np.testing.assert_allclose(fused, leg.coupling.scale * in_torch, atol=1e-4 * f.std())


@pytest.mark.parametrize("definition", ["1", "2"])
@pytest.mark.parametrize("paths", [5, 64, 150])
def test_the_compiled_slopes_are_those_that_a_gpu_takes_from_torch(definition, paths):
    hedge = resolve(NAME).recipe("hedge").versions[definition].predictor
    module, rng = (
        build_module(hedge, {"vector": (1,), "blocks": (3, 1)}, 0),
        np.random.default_rng(0),
    )
    shapes = (
        (2, 3, sum(module.sizes)),
        (2, paths, 3 * (hedge.states + hedge.increments)),
        (2, paths),
    )
    code, x, weights = (torch.tensor(rng.normal(0, 0.4, s), dtype=torch.float32) for s in shapes)
    ours, theirs = module.head(code.requires_grad_(), x, x), module.gains_in_torch(code, x)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)
    slopes = (torch.autograd.grad((g * weights).sum(), code)[0] for g in (ours, theirs))
    torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("size", [{"tolerance": 3e-3}, {"budget": 0.1}, {"paths": 3000}])
def test_auto_weighs_every_recipe_and_its_result_repeats(store, size):
    theta = {"vol_of_vol": 0.6, "strike": 103}
    result = price(NAME, theta, store=store, **size)
    assert result.notes[0].endswith("from pemc, sobol, mc.")
    replay = {name: getattr(result, name) for name in ("method", "recipe", "paths", "seed")}
    again = price(NAME, theta, store=store, draws=result.draws or None, **replay)
    assert (again.value, again.ci_high) == (result.value, result.ci_high)


def test_pemc_takes_the_better_recipe_unless_the_options_rule_it_out(store):
    assert price(NAME, store=store, method="pemc").recipe == "hedge"
    assert price(NAME, store=store, draws=2**16).recipe == "tuned"
    assert price(NAME, store=store, method="pemc", recipe="tuned").recipe == "tuned"
    assert pemc.load(NAME, store=store).manifest.recipe == "tuned"


def test_a_poor_model_costs_speed_and_never_coverage(model):
    rng = np.random.default_rng(0)
    bias = rng.normal(0, 0.3, model.weights["writer.bias"].shape).astype(np.float32)
    poor = dataclasses.replace(model, weights={**model.weights, "writer.bias": bias})
    runs = [price(NAME, FLAT, model=poor, method="pemc", paths=1024, seed=s) for s in range(200)]
    assert np.median([abs(run.rho) for run in runs]) < 0.9
    assert sum(r.ci_low <= EXACT <= r.ci_high for r in runs) >= stats.binom.ppf(1e-4, 200, 0.94)


@pytest.mark.parametrize(
    "theta",
    [
        {"v0": 0, "long_variance": 0},
        {"v0": 0},
        {"long_variance": 0, "kappa": 40},
        {"fixings": 0, "past_fixings": [110]},
        {"fixings": 1, "maturity": 0.004},
        {"strike": 0, "average": "geometric"},
        {"spot": 1e9, "strike": 1e9, "vol_of_vol": 3, "maturity": 6, "fixings": 6},
    ],
    ids=str,
)
def test_it_agrees_with_plain_paths_at_the_edges(model, theta):
    hedged = price(NAME, theta, model=model, method="pemc", paths=4096)
    assert_near(hedged, price(NAME, theta, method="mc", paths=4096, seed=1))


def test_greeks_sweeps_and_books_use_it(store, tmp_path):
    options = {"store": store, "method": "pemc", "paths": 4096, "seed": 0, "workers": 0}
    delta = pemc.greeks(NAME, FLAT, names=["delta"], recipe="hedge", **options)["delta"]
    up, down = (geometric_asian(fixings=52, spot=spot) for spot in (100.001, 99.999))
    assert_near(delta, (up - down) / 0.002)
    sweep = pemc.sweep(NAME, "strike", [100, 101], FLAT, recipe="hedge", **options)
    gap = sweep.difference(1, 0)
    assert abs(gap.value - geometric_asian(fixings=52, strike=101) + EXACT) < 4.5 * gap.std_error
    (book := tmp_path / "book.csv").write_text(f"id,problem\nA,{NAME}\n")
    (row,) = pemc.price_book(book, **options).rows
    assert row["model_version"] == delta.model_version == sweep.results[0].model_version


@pytest.mark.parametrize("wrong", [{"draws": 999}, {"model": lambda _, x: x[:, 0]}])
def test_what_would_need_draws_is_refused(store, wrong):
    with pytest.raises(pemc.InputError, match="makes no draws"):
        price(NAME, store=store, recipe="hedge", **wrong)


def test_check_has_no_draws_to_compare():
    with pytest.raises(pemc.InputError, match="makes no draws"):
        pemc.check(NAME, recipe="hedge")
