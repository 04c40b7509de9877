"""The directions in which a payoff changes most, from its slopes on a few paths.

They are the principal components of its gradient (Xiao and Wang, 2019). They do not move smoothly
with θ, so they suit no run that shares its random numbers.
"""

from collections.abc import Callable

import numpy as np

from pemc_ray.core import Array, Rng
from pemc_ray.kernels import Rotation, normals

_PATHS, _BUMP = 256, 0.3
_MOST_AXES, _MOST_FOUND = 48, 12
# The pilot's nominal seconds.
_SECONDS = 0.01


def steepest(
    payoffs: Callable[[Array, Rng], Array], rotation: Rotation, size: int, cost: float, rng: Rng
) -> Array:
    """Orthonormal rows, within the first axes of `rotation`. A path has `size` shocks."""
    count = min(size, _MOST_AXES, int(_SECONDS / (_PATHS * cost)))
    if count < 2:
        return np.empty((0, size))
    axes, shocks = (
        rotation(np.eye(count, size, dtype=np.float32, order="F")),
        normals(rng, _PATHS, size).T,
    )
    bumps = np.column_stack([np.zeros(size, np.float32), _BUMP * axes])
    values = payoffs((bumps[..., None] + shocks[:, None]).reshape(size, -1), rng).reshape(
        -1, _PATHS
    )
    slopes = values[1:] - values[0]
    sizes, vectors = (part[..., ::-1] for part in np.linalg.eigh(slopes @ slopes.T))
    # Among directions that are much alike, a bridge's own do better than any mixture of them.
    later = np.append(np.cumsum(sizes[:0:-1])[::-1] / np.arange(count - 1, 0, -1), 0)
    found = np.argmin([*(sizes > 2 * later)[:_MOST_FOUND], False])
    return np.asarray(axes @ vectors[:, :found]).T
