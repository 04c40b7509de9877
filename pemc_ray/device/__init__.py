"""Making cheap draws on a torch device. One code path serves a GPU, the CPU and the meta device."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.device._arrays import DeviceArray, to_device
    from pemc_ray.device._cuda import why_no_cuda
    from pemc_ray.device._random import DeviceRng, sobol_normals

export_lazily(__name__)
