"""Random numbers in vector lanes: a xoshiro256++ generator for each lane, and Box-Muller.

xoshiro256++ is Blackman and Vigna's generator. Each 64-bit output makes two float32 normals,
whose tails reach 6.7 standard deviations.
"""

import math
from typing import Any

import numpy as np

from pemc_ray.core import Array, Rng
from pemc_ray.kernels._arithmetic import bits_from_float, f32, float_from_bits, i32, log, sin_cos
from pemc_ray.kernels._compile import inline, kernel

#: Generators in a state. A kernel's arrays of this length stay in the first-level cache.
LANES = 256

_u64: Any = np.uint64
_u32: Any = np.uint32


def zero_lanes(rows: int) -> Array:
    """Rows of float32 lanes that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(rows * LANES + 16, np.float32)
    start = -(memory.ctypes.data // 4) % 16
    return memory[start : start + rows * LANES].reshape(rows, LANES)


def seed_lanes(rng: Rng) -> Array:
    """A fresh state, taken from a keyed stream. Kernels advance it in place."""
    return np.asarray(rng.bit_generator.random_raw(4 * LANES))


@inline
def _rotate(word: Any, bits: int) -> Any:
    return (word << _u64(bits)) | (word >> _u64(64 - bits))


@inline
def _next(state: Array, lane: int) -> Any:
    a, b, c, d = state[lane], state[LANES + lane], state[2 * LANES + lane], state[3 * LANES + lane]
    word = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    state[lane] = a ^ d
    state[LANES + lane] = b ^ c
    state[2 * LANES + lane] = c ^ (b << _u64(17))
    state[3 * LANES + lane] = _rotate(d, 45)
    return word


@inline
def _unit(bits: Any) -> Any:
    """32 bits as a number in (0, 1], with its full resolution near zero."""
    return f32(_u32(bits)) * f32(2.0**-32) + f32(2.0**-33)


@inline
def _turn(radius: Any, bits: Any) -> tuple[float, float]:
    """A point on a circle. 30 bits choose an angle within a quarter turn, and 2 the quarter."""
    sine, cosine = sin_cos(f32(i32(i32(bits << 2) | 2)) * f32(math.pi / 2**33))
    radius = -radius if bits < 0 else radius
    swap = i32(bits << 1) < 0
    return radius * (sine if swap else cosine), radius * (cosine if swap else sine)


@inline
def fill_normal_pair(state: Array, first: Array, second: Array) -> None:
    """Fill two separate float32 arrays, of one length up to `LANES`, with standard normals."""
    lanes = min(first.size, LANES)
    # Short loops let the processor overlap their turns, and give floats the full vector width.
    for lane in range(lanes):
        word = _next(state, lane)
        first[lane] = float_from_bits(i32(word >> _u64(32)))
        second[lane] = float_from_bits(i32(word))
    for lane in range(lanes):
        first[lane] = log(_unit(bits_from_float(first[lane])))
    for lane in range(lanes):
        radius = np.sqrt(f32(-2.0) * first[lane])
        first[lane], second[lane] = _turn(radius, bits_from_float(second[lane]))


@kernel
def fill_normals(state: Array, out: Array) -> None:
    """Fill a one-dimensional float32 array of any length with standard normals."""
    for start in range(0, out.size - 1, 2 * LANES):
        half = min(LANES, (out.size - start) // 2)
        fill_normal_pair(state, out[start : start + half], out[start + half : start + 2 * half])
    if out.size % 2:
        fill_normal_pair(state, out[-1:], np.empty(1, np.float32))


@inline
def fill_uniforms(state: Array, out: Array) -> None:
    """Fill a one-dimensional float32 array of any length with uniforms on (0, 1]."""
    for start in range(0, out.size, LANES):
        row = out[start : start + LANES]
        for lane in range(min(row.size, LANES)):
            row[lane] = _unit(_next(state, lane) >> _u64(32))


def normals(rng: Rng, n: int, dimension: int) -> Array:
    """Column-major float32 standard normals of shape (n, dimension)."""
    out = np.empty(n * dimension, dtype=np.float32)
    fill_normals(seed_lanes(rng), out)
    return out.reshape(dimension, n).T
