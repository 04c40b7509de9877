"""Ray, for the rest of the package: starting it, placing actors, and running a task over items.

Results come back in the order of the items, whichever actors fail on the way.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.cluster._actors import release_idle
    from pemc_ray.cluster._placement import capacity, has_cuda, require_shared
    from pemc_ray.cluster._session import connect, is_embedded
    from pemc_ray.cluster._shipping import pack, unpack
    from pemc_ray.cluster._spread import open_pool, spread, wants_ray

export_lazily(__name__)
