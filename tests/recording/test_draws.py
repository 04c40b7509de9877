"""Recording keeps every draw's law, and leaves nothing behind."""

# ruff: noqa: NPY002
import random
import sys
from random import gauss, random as uniform

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from pemc_ray.recording import SCORES, Layout, Request, Uniforms

PYTHON = {
    "random": ((), stats.uniform()),
    "uniform": ((1, 3), stats.uniform(1, 2)),
    "expovariate": ((2,), stats.expon(0, 0.5)),
    "gauss": ((1, 2), stats.norm(1, 2)),
    "normalvariate": ((1, 2), stats.norm(1, 2)),
    "lognormvariate": ((0, 0.5), stats.lognorm(0.5)),
    "gammavariate": ((0.5, 2), stats.gamma(0.5, 0, 2)),
    "betavariate": ((2, 3), stats.beta(2, 3)),
    "triangular": ((3, 12, 6), stats.triang(1 / 3, 3, 9)),
    "weibullvariate": ((2, 1.6), stats.weibull_min(1.6, 0, 2)),
    "randint": ((1, 6), stats.randint(1, 7)),
    "choice": (([0, 1, 2],), stats.randint(0, 3)),
}
NUMPY = {
    "random": ((), stats.uniform()),
    "uniform": ((1, 3), stats.uniform(1, 2)),
    "standard_exponential": ((), stats.expon()),
    "exponential": ((2,), stats.expon(0, 2)),
    "standard_normal": ((), stats.norm()),
    "normal": ((1, 2), stats.norm(1, 2)),
    "lognormal": ((1, 0.5), stats.lognorm(0.5, 0, np.e)),
    "weibull": ((1.6,), stats.weibull_min(1.6)),
    "pareto": ((3,), stats.lomax(3)),
    "triangular": ((3, 6, 12), stats.triang(1 / 3, 3, 9)),
    "standard_gamma": ((0.5,), stats.gamma(0.5)),
    "gamma": ((2, 3), stats.gamma(2, 0, 3)),
    "beta": ((2, 3), stats.beta(2, 3)),
    "chisquare": ((3,), stats.chi2(3)),
    "standard_t": ((4,), stats.t(4)),
    "poisson": ((300.5,), stats.poisson(300.5)),
    "binomial": ((12, 0.3), stats.binom(12, 0.3)),
    "geometric": ((0.2,), stats.geom(0.2)),
    "choice": ((5,), stats.randint(0, 5)),
}


def recorded(function, count=1, seed=0):
    problem = pemc.define_from_function(function)
    return problem.simulator.replicate(Request(theta=problem.theta(), seed=seed), range(count))


def assert_law(draw, law, each=1):
    """The draws have the law, and each is its quantile at the uniform that features will read."""
    found = []

    def model(seed):
        generators = np.random.default_rng(seed), np.random.RandomState(seed)
        found[:] = [draw(*generators) for _ in range(200 // each)]
        return 0

    ((name, (_, count)),) = recorded(model)[0].trace.sources.items()
    expected = law.ppf(Uniforms(0).of(name, 0, 200))
    assert count == 200
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-7)
    return found[0]


@pytest.mark.parametrize("name", PYTHON)
def test_the_random_module(name):
    arguments, law = PYTHON[name]
    first = assert_law(lambda *_: getattr(random, name)(*arguments), law)
    assert type(first) is type(getattr(random.Random(0), name)(*arguments))


@pytest.mark.parametrize("size", [None, (2, 5)])
@pytest.mark.parametrize("name", NUMPY)
def test_numpy(name, size):
    arguments, law = NUMPY[name]
    reals = np.random.default_rng(0), np.random.RandomState(0), np.random.RandomState(0)
    for index, real in enumerate(reals):

        def draw(*generators, index=index):
            return getattr((*generators, np.random)[index], name)(*arguments, size=size)

        first = assert_law(draw, law, 10 if size else 1)
        like = getattr(real, name)(*arguments, size=size)
        assert (type(first), np.shape(first)) == (type(like), np.shape(like))
        assert np.asarray(first).dtype == np.asarray(like).dtype


def test_other_spellings():
    frozen = stats.expon(0, 2)
    assert_law(lambda *_: gauss(0, 1), stats.norm())
    assert_law(lambda *_: uniform(), stats.uniform())
    assert_law(lambda *_: frozen.rvs(), frozen)
    assert_law(lambda *_: stats.poisson.rvs(3, size=10), stats.poisson(3), 10)
    assert_law(lambda rng, _: stats.norm.rvs(random_state=rng), stats.norm())
    assert_law(lambda rng, _: rng.integers(1, 6, endpoint=True), stats.randint(1, 7))
    assert_law(lambda rng, _: rng.binomial(n=1, p=0.2), stats.bernoulli(0.2))
    assert_law(lambda rng, _: rng.normal(scale=[2] * 10), stats.norm(0, 2), 10)
    assert_law(lambda rng, _: rng.choice(2, p=[0.8, 0.2]), stats.bernoulli(0.2))
    assert_law(lambda *_: np.random.randn(10), stats.norm(), 10)
    assert_law(lambda *_: np.random.randint(3), stats.randint(0, 3))


def test_wrong_arguments_fail_as_they_would_without_us():
    with pytest.raises(pemc.SimulationError, match="ValueError: scale < 0"):
        recorded(lambda rng: rng.exponential(-1))


def test_features_have_their_stated_law():
    layout, n = Layout(("a", "b"), (100, 3), 6), 4000
    x = layout.features(Uniforms(0), range(n)).reshape(n, -1).astype(float)
    filled = np.repeat(layout.sizes.ravel() > 0, len(SCORES))
    assert np.abs(x.mean(axis=0)).max() < 4.5 / n**0.5
    # A product of two scores has a variance of at most 15.
    assert np.abs(x.T @ x / n - np.diag(filled)).max() < 5 * (15 / n) ** 0.5


OWN, LEGACY, PLAIN = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)


@pytest.mark.parametrize("fails", [False, True])
def test_everything_is_left_as_it_was(fails):
    def model():
        random.seed(int(OWN.integers(2**60)))
        return (random.random() + np.random.rand() + LEGACY.randn() + PLAIN.random()) / (not fails)

    def everything():
        names = [
            dict(vars(each))
            for each in (random, random.Random, np.random, stats.rv_continuous.__base__)
        ]
        states = np.random.get_state(), OWN.bit_generator.state, LEGACY.get_state()
        return names, repr(states), random.getstate(), PLAIN.getstate(), OWN, gauss, sys.stdout

    before = everything()
    with pytest.raises(pemc.SimulationError) if fails else np.errstate():
        recorded(model, 2)
    assert everything() == before


def test_sources_are_parted_by_line_by_caller_and_by_lasting_object():
    class Server:
        def sample(self):
            return random.random()

    def helper():
        return random.random()

    def model():
        servers = Server(), Server()
        for _ in range(100):
            helper()
            helper()
            for server in (*servers, Server()):
                server.sample()
        return 0

    counts = sorted(count for _, count in recorded(model)[0].trace.sources.values())
    assert counts == [99, 100, 100, 201]


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    for module in ("_sources", "_recording"):
        monkeypatch.setattr(f"pemc_ray.recording.{module}.MOST_UNIFORMS", 5000)

    import tracemalloc

    def peak(draws):
        tracemalloc.start()
        recorded(lambda: sum(random.random() for _ in range(draws)))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)
    assert peak(200_000) < peak(10_000) + 100_000
