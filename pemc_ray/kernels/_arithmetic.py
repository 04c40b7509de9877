"""Float32 exp, log and their kin, without branches or library calls, so that loops vectorise.

Each is accurate to a few units in the last place, and passes NaN on.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pemc_ray.kernels._compile import inline

#: A literal must be wrapped in `f32`: a bare one would promote the whole expression to float64.
f32: Any = np.float32
i32: Any = np.int32
u32: Any = np.uint32

_LN2_HIGH = f32(0.693359375)  # Few enough bits that a product with an exponent is exact.
_LN2_LOW = f32(math.log(2) - 0.693359375)
_LOG2_E = f32(1 / math.log(2))
_SQRT_HALF_BITS = i32(0x3F3504F3)


def _bit_cast(source: Any, target: Any, llvm_type: Any) -> Any:
    def typer(_context: Any, _value: Any) -> Any:
        return target(source), lambda _c, builder, _s, args: builder.bitcast(args[0], llvm_type)

    return intrinsic(typer)


float_from_bits = _bit_cast(types.int32, types.float32, ir.FloatType())
bits_from_float = _bit_cast(types.float32, types.int32, ir.IntType(32))


@inline
def _split_exp(x: float) -> tuple[float, float]:
    """(2^k, e^r - 1) where x = k ln 2 + r and |r| ≤ ln 2 / 2."""
    x = f32(-88.0) if x < f32(-88.0) else x
    x = f32(88.7) if x > f32(88.7) else x  # k = 128, whose bits are infinity's.
    k = np.rint(x * _LOG2_E)
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    tail = f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040))
    series = r + r * r * (f32(1 / 2) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * tail)))
    # Adding 1.5 × 2^23 leaves the integer k in the low bits.
    exponent = bits_from_float(k + f32(12582912.0 + 127.0))
    return float_from_bits(i32(exponent << 23)), series


@inline
def exp(x: float) -> float:
    power, series = _split_exp(x)
    return power * (f32(1.0) + series)  # type: ignore[no-any-return]


@inline
def expm1(x: float) -> float:
    """e^x - 1, with full relative accuracy near zero."""
    power, series = _split_exp(x)
    return power * series + (power - f32(1.0))  # type: ignore[no-any-return]


@inline
def log(x: float) -> Any:
    """The logarithm of a positive normal number."""
    k = i32(i32(bits_from_float(x) - _SQRT_HALF_BITS) >> 23)
    mantissa = float_from_bits(i32(bits_from_float(x) - i32(k << 23)))  # In [√½, √2).
    s = (mantissa - f32(1.0)) / (mantissa + f32(1.0))
    q = s * s
    series = f32(2.0) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * (f32(2 / 7) + q * f32(2 / 9))))
    return f32(k) * _LN2_HIGH + (s * series + f32(k) * _LN2_LOW) + (x - x)


@inline
def sin_cos(angle: float) -> tuple[float, float]:
    """Sine and cosine of an angle within ±π/4."""
    q = angle * angle
    odd = f32(-1 / 6) + q * (f32(1 / 120) + q * (f32(-1 / 5040) + q * f32(1 / 362880)))
    even = f32(-1 / 2) + q * (f32(1 / 24) + q * (f32(-1 / 720) + q * f32(1 / 40320)))
    return angle + angle * q * odd, f32(1.0) + q * even
