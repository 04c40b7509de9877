"""The recipe `exercise`, by which training learns one policy and its hedge for many θ."""

import dataclasses
from collections.abc import Callable

from pemc_ray.core import (
    Array,
    Coupling,
    InputError,
    Policy,
    Purpose,
    Recipe,
    Rng,
    Sampler,
    Theta,
    stream,
)
from pemc_ray.exercise._course import Course
from pemc_ray.exercise._record import packed
from pemc_ray.sheets import Sheet

_POLICY = Policy()


def exercise_recipe(usual: Recipe, sheet: Callable[[Theta], Sheet], definition: str) -> Recipe:
    """It trains on the θ of `usual`. Its target is the payoff in hindsight, so that what g leaves
    of that is the dual's payoff, which has no variance if the hedge is perfect."""

    def couple(theta: Theta) -> Coupling:
        if not any(not right.is_today for right in sheet(theta).rights):
            raise InputError("Recipe exercise is for a trade with a right to come. Use another.")
        if (course := Course(sheet(theta))).blocks > _POLICY.blocks:
            raise InputError(
                f"A trained policy takes up to {_POLICY.blocks} dates of exercise. A trade with "
                "more fits its own, so there is no need to train."
            )

        def paths(rng: Rng, n: int) -> tuple[Array, Array]:
            record = course.walk(n, rng)[0]
            return packed(_POLICY, course.stages, record)[1], course.units.money * record.foreseen

        context = packed(_POLICY, course.stages, course.walk(1, stream(0, Purpose.SKETCH))[0])[0]
        sampler = Sampler(paths, cost=course.cost)
        return Coupling(
            sampler,
            Sampler(lambda rng, n: paths(rng, n)[0]),
            context=context,
            scale=course.units.money,
        )

    width = _POLICY.states + _POLICY.increments + 3
    return dataclasses.replace(
        usual,
        couple=couple,
        features=tuple(map(str, range((_POLICY.blocks + 2) * width))),
        definition=definition,
        predictor=_POLICY,
        samples=1_000_000,
        paths_per_theta=256,
        precise=False,
        successor=None,
    )
