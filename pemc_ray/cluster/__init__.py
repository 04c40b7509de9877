"""Ray, for the rest of the package: starting it, placing actors, and running a task over items.

Results come back in the order of the items, whichever actors fail on the way.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.cluster._dispatch import map_in_order, wants_ray
    from pemc_ray.cluster._internals import meeting_in
    from pemc_ray.cluster._placement import Waiting, a_node_with, reach, require_shared, why_no_gpus
    from pemc_ray.cluster._pool import Pool, release_idle
    from pemc_ray.cluster._session import is_embedded
    from pemc_ray.cluster._shipping import pack, unpack
    from pemc_ray.cluster._sigterm import got_sigterm

export_lazily(__name__)
