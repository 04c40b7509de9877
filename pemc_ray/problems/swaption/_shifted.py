"""HJM with volatility σ(t,T) × clip(f(t,T) + shift, 0, cap) / (f(0,T) + shift).

Every forward is stepped. Glasserman's discrete drift keeps each discounted bond a martingale.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from pemc_ray.core import Array, Rng, Sampler
from pemc_ray.kernels import (
    VECTOR_LANES,
    Rotation,
    exp,
    expm1,
    f32,
    inline,
    kernel,
    larger,
    load,
    normals,
    orthonormal,
    repeat,
    smaller,
    store,
)
from pemc_ray.problems.swaption._gaussian import Gaussian
from pemc_ray.problems.swaption._swaption import Swaption

_LEADING = 4
# A run of cells takes all its steps, for this many paths, while it is in the first-level cache.
_LANES, _RUN = 128, 48
# For each step and factor, `push` has two rows of lanes: √dt Z, and dt ∫σ over the cells so far.
_DRIFT, _FACTOR = _LANES, 2 * _LANES


@dataclass(frozen=True)
class Shifted:
    swaption: Swaption

    @property
    def cost(self) -> float:
        steps, factors = self.swaption.curve.steps, self.swaption.curve.factors
        cells = len(self.swaption.curve.widths)
        each = 7e-11 * (1 + (factors - 1) / 2)
        return each * steps * (cells - steps / 2) + 3e-10 * cells + 1e-9 * steps * factors

    def swap_values(self, shocks: Array) -> Array:
        """The swap's value on each path, from all its shocks: (steps × factors, n)."""
        return self.swaption.settled(_swap(np.ascontiguousarray(shocks), *self._arguments))

    def paths(self, leading: Array) -> Sampler[tuple[Array, Array]]:
        """Payoffs, with the projections of their shocks on the orthonormal rows `leading`."""
        onto = leading.astype(np.float32)
        return self.paths_with(lambda shocks: (onto @ shocks).T, leading)

    def paths_with(
        self, features: Callable[[Array], Array], leading: Array
    ) -> Sampler[tuple[Array, Array]]:
        """Payoffs, with these features of their shocks. Sobol points follow `leading` first."""
        swaption = self.swaption

        @functools.cache
        def rotation() -> Rotation:
            wanted = np.vstack([leading, swaption.directions[: swaption.curve.factors + 1]])
            first = orthonormal(wanted, _LEADING + swaption.curve.factors - 1)
            return Rotation.of(
                swaption.curve.widths[: swaption.curve.steps], swaption.curve.factors, first
            )

        def pair(shocks: Array) -> tuple[Array, Array]:
            return features(shocks), np.maximum(self.swap_values(shocks), 0)

        def draw(rng: Rng, n: int) -> tuple[Array, Array]:
            return pair(normals(rng, n, swaption.curve.shocks).T)

        value, changes = swaption.rounded
        return Sampler(
            draw,
            cost=self.cost,
            from_normals=lambda z, _: pair(rotation()(z)),
            normals=swaption.curve.shocks,
            resolution=1.5e-7 * value
            + math.hypot(3e-7, 1e-8 * swaption.curve.steps**0.5) * changes,
            rare=swaption.rare,
        )

    @functools.cached_property
    def _arguments(self) -> tuple[Any, ...]:
        swaption, theta = self.swaption, self.swaption.theta
        levels = swaption.curve.levels
        # Cells that never move fill up the last run.
        cells, whole = len(levels), -(-len(levels) // _RUN) * _RUN
        vols = np.zeros((swaption.curve.factors, swaption.curve.steps, whole), np.float32)
        np.divide(swaption.curve.volatilities(), levels, out=vols[..., :cells], casting="unsafe")
        grid = np.zeros((2, whole), np.float32)
        grid[:, :cells] = levels, swaption.curve.widths
        # A tuple's length is known when the kernel is compiled, so loops over factors unroll.
        terms = f32(theta["cap"]), theta["discount"], (0,) * swaption.curve.factors
        return vols, *grid, swaption.dates, swaption.amounts, *terms


def dynamics_of(swaption: Swaption) -> Gaussian | Shifted:
    return Shifted(swaption) if swaption.curve.is_shifted else Gaussian(swaption)


@kernel
def _swap(
    shocks: Array,
    vols: Array,
    levels: Array,
    widths: Array,
    dates: Array,
    amounts: Array,
    cap: float,
    discount: bool,
    factors: tuple[int, ...],
) -> Array:
    """The value of each row of `amounts` on each path."""
    steps, cells, stride = vols.shape[1], len(widths), len(factors) * _FACTOR
    values = np.zeros((len(amounts), shocks.shape[1]), dtype=np.float32)
    # A row of lanes for each cell, with the change in its forward. Float32 would lose a small
    # change in the level itself, as it would lose the drift in the shock.
    curve = np.empty(cells * _LANES, dtype=np.float32)
    push, logs = np.empty(steps * stride, dtype=np.float32), np.empty(_LANES)
    terms = np.empty((2 + 2 * len(factors)) * _RUN, dtype=np.float32)
    for start in range(0, values.shape[1], _LANES):
        curve[:] = 0
        push[:] = 0
        for index in range(len(shocks)):
            root = np.sqrt(widths[index // len(factors)])
            row, target = shocks[index, start : start + _LANES], push[index * _FACTOR :]
            for lane in range(row.size):
                target[lane] = root * row[lane]
        for run in range(0, cells, _RUN):
            for step in range(min(steps, run + _RUN - 1)):
                _tabulate(terms, vols, step, levels, widths, run)
                parts = curve[run * _LANES :], push[step * stride :], terms, step + 1 - run, cap
                if len(factors) == 1:
                    _step_one(*parts)
                else:
                    _step(*parts, factors)
        logs[:] = 0
        for date in range(1, len(dates)):
            _integrate(curve, widths, dates[date - 1], dates[date], logs)
            for index in range(len(amounts)):
                out, weight = values[index, start : start + _LANES], amounts[index, date]
                for lane in range(out.size):
                    out[lane] += weight * expm1(f32(logs[lane]))
        logs[:] = 0
        _integrate(curve, widths, 0, dates[0] if discount else 0, logs)
        for index in range(len(amounts)):
            out, weight = values[index, start : start + _LANES], amounts[index, 0]
            for lane in range(out.size):
                out[lane] = (out[lane] + weight) * exp(f32(logs[lane]))
    return values


@inline
def _tabulate(terms: Array, vols: Array, step: int, levels: Array, widths: Array, run: int) -> None:
    """Rows over a run's cells: the level, ½ |σ|² dt dT, and each factor's σ and σ dt dT."""
    own, gaps, dt = levels[run:], widths[run:], widths[step]
    for cell in range(_RUN):
        terms[cell], terms[_RUN + cell] = own[cell], 0
    for factor in range(len(vols)):
        row, sizes = terms[(2 + 2 * factor) * _RUN :], vols[factor, step, run:]
        for cell in range(_RUN):
            row[cell], row[_RUN + cell] = sizes[cell], dt * gaps[cell]
        if len(vols) == 1:  # With one factor, σ is left out of the products.
            for cell in range(_RUN):
                terms[_RUN + cell] = f32(0.5) * row[_RUN + cell]
            return
        for cell in range(_RUN):
            row[_RUN + cell] *= row[cell]
        for cell in range(_RUN):
            terms[_RUN + cell] += f32(0.5) * row[cell] * row[_RUN + cell]


@inline
def _step_one(curve: Array, push: Array, terms: Array, first: int, cap: float) -> None:
    """df = σ (√dt Z + dt ∫σ), for a run's cells from `first` on."""
    floor = cap - cap  # A constant 0 would compile to two instructions in place of one.
    for lane in range(0, _LANES, VECTOR_LANES):
        shock, drift = load(push, lane), load(push, _DRIFT + lane)
        for cell in range(max(first, 0), _RUN):
            change = load(curve, cell * _LANES + lane)
            size = smaller(larger(change + repeat(terms, cell), floor), cap)
            vol = size * repeat(terms, 2 * _RUN + cell)
            total = shock + (vol * repeat(terms, _RUN + cell) + drift)
            store(curve, cell * _LANES + lane, vol * total + change)
            drift = vol * repeat(terms, 3 * _RUN + cell) + drift
        store(push, _DRIFT + lane, drift)


@inline
def _step(
    curve: Array, push: Array, terms: Array, first: int, cap: float, factors: tuple[int, ...]
) -> None:
    """The same for several factors, in an order that takes fewer operations for each."""
    zero = larger(cap - cap, cap - cap)
    for lane in range(0, _LANES, VECTOR_LANES):
        # For up to five factors. Drift is summed apart, so that a shock does not round it away.
        bases = drifts = (zero, zero, zero, zero, zero)
        for factor in range(len(factors)):
            place = factor * _FACTOR + lane
            bases = tuple_setitem(bases, factor, load(push, place) + load(push, place + _DRIFT))
        for cell in range(max(first, 0), _RUN):
            change = load(curve, cell * _LANES + lane)
            size = smaller(larger(change + repeat(terms, cell), zero), cap)
            total = size * repeat(terms, _RUN + cell)
            for factor in range(len(factors)):
                row = (2 + 2 * factor) * _RUN + cell
                total = (bases[factor] + drifts[factor]) * repeat(terms, row) + total
                drifts = tuple_setitem(
                    drifts, factor, size * repeat(terms, row + _RUN) + drifts[factor]
                )
            store(curve, cell * _LANES + lane, size * total + change)
        for factor in range(len(factors)):
            place = factor * _FACTOR + _DRIFT + lane
            store(push, place, load(push, place) + drifts[factor])


@inline
def _integrate(curve: Array, widths: Array, first: int, stop: int, logs: Array) -> None:
    for cell in range(first, stop):
        row, width = curve[cell * _LANES :], widths[cell]
        for lane in range(_LANES):
            logs[lane] -= width * row[lane]
