"""HJM with volatility σ(t,T) × clip(f(t,T) + shift, 0, cap) / (f(0,T) + shift).

Every forward is stepped. Glasserman's discrete drift keeps each discounted bond a martingale.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import Array, InputError, Rng, Sampler
from pemc_ray.kernels import Rotation, exp, expm1, f32, inline, kernel, normals, orthonormal
from pemc_ray.problems.rates._gaussian import Gaussian
from pemc_ray.problems.rates._swaption import Swaption

_LANES = 128
_LEADING = 4


@dataclass(frozen=True)
class Shifted:
    swaption: Swaption

    @property
    def cost(self) -> float:
        steps, cells = self.swaption.steps, len(self.swaption.widths)
        return 7e-11 * steps * (cells - steps / 2) + 3e-10 * cells + 1e-9 * steps

    def swap_values(self, shocks: Array) -> Array:
        """The swap's value on each path, from every step's shock: (steps, n)."""
        return _swap(np.ascontiguousarray(shocks), *self._arguments)

    def paths(self, leading: Array) -> Sampler[tuple[Array, Array]]:
        """Payoffs, with the projections of their shocks on the orthonormal rows `leading`."""
        swaption, onto = self.swaption, leading.astype(np.float32)

        @functools.cache
        def rotation() -> Rotation:
            first = orthonormal(np.vstack([leading, swaption.directions[:2]]), _LEADING)
            return Rotation.of(swaption.widths[: swaption.steps], 1, first)

        def pair(shocks: Array) -> tuple[Array, Array]:
            return (onto @ shocks).T, np.maximum(self.swap_values(shocks), 0)

        def draw(rng: Rng, n: int) -> tuple[Array, Array]:
            return pair(normals(rng, n, swaption.steps).T)

        value, changes = swaption.rounded
        return Sampler(
            draw,
            cost=self.cost,
            from_normals=lambda z, _: pair(rotation()(z)),
            normals=swaption.steps,
            resolution=1.5e-7 * value + math.hypot(3e-7, 1e-8 * swaption.steps**0.5) * changes,
        )

    @functools.cached_property
    def _arguments(self) -> tuple[Any, ...]:
        swaption, theta = self.swaption, self.swaption.theta
        levels = swaption.forwards + theta["shift"]
        if levels.min() < 1e-6:
            raise InputError(
                f"shift must be above {-swaption.forwards.min():.4g}, the opposite of the curve's "
                f"lowest forward, not {theta['shift']:g}."
            )
        arrays = swaption.volatility() / levels, levels, swaption.widths
        rounded = (values.astype(np.float32) for values in arrays)
        return *rounded, swaption.dates, swaption.amounts, f32(theta["cap"]), theta["discount"]


def dynamics_of(swaption: Swaption) -> Gaussian | Shifted:
    return Shifted(swaption) if "shift" in swaption.theta else Gaussian(swaption)


@kernel
def _swap(
    shocks: Array,
    vols: Array,
    levels: Array,
    widths: Array,
    dates: Array,
    weights: Array,
    cap: float,
    discount: bool,
) -> Array:
    values, cells = np.empty(shocks.shape[1], dtype=np.float32), len(widths)
    # A row of lanes for each cell, with the change in its forward. Float32 would lose a small
    # change in the level itself, as it would lose the drift in the shock.
    curve = np.empty(cells * _LANES, dtype=np.float32)
    push, logs = np.empty(2 * _LANES, dtype=np.float32), np.empty(_LANES)
    for start in range(0, values.size, _LANES):
        out = values[start : start + _LANES]
        curve[:] = 0
        for step in range(len(shocks)):
            root, row = np.sqrt(widths[step]), shocks[step, start : start + _LANES]
            push[:] = 0
            for lane in range(out.size):
                push[lane] = root * row[lane]
            later = step + 1
            ahead, scales, dt = curve[later * _LANES :], vols[step, later:], widths[step]
            _step(ahead, push, scales, levels[later:], widths[later:], dt, cap)
        out[:] = 0
        logs[:] = 0
        for date in range(1, len(dates)):
            _integrate(curve, widths, dates[date - 1], dates[date], logs)
            for lane in range(out.size):
                out[lane] += weights[date] * expm1(f32(logs[lane]))
        logs[:] = 0
        _integrate(curve, widths, 0, dates[0] if discount else 0, logs)
        for lane in range(out.size):
            out[lane] = (out[lane] + weights[0]) * exp(f32(logs[lane]))
    return values


@inline
def _step(
    curve: Array, push: Array, vols: Array, levels: Array, widths: Array, dt: float, cap: float
) -> None:
    """df = σ (√dt Z + dt ∫σ). The two rows of lanes in `push` are the terms in the bracket."""
    for cell in range(len(widths)):
        scale, gain, level = vols[cell], dt * widths[cell], levels[cell]
        half = f32(0.5) * gain
        for lane in range(_LANES):
            change, drift = curve[cell * _LANES + lane], push[_LANES + lane]
            vol = level + change
            vol = vol if vol > f32(0.0) else f32(0.0)
            vol = scale * (vol if vol < cap else cap)
            curve[cell * _LANES + lane] = change + vol * (push[lane] + (drift + half * vol))
            push[_LANES + lane] = drift + gain * vol


@inline
def _integrate(curve: Array, widths: Array, first: int, stop: int, logs: Array) -> None:
    for cell in range(first, stop):
        row, width = curve[cell * _LANES :], widths[cell]
        for lane in range(_LANES):
            logs[lane] -= width * row[lane]
