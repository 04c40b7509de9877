"""Training ranges: resolving them, drawing θ from them, and noticing a θ outside them."""

import math
from collections.abc import Mapping
from typing import Any

from pemc_ray.core._errors import InputError, unknown
from pemc_ray.core._problem import Problem, Recipe
from pemc_ray.core._types import Ranges, Rng, Theta


def training_ranges(problem: Problem, recipe: Recipe, overrides: Ranges | None = None) -> Ranges:
    """The parameters' ranges, then the recipe's, then the user's, which are validated."""
    ranges = {p.name: p.range for p in problem.parameters if p.range} | dict(recipe.ranges)
    numeric = {p.name: p for p in problem.parameters if p.is_number}
    for name, bounds in (overrides or {}).items():
        if name not in ranges and name not in numeric:
            raise unknown("range", name, {**ranges, **numeric})
        try:
            low, high = map(float, bounds)
        except (TypeError, ValueError):
            raise InputError(f"The range of {name} must be two numbers, not {bounds!r}.") from None
        if not (math.isfinite(low) and math.isfinite(high) and low <= high):
            raise InputError(f"The range of {name} must run from low to high, not {low}:{high}.")
        if name in numeric:
            numeric[name].read(low)
            numeric[name].read(high)
        ranges[name] = (low, high)
    return ranges


def draw_theta(
    problem: Problem, recipe: Recipe, rng: Rng, ranges: Ranges, fixed: Theta | None = None
) -> Theta:
    """One validated θ for training or validation."""
    fixed = fixed or {}
    values: dict[str, Any] = dict(recipe.draw(rng, ranges, fixed)) if recipe.draw else {}
    for parameter in problem.parameters:
        if parameter.name in ranges and parameter.name not in values:
            low, high = ranges[parameter.name]
            values[parameter.name] = (
                rng.integers(math.ceil(low), math.floor(high), endpoint=True)
                if parameter.is_integer
                else rng.uniform(low, high)
            )
    return problem.theta(values | dict(fixed))


def uniform(rng: Rng, ranges: Ranges, name: str) -> float:
    return float(rng.uniform(*ranges[name]))


def mostly_central(rng: Rng, ranges: Ranges, name: str) -> float:
    """For a distance in standard deviations: mostly within 2.5 of zero, where payoffs bend."""
    low, high = ranges[name]
    if low < 2.5 and high > -2.5 and rng.random() < 0.9:
        low, high = max(low, -2.5), min(high, 2.5)
    return float(rng.uniform(low, high))


def locate(recipe: Recipe, theta: Theta) -> Mapping[str, float]:
    """θ in the terms of the recipe's ranges."""
    return (recipe.locate or numbers_of)(theta)


def numbers_of(theta: Theta) -> dict[str, float]:
    """The parameters that are single numbers."""
    return {name: value for name, value in theta.items() if type(value) in (int, float)}


def outside(recipe: Recipe, theta: Theta, ranges: Ranges) -> list[str]:
    """A phrase for each quantity that lies outside its range."""
    position = locate(recipe, theta)
    return [
        f"{name}={position[name]:.4g} is not in [{low:.4g}, {high:.4g}]"
        for name, (low, high) in ranges.items()
        # The slack forgives rounding in derived quantities.
        if name in position and not low - 1e-9 <= position[name] <= high + 1e-9
    ]
