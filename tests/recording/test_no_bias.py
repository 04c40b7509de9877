"""Means that are known, of models that try to mislead a control."""

# ruff: noqa: NPY002
import copy
import math
import os
import pickle
import random

import ciw
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import stats

import pemc_ray as pemc
from tests.helpers import assert_near


def estimate(function, paths=800, **options):
    problem = pemc.define_from_function(function)
    return pemc.estimate(problem, paths=paths, **{"seed": 1, "workers": 0} | options)


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(strategies.floats(1, 8), strategies.floats(-1, 1), strategies.integers(0, 2**32))
def test_stopping_rejecting_and_changing_the_order(level, floor, seed):
    def model(rng):
        time = count = total = 0
        while (time := time + random.expovariate(1)) < level:  # A stopping time.
            while (z := rng.normal()) < floor:  # Rejection.
                pass
            # Which line draws next depends on the draw before.
            first = np.random.rand() if z > 1 else 1 - np.random.rand()
            count, total = count + 1, total + z + first
        return {"count": count, "total": total}

    results = pemc.estimate_outputs(
        pemc.define_from_function(model), paths=600, seed=seed, workers=0
    )
    assert_near(results["count"], level)
    assert_near(results["total"], level * (stats.truncnorm.mean(floor, np.inf) + 0.5))
    assert results["count"].gain > 1.5


FIXED = np.random.default_rng(42).exponential(size=5).sum()


def fixed_stream(seed):
    return (
        np.random.default_rng(42).exponential(size=5).sum() + np.random.default_rng(seed).normal()
    )


def fixed_module(rng):
    random.seed(42)
    return random.random() + rng.normal()


def fixed_now_and_then(rng):
    rare = rng.random() < 0.05
    return 20 * rare * np.random.default_rng(42).exponential(size=5).sum()


def shared_seed(seed):
    return random.Random(seed).random() * random.Random(seed).random() + random.random() - 0.5


def shared_with_an_unrecorded_law(seed):
    first, second = np.random.RandomState(seed), np.random.RandomState(seed)
    return first.random() * stats.logistic.cdf(second.logistic())


def reseeded(seed):
    np.random.seed(seed)
    first = np.random.rand()
    np.random.seed(seed)
    return first * np.random.rand()


def rewound():
    state, first = random.getstate(), random.random()
    random.setstate(state)
    return first * random.random()


def rewound_now_and_then(rng):
    if rng.random() > 0.1:
        return 1 / 3
    state, first = rng.bit_generator.state, rng.random()
    rng.bit_generator.state = state
    return first * rng.random()


def copied(rng):
    return copy.deepcopy(rng).random() * rng.random()


def lent(rng):
    other = np.random.default_rng()
    other.bit_generator.state = rng.bit_generator.state
    return other.random() * rng.random()


def lent_to_new_bits(rng):
    rng.logistic()
    (bits := np.random.PCG64()).state = rng.bit_generator.state
    return np.random.Generator(bits).random() * rng.random()


def lent_by_the_module():
    (other := random.Random()).setstate(random.getstate())
    return other.random() * random.random()


def rewound_by_numpy():
    state, first = np.random.get_state(), np.random.rand()
    np.random.set_state(state)
    return first * np.random.rand()


def pickled(seed):
    return pickle.loads(pickle.dumps(rng := random.Random(seed))).random() * rng.random()


def fixed_after_many(seed):
    noise = sum(random.Random(seed * 100 + i).gauss(0, 0.01) for i in range(70))
    return noise + random.Random(42).random()


TWINS = np.random.default_rng(3), np.random.default_rng(3)


def shared_at_import():
    return TWINS[0].random() * TWINS[1].random()


FIRST, SECOND = random.Random(3), random.Random(3)


def shared_in_two_names():
    return FIRST.random() * SECOND.random()


@pytest.mark.parametrize(
    ("model", "mean", "fault"),
    [
        (fixed_stream, FIXED, "same seed in different"),
        (fixed_module, random.Random(42).random(), "same seed in different"),
        (fixed_now_and_then, FIXED, "same seed in different"),
        (shared_seed, 1 / 3, "repeats a seed"),
        (shared_with_an_unrecorded_law, 1 / 3, "repeats a seed"),
        (reseeded, 1 / 3, "repeats a seed"),
        (rewound, 1 / 3, "its state"),
        (rewound_now_and_then, 1 / 3, "its state"),
        (copied, 1 / 3, "repeats a seed"),
        (lent, 1 / 3, "its state"),
        (lent_to_new_bits, 1 / 3, "repeats a seed"),
        (lent_by_the_module, 1 / 3, "its state"),
        (rewound_by_numpy, 1 / 3, "its state"),
        (pickled, 1 / 3, "its state"),
        (shared_at_import, 1 / 3, "repeats a seed"),
        (shared_in_two_names, 1 / 3, "repeats a seed"),
    ],
)
def test_a_trap_gets_a_warning_and_no_bias(model, mean, fault):
    result = estimate(model)
    assert_near(result, mean)
    assert any(fault in text for text in result.warnings)


def test_a_seed_is_watched_however_many_come_before_it(monkeypatch):
    assert_near(estimate(fixed_after_many, 20), random.Random(42).random())

    def twice(seed):
        first, second = ([random.Random(seed + i).random() for i in range(4)] for _ in range(2))
        return first == second

    monkeypatch.setattr("pemc_ray.recording._recording._MOST_TAPS", 6)
    assert estimate(twice, 20).value == 1


def test_a_state_that_is_only_read_costs_no_control():
    def model(seed):
        rng = np.random.default_rng(seed)
        notes = [rng.bit_generator.state, random.getstate(), np.random.get_state()]
        total = rng.normal(3, 1, 8).sum() + random.gauss(0, 2) + np.random.normal(0, 2)
        notes.append(rng.bit_generator.state)
        return total

    result = estimate(model, 300)
    assert_near(result, 24)
    assert (result.gain > 40, result.warnings) == (True, ())


class Doubled(np.random.Generator):
    def random(self):
        return 2 * super().random()


DOUBLED, HELD = Doubled(np.random.PCG64(1)), np.random.PCG64(2)
OF_HELD = np.random.Generator(HELD)


def test_a_subclass_and_bits_from_the_import_make_their_own_draws():
    def model():
        state, first = HELD.state, OF_HELD.random()
        HELD.state = state
        return DOUBLED.random() + (first == OF_HELD.random())

    assert_near(estimate(model, 200), 2)


def test_a_bit_generator_that_the_model_keeps_makes_its_own_draws():
    def model(seed):
        rng = np.random.Generator(bits := np.random.PCG64(seed))
        state, first = bits.state, rng.random()
        bits.state = state
        return first * rng.random()

    assert_near(estimate(model), 1 / 3)


def test_a_discrete_draw():
    result = estimate(lambda rng: math.exp(0.1 * rng.poisson(2, 6).sum()) + (random.random() < 0.1))
    assert_near(result, math.exp(12 * math.expm1(0.1)) + 0.1)
    assert (result.gain > 4, result.warnings) == (True, ())


AT_IMPORT = np.random.default_rng(42)


class Machine:
    rng = random.Random(42)

    def __init__(self):
        self.draw = np.random.RandomState(42).random_sample


MACHINE = Machine()


def made_at_import(own=AT_IMPORT):
    return own.random() + Machine.rng.random() + MACHINE.draw() + AT_IMPORT.spawn(1)[0].random()


def test_generators_made_at_import_are_keyed_by_replication():
    result = estimate(made_at_import)
    assert_near(result, 2)
    assert (result.gain > 30, result.warnings) == (True, ())
    assert estimate(made_at_import).value == result.value


def test_a_generator_that_cannot_be_found_keeps_the_run_off_ray():
    class Slotted:
        __slots__ = ("rng",)

    (hidden := Slotted()).rng = np.random.default_rng(1)
    problem = pemc.define_from_function(lambda: {"u": hidden.rng.random(), "pid": os.getpid()})
    results = pemc.estimate_outputs(problem, paths=200, workers=2)
    assert (results["pid"].value, "one process" in results["u"].warnings[0]) == (os.getpid(), True)


@pytest.mark.parametrize("seed", [random.seed, ciw.seed])
def test_a_model_that_fixes_every_seed_is_told_the_line(seed):
    def model():
        seed(42)
        return random.random()

    line = model.__code__.co_firstlineno + 1
    with pytest.raises(
        pemc.SimulationError, match=f"fixes its own seed.*test_no_bias.py, line {line}"
    ):
        estimate(model)


def test_a_useless_control_costs_little():
    def model():
        return math.sin(1e4 * sum(random.random() for _ in range(20)))

    plain, auto = estimate(model, 400, method="mc"), estimate(model, 400)
    assert auto.half_width < 1.15 * plain.half_width
