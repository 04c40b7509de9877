"""Estimating a mean. Start at `solve`, which is the whole algorithm.

A method gives an estimator, planning sizes it, execution runs the chunks that sampling defines,
and inference turns their moments into a result.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation._check import Check, check, require_sound
    from pemc_ray.evaluation._estimate import estimate, solve, with_inputs
    from pemc_ray.evaluation._models import make_job
    from pemc_ray.evaluation._options import OPTIONS, Options, takes_options
    from pemc_ray.evaluation._outputs import estimate_outputs
    from pemc_ray.evaluation._step_bias import doubts
    from pemc_ray.evaluation._together import Point, changes, solve_together
    from pemc_ray.evaluation.inference import INTERRUPTED, Result, Results
    from pemc_ray.evaluation.replications import replay
    from pemc_ray.evaluation.sampling import Job

export_lazily(__name__)
