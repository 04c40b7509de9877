"""Estimating means. Start at `run`, which hands jobs to an engine: pilots or replications.

With pilots, a method gives an estimator, planning sizes it, execution runs the chunks that sampling
defines, and inference turns their moments into a result.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation._check import check
    from pemc_ray.evaluation._engine import changes, changes_from, engine_for, rivals, run, solve
    from pemc_ray.evaluation._estimate import estimate, estimate_outputs, with_inputs
    from pemc_ray.evaluation._models import make_job
    from pemc_ray.evaluation._options import OPTIONS, Options, Sharing, takes_options
    from pemc_ray.evaluation._selection import INTERRUPTED_CHOICE, Look, select
    from pemc_ray.evaluation._step_bias import doubts
    from pemc_ray.evaluation.bounds import fitted_policy
    from pemc_ray.evaluation.inference import (
        INTERRUPTED,
        Check,
        Interval,
        Means,
        Result,
        Results,
        too_few,
        with_interval,
    )
    from pemc_ray.evaluation.replications import replay
    from pemc_ray.evaluation.risk import greeks_of
    from pemc_ray.evaluation.sampling import Job

export_lazily(__name__)
