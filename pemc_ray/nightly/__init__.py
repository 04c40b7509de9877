"""The nightly job. Start at `run_nightly`.

It checks each problem's market, prices the books, explains their change, retrains, and reports.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.nightly._outcome import last_line
    from pemc_ray.nightly._run import run_nightly

export_lazily(__name__)
