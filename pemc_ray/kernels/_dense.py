"""A layer of a small network, over lanes of rows."""

from typing import Any

from pemc_ray.core import Array
from pemc_ray.kernels._arithmetic import f32
from pemc_ray.kernels._compile import inline
from pemc_ray.kernels._vector import VECTOR_LANES, larger, load, repeat, smaller, store

#: Lanes in one pass, few enough that two layers' values stay in the first-level cache.
DENSE_LANES = 128


@inline
def affine(layer: Array, units: int, inputs: int, below: Array, above: Array, bent: bool) -> None:
    """`layer` has a row for each unit, which ends in its bias. Values have a row for each, too.

    A pass sums four units in registers, so pad the units with zeros. With `bent`, each sum goes
    through max(·, 0), with its corner rounded by a parabola.
    """
    width = layer.shape[1]
    for lane in range(0, DENSE_LANES, VECTOR_LANES):
        for unit in range(0, units, 4):
            row, place = unit * width, unit * DENSE_LANES + lane
            a, b = repeat(layer, row + width - 1), repeat(layer, row + 2 * width - 1)
            c, d = repeat(layer, row + 3 * width - 1), repeat(layer, row + 4 * width - 1)
            for k in range(inputs):
                value = load(below, k * DENSE_LANES + lane)
                a = repeat(layer, row + k) * value + a
                b = repeat(layer, row + width + k) * value + b
                c = repeat(layer, row + 2 * width + k) * value + c
                d = repeat(layer, row + 3 * width + k) * value + d
            if bent:
                a, b, c, d = _bend(a), _bend(b), _bend(c), _bend(d)
            store(above, place, a)
            store(above, place + DENSE_LANES, b)
            store(above, place + 2 * DENSE_LANES, c)
            store(above, place + 3 * DENSE_LANES, d)


@inline
def _bend(value: Any) -> Any:
    rise = smaller(larger(value * f32(0.5) + f32(0.5), f32(1e-15)), f32(1))
    return larger(rise * rise, value)
