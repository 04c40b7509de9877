"""Running a program on a batch of draws: as one CUDA kernel, or step by step in numpy."""

import ctypes
import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pemc_ray.core import Array, PemcError
from pemc_ray.device._source import cuda_source
from pemc_ray.device._trace import OPERATIONS, Program, Value
from pemc_ray.kernels import direction_numbers, scrambled_normals

_THREADS = 128
# These leave an error of two units in the last place, as CUDA's `exp` has.
_NVRTC_OPTIONS = ("--std=c++17", "--prec-div=false", "--prec-sqrt=false")


@dataclass(frozen=True, eq=False)
class Batch:
    """Draws `start` to `start + n`. With keys, their points are those of `scrambled_normals`."""

    seed: int
    start: int
    n: int
    keys: Array | None = None
    net: int = 1


#: From a batch and a number k, a program's first k outputs: float64 of shape (k, n), on its device.
Launch: TypeAlias = Callable[[Batch, int], Tensor]


def launcher(program: Program, device: str) -> Launch:
    if device == "cpu":
        return functools.partial(_interpret, program)
    return functools.partial(_launch, _compile(cuda_source(program)), device)


def _interpret(program: Program, batch: Batch, wanted: int) -> Tensor:
    known: dict[Value | float, Any] = {}
    last_use = {used: value for value in program.steps for used in value.arguments}
    kept, points = set(program.outputs), None
    if batch.keys is not None:
        points = scrambled_normals(batch.keys, batch.net, batch.start, batch.n)

    def compute(value: Value) -> Any:
        first, *others = operands = [known.get(each, each) for each in value.arguments]
        if value.operation in OPERATIONS:
            return getattr(np, value.operation)(*operands)
        if value.operation == "point" and points is not None:
            return points[:, first]
        rng = np.random.default_rng(np.array([batch.seed, batch.start, first], "u8").view("u4"))
        law: Any = rng.standard_gamma if value.operation == "gamma" else rng.standard_normal
        return law(*others, batch.n)

    with np.errstate(all="ignore"):  # Whoever reads the outputs reports what is not finite.
        for value in program.steps:
            known[value] = np.asarray(compute(value), np.float64 if value.double else np.float32)
            for used in value.arguments:
                if last_use[used] is value and used not in kept:
                    known.pop(used, None)
    rows = [np.broadcast_to(known.get(each, each), batch.n) for each in program.outputs[:wanted]]
    return torch.from_numpy(np.array(rows, np.float64))


def _launch(kernel: Callable[..., None], device: str, batch: Batch, wanted: int) -> Tensor:
    out = torch.empty((wanted, batch.n), dtype=torch.float64, device=device)
    dimension = 0 if batch.keys is None else batch.keys.shape[1]
    sobol = [] if batch.keys is None else [_tables(dimension, device), _words(batch.keys, device)]
    pointers = [tensor.data_ptr() for tensor in (out, *sobol)] + [0] * (2 - len(sobol))
    kernel(
        -(-batch.n // _THREADS),
        *map(ctypes.c_uint64, (*pointers, batch.seed, batch.start)),
        *map(ctypes.c_int, (batch.net.bit_length() - 1, dimension, batch.n, wanted)),
    )
    return out


@functools.cache
def _tables(dimension: int, device: str) -> Tensor:
    picked = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.uint32)
    by_byte = direction_numbers(dimension).reshape(dimension, 4, 1, 8)
    return _words(np.bitwise_xor.reduce(by_byte * picked, axis=-1), device)


def _words(values: Array, device: str) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values).view(np.int32)).to(device)


def _compile(source: str) -> Callable[..., None]:
    """NVRTC comes with torch's CUDA builds, so a node needs no compiler and no CUDA toolkit."""
    try:
        from cuda.bindings import driver, nvrtc
    except ImportError:
        raise PemcError("NVIDIA's bindings are missing: pip install cuda-bindings") from None

    torch.cuda.synchronize()  # It gives this thread torch's context.
    target = "--gpu-architecture=sm_{}{}".format(*torch.cuda.get_device_capability())
    options = [option.encode() for option in (target, *_NVRTC_OPTIONS)]
    unit = _call(nvrtc.nvrtcCreateProgram, source.encode(), b"draws.cu", 0, [], [])
    try:
        _call(nvrtc.nvrtcCompileProgram, unit, len(options), options)
        _call(nvrtc.nvrtcGetCUBIN, unit, code := bytearray(_call(nvrtc.nvrtcGetCUBINSize, unit)))
    finally:
        nvrtc.nvrtcDestroyProgram(unit)
    module = _call(driver.cuModuleLoadData, code)
    function = _call(driver.cuModuleGetFunction, module, b"draws")

    def kernel(blocks: int, *arguments: Any) -> None:
        addresses = np.array([ctypes.addressof(each) for each in arguments], np.uint64)
        shape, queue = (blocks, 1, 1, _THREADS, 1, 1), torch.cuda.current_stream().cuda_stream
        _call(driver.cuLaunchKernel, function, *shape, 0, queue, addresses.ctypes.data, 0)

    weakref.finalize(kernel, driver.cuModuleUnload, module)
    return kernel


def _call(function: Any, *arguments: Any) -> Any:
    status, *results = function(*arguments)
    if status:
        raise PemcError(f"{function.__name__} gave {status.name}")
    return results[0] if results else None
