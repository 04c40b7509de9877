"""Choosing the method and the sizes. `Planner` runs pilots, and pure functions judge them."""

from pemc_ray.evaluation.planning._adapt import Refiner, hedge_fitter
from pemc_ray.evaluation.planning._planner import Plan, Planner
from pemc_ray.evaluation.planning._race import LONG, entrants
from pemc_ray.evaluation.planning._sizing import Forecast, default_paths, for_paths
