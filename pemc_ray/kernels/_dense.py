"""A layer of a small network, over lanes of rows."""

from typing import Any

from numba.core.codegen import get_host_cpu_features

from pemc_ray.core import Array
from pemc_ray.kernels._arithmetic import f32
from pemc_ray.kernels._compile import inline
from pemc_ray.kernels._vector import VECTOR_LANES, larger, load, repeat, smaller, store

#: Lanes in one pass, few enough that two layers' values stay in the first-level cache.
DENSE_LANES = 128
# A processor needs eight registers of sums in flight. With AVX-512, that takes a second vector.
_SECOND = VECTOR_LANES * ("+avx512f" in get_host_cpu_features())


@inline
def affine(layer: Array, units: int, inputs: int, below: Array, above: Array, bent: bool) -> None:
    """`layer` has a row for each unit, which ends in its bias. Values have a row for each, too.

    A pass sums four units in registers, so pad the units with zeros. With `bent`, each sum goes
    through max(·, 0), with its corner rounded by a parabola.
    """
    width = layer.shape[1]
    for lane in range(0, DENSE_LANES, VECTOR_LANES + _SECOND):
        for unit in range(0, units, 4):
            row, place = unit * width, unit * DENSE_LANES + lane
            first = second = _weights(layer, row + width - 1, width)
            for k in range(inputs):
                weights, source = _weights(layer, row + k, width), k * DENSE_LANES + lane
                first = _add(first, weights, load(below, source))
                if _SECOND:
                    second = _add(second, weights, load(below, source + _SECOND))
            _put(above, place, first, bent)
            if _SECOND:
                _put(above, place + _SECOND, second, bent)


@inline
def _weights(layer: Array, at: int, step: int) -> Any:
    a, b = repeat(layer, at), repeat(layer, at + step)
    return a, b, repeat(layer, at + 2 * step), repeat(layer, at + 3 * step)


@inline
def _add(sums: Any, weights: Any, value: Any) -> Any:
    (a, b, c, d), (e, f, g, h) = sums, weights
    return e * value + a, f * value + b, g * value + c, h * value + d


@inline
def _put(above: Array, place: int, sums: Any, bent: bool) -> None:
    for unit in range(4):
        store(above, place + unit * DENSE_LANES, _bend(sums[unit]) if bent else sums[unit])


@inline
def _bend(value: Any) -> Any:
    rise = smaller(larger(value * f32(0.5) + f32(0.5), f32(1e-15)), f32(1))
    return larger(rise * rise, value)
