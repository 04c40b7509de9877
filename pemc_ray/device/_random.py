"""Random numbers made on the device: the kernels' own Sobol points, and torch's generator."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pemc_ray.core import Array
from pemc_ray.device._arrays import DeviceArray, to_device
from pemc_ray.kernels import direction_numbers


class DeviceRng:
    """The methods of numpy's generator that the built-in laws call."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self._device = device
        self._generator = (
            None if device.type == "meta" else torch.Generator(device).manual_seed(seed)
        )

    def standard_normal(self, size: Any, dtype: Any = None) -> DeviceArray:
        return DeviceArray(torch.randn(size, generator=self._generator, device=self._device))

    def standard_exponential(self, size: Any) -> DeviceArray:
        empty = torch.empty(size, device=self._device)
        return DeviceArray(empty.exponential_(generator=self._generator))

    def standard_gamma(self, shape: Any, size: Any, dtype: Any = None) -> DeviceArray:
        shapes = to_device(shape, self._device).expand(size)
        # `torch.distributions.Gamma` calls this, but cannot be given a generator.
        return DeviceArray(torch._standard_gamma(shapes, self._generator))

    def chisquare(self, df: float, size: Any) -> Any:
        return 2 * self.standard_gamma(df / 2, size)


def sobol_normals(keys: Array, net: int, start: int, n: int, device: torch.device) -> Tensor:
    """`kernels.scrambled_normals`, with the same bits until they are turned into normals."""
    dimension, run = keys.shape[1], min(net, 1 << (n - 1).bit_length())
    keys = keys[start // net : start // net + -(-n // run)].transpose(2, 1, 0)[..., None]
    within = 2**32 // net - 1 if net > 1 else 0
    centre = (keys[1] & (within & 1)) - np.uint32((within + 1) >> 1)
    factors = [keys[0], keys[1] | 1, keys[2] << 1, keys[3], keys[4] | 1, keys[5] << 1, centre]
    k0, k1, k2, k3, k4, k5, shift = _words(np.array(factors), device)
    x = (_net_points(dimension, start % net, run, device)[:, None] + k0).mul_(k1)
    x = x.bitwise_xor_(x * k2).add_(k3).mul_(k4)
    x = x.bitwise_xor_(x * k5)
    # Each half of a word is reversed by a table, and the halves change places.
    halves = _reversals(device)[x.view(torch.int16).int()]
    x = halves.unflatten(-1, (-1, 2)).flip(-1).view(torch.int32)[..., 0]
    moved = (x & within).add_(x).add_(shift)
    # A point that leaves the unit interval is reflected back into it.
    wrapped = (x ^ moved) & ~(x ^ x.clone().add_(x))
    words = moved.bitwise_xor_(wrapped >> 31).flatten(1)[:, :n]
    tails = (words ^ (words >> 31)).float().mul_(2.0**-32).add_(2.0**-33)
    normals: Tensor = torch.special.ndtri(tails).copysign_(~words)
    return normals.T


def _net_points(dimension: int, first: int, count: int, device: torch.device) -> Tensor:
    """A point is the XOR of what the low bits of its index pick, and of what the high ones do."""
    directions, bits = direction_numbers(dimension), count.bit_length() - 1

    def table(start: Array, picked: range) -> Array:
        for bit in picked:
            start = np.hstack([start, start ^ directions[:, bit, None]])
        return start

    of_first = directions[:, [bit for bit in range(32) if first >> bit & 1]]
    low = table(np.bitwise_xor.reduce(of_first, axis=1, keepdims=True), range(bits // 2))
    high = table(np.zeros((dimension, 1), np.uint32), range(bits // 2, bits))
    return (_words(high, device)[:, :, None] ^ _words(low, device)[:, None]).flatten(1)


def _words(values: Array, device: torch.device) -> Tensor:
    """Torch has little arithmetic for unsigned words. Signed ones wrap to the same bits."""
    return torch.from_numpy(np.ascontiguousarray(values, np.uint32).view(np.int32)).to(device)


@functools.cache
def _reversals(device: torch.device) -> Tensor:
    bits = np.unpackbits(np.arange(2**16, dtype=">u2").view(np.uint8))
    return torch.from_numpy(np.packbits(bits, bitorder="little").view("<i2")).to(device)
