"""Heath-Jarrow-Morton dynamics of the forward curve, for term sheets.

Volatility is σ(t,T), or in the shifted model σ(t,T) × clip(f(t,T) + shift, 0, cap) / (f(0,T) +
shift). Glasserman's discrete drift keeps each discounted bond a martingale.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Parameter, Theta
from pemc_ray.kernels import LANES, f32, inline
from pemc_ray.market import CLOCK
from pemc_ray.paths import (
    Errors,
    Law,
    Paths,
    Process,
    ProcessHints,
    ProcessTraining,
    Reads,
    Request,
    Stepper,
    Tape,
    Today,
    locate_on,
    merged,
    subdivide,
    years_passed,
)
from pemc_ray.processes._forward_curve import (
    DISCOUNT_CURVE,
    HJM_MARKET,
    LEVELS,
    STILL,
    ForwardCurve,
    factor_count,
    log_discounts,
    require_grid,
    validate_factors,
)
from pemc_ray.processes._gaussian_tape import gaussian_tape
from pemc_ray.processes._shifted_tape import shifted_tape

_TINY = 1e-30


class Cells(NamedTuple):
    """Its state is the change in ∫f over each cell, and then scratch: a row for each factor."""

    #: For each step, cell and factor: σ √dt dT.
    loadings: Array
    #: For each cell: 1 / (its width × its level), and the cap over its level. If volatility does
    #: not follow the level, they are 0 and 1.
    levels: Array
    #: For each step, the first cell that it moves.
    first: Array
    #: For each step: the cells that bound the curve before the next date, and its two halves after.
    #: Then the units of a hedge's states, the typical variance, and the two directions to hedge.
    parts: Array
    units: Array
    variances: Array
    directions: Array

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

    def aim(self, step: int, paths: Paths, state: Array, directions: Array, outlook: Array) -> None:
        """For a hedge, as `Assets.aim`. There is no price, so x is the log of the longest bond."""
        parts, units = self.parts[step], self.units[step]
        for part in range(3):
            _fall(state[parts[part] : parts[part + 1]], outlook[part])
        for lane in range(LANES):
            front, near, far = outlook[0, lane], outlook[1, lane], outlook[2, lane]
            paths.x[lane], paths.variance[lane] = units[0] * (near + far), self.variances[step]
            outlook[0, lane], outlook[1, lane] = 1, 1
            outlook[2, lane], outlook[3, lane] = (
                units[1] * (far - units[3] * near),
                units[2] * front,
            )
        for row in range(2):
            for factor in range(directions.shape[1]):
                for lane in range(LANES):
                    directions[row, factor, lane] = self.directions[step, factor, row]


class Bonds(NamedTuple):
    #: Its `what` has the cells between which each discounts.
    reads: Reads

    def read(self, date: int, paths: Paths, state: Array, out: Array) -> None:
        first, rows, cells = self.reads.starts[date], self.reads.rows, self.reads.what
        for index in range(first, self.reads.starts[date + 1]):
            goes_on, row = (
                index > first and cells[index, 0] == cells[index - 1, 0],
                out[rows[index]],
            )
            _fall(state[cells[index - 1, 1] if goes_on else cells[index, 0] : cells[index, 1]], row)
            if goes_on:
                shorter = out[rows[index - 1]]
                for lane in range(LANES):
                    row[lane] += shorter[lane]


@inline
def _fall(changes: Array, out: Array) -> None:
    for lane in range(LANES):
        out[lane] = 0
    for cell in range(len(changes)):
        for lane in range(LANES):
            out[lane] -= changes[cell, lane]


def _aims(sizes: Array, dates: Array, places: Array) -> tuple[Array, Array, Array]:
    """The `parts`, `units` and `directions` of `Cells`, from the cell and the step of each date."""
    factors, steps, cells = sizes.shape
    parts, units = np.zeros((steps, 4), np.int64), np.zeros((steps, 4), np.float32)
    loads, whole = np.zeros((steps, factors + 1, 2)), np.linalg.norm(sizes.sum(axis=2))
    for date, (start, stop) in zip(dates[1:], itertools.pairwise(places), strict=True):
        date = min(date, cells - 1)
        parts[start:stop] = ends = 0, date, (date + cells + 1) // 2, cells
        front, near, far = (-sizes[:, :stop, a:b].sum(axis=2) for a, b in itertools.pairwise(ends))
        # The slope is what the near half of the curve does not tell of the far half.
        share = (near * far).sum() / (np.square(near).sum() + _TINY)
        rows = near + far, far - share * near, front
        deviations = np.array(
            [np.linalg.norm(row) + 0.01 * whole * bool(k) for k, row in enumerate(rows)]
        )
        units[start:stop] = *([whole, 1, 1] / (deviations + _TINY)), share
        loads[start:stop, :factors] = np.transpose([rows[0], rows[1] + 0.01 * front])[start:stop]
    # Where the two are parallel, QR still gives two orthonormal directions.
    axes, triangles = np.linalg.qr(loads[:, : max(factors, 2)])
    signs = np.where(np.diagonal(triangles, axis1=1, axis2=2) < 0, -1.0, 1.0)
    return parts, units, np.ascontiguousarray(axes * signs[:, None], np.float32)


def _grid(theta: Theta, dates: Array, maturities: Array, refine: int) -> tuple[Array, Array, Array]:
    """Its times, and where on it lie all the dates and maturities, and the dates alone."""
    marks = merged(dates, maturities)
    require_grid(dates[-1], marks[-1], max(theta["steps_per_year"], len(marks) / (marks[-1] + 1)))
    times, edges = subdivide(marks, theta["steps_per_year"], refine)
    return times, edges, edges[locate_on(marks, dates)]


@dataclass(frozen=True, kw_only=True)
class Hjm(Law):
    market: tuple[Parameter, ...] = (*HJM_MARKET, DISCOUNT_CURVE, *CLOCK)
    moves: bool = False

    def stepper(self, theta: Theta, dates: Array, maturities: Array, refine: int) -> Stepper:
        times, edges, places = _grid(theta, dates, maturities, refine)
        curve = ForwardCurve(theta, times, int(places[-1]))
        # With deterministic volatility, the cells between two marks can be stepped as one.
        edges = np.arange(len(times)) if curve.is_shifted else edges
        sizes = np.add.reduceat(curve.sizes(), edges[:-1], axis=2)
        variances = np.square(sizes.sum(axis=2)).sum(axis=0)

        def dynamics() -> tuple[Cells, list[float]]:
            levels = curve.limits() if curve.is_shifted else np.tile([0, 1], (len(edges) - 1, 1))
            first = np.searchsorted(edges, np.arange(curve.steps) + 1, "right") - 1
            tables = (
                np.ascontiguousarray(a, np.float32) for a in (sizes.transpose(1, 2, 0), levels)
            )
            parts, units, directions = _aims(sizes, locate_on(times[edges], dates), places)
            aims = parts, units, variances.astype(np.float32), directions
            start = [0.0] * (len(edges) + curve.factors)
            return Cells(next(tables), next(tables), first, *aims), start

        def reader(reads: Reads) -> Bonds:
            return Bonds(reads._replace(what=locate_on(times[edges], reads.what.reshape(-1, 2))))

        return Stepper(
            times=times[: curve.steps + 1],
            places=places,
            variances=variances,
            factors=curve.factors,
            exact=False,
            dynamics=functools.cache(dynamics),
            reader=reader,
        )

    def today(self, theta: Theta) -> Today:
        @functools.cache
        def own(time: float) -> float:
            return math.exp(log_discounts(theta, time))

        if not (curve := theta["discount_curve"]):
            return Today(discount=own, passed=years_passed(theta))
        other = functools.cache(lambda time: float(curve.discount(time)))
        return Today(discount=other, spread=lambda t: own(t) / other(t), passed=years_passed(theta))

    def log_curves(self, theta: Theta, times: Array) -> Array:
        own, curve = log_discounts(theta, times), theta["discount_curve"]
        other = np.log(curve.discount(times)) if curve else own
        return np.array([other, own - other])

    def has_tape(self, theta: Theta) -> bool:
        return True

    def tape(self, request: Request) -> Tape | None:
        times, _, places = _grid(request.theta, request.dates, request.maturities, request.refine)
        reads = np.array([(places[date], *locate_on(times, span)) for date, span in request.reads])
        curve = functools.partial(ForwardCurve, times=times, steps=int(places[-1]))
        return (shifted_tape if "shift" in request.theta else gaussian_tape)(request, curve, reads)

    def validate(self, theta: Theta) -> None:
        validate_factors(theta)


def _step_bias(theta: Theta, times: Array) -> float:
    """Exponential volatility that ignores the level has none."""
    return 0.3 * float(np.diff(times).max()) * bool("shift" in theta or theta["surface"])


def _summary(theta: Theta, horizon: float) -> tuple[float, ...]:
    decays = np.atleast_1d(0.0 if theta["surface"] else theta["vol_decay"])
    fading = np.log1p(horizon * np.array([decays.min(), decays.max()]))
    return math.log(horizon), 1 / factor_count(theta), *fading


def _process(name: str, volatility: str, parameters: tuple[Parameter, ...], cost: float) -> Process:
    return Process(
        name=name,
        title=f"HJM with {volatility} volatility",
        parameters=parameters,
        law=Hjm(factors=factor_count, predictable=lambda theta: True),
        still=STILL,
        errors=Errors(rounding=1e-6, step_bias=_step_bias),
        hints=ProcessHints(cost=lambda theta: cost * factor_count(theta)),
        training=ProcessTraining(
            summary=_summary, ranges={"sigma0": (0.003, 0.02), "vol_decay": (0.0, 0.9)}
        ),
    )


HJM = _process("hjm", "deterministic", (), 1e-8)
SHIFTED_HJM = _process("shifted-hjm", "level-dependent", LEVELS, 1e-7)
