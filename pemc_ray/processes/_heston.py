"""Heston: dS/S = (r - q) dt + √v dW,  dv = κ(θ - v) dt + ξ √v dB,  d⟨W, B⟩ = ρ dt.

The default scheme is Euler's on the log price, with full truncation: the variance may go below
zero, and only its uses are floored.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array, Parameter, Rng, Theta
from pemc_ray.kernels import LANES, f32
from pemc_ray.paths import (
    Bumps,
    Dynamics,
    Errors,
    Paper,
    Paths,
    Process,
    ProcessHints,
    ProcessTraining,
    Shift,
    normal_surprises,
    split_price_shock,
)
from pemc_ray.processes import _quadratic_exponential as qe
from pemc_ray.processes._diffusion import Diffusion

_MOST_VOL = 5
_VARIANCES = ("v0", "long_variance")


class Heston(NamedTuple):
    """Its state is the variance, and what float32 has rounded off it."""

    steps: Array
    kappa: float
    long_variance: float
    #: ξ ρ and ξ √(1 - ρ²).
    along: float
    across: float
    rho: float

    def advance(self, step: int, paths: Paths, state: Array) -> None:
        z, move, variance = paths.shocks, paths.move, paths.variance
        dt = self.steps[step]
        for lane in range(LANES):
            used = state[0, lane] if state[0, lane] > f32(0.0) else f32(0.0)
            deviation = np.sqrt(used * dt)
            variance[lane] = used * dt
            move[lane] = deviation * z[0, lane] - f32(0.5) * used * dt
            shock = deviation * (self.along * z[0, lane] + self.across * z[1, lane])
            change = self.kappa * dt * (self.long_variance - used) + shock + state[1, lane]
            # Kahan's sum: with little noise, float32 would round every short step's pull one way.
            before = state[0, lane]
            state[0, lane] = after = before + change
            state[1, lane] = change - (after - before)

    def surprise(self, step: int, paths: Paths, state: Array, known: Array, out: Array) -> None:
        normal_surprises(known, paths.shocks[0], paths.shocks[1], self.rho, out)

    def split(self, step: int, paths: Paths, state: Array) -> None:
        # After the last step the variance bears on nothing, so the whole shock is free.
        split_price_shock(paths, self.rho if step + 1 < len(self.steps) else f32(0))


def _dynamics(theta: Theta, times: Array) -> Dynamics:
    if theta["scheme"] == "qe":
        return qe.dynamics(theta, times)
    size, rho = theta["vol_of_vol"], theta["rho"]
    numbers = (theta["kappa"], theta["long_variance"], size * rho, size * math.sqrt(1 - rho**2))
    return Heston(np.diff(times).astype(np.float32), *map(f32, (*numbers, rho)))


def _variances(theta: Theta, times: Array) -> Array:
    gap = (theta["v0"] - theta["long_variance"]) * np.exp(-theta["kappa"] * times[:-1])
    return np.asarray((theta["long_variance"] + gap) * np.diff(times))


def _summary(theta: Theta, horizon: float) -> tuple[float, ...]:
    mean = float(_variances(theta, np.linspace(0, horizon, 9)).sum()) / horizon + 1e-8
    reversion = theta["kappa"] * horizon
    wildness = theta["vol_of_vol"] * math.sqrt(horizon / mean / (1 + 2 * reversion))
    return math.log1p(reversion), math.asinh(wildness), theta["rho"], math.sqrt(theta["v0"] / mean)


def _step_bias(theta: Theta, times: Array) -> float:
    """Fitted to measured biases, nine in ten of which are within three times of it."""
    horizon, steps = float(times[-1]), np.diff(times)
    mean = float(_variances(theta, np.linspace(0, horizon, 33)).sum()) / horizon
    if not mean:
        return 0.0
    kappa, size, dt = theta["kappa"], theta["vol_of_vol"], float(steps @ steps) / horizon
    gap = abs(theta["v0"] - theta["long_variance"]) / mean
    wildness = size * math.sqrt(horizon / mean / (1 + kappa * horizon))
    share = 1.0 if theta["scheme"] == "euler" else 0.1
    return share * float(
        0.035 * gap * dt * min(kappa, 1 / horizon)  # The mean variance lags by a step,
        + 0.03 * size**2 * dt / mean / (1 + kappa * horizon)  # steps overshoot zero,
        + (0.04 * size + 0.01 * wildness / horizon) * abs(theta["rho"]) * dt  # the skew lags,
        + 0.003 * (kappa * dt) ** 2 * (wildness + gap)  # and the pull overshoots the mean.
    )


def _shift_volatility(theta: Theta) -> Shift:
    roots = {name: math.sqrt(theta[name]) for name in _VARIANCES}
    room = min(roots.values()), _MOST_VOL - max(roots.values())
    return lambda size: {k: (root + size) ** 2 for k, root in roots.items()}, room


def _ranges(most_variance: float) -> dict[str, tuple[float, float]]:
    variances = dict.fromkeys(_VARIANCES, (0.01, most_variance))
    return variances | {"kappa": (0.5, 5.0), "vol_of_vol": (0.1, 0.6), "rho": (-0.9, -0.2)}


def _calibrated(rng: Rng) -> dict[str, Any]:
    """Fits have a `vol_of_vol` that grows as √`kappa`, and mostly break the Feller condition."""
    kappa = 0.5 + 19.5 * rng.random() ** 1.5
    return {name: 0.01 + 0.24 * rng.random() ** 1.5 for name in _VARIANCES} | {
        "kappa": kappa,
        "vol_of_vol": rng.uniform(0.3, 1.0) * math.sqrt(kappa),
        "rho": rng.uniform(-0.9, -0.3),
        "scheme": "qe",
        "steps_per_year": (52, 52, 104)[rng.integers(3)],
    }


HESTON = Process(
    name="heston",
    title="Heston's stochastic volatility",
    parameters=(
        Parameter(
            "v0", 0.04, at_least=0, at_most=_MOST_VOL**2, unit="1/year", doc="Today's variance."
        ),
        Parameter("long_variance", 0.04, at_least=0, at_most=_MOST_VOL**2, unit="1/year"),
        Parameter("kappa", 2.0, at_least=0, unit="1/year", doc="The speed of mean reversion."),
        Parameter("vol_of_vol", 0.3, at_least=0, at_most=10),
        Parameter("rho", -0.7, at_least=-1, at_most=1, doc="Between price and variance."),
        Parameter("scheme", "euler", choices=("euler", "qe"), doc="qe needs far fewer steps."),
    ),
    validate=lambda theta: qe.require_martingale(theta) if theta["scheme"] == "qe" else None,
    still={**dict.fromkeys(_VARIANCES, 0.0), "scheme": "euler"},
    law=Diffusion(
        start=lambda theta: (theta["v0"], *[0.0] * 4),
        shocks=("price", "volatility"),
        dynamics=_dynamics,
        variances=_variances,
        predictable=lambda theta: True,
    ),
    bumps=Bumps(shift_volatility=_shift_volatility),
    errors=Errors(step_bias=_step_bias),
    hints=ProcessHints(
        reversions=lambda theta: (theta["kappa"],),
        skewed=lambda theta: theta["scheme"] == "qe",
        cost=lambda theta: 2.5e-9 if theta["scheme"] == "qe" else 4e-10,
    ),
    training=ProcessTraining(
        summary=_summary,
        ranges=_ranges(0.36),
        stressed_ranges={"kappa": (0.2, 10.0), "vol_of_vol": (0.1, 1.5), "rho": (-0.95, 0.2)},
        schemes=[{"scheme": "qe", "steps_per_year": count} for count in (8, 12, 24, 52)],
        calibrated=_calibrated,
        calibrated_ranges={"kappa": (0.5, 20.0), "vol_of_vol": (0.2, 4.5)},
        paper=Paper(
            ranges={"rate": (0.01, 0.03), "spot": (80.0, 120.0)} | _ranges(0.09),
            correlation=lambda theta: theta["rho"],
            variance=lambda theta: theta["long_variance"],
        ),
        # Low variances are the usual case and the harder one.
        draw=lambda rng, ranges, _: {k: rng.uniform(*ranges[k], 3).min() for k in _VARIANCES},
    ),
)
