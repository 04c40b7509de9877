"""What release b5f6c8b stored keeps its meaning. That release's own code wrote every fixture here.

Add to the fixtures, and never change them.
"""

import dataclasses
import json
import random
import shutil

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.core import Hedge
from pemc_ray.evaluation.sampling import Job, Leg
from pemc_ray.problems import built_in
from tests.evaluation.toy import CALL
from tests.helpers import ROOT

FOLDER = ROOT / "tests" / "fixtures" / "b5f6c8b"
#: A precise recipe's checkpoint holds SOAP's state, and not Adam's.
PRECISE = dataclasses.replace(
    CALL,
    name="precise",
    recipes={
        "tuned": dataclasses.replace(
            CALL.recipes["tuned"], predictor=pemc.Network(width=4, encoder_width=4), precise=True
        )
    },
)


def pinned(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def sums(values):
    """Of each row, a sum that any changed entry moves, and the row's size."""
    values = np.asarray(values, np.float64)
    weights = np.cos(np.arange(values.shape[1]))
    return np.column_stack([values @ weights, np.linalg.norm(values, axis=1)])


def assert_as_pinned(now, then):
    """Processors round differently, so each sum may move by a small share of its row's size."""
    now, then = np.asarray(now), np.asarray(then)
    assert now.shape == then.shape
    np.testing.assert_array_less(np.abs(now - then).max(axis=1), 2e-3 * then[:, 1] + 1e-6)


def kernel_output(name, recipe, definition, parameters):
    """Each feature and the payoff, on seeded paths. A hedge's blocks are laid end to end."""
    problem = built_in()[name]
    recipe = problem.recipe(recipe).versions[definition]
    x, f = recipe.couple(problem.theta(parameters)).paths.draw(np.random.default_rng(0), 32)
    hedge = recipe.predictor
    rows = hedge.states + hedge.increments if isinstance(hedge, Hedge) else min(x.shape[1], 16)
    x = np.pad(x, ((0, 0), (0, -x.shape[1] % rows)))
    return np.vstack([sums(x.reshape(-1, rows).T), sums([f])])


@pytest.mark.parametrize("case", pinned("kernels"), ids=lambda case: " ".join(map(str, case["of"])))
@pytest.mark.slow_but_for("swaption", "gbm-asian", "heston-asian")
def test_each_recipes_kernel_gives_the_features_that_it_gave(case):
    assert_as_pinned(kernel_output(*case["of"]), case["sums"])


def hedge_output(store, parameters):
    problem = built_in()["heston-asian"]
    model = pemc.load(problem, store=store, recipe="hedge")
    leg = Leg(Job(problem, "hedge", model), problem.theta(parameters))
    return sums(leg.hedge.paths.draw(np.random.default_rng(0), 32))


@pytest.mark.parametrize("case", pinned("hedge"))
def test_a_hedge_gains_what_it_gained_on_each_path(case):
    assert_as_pinned(hedge_output(FOLDER / "store", case["parameters"]), case["sums"])


class Service:
    def __init__(self, mean):
        self.mean = mean

    def sample(self):
        return random.expovariate(1 / self.mean)


def queue(load=0.7, rng=None):
    """It draws in a comprehension, in a generator, through kept objects, and from numpy."""
    gaps = [random.expovariate(load) for _ in range(20)]
    setups = tuple(random.uniform(0, 0.4) for _ in gaps)
    services, wait, total = (Service(0.4), Service(0.9)), 0.0, 0.0
    for index, (gap, setup) in enumerate(zip(gaps, setups, strict=True)):
        wait = max(0.0, wait - gap + setup + services[index % 2].sample())
        total += wait
    return total / 20 + rng.normal(0, 0.3)


def test_a_functions_network_keeps_its_sources_and_its_gain():
    problem, then = pemc.define_from_function(queue, name="queue"), pinned("queue")
    result = pemc.estimate(problem, store=FOLDER / "store", paths=40, seed=0, workers=0)
    assert (result.model_version, result.warnings) == (then["version"], tuple(then["warnings"]))
    # Below 40 replications no fit joins the network. This is the release's own figure there.
    alone = pemc.estimate(problem, store=FOLDER / "store", paths=39, seed=0, workers=0)
    assert alone.rho == pytest.approx(0.893311, abs=1e-4)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("fit-*.json")), ids=lambda path: path.stem)
def test_a_parameter_file_opens_whole(path, tmp_path):
    (fit := pemc.read_calibration(path)).write(tmp_path / "again.json")
    then, now = json.loads(path.read_text()), json.loads((tmp_path / "again.json").read_text())
    assert {key: now[key] for key in then} == then
    result = pemc.estimate(fit.problem, fit.parameters, method="mc", paths=256, seed=0, workers=0)
    assert result.value == pytest.approx(pinned("prices")[path.stem], rel=1e-4)


def test_a_checkpoint_resumes_to_the_model_that_it_led_to(tmp_path, caplog):
    store = shutil.copytree(FOLDER / "store", tmp_path / "store")
    with caplog.at_level("INFO", "pemc_ray"):
        model = pemc.train(PRECISE, store=store, samples=30_000, workers=0, run_name="unfinished")
    assert "Resuming run unfinished" in caplog.text
    assert model.manifest.metrics.variance_ratio == pytest.approx(pinned("resumed"), rel=0.02)
