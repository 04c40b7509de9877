"""What a local volatility means for the variance to come, as tables that a hedge can look up.

No few numbers describe a market's surface, so a network could not learn this from θ. The tables
come from a rough backward equation. They only inform the hedge, so their errors cause no bias.
"""

import numpy as np

from pemc_ray.core import Array
from pemc_ray.hedge._states import NODES, REACH
from pemc_ray.paths import Simulation


def outlook(simulation: Simulation, edges: Array, deviation: float, fading: float | None) -> Array:
    """For each block and node: the local variance and the variance to come, each over its typical
    value, and the slope and curvature of the second. A fifth table pairs those two, so that a step
    looks up one number. There are none if x does not move volatility.

    With `fading`, the second is the variance that a shock bears on which fades at that rate a year.
    """
    local, times = simulation.process.hints.local_variances, simulation.times
    if local is None:
        return np.empty((0, 5, NODES), np.float32)
    from scipy.linalg.lapack import dgtsv
    from scipy.special import exprel

    x, spacing = np.linspace(-REACH * deviation, REACH * deviation, NODES, retstep=True)
    starts, ends, typical = times[edges[:-1]], times[edges[1:]], simulation.grid.variances + 1e-24
    now = local(simulation.theta, starts, x) * (np.diff(times) / typical)[edges[:-1], None]
    variances = local(simulation.theta, (starts + ends) / 2, x) * (ends - starts)[:, None]
    # Implicit steps of  -dU = v + v (U'' - U') / 2,  with U flat beyond the ends.
    down, up = (variances * np.exp(way * spacing / 2) / (2 * spacing**2) for way in (1, -1))
    down[:, 0] = up[:, -1] = 0

    def to_come(rate: float) -> Array:
        total, lost = np.zeros((len(starts) + 1, NODES)), rate * (ends - starts)
        for b in reversed(range(len(starts))):
            known = np.exp(-lost[b]) * total[b + 1] + exprel(-lost[b]) * variances[b]
            total[b] = dgtsv(-down[b, 1:], 1 + down[b] + up[b], -up[b, :-1], known)[3]
        return total[:-1]

    coming = to_come(0.0)
    # A step's move blurs all finer detail.
    blur = np.exp(-0.5 * simulation.steps * ((x - x[NODES // 2]) / deviation) ** 2)
    blur = blur[blur > 1e-3] / blur[blur > 1e-3].sum()
    padded = np.pad(coming, ((0, 0), (len(blur) // 2, (len(blur) - 1) // 2)), "edge")
    blurred = np.array([np.convolve(row, blur, "valid") for row in padded])
    slope = np.gradient(blurred, spacing, axis=1) / deviation
    curvature = np.gradient(slope, spacing, axis=1) * deviation
    ahead, left = simulation.grid.ahead()[edges[:-1]] ** 2, times[-1] - starts
    if fading is not None:
        coming, ahead = to_come(fading), deviation**2 * left / times[-1] * exprel(-fading * left)
    tables = np.stack([now, coming / ahead[:, None], 2 * slope, curvature], axis=1)
    tables = np.clip(tables, -1e6, 1e6).astype(np.float32)
    return np.concatenate([tables, _paired(tables[:, 2:3], tables[:, 3:])], axis=1)


def _paired(first: Array, second: Array) -> Array:
    """One float32 that is within 0.4% of `first`, and ends in the leading 16 bits of `second`."""
    first = np.copysign(np.maximum(np.abs(first), 1e-12), first)  # Or the sum below could wrap.
    low = (second.view(np.uint32) + 2**15) >> 16
    high = (first.view(np.uint32) + 2**15 - low) >> 16
    return np.asarray((high << 16 | low).view(np.float32))
