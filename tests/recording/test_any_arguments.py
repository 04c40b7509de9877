"""Whatever its arguments' types and sizes, a recorded draw has the law of the real one.

The oracle is the real generator. A draw either is the very number that it would have made, or lies
at its uniform's rank among a large sample from it.
"""

import fractions
import math
import random

import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from scipy import stats

from pemc_ray.recording import Request, Simulator, Uniforms
from pemc_ray.recording._quantiles import QUANTILES

SAMPLE = 2000
# By Dvoretzky, Kiefer and Wolfowitz, a sample's ranks are further out once in 10**9 times.
SLACK = math.sqrt(math.log(2e9) / (2 * SAMPLE))
examples = settings(max_examples=25, deadline=None, derandomize=True, database=None)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")

POSITIVE = st.sampled_from([1, 2, 5, 100, 127, 200, 255, 0.5, 0.003, 2.7, 6e4, 3e7, 5e12, 0])
REAL = POSITIVE | st.sampled_from([-1, -100, -128, -2.5, -6e4])
POWER = POSITIVE.filter(lambda value: value != 0.003)  # Python's powers overflow now and then.
CHANCE = st.sampled_from([0.5, 0.3, 0.999, 1e-3, 1e-8, 1e-12, 0, 1])
COUNT = st.sampled_from([1, 12, 127, 255, 30_000, 2**31 + 5, 5 * 10**9, 10**14, 0])
TYPES = (float, int, np.uint8, np.int8, np.int16, np.uint64, np.float16, np.float32, np.bool_)

NUMPY = {
    "random": {},
    "uniform": {"low": REAL, "high": REAL},
    "standard_exponential": {},
    "exponential": {"scale": POSITIVE},
    "standard_normal": {},
    "normal": {"loc": REAL, "scale": POSITIVE},
    "lognormal": {"mean": REAL, "sigma": POSITIVE},
    "weibull": {"a": POSITIVE},
    "pareto": {"a": POSITIVE},
    "triangular": {"left": REAL, "mode": REAL, "right": REAL},
    "standard_gamma": {"shape": POSITIVE},
    "gamma": {"shape": POSITIVE, "scale": POSITIVE},
    "beta": {"a": POSITIVE, "b": POSITIVE},
    "chisquare": {"df": POSITIVE},
    "standard_t": {"df": POSITIVE},
    "poisson": {"lam": POSITIVE},
    "binomial": {"n": COUNT, "p": CHANCE},
    "geometric": {"p": CHANCE},
    "integers": {"low": REAL, "high": REAL},
}
PYTHON = {
    "uniform": (REAL, REAL),
    "triangular": (REAL, REAL),
    "expovariate": (REAL,),
    "gauss": (REAL, POSITIVE),
    "normalvariate": (REAL, POSITIVE),
    "lognormvariate": (REAL, CHANCE),
    "gammavariate": (POSITIVE, POSITIVE),
    "betavariate": (POSITIVE, POSITIVE),
    "paretovariate": (POWER,),
    "weibullvariate": (POSITIVE, POWER),
    "randrange": (COUNT,),
    "randint": (REAL, COUNT),
}


def holds(kind, value):
    try:
        return math.isclose(kind(value), value, rel_tol=1e-3)
    except OverflowError:
        return False


def typed(value, kinds=TYPES):
    return st.sampled_from([kind(value) for kind in kinds if holds(kind, value)])


def outcome(draw, generator):
    try:
        return draw(generator)
    except (ValueError, TypeError, ArithmeticError) as error:
        return error


def replicate(draw, kind, alone):
    """What `draw` gives or raises, and the uniforms that it took."""
    found = []

    def model(rng):
        found.append(outcome(draw, rng))
        return 0

    simulator = Simulator(model, {"rng": kind}, frozenset())
    (made,) = simulator.replicate(Request(theta={}, seed=0, alone=alone), range(1))
    taken = [Uniforms(0).of(name, 0, count) for name, (_, count) in made.trace.sources.items()]
    return found[0], np.concatenate([[], *taken])


def assert_same_law(call, kind, sample):
    def draw(rng):  # A second call with the same arguments takes a quicker way.
        return [call(rng) for _ in range(4)]

    (ours, uniforms), (real, _) = (replicate(draw, kind, alone) for alone in ((), None))
    assert type(ours) is type(real)
    if isinstance(real, Exception):
        return
    if kind is not random.Random:
        assert {(type(x), np.shape(x), np.asarray(x).dtype) for x in ours} == {
            (type(x), np.shape(x), np.asarray(x).dtype) for x in real
        }
    values = np.array(ours, float).ravel()
    if np.array_equal(values, np.array(real, float).ravel(), equal_nan=True):
        return
    many = np.array(sample(), float).ravel()
    if len(uniforms) != len(values):  # Python's own method of rejection has run on our uniforms.
        more = replicate(lambda rng: [float(call(rng)) for _ in range(200)], kind, ())[0]
        assert stats.ks_2samp(more, many, method="asymp").pvalue > 1e-9
        return
    # Numbers this close are equal but for rounding.
    near = 1e-13 * np.abs(np.nan_to_num(values)) + 1e-300
    below, within = (
        (many[:, None] < values - near).mean(0),
        (many[:, None] <= values + near).mean(0),
    )
    ranks = (uniforms, 1 - uniforms)  # A negative scale turns the order round.
    assert any(((below - SLACK <= u) & (u <= within + SLACK)).all() for u in ranks)


def test_every_recorded_law_is_listed():
    assert NUMPY.keys() == QUANTILES.keys()


@pytest.mark.parametrize("law", NUMPY)
@examples
@given(st.data())
def test_numpy(law, data):
    kind = data.draw(st.sampled_from([np.random.Generator, np.random.RandomState]))
    legacy = {"random": "random_sample", "integers": "randint"}
    name = legacy.get(law, law) if kind is np.random.RandomState else law
    values = [data.draw(each) for each in NUMPY[law].values()]
    values = sorted(values) if law in ("uniform", "triangular", "integers") else values
    numbers = [data.draw(typed(value)) for value in values]
    forms = st.sampled_from([lambda x: x] * 3 + [np.array, lambda x: [x], lambda x: np.full(3, x)])
    given = [data.draw(forms)(number) for number in numbers]
    size = data.draw(st.sampled_from([None, None, (), 3, (2, 3), np.int8(3), (0, 3), (100, 3)]))
    cut = data.draw(st.integers(0, len(given) + 1))
    named = list(zip([*NUMPY[law], "size"], [*given, size], strict=True))

    def call(rng):
        return getattr(rng, name)(*[value for _, value in named[:cut]], **dict(named[cut:]))

    def sample():
        return getattr(kind(np.random.PCG64(0)), name)(*numbers, size=SAMPLE)

    assert_same_law(call, kind, sample)


@pytest.mark.parametrize("law", PYTHON)
@examples
@given(st.data())
def test_the_random_module(law, data):
    # Its own arithmetic is in its arguments' types, and the narrowest of them overflow.
    kinds = (float, int, bool, fractions.Fraction, np.int64, np.float64, np.float32)
    given = [data.draw(typed(data.draw(each), kinds)) for each in PYTHON[law]]

    def call(rng):
        return getattr(rng, law)(*given)

    real = random.Random(0)
    assert_same_law(call, random.Random, lambda: [call(real) for _ in range(SAMPLE)])


@examples
@given(COUNT.filter(bool), st.sampled_from([0.3, 50, 4000]), st.booleans())
@example(5 * 10**9, 50, False)
def test_a_binomial_of_any_size(n, mean, nearly_all):
    p = 1 - min(mean / n, 1) if nearly_all else min(mean / n, 1)
    real = np.random.default_rng(0)
    sample = real.binomial(n, p, SAMPLE) - nearly_all * n
    assert_same_law(lambda rng: rng.binomial(n, p) - nearly_all * n, type(real), lambda: sample)


def test_an_argument_that_can_change_is_read_at_each_draw():
    class Level:
        value = 0

        def __float__(self):
            return float(self.value)

    def draw(rng):
        first, level.value = rng.normal(level, 0), 9
        return first, rng.normal(level, 0)

    level = Level()
    real, level.value = outcome(draw, np.random.default_rng(0)), 0
    assert repr(replicate(draw, np.random.Generator, ())[0]) == repr(real)
