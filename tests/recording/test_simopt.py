"""Models that draw from MRG32k3a, which is SimOpt's generator."""

import copy

import pytest
from mrg32k3a.mrg32k3a import MRG32k3a

import pemc_ray as pemc
from tests.helpers import assert_near

STREAMS = [MRG32k3a(s_ss_sss_index=[0, substream, 0]) for substream in range(2)]


def estimate(function, paths=200):
    return pemc.estimate(pemc.define_from_function(function), paths=paths, seed=1, workers=0)


def made_at_import():
    total = STREAMS[0].normalvariate(1, 1) + STREAMS[1].expovariate(0.5) + STREAMS[1].random()
    for stream in STREAMS:
        stream.advance_subsubstream()
    return total


def made_from_the_seed(seed):
    stream = MRG32k3a(s_ss_sss_index=[0, 0, seed % 2**20])
    return stream.normalvariate(1, 1) + stream.expovariate(0.5) + stream.randint(0, 1)


@pytest.mark.parametrize("model", [made_at_import, made_from_the_seed])
def test_its_draws_are_recorded_and_its_state_is_put_back(model):
    before = [copy.deepcopy(stream) for stream in STREAMS]
    assert_near(result := estimate(model), 3.5)
    assert (result.gain > 10, result.warnings) == (True, ())
    assert estimate(model).value == result.value
    for stream, was in zip(STREAMS, before, strict=True):
        assert (stream.getstate()[0], stream.s_ss_sss_index) == (
            was.getstate()[0],
            was.s_ss_sss_index,
        )


def rewound(stream):
    first = stream.random()
    stream.reset_subsubstream()
    return first, stream.random()


def restored(stream):
    state, first = stream.getstate(), stream.random()
    stream.setstate(state)
    return first, stream.random()


def copied(stream):
    return copy.deepcopy(stream).random(), stream.random()


@pytest.mark.parametrize("twice", [rewound, restored, copied])
def test_numbers_that_are_made_twice_stay_the_same(twice):
    def model():
        first, second = twice(STREAMS[0])
        return first * second

    assert_near(result := estimate(model, 2000), 1 / 3)
    assert "no control uses this generator" in result.warnings[0]


def test_a_fixed_stream_is_refused():
    with pytest.raises(pemc.SimulationError, match=r"fixes its own seed.*test_simopt.py"):
        estimate(lambda: MRG32k3a().random())
