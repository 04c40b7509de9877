"""Where chunks run: in this process, or on Ray actors."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation.execution._executor import Executor

export_lazily(__name__)
