"""Scrambled Sobol points, as float32 standard normals.

The direction numbers are Joe and Kuo's, as SciPy ships them. The scramble is nested, like Owen's:
each digit is flipped by a keyed hash of the digits above it (the idea is Laine and Karras's).
Every point is exactly uniform, so the mean over any set of points is unbiased.

A net has one point in each of n strata, so a jump near a stratum's edge would look the same in
every scramble, and their agreement would hide the error. Each point therefore ranges over twice
its stratum's width. Two points can then fall on either side of any jump, one with even odds or so.
"""

import functools
import importlib.resources
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pemc_ray.core import Array, Rng
from pemc_ray.kernels._arithmetic import f32, i32, log, u32
from pemc_ray.kernels._compile import inline, kernel
from pemc_ray.kernels._normal import normal_quantile

#: The most coordinates that the direction numbers serve.
MAX_DIMENSION = 21201
_BITS = 32
_KEYS = 6


def scramble_keys(rng: Rng, scrambles: int, dimension: int) -> Array:
    """Keys for independent scrambles. A coordinate's keys do not depend on `dimension`."""
    words = rng.bit_generator.random_raw(scrambles * dimension * _KEYS // 2)
    keys = np.asarray(words).view(np.uint32).reshape(dimension, scrambles, _KEYS)
    return np.ascontiguousarray(keys.swapaxes(0, 1))


def scrambled_normals(keys: Array, net: int, start: int, n: int) -> Array:
    """Points `start` to `start + n` of the scrambles laid end to end, `net` points from each.

    `net` is a power of two, and `start` a multiple of a power of two that is at least n.
    The result has shape (n, dimension) and is column-major.
    """
    dimension = keys.shape[1]
    out = np.empty((dimension, n), dtype=np.float32)
    points, words = np.empty(min(net, n), np.uint32), np.empty(n, np.uint32)
    _fill(direction_numbers(dimension), keys, net, start, points, words, out)
    return out.T


def direction_numbers(dimension: int) -> Array:
    """A row for each coordinate, and a column for each bit of a point's index."""
    return _directions(1 << max(dimension - 1, 63).bit_length())[:dimension]


@functools.cache
def _directions(dimension: int) -> Array:
    # Reading the table directly saves the second that importing scipy.stats takes.
    table = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with table.open("rb") as file, np.load(file) as data:
        polynomials, initial = data["poly"][:dimension].copy(), data["vinit"][:dimension].copy()
    directions = np.empty((len(polynomials), _BITS), np.uint32)
    _recur(polynomials, initial, np.ones(_BITS, np.int64), directions)
    return directions


@kernel
def _recur(polynomials: Array, initial: Array, m: Array, directions: Array) -> None:
    """Direction numbers with their first digit in the lowest bit, where the hash wants it."""
    for axis, polynomial in enumerate(polynomials):
        degree = 0
        while polynomial >> (degree + 1):
            degree += 1
        for k in range(_BITS):
            if k < degree:
                m[k] = initial[axis, k]
            elif degree:
                m[k] = m[k - degree]
                for lag in range(1, degree + 1):
                    m[k] ^= ((polynomial >> (degree - lag)) & 1) * (m[k - lag] << lag)
            directions[axis, k] = _reverse(u32(m[k] << (_BITS - 1 - k)))


@intrinsic  # type: ignore[untyped-decorator]
def _reverse(_context: Any, _word: Any) -> Any:
    return types.uint32(types.uint32), lambda _c, builder, _s, args: builder.bitreverse(args[0])


@kernel
def _fill(
    directions: Array, keys: Array, net: int, start: int, points: Array, words: Array, out: Array
) -> None:
    (dimension, n), run = out.shape, len(points)
    within = u32(2**_BITS // net - 1 if net > 1 else 0)
    for axis in range(dimension):
        _net_points(directions[axis], start % net, points)
        for first in range(0, n, run):
            key = keys[(start + first) // net, axis]
            _scramble(points, key, within, words[first : first + run])
        _to_normals(words, out[axis])


@inline
def _net_points(directions: Array, first: int, points: Array) -> None:
    """Point i is the XOR of the directions that the bits of i pick, so the list can double."""
    point, bit = u32(0), 0
    while first >> bit:
        point = u32(point ^ directions[bit] * ((first >> bit) & 1))
        bit += 1
    points[0] = point
    bit = 0
    while (1 << bit) < points.size:
        direction, upper = directions[bit], points[1 << bit : 2 << bit]
        for i in range(upper.size):
            upper[i] = points[i] ^ direction
        bit += 1


@inline
def _scramble(points: Array, key: Array, within: int, out: Array) -> None:
    """`within` masks the bits that place a point within its stratum."""
    # Sums, odd products and XORs with even products are bijections in which a bit depends on
    # lower bits only. That keeps the net, and the first sum makes each point uniform.
    k0, k1, k2, k3 = key[0], u32(key[1] | 1), u32(key[2] << 1), key[3]
    k4, k5 = u32(key[4] | 1), u32(key[5] << 1)
    # Doubling those bits leaves the last one to fill, with a bit of the key that k1 ignores.
    centre = u32((key[1] & within & 1) - ((within + 1) >> 1))
    for i in range(out.size):
        x = u32(u32(points[i] + k0) * k1)
        x = u32(x ^ u32(x * k2))
        x = u32(u32(x + k3) * k4)
        x = _reverse(u32(x ^ u32(x * k5)))
        moved = u32(x + u32(x & within) + centre)
        # A point that leaves the unit interval is reflected back into it.
        wrapped = i32(i32(x ^ moved) & ~i32(x ^ u32(x << 1)))
        out[i] = u32(moved ^ u32(wrapped >> 31))


@inline
def _to_normals(words: Array, out: Array) -> None:
    """Φ⁻¹ at the middle of each word's interval. Both tails keep the word's full resolution."""
    # Short loops let the processor overlap their turns.
    for i in range(out.size):
        signed = i32(words[i])
        tail = f32(i32(signed ^ i32(signed >> 31))) * f32(2.0**-32) + f32(2.0**-33)
        out[i] = log(f32(4.0) * tail * (f32(1.0) - tail))
    for i in range(out.size):
        centre = f32(i32(i32(words[i]) ^ i32(-(2**31)))) * f32(2.0**-31) + f32(2.0**-32)
        out[i] = normal_quantile(centre, out[i])
