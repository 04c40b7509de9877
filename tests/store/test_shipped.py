"""The models that come with the package."""

import subprocess
import sys

import pytest

import pemc_ray as pemc
from pemc_ray.problems import built_in
from pemc_ray.store import SHIPPED, shipped_models
from tests.helpers import assert_near, price

NAME = "heston-autocall"


@pytest.fixture(autouse=True)
def empty_store(monkeypatch, tmp_path):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    monkeypatch.setenv("PEMC_STORE", str(tmp_path / "models"))


def test_they_take_under_ten_megabytes():
    assert 0 < sum(file.stat().st_size for file in SHIPPED.rglob("*")) < 10e6


@pytest.mark.parametrize("name", [name for name, p in built_in().items() if "tuned" in p.recipes])
@pytest.mark.slow_but_for("swaption", "gbm-asian", "heston-asian")
def test_each_problem_has_one_that_explains_much_of_its_variance(name):
    (model,) = shipped_models(built_in()[name]).values()
    paths = 2**11 if name == "ambulance-diversion" else 2**14
    result = price(name, method="pemc", paths=paths)
    assert result.model_version == model.version
    # That one takes a single exact step, so its hedge is never reset.
    assert result.rho**2 > (0.4 if name == "gbm-barrier" else 0.5)
    assert_near(result, price(name, method="mc", paths=paths, seed=1))


def test_the_result_says_so_and_can_be_repeated():
    result = price(NAME, tolerance=5e-3)
    assert (result.method, result.recipe) == ("pemc", "hedge")
    assert any("package" in note for note in result.notes)
    replay = {name: getattr(result, name) for name in ("method", "recipe", "paths", "seed")}
    assert price(NAME, version=result.model_version, **replay).value == result.value


def test_a_stored_model_comes_first_and_none_is_a_champion():
    with pytest.raises(pemc.ModelError):
        pemc.load(NAME, recipe="hedge")
    model = pemc.train(NAME, samples=500, seed=0, workers=0)
    assert model.manifest.recipe == "tuned"
    assert price(NAME, method="pemc", paths=512).model_version == model.version
    named = price(NAME, method="pemc", recipe="hedge", paths=512)
    assert named.model_version.startswith("shipped-")


def test_they_need_neither_ray_nor_torch():
    code = (
        f"import sys, pemc_ray; found = pemc_ray.estimate('{NAME}', method='pemc', paths=4096);"
        "print(found.recipe, {'ray', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "hedge set()\n"
