"""Making cheap draws on a GPU, in one kernel that is written from a recipe's own numpy code.

`_trace` runs that code once on stand-ins, and keeps the arithmetic of one draw as a `Program`.
`_source` writes it as CUDA, and `_launch` runs it there, or in numpy for the device "cpu".
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.device._cuda import why_no_cuda
    from pemc_ray.device._launch import Batch, Launch, launcher
    from pemc_ray.device._trace import Program, Traced, traced_draw

export_lazily(__name__)
