"""Sources have one name under any Python, and a released network's sources keep theirs."""

import json
import random
from pathlib import Path

import pytest

import pemc_ray as pemc
from pemc_ray.problems import surveyed
from pemc_ray.recording import Naming, Request
from tests import test_released_files as released
from tests.helpers import assert_near, price
from tests.recording import spellings

#: By the Python that ran b5f6c8b and by function: each source, and its number of draws.
RELEASED = json.loads(Path(__file__).with_name("names.json").read_text())


def sources(function, **options):
    simulator = pemc.define_from_function(function).simulator
    (made,) = simulator.replicate(Request(theta={}, seed=0, **options), range(1))
    return {name: count for name, (_, count) in made.trace.sources.items()}


def test_a_draw_in_a_comprehension_has_one_name():
    assert sources(spellings.comprehensions) == RELEASED["3.12"]["comprehensions"]


@pytest.mark.parametrize("function", ["comprehensions", "throwaways"])
@pytest.mark.parametrize("python", RELEASED)
def test_a_released_networks_sources_are_named_as_they_were(python, function):
    then, function = RELEASED[python][function], getattr(spellings, function)
    assert sources(function, naming=Naming.of(list(then))) == then
    problem = surveyed(pemc.define_from_function(function), [{}], list(then))
    assert set(problem.recipe("tuned").predictor.sources) <= then.keys()


@pytest.mark.slow
def test_training_goes_on_from_a_released_network(tmp_path):
    problem = pemc.define_from_function(released.queue, name="queue")
    parent = pemc.load(problem, store=released.FOLDER / "store")
    options = {"ranges": parent.manifest.ranges, "samples": 200, "seed": 0, "workers": 0}
    child = pemc.train(problem, warm_start=parent, store=tmp_path, **options)
    assert child.manifest.predictor == parent.manifest.predictor


class Exponential:
    def __init__(self, mean):
        self.mean = mean

    def sample(self):
        return random.expovariate(1 / self.mean)

    def __call__(self):
        return self.sample()


def hold(duration):
    return duration()


def queue(gap, service):
    wait = total = 0.0
    for _ in range(40):
        total += (wait := max(0.0, wait - gap() + service()))
    return total / 40


def test_throwaway_objects_cut_the_variance_as_kept_ones_do():
    def run(gap, service):
        return price(pemc.define_from_function(lambda: queue(gap, service)), paths=300)

    kept = run(Exponential(1), Exponential(0.7))
    for gap in (Exponential(1), lambda: Exponential(1).sample(), lambda: hold(Exponential(1))):
        thrown = run(gap, lambda: hold(Exponential(0.7)))
        assert_near(thrown, kept)
        # With one source for both, the gain is 1.
        assert thrown.gain > kept.gain / 2 > 1.5


def test_a_released_network_is_not_stale_for_a_generator_that_it_did_not_record():
    def model(rng):
        _ = rng.bit_generator.state
        return rng.random(9).sum() + random.random()

    problem, (_, old) = pemc.define_from_function(model), sources(model)
    assert surveyed(problem, [{}], [old]).recipe("tuned").predictor.sources == (old,)
