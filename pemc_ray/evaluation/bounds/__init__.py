"""The engine for a trade with a right of exercise. It bounds the price from both sides."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation.bounds._effort import path_cost
    from pemc_ray.evaluation.bounds._run import (
        fitted_policy,
        frozen_policy,
        retrace,
        run,
        step_bias,
    )
    from pemc_ray.evaluation.bounds._sampling import TILE, Sampler

export_lazily(__name__)
