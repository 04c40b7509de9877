"""The `pemc` command: its arguments and its printing, and nothing else."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.cli._app import main

export_lazily(__name__)
