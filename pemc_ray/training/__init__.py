"""Training a predictor: actors simulate, Ray Data shards, Ray Train fits, and we validate and
publish.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.training._run_folder import RunFolder
    from pemc_ray.training._specification import Specification, can_start_from, specify
    from pemc_ray.training._stages import Pipeline, Training
    from pemc_ray.training._train import train, train_challenger
    from pemc_ray.training._validation import Duel, duel, race, unseen

export_lazily(__name__)
