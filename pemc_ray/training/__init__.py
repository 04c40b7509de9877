"""Training a predictor: actors simulate, Ray Data shards, Ray Train fits, and we validate and
publish.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.training._specification import can_start_from, specify
    from pemc_ray.training._stages import Pipeline, Training
    from pemc_ray.training._train import train
    from pemc_ray.training._validation import duel, unseen

export_lazily(__name__)
