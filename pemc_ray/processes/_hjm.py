"""Heath-Jarrow-Morton dynamics of the forward curve, for contracts that pay on dates.

Volatility is σ(t,T), or in the shifted model σ(t,T) × clip(f(t,T) + shift, 0, cap) / (f(0,T) +
shift). Glasserman's discrete drift keeps each discounted bond a martingale.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Parameter, Theta
from pemc_ray.kernels import LANES, exp, f32, inline
from pemc_ray.market import CLOCK
from pemc_ray.paths import (
    Errors,
    Law,
    Market,
    Paths,
    Process,
    ProcessHints,
    Stepper,
    locate_on,
    merged,
    subdivide,
)
from pemc_ray.processes._diffusion import MATURITY
from pemc_ray.processes._forward_curve import (
    HJM_MARKET,
    LEVELS,
    STILL,
    ForwardCurve,
    factor_count,
    require_grid,
    validate_factors,
)


class Cells(NamedTuple):
    """Its state is the change in ∫f over each cell, and then scratch: a row for each factor."""

    #: For each step, cell and factor: σ √dt dT.
    loadings: Array
    #: For each cell: 1 / (its width × its level), and the cap over its level. If volatility does
    #: not follow the level, they are 0 and 1.
    levels: Array
    #: For each step, the first cell that it moves.
    first: Array

    def advance(self, step: int, paths: Paths, state: Array) -> None:
        cells, factors = len(self.levels), len(paths.shocks)
        size, drifts = state[cells], state[cells + 1 :]
        for factor in range(factors):
            for lane in range(LANES):
                drifts[factor, lane] = 0
        for cell in range(self.first[step], cells):
            change, per_level, cap = state[cell], self.levels[cell, 0], self.levels[cell, 1]
            for lane in range(LANES):
                size[lane] = min(max(f32(1) + per_level * change[lane], f32(0)), cap)
            for factor in range(factors):
                loading = self.loadings[step, cell, factor]
                shock, drift = paths.shocks[factor], drifts[factor]
                for lane in range(LANES):
                    vol = loading * size[lane]
                    change[lane] += vol * (shock[lane] + (drift[lane] + f32(0.5) * vol))
                    drift[lane] += vol


class Bonds(NamedTuple):
    #: For each date: its own cell and then that of each maturity, with today's log of each price.
    cells: Array
    logs: Array

    def read(self, date: int, paths: Paths, state: Array, market: Market) -> None:
        cells, logs = self.cells[date], self.logs[date]
        _discount(state[: cells[0]], logs[0], market.deflator)
        for lane in range(LANES):
            market.price[lane] = f32(1) / market.deflator[lane]
        for bond in range(len(market.bonds)):
            _discount(state[cells[0] : cells[1 + bond]], logs[1 + bond], market.bonds[bond])


@inline
def _discount(changes: Array, today: float, out: Array) -> None:
    for lane in range(LANES):
        out[lane] = 0
    for cell in range(len(changes)):
        for lane in range(LANES):
            out[lane] -= changes[cell, lane]
    for lane in range(LANES):
        out[lane] = exp(today + out[lane])


@dataclass(frozen=True, kw_only=True)
class Hjm(Law):
    market: tuple[Parameter, ...] = (MATURITY, *HJM_MARKET, *CLOCK)
    moves: bool = False

    def stepper(self, theta: Theta, dates: Array, maturities: Array, refine: int) -> Stepper:
        marks = merged(dates, maturities)
        require_grid(dates[-1], marks[-1], theta["steps_per_year"])
        times, edges = subdivide(marks, theta["steps_per_year"], refine)
        places = edges[locate_on(marks, dates)]
        curve = ForwardCurve(theta, times, int(places[-1]))
        # With deterministic volatility, the cells between two marks can be stepped as one.
        edges = np.arange(len(times)) if curve.is_shifted else edges
        roots = np.sqrt(curve.widths[: curve.steps, None])
        sizes = np.add.reduceat(curve.volatilities() * curve.widths * roots, edges[:-1], axis=2)

        def dynamics() -> tuple[Cells, list[float]]:
            levels = np.tile([0.0, 1.0], (len(edges) - 1, 1))
            if curve.is_shifted:
                levels = np.column_stack(
                    [1 / curve.widths, np.full_like(curve.widths, theta["cap"])]
                )
                levels /= curve.levels[:, None]
            first = np.searchsorted(edges, np.arange(curve.steps) + 1, "right") - 1
            tables = (
                np.ascontiguousarray(a, np.float32) for a in (sizes.transpose(1, 2, 0), levels)
            )
            return Cells(next(tables), next(tables), first), [0.0] * (len(edges) + curve.factors)

        def reader(_: Theta, dates: Array, maturities: Array) -> Bonds:
            cells = locate_on(times[edges], np.column_stack([dates, maturities]))
            logs = curve.log_discounts[edges[cells]]
            logs[:, 1:] -= logs[:, :1]
            return Bonds(cells, logs.astype(np.float32))

        return Stepper(
            times=times[: curve.steps + 1],
            places=places,
            variances=np.square(sizes.sum(axis=2)).sum(axis=0),
            factors=curve.factors,
            exact=False,
            dynamics=functools.cache(dynamics),
            reader=reader,
        )

    def validate(self, theta: Theta) -> None:
        validate_factors(theta)


def _process(name: str, volatility: str, parameters: tuple[Parameter, ...], cost: float) -> Process:
    return Process(
        name=name,
        title=f"HJM with {volatility} volatility",
        parameters=parameters,
        law=Hjm(factors=factor_count),
        still=STILL,
        errors=Errors(rounding=1e-6),
        hints=ProcessHints(cost=lambda theta: cost * factor_count(theta)),
    )


HJM = _process("hjm", "deterministic", (), 1e-8)
SHIFTED_HJM = _process("shifted-hjm", "level-dependent", LEVELS, 1e-7)
