"""A hedge that is fitted at one θ, within the call."""

import dataclasses
import shlex
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import pemc_ray as pemc
from pemc_ray.contracts import VARIANCE_SWAP
from pemc_ray.evaluation.planning import _adapt, _race
from pemc_ray.evaluation.sampling import Job, Leg
from pemc_ray.problems import resolve
from pemc_ray.problems.pairs import combine
from pemc_ray.processes import SLV
from pemc_ray.store import shipped_models
from tests.helpers import ROOT, assert_near, price
from tests.problems.oracles import geometric_asian, jamshidian

NAME = "heston-asian"
DAX = {"v0": 0.192, "long_variance": 0.0747, "kappa": 15.8, "vol_of_vol": 3.32, "rho": -0.515}
ROUGH = DAX | {"scheme": "qe", "steps_per_year": 52, "maturity": 0.5, "fixings": 26}
WILD = {"kappa": 2, "vol_of_vol": 9, "rho": -0.95}
FITTED = {"recipe": "hedge", "adapt": True, "method": "pemc"}


def cut(result):
    return 1 / (1 - result.rho**2)


def replayed(result, *arguments, **options):
    fields = {name: getattr(result, name) for name in ("method", "recipe", "paths", "seed")}
    return price(*arguments, draws=result.draws or None, **fields, **options)


@pytest.fixture
def fits(monkeypatch):
    """The steps of each fit. With no model, one starts on far shorter runs than it would."""
    steps, fit = [], _adapt.fit_hedge
    monkeypatch.setattr(_adapt, "fit_hedge", lambda *given: steps.append(given[4]) or fit(*given))
    monkeypatch.setattr(_race, "LONG", 0.2)
    return steps


@pytest.fixture
def shipped(monkeypatch):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")


def test_with_no_model_it_is_right():
    flat = {"vol_of_vol": 0, "average": "geometric", "fixings": 12, "steps_per_year": 12}
    assert_near(price(NAME, flat, **FITTED), geometric_asian(fixings=12))


def test_it_keeps_its_gain_where_steps_are_far_from_normal():
    result = price(NAME, ROUGH, paths=2**21, **FITTED)
    assert cut(result) > 100
    assert_near(result, price(NAME, ROUGH, method="sobol", paths=2**20))


@pytest.mark.parametrize("size", [{"tolerance": 5e-3}, {"budget": 0.3}, {"paths": 3000}], ids=str)
def test_its_result_repeats(size):
    result = price(NAME, ROUGH, **FITTED, **size)
    assert replayed(result, NAME, ROUGH, adapt=True).value == result.value


def test_it_starts_from_a_stored_model_and_is_the_recipe_that_adapt_takes(shipped):
    result = price(NAME, ROUGH, adapt=True)
    assert (result.recipe, result.model_version[:8]) == ("hedge", "shipped-")
    assert cut(result) > 500


@pytest.mark.parametrize("size", [{"tolerance": 1e-3}, {"budget": 1}, {"paths": 2**21}], ids=str)
@pytest.mark.parametrize("has_model", [False, True])
def test_auto_fits_for_a_long_run_and_repeats_unasked(request, fits, size, has_model):
    if has_model:
        request.getfixturevalue("shipped")
        size = {"tolerance": 5e-4} if "tolerance" in size else size
    result = price(NAME, ROUGH, **size)
    if "budget" not in size:  # On a slow machine, a budget makes a short run.
        assert fits
        assert any("fitted to these parameters" in note for note in result.notes)
    assert replayed(result, NAME, ROUGH).value == result.value


def test_auto_fits_nothing_for_a_short_run_or_a_released_model(fits):
    assert price(NAME, ROUGH, paths=4096).recipe is None
    price(NAME, ROUGH, store=ROOT / "tests/fixtures/b5f6c8b/store", method="pemc", paths=2**20)
    assert not fits
    with pytest.raises(pemc.ModelError, match="pemc train heston-asian --recipe hedge"):
        price(NAME, ROUGH, recipe="hedge", method="pemc", paths=4096)


def test_a_trade_that_suits_sobol_points_fits_nothing(fits):
    result = price("gbm-european", paths=2**25)
    assert (result.method, fits) == ("sobol", [])


def test_it_needs_no_torch():
    code = (
        f"import sys, pemc_ray; pemc_ray.estimate('{NAME}', paths=4096, **{FITTED});"
        "print({'ray', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_hedged_swaption_has_jamshidians_price():
    market = {"f0": 0.03, "curve_rise": 0, "sigma0": 0.012, "vol_decay": 0.1, "steps_per_year": 12}
    result = price("hjm-swaption", market | {"expiry": 2, "tenor": 10, "strike": 0.031}, **FITTED)
    assert_near(
        result, jamshidian(lambda t: np.exp(-0.03 * t), 2, np.arange(3.0, 13), 0.031, 0.012, 0.1)
    )
    assert cut(result) > 20


@pytest.mark.parametrize("name", ["hjm-swaption", "shifted-hjm-swaption"])
@pytest.mark.parametrize(
    "terms",
    [
        {"side": "payer", "settlement": "cash", "tenor": 4.5},
        {
            "discount": False,
            "sigma0": [0.011, 0.015],
            "vol_decay": [0.02, 0.4],
            "correlation": -0.9,
        },
        {"discount_curve": pemc.Curve.from_zero_rates([1, 10], [0.06, 0.08]), "strike": 0.05},
        {"sigma0": 0, "strike": 0.06},
    ],
    ids=["cash", "undiscounted", "two curves", "certain"],
)
def test_and_the_price_of_the_swaptions_own_kernels(name, terms):
    theta = {"expiry": 2, "tenor": 5, "steps_per_year": 6} | terms
    assert_near(price(name, theta, paths=2**16, **FITTED), price(name, theta, method="sobol"))


def test_hedged_paths_measure_the_step_bias_that_coupled_ones_do(shipped):
    problem, rng = resolve(NAME), np.random.default_rng(0)
    theta = problem.theta({"fixings": 4, "steps_per_year": 4, "vol_of_vol": 0.6})
    leg = Leg(Job(problem, "hedge", shipped_models(problem)["hedge"]), theta)
    gaps = [each.draw(rng, 2**19) for each in (leg.hedged_step_bias(), problem.step_bias(theta))]
    error = np.hypot(*map(stats.sem, gaps))
    assert abs(gaps[0].mean() - gaps[1].mean()) < 4 * error < abs(gaps[1].mean())


def test_a_fit_that_spoils_its_start_is_dropped(shipped, monkeypatch):
    monkeypatch.setattr("pemc_ray.fitting._one_hedge._RATE", 30.0)
    assert price(NAME, ROUGH, **FITTED).value == price(NAME, ROUGH, method="pemc").value


@pytest.mark.parametrize("adapt", [False, True])
def test_a_payoff_that_is_always_zero_gets_no_noise(shipped, adapt):
    result = price(NAME, {"strike": 1000}, method="pemc", adapt=adapt, paths=4096)
    assert (result.value, result.std_error) == (0, 0)
    assert not any("pemc train" in note for note in result.notes)


@pytest.mark.parametrize("claimed", [False, True])
def test_a_process_that_misstates_its_variance_earns_a_warning(claimed):
    law = dataclasses.replace(SLV.law, predictable=lambda _: claimed)
    problem = combine(dataclasses.replace(SLV, law=law), VARIANCE_SWAP)
    theta = {"scheme": "paper", "steps_per_year": 12, "vol_of_vol": 1}
    warnings = price(problem, theta, paths=2**17, **FITTED).warnings
    assert any("should be 0" in warning for warning in warnings) == claimed


def test_a_poor_model_says_how_to_train_for_this_market(shipped, tmp_path, monkeypatch):
    from pemc_ray.cli._app import app

    assert not any("pemc train" in note for note in price(NAME, ROUGH).notes)
    monkeypatch.chdir(tmp_path)
    wild = ROUGH | WILD
    (note,) = (note for note in price(NAME, wild).notes if "pemc train" in note)
    words = [*shlex.split(note.split("`")[1])[1:], "--samples", "2000", "--workers", "0"]
    assert CliRunner().invoke(app, words).exit_code == 0
    fixed = pemc.load(NAME, store="market-models", recipe="hedge").manifest.fixed
    assert (fixed["kappa"], fixed["vol_of_vol"], fixed["scheme"]) == (2, 9, "qe")
