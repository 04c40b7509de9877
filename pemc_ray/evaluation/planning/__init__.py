"""Choosing the method and the sizes. `Planner` runs pilots, and pure functions judge them."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation.planning._planner import Planner
    from pemc_ray.evaluation.planning._sizing import Forecast

export_lazily(__name__)
