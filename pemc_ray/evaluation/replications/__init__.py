"""The engine for a function that makes one replication at a time.

Such replications are slow, so there are no pilots: every one enters the estimate, and also helps to
fit the controls of the others. It offers what an `Engine` does. Start at `_solve`.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation.replications._replay import replay
    from pemc_ray.evaluation.replications._solve import (
        LOOKS,
        SECONDS,
        TOLERANCE,
        may_have_outputs,
        refuse_unsuited,
        resumable,
        retrace,
        run,
        run_outputs,
    )
    from pemc_ray.evaluation.replications._sources import examine, require_sound
    from pemc_ray.problems import surveyed

export_lazily(__name__)
