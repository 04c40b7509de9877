import math

import numpy as np
import pytest

from pemc_ray import InputError, Parameter, Problem, Recipe
from pemc_ray.core._ranges import draw_theta, outside, training_ranges

PROBLEM = Problem(
    "toy",
    (
        Parameter("vol", 0.2, range=(0.1, 0.3), at_least=0),
        Parameter("rho", 0.0, at_least=-1, at_most=1),
        Parameter("steps", 4, range=(1, 3), above=0),
        Parameter("side", "buy", choices=("buy", "sell")),
        Parameter("discount", True),
        Parameter("times", None, many=True),
    ),
    simulate=None,
)
RECIPE = Recipe(couple=None, features=("x",))


def test_text_is_read_as_the_type_of_the_default():
    text = {"vol": "0.3", "steps": "1e2", "side": " SELL", "discount": "false", "times": "1, 2.5"}
    expected = {"vol": 0.3, "steps": 100, "side": "sell", "discount": False, "times": (1, 2.5)}
    assert PROBLEM.theta(text) == expected | {"rho": 0.0}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"vool": 1}, "Did you mean 'vol'"),
        ({"vol": -0.1}, "at least 0, not -0.1"),
        ({"vol": math.nan}, "finite"),
        ({"vol": "inf"}, "finite"),
        ({"vol": None}, "finite"),
        ({"rho": 1.5}, "at most 1, not 1.5"),
        ({"steps": 0}, "above 0"),
        ({"steps": 2.5}, "whole"),
        ({"side": "sel"}, "Did you mean 'sell'"),
        ({"discount": "maybe"}, "true or false"),
        ({"times": [1, "x"]}, "'x'"),
        ([("vol", 1)], "dict"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(InputError, match=message):
        PROBLEM.theta(values)


def test_training_draws_fill_their_ranges_and_respect_fixed_values():
    ranges, rng = training_ranges(PROBLEM, RECIPE, {"rho": (-0.5, 0.5)}), np.random.default_rng(0)
    thetas = [draw_theta(PROBLEM, RECIPE, rng, ranges, {"vol": 0.25}) for _ in range(100)]
    assert {theta["steps"] for theta in thetas} == {1, 2, 3}
    assert {theta["vol"] for theta in thetas} == {0.25}
    assert np.ptp([theta["rho"] for theta in thetas]) > 0.8
    assert not any(outside(RECIPE, theta, ranges) for theta in thetas)
    assert outside(RECIPE, PROBLEM.theta(), ranges) == ["steps=4 is not in [1, 3]"]


@pytest.mark.parametrize(
    "ranges", [{"vol": (0.3, 0.1)}, {"vol": (-1, 1)}, {"side": (0, 1)}, {"vol": 1}]
)
def test_bad_ranges_are_refused(ranges):
    with pytest.raises(InputError, match=next(iter(ranges))):
        training_ranges(PROBLEM, RECIPE, ranges)
