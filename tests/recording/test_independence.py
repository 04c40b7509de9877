"""Replications are independent and repeat from their seed, or the result says that they are not."""

# ruff: noqa: NPY002
import concurrent.futures
import math
import multiprocessing
import os
import pickle
import random
import sys

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from pemc_ray.cluster import pack, unpack
from pemc_ray.evaluation.replications._serial import about_order
from pemc_ray.recording import Request
from tests.helpers import SIGMAS, assert_near, price

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")


def estimate(function, paths=300, **options):
    return price(pemc.define_from_function(function), paths=paths, **options)


def values(problem, numbers):
    made = problem.simulator.replicate(Request(theta=problem.theta(), seed=0), numbers)
    return [each.outputs["value"] for each in made]


def in_child(draw):
    results = multiprocessing.SimpleQueue()
    child = multiprocessing.get_context("fork").Process(target=lambda: results.put(draw()))
    child.start()
    child.join()
    return results.get()


@forks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_children_share_just_the_draws_that_they_would_without_us():
    def model(seed, rng):
        early, own = np.random.default_rng(seed).random(), random.Random()

        def fresh():
            return random.random(), np.random.default_rng().random(), random.Random().random()

        def copied():
            return np.random.rand(), rng.random(), own.random()

        first, second = (in_child(lambda: (fresh(), copied())) for _ in range(2))
        assert len({*first[0], *second[0], *fresh()}) == 9
        assert first[1] == second[1] == copied()
        later = in_child(lambda: (copied(), np.random.default_rng(seed).random()))
        assert later[0] != first[1]
        return {"again": later[1] == early, "fresh": sum(first[0])}

    problem = pemc.define_from_function(model)
    first, again = (pemc.estimate_outputs(problem, paths=2, seed=1, workers=0) for _ in range(2))
    assert (first["again"].value, first["fresh"].value) == (1, again["fresh"].value)
    assert not any("generator" in text for text in first["fresh"].warnings)


def test_threads_never_get_the_same_uniform():
    def model(seed):
        def draws(rng):
            return np.concatenate([rng.random(2000) for _ in range(40)])

        own = np.random.default_rng(seed).spawn(4)
        with concurrent.futures.ThreadPoolExecutor(6) as pool:
            drawn = np.concatenate(list(pool.map(draws, [*own, np.random, np.random])))
        return len(drawn) - len(np.unique(drawn))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        assert values(pemc.define_from_function(model), range(3)) == [0] * 3
    finally:
        sys.setswitchinterval(interval)


BITS, TWISTER, ROOT = np.random.PCG64(1), np.random.MT19937(1), np.random.SeedSequence(1)
RNG, LEGACY = np.random.default_rng(2), np.random.RandomState(2)
CLOUD = stats.multivariate_normal(np.zeros(3), seed=LEGACY)


def shuffles(rng):
    rng.exponential(mean := 1.2345)  # Only the first call in a process is checked by numpy.
    return rng.permutation(1000)[0] + rng.logistic(mean)


REPEATABLE = {
    "bits": lambda: np.random.Generator(BITS).random(),
    "legacy bits": lambda: np.random.RandomState(TWISTER).randn(),
    "a sequence": lambda: np.random.default_rng(ROOT.spawn(1)[0]).random(),
    "a sequence's generator": lambda: np.random.default_rng(ROOT).spawn(2)[1].random(),
    "a generator's sequence": lambda: np.random.default_rng(RNG.bit_generator.spawn(1)[0]).random(),
    "a normal in hand": lambda: stats.multivariate_normal.rvs(np.zeros(3))[0],
    "a normal in a generator's hand": lambda: CLOUD.rvs()[0],
    "unrecorded draws": shuffles,
}


@pytest.mark.parametrize("name", REPEATABLE)
def test_a_replication_is_the_same_alone_and_differs_from_the_others(name):
    problem = pemc.define_from_function(REPEATABLE[name])
    before = pickle.dumps((BITS, TWISTER, ROOT, RNG, LEGACY))
    batch = values(problem, range(4))
    assert batch == [values(problem, range(k, k + 1))[0] for k in range(4)]
    assert len(set(batch)) == 4
    assert pickle.dumps((BITS, TWISTER, ROOT, RNG, LEGACY)) == before


def test_a_sequence_that_is_used_as_a_seed_stays_a_fixed_seed():
    result = estimate(lambda: np.random.default_rng(ROOT).random() + random.gauss(0, 0.1))
    assert_near(result, np.random.default_rng(1).random())
    assert "same seed" in result.warnings[0]


class Lehmer(random.Random):
    """Like SimOpt's generator, it ignores a seed that is an integer."""

    def __init__(self, state=1):
        self.state = state

    def random(self):
        self.state = self.state * 48271 % (2**31 - 1)
        return self.state / (2**31 - 1)


class SeededLehmer(Lehmer):
    def seed(self, a=None):
        self.state = hash((a, 1)) % (2**31 - 2) + 1


def test_a_generator_that_takes_no_seed_runs_on_in_one_process():
    source, unused = Lehmer(), Lehmer(5)
    problem = pemc.define_from_function(lambda: (unused and source.random()) + os.getpid())
    result = pemc.estimate(problem, paths=300, workers=2)
    alone = Lehmer()
    assert result.value - os.getpid() == pytest.approx(
        np.mean([alone.random() for _ in range(300)])
    )
    assert "the generator source, which cannot be seeded" in result.warnings[0]
    assert estimate(lambda: unused and random.random()).warnings == ()


def test_generators_with_their_own_algorithm_are_seeded_apart_and_earn_a_note():
    first, second = SeededLehmer(1), SeededLehmer(2)
    result = estimate(lambda: first.random() * second.random(), 1000)
    assert_near(result, 1 / 4)
    assert (result.method, result.warnings, first.state) == ("mc", (), 1)
    assert "No draw could be recorded" in result.notes[0]
    assert estimate(first.random, method="mc").notes == ()


def test_a_generator_that_starts_again_on_each_worker_is_noticed():
    state = [1]

    def model():
        state[0] = state[0] * 48271 % (2**31 - 1)
        return state[0] % 6

    packed = pack(pemc.define_from_function(model))
    first, second = (values(unpack(packed), range(k, k + 150)) for k in (0, 150))
    assert not list(about_order(np.array(first)))
    assert "repeat each other" in next(about_order(np.array(first + second)))


@pytest.mark.parametrize("summary", [np.mean, max, min, lambda kept: sum(kept[-30:])])
def test_a_model_that_keeps_state_is_warned_of(summary):
    kept = []

    def model():
        kept.extend(random.expovariate(1) for _ in range(3))
        return summary(kept)

    assert "keeps state between calls" in estimate(model).warnings[0]


def test_independent_outputs_earn_no_such_warning():
    rng = np.random.default_rng(0)
    for n in (2, 5, 40, 100, 1000):
        for _ in range(20):
            samples = rng.normal(size=n), rng.pareto(1, n), rng.poisson(1, n), np.ones(n)
            for outputs in (*samples, rng.random(n) < 0.005, rng.random(n) < 0.5):
                assert not list(about_order(outputs.astype(float)))


def test_a_close_control_leaves_an_honest_interval_and_no_warning():
    problem = pemc.define_from_function(lambda rng: rng.normal(1, 1, 8).sum())
    results = [price(problem, paths=200, seed=seed) for seed in range(12)]
    assert not any(result.warnings for result in results)
    # Nearly all of the error is that of the four replications which get no control.
    errors = [result.std_error for result in results]
    assert errors == pytest.approx([math.sqrt(4 * 8) / 200] * 12, rel=SIGMAS / math.sqrt(2 * 200))
    chances = stats.chi2.cdf(sum(((r.value - 8) / r.std_error) ** 2 for r in results), 12)
    assert 1e-5 < chances < 1 - 1e-5
