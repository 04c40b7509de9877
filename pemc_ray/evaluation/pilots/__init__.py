"""The engine for vectorised problems, whose samples are cheap enough for pilots to plan a run.

It offers what an `Engine` does. Start at `_point`, in `_run.py`, which is the whole algorithm.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation.pilots._retrace import retrace
    from pemc_ray.evaluation.pilots._run import (
        LOOKS,
        SECONDS,
        TOLERANCE,
        may_have_outputs,
        refuse_unsuited,
        resumable,
        run,
        run_outputs,
    )
    from pemc_ray.evaluation.pilots._soundness import examine, require_sound, surveyed

export_lazily(__name__)
