"""The devices of the tests. Without a GPU, the host's C++ compiler runs the CUDA source."""

import ctypes
import functools
import shutil
import subprocess

import pytest

from pemc_ray.device import _launch, why_no_cuda
from pemc_ray.device._source import cuda_source

_CUDA_ON_A_CPU = """
#include <bit>
#include <math.h>
#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__
#define __int_as_float std::bit_cast<float>
struct uint2 { unsigned x, y; };
struct uint4 { unsigned x, y, z, w; };
static struct { int x; } blockIdx, blockDim, threadIdx;
static unsigned __brev(unsigned x) {
  unsigned reversed = 0;
  for (int bit = 0; bit < 32; bit++) reversed |= (x >> bit & 1) << (31 - bit);
  return reversed;
}
static float normcdfinvf(float p) {
  double z = -sqrt(-2 * log(p));
  for (int step = 0; step < 6; step++) {  // Newton's method, on the logarithm.
    const double tail = erfc(-z * M_SQRT1_2) / 2;
    z -= log(tail / p) * tail * exp(z * z / 2) * sqrt(2 * M_PI);
  }
  return z;
}
"""
_GRID = """
extern "C" void grid(int threads, double* out, uint* tables, uint2* keys, u64 seed, u64 start,
                     int net_bits, int dimension, int n, int wanted) {
  for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++)
    draws(out, tables, keys, seed, start, net_bits, dimension, n, wanted);
}
"""


@pytest.fixture
def kernel_device(monkeypatch, tmp_path_factory):
    """A device that runs the CUDA source."""
    if not why_no_cuda():
        return "cuda"
    if not shutil.which("c++"):
        pytest.skip("There is no GPU and no C++ compiler")

    def launcher(program, device):
        library = tmp_path_factory.mktemp("kernel") / "draws.so"
        command = ["c++", "-std=c++20", "-shared", "-fPIC", "-xc++", "-", "-o", library]
        source = _CUDA_ON_A_CPU + cuda_source(program) + _GRID
        subprocess.run(command, input=source.encode(), check=True)
        grid = ctypes.CDLL(library).grid

        def kernel(blocks, *arguments):
            grid(blocks * _launch._THREADS, *arguments)

        return functools.partial(_launch._launch, kernel, device)

    for home in ("pemc_ray.device", "pemc_ray.evaluation.sampling._device_worker"):
        monkeypatch.setattr(f"{home}.launcher", launcher)
    return "cpu"


@pytest.fixture(params=["numpy", "kernel"])
def device(request):
    return "cpu" if request.param == "numpy" else request.getfixturevalue("kernel_device")
