"""A layer of a small network, over lanes of rows."""

from pemc_ray.core import Array
from pemc_ray.kernels._compile import inline

#: Lanes in one pass, few enough that two layers' values stay in the first-level cache.
DENSE_LANES = 128


@inline
def affine(layer: Array, units: int, inputs: int, below: Array, above: Array) -> None:
    """`layer` has a row for each unit, which ends in its bias. Values have a row for each, too.

    A pass feeds eight inputs to two units, to spare loads and stores. So pad both with zeros.
    """
    for unit in range(0, units, 2):
        pair = above[unit * DENSE_LANES :]
        first, second = layer[unit, -1], layer[unit + 1, -1]
        for lane in range(DENSE_LANES):
            pair[lane], pair[DENSE_LANES + lane] = first, second
        for k in range(0, inputs, 8):
            rows = below[k * DENSE_LANES :]
            u, v = _eight(layer, unit, k), _eight(layer, unit + 1, k)
            for lane in range(DENSE_LANES):
                first, second = pair[lane], pair[DENSE_LANES + lane]
                for j in range(8):
                    first += u[j] * rows[j * DENSE_LANES + lane]
                    second += v[j] * rows[j * DENSE_LANES + lane]
                pair[lane], pair[DENSE_LANES + lane] = first, second


@inline
def _eight(m: Array, i: int, k: int) -> tuple[float, ...]:
    """Eight weights as a tuple, which stays in registers."""
    w = m[i, k:]
    return w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
