"""Fitting g to samples, for training and for estimates that fit their own.

It knows nothing of problems, stores or Ray. Torch loads only for a `Descent`.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.fitting._cross_fit import FEWEST, FOLDS, Fit, Recorded, cross_fit
    from pemc_ray.fitting._descent import Descent
    from pemc_ray.fitting._lesson import Checkpoint, Lesson
    from pemc_ray.fitting._one_hedge import BATCH, FEWEST_STEPS, fit_hedge
    from pemc_ray.fitting._policies import fit_policy, train_policy
    from pemc_ray.fitting._refinement import Refinement, refine

export_lazily(__name__)
