"""What a process tells a hedge of a step: two surprises of mean 0, and their exact moments.

The first, a, is the surprise in x. The second, b, is that in volatility, scaled to about the size
of a. Moments are conditional on all that came before the step. If one is wrong, a hedge is biased.

They are rows of lanes in one flat array. A row that a process never writes is 0.
"""

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import LANES, VECTOR_LANES, f32, inline, load, root, store

#: Where each row begins. `AAB` is the mean of a² b, and so on. `KEPT` is the process's own.
A, B, AA, AB, BB, AAA, AAB, ABB, KEPT = (k * LANES for k in range(9))
SURPRISES = 9


@inline
def normal_surprises(known: Array, z: Array, w: Array, rho: float, out: Array) -> None:
    """a = σ z and b = σ (ρ z + √(1 - ρ²) w), where σ² is `known` before the shocks z and w."""
    rest = np.sqrt(f32(1) - rho * rho)
    for lane in range(0, LANES, VECTOR_LANES):
        variance = load(known, lane)
        a = root(variance) * load(z, lane)
        store(out, A + lane, a)
        store(out, B + lane, a * rho + root(variance) * load(w, lane) * rest)
        store(out, AA + lane, variance)
        store(out, AB + lane, variance * rho)
        store(out, BB + lane, variance)
