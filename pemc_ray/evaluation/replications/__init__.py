"""Estimating the means of a function that makes one replication at a time.

Such replications are slow, so there are no pilots: every one enters the estimate, and also helps to
fit the controls of the others. Start at `solve_replicated`.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation.replications._run import replay
    from pemc_ray.evaluation.replications._solve import solve_replicated
    from pemc_ray.evaluation.replications._sources import examine

export_lazily(__name__)
