"""Training a predictor: actors simulate, Ray Data shards, Ray Train fits, and we validate and
publish.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.training._duel import duel
    from pemc_ray.training._train import can_start_from, make_plan, train
    from pemc_ray.training._validation import unseen

export_lazily(__name__)
