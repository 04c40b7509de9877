"""Where a policy exercises: which right each path uses, and the level that parts those that do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import Array, Rng
from pemc_ray.evaluation import Job, Options, fitted_policy
from pemc_ray.exercise import Course
from pemc_ray.sheets import ByDate

_DRAWN = 200


@dataclass(frozen=True, eq=False)
class Choices:
    """At one right: the level on each path that has it, and whether the policy then uses it."""

    time: float
    levels: Array
    used: Array

    @property
    def boundary(self) -> float | None:
        """The level that puts the fewest paths on the wrong side."""
        if self.used.all() or not self.used.any() or not np.ptp(self.levels):
            return None
        order = np.argsort(self.levels)
        below = np.cumsum(2.0 * self.used[order] - 1)
        place = int(np.argmax(np.abs(2 * below[:-1] - below[-1])))
        return float(self.levels[order][place : place + 2].mean())


class Policy:
    """It samples a table by date, under the policy that a price would fit."""

    def __init__(self, job: Job, options: Options, by_date: ByDate) -> None:
        self._sampler, self._by_date = fitted_policy(job, options), by_date
        base = self._sampler.course
        self.label, levels = base.sheet.levels(base.rights)
        alive = [right.alive for right in base.rights]
        self._course = Course(base.sheet, base, more=[*levels, *alive, *by_date.terms])
        self.cost = 3 * base.cost
        #: From the first batch.
        self.choices: list[Choices] = []

    def draw(self, rng: Rng, n: int) -> Array:
        course, count = self._course, len(self._course.rights)
        record, _, samples = course.walk(n, rng)
        stops = self._sampler.rolled(course, record)[0].stops[course.marks]
        used = np.vstack([stops, np.ones(n, bool)]).argmax(axis=0)
        levels, alive, rest = np.split(samples, [count, 2 * count])
        if self._sampler.exercises_today:
            return self._by_date.table(rest, 0)
        for k, right in enumerate(course.rights if not self.choices else ()):
            has = (used >= k) & (alive[k] > 0)
            self.choices.append(Choices(right.date, levels[k, has], stops[k, has]))
        return self._by_date.table(rest, used + len(course.sheet.rights) - count)


def draw_boundary(axes: Any, choices: Sequence[Choices], label: str) -> None:
    for used, colour in ((False, "0.75"), (True, "C1")):
        some = [(each.time, each.levels[:_DRAWN][each.used[:_DRAWN] == used]) for each in choices]
        times = np.concatenate([np.full(len(levels), time) for time, levels in some])
        name = "exercised" if used else "held"
        axes.plot(
            times,
            np.concatenate([levels for _, levels in some]),
            ".",
            ms=2,
            color=colour,
            label=name,
        )
    axes.plot(
        [each.time for each in choices],
        [each.boundary for each in choices],
        "k.-",
        label="boundary",
    )
    axes.set_ylabel(label)
    axes.legend(fontsize="small")
