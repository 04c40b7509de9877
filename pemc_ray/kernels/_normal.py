"""The standard normal's distribution function and its inverse, in float32 that vectorises."""

import numpy as np

from pemc_ray.kernels._arithmetic import exp, f32
from pemc_ray.kernels._compile import inline

# Our fit of Φ(-x) exp(x²/2) / t, as a polynomial in t - 5/8, where t = 1 / (1 + x/4). Its relative
# error is 5e-8 within nine standard deviations.
_T = (
    *f32([0.0320436051, -0.0249233144, -0.092619983, 0.00297035326, 0.262907643]),
    *f32([0.500673297, 0.550620147, 0.420168524, 0.23365303]),
)
# Our fit of Φ⁻¹(p) / (2p - 1), as a ratio of polynomials in √(4 - log 4p(1 - p)) - 2. Its
# relative error is 3e-8 within three standard deviations, and 4e-7 at 6.3.
_P = tuple(
    f32([0.158042041, 0.399360248, 0.832640078, 1.40765279, 1.73938226, 1.75468831, 1.25331415])
)
_Q = tuple(f32([0.109107892, 0.106973404, 0.448327263, 0.547968716, 0.352842691, 1.0]))


@inline
def normal_tails(x: float) -> tuple[float, float]:
    """Φ(x) and 1 - Φ(x), each accurate relative to itself. Beyond nine deviations one is 0."""
    size = f32(9) if abs(x) > f32(9) else abs(x)
    t = f32(1) / (f32(1) + f32(0.25) * size)
    u = t - f32(0.625)
    series = (((_T[0] * u + _T[1]) * u + _T[2]) * u + _T[3]) * u + _T[4]
    series = (((series * u + _T[5]) * u + _T[6]) * u + _T[7]) * u + _T[8]
    tail = exp(f32(-0.5) * size * size) * t * series * f32(size < f32(9))
    return (tail, f32(1) - tail) if x < f32(0) else (f32(1) - tail, tail)


@inline
def normal_quantile(centre: float, log_product: float) -> float:
    """Φ⁻¹(p), from 2p - 1 and log 4p(1 - p). The second keeps the resolution of both tails."""
    s = np.sqrt(f32(4.0) - log_product) - f32(2.0)
    above = ((((_P[0] * s + _P[1]) * s + _P[2]) * s + _P[3]) * s + _P[4]) * s + _P[5]
    below = ((((_Q[0] * s + _Q[1]) * s + _Q[2]) * s + _Q[3]) * s + _Q[4]) * s + _Q[5]
    return centre * (above * s + _P[6]) / below  # type: ignore[no-any-return]
