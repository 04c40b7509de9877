"""Trades with a right of exercise: their paths, as a policy and its hedge see them."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.exercise._course import Course
    from pemc_ray.exercise._recipe import exercise_recipe
    from pemc_ray.exercise._record import ABOUT, Record, Stages, packed, unpacked

export_lazily(__name__)
