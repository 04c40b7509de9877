"""How a trade's steps are grouped into blocks, and the units of each block's increments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.hedge._forecasts import with_forecasts
from pemc_ray.hedge._hedger import Definition
from pemc_ray.hedge._outlook import outlook
from pemc_ray.hedge._states import Blocks
from pemc_ray.kernels import LANES, f32
from pemc_ray.paths import Grid, Hedging, Simulation

# Keeps a ratio finite where there is no volatility. Its cube is within float32.
_TINY = 1e-12
_LEAST_SHARE = 0.05


def lay_out(simulation: Simulation, definition: Definition) -> tuple[Blocks, Array, list[float]]:
    """The blocks as the kernel takes them. For the network: a row about each, and any forecasts."""
    process, grid, steps = simulation.process, simulation.grid, simulation.steps
    hedging = (simulation.contract.hints.hedging or rough_hedging)(simulation.theta, grid)
    blocks = definition.blocks
    # Increments are measured in typical deviations, which must not be far below real ones.
    times, least = grid.times, _LEAST_SHARE * grid.variances.sum() / grid.times[-1]
    variances = np.maximum(grid.variances, least * np.diff(times) + _TINY**2)
    on_variance = simulation.factors > 1 and not simulation.sketch.exposure.any()
    if local := on_variance and process.hints.local_variances is not None:
        # The network cannot see a surface's every bump, so its units must not depend on them.
        variances = variances.sum() * np.diff(times) / times[-1]
    skewed = process.hints.skewed(simulation.theta)
    count = min(blocks, steps) if skewed or steps <= blocks else min(blocks, definition.enough)
    urgency, resets = np.broadcast_to(hedging.urgency, steps), hedging.resets
    if hedging.foresee and len(resets) < count:
        edges = _between(np.array([0, *resets, steps]), urgency, count)
    else:
        edges = _edges(urgency, count, resets)
    starts, lengths = edges[:-1], np.diff(edges)
    block = np.repeat(np.arange(len(starts)), lengths)
    clock = (2 * (np.arange(steps) - starts[block]) + 1) / lengths[block] - 1

    exposure = np.broadcast_to(hedging.exposure, steps)
    own, whole = np.sqrt(np.add.reduceat(variances, starts)), math.sqrt(variances.sum())
    ahead = np.maximum(hedging.ahead[starts], own)
    first = exposure[starts] * own / (math.sqrt(exposure**2 @ variances) + _TINY)
    # Each order of a Taylor series is smaller, by the block's share of the deviation ahead.
    near = own / ahead
    orders = np.array(definition.local_orders if local else definition.orders)
    sizes = first[:, None] * near[:, None] ** orders
    if simulation.factors == 1:
        sizes[:, ["B" in name or "b" in name for name in definition.names]] = 0
    reversions, several = process.hints.reversions, process.law.factors is not None
    reversion = (reversions(simulation.theta)[0] if reversions else 0.0) + _TINY
    # Today's volatility lasts for a share of the time ahead that depends on how fast it reverts.
    years = (times[-1] - times[starts]) * np.minimum(ahead / grid.ahead()[starts], 1) ** 2
    fading = reversion * years
    lasting = -np.expm1(-fading) / fading * (not several)
    if local:  # Give b's increments their sizes in theory, and leave the network little to learn.
        wildness = 2 * process.hints.wildness(simulation.theta) * math.sqrt(times[-1])
        sizes[:, [1, 3, 6]] *= (2 * wildness * lasting * years / times[-1])[:, None]
        sizes[:, [5, 6]] *= wildness
    scales = np.column_stack([1 / own, lasting, np.full_like(own, 1 / whole), sizes])

    about = [times[starts] / times[-1], near, np.log(near) / 2, lasting, lengths**-0.5, 2 * ahead]
    about += [np.log(own**2 / np.diff(times[edges]) / (whole**2 / times[-1])), 4 * first]
    about += _about_dates(grid, variances, edges) if definition.sees_dates else []
    padded = np.zeros((blocks, len(about)))
    padded[: len(starts)] = np.clip(np.column_stack(about), -10, 10)
    laid = Blocks(
        summary=hedging.summary,
        block=block,
        clock=clock.astype(np.float32),
        variance=variances.astype(np.float32),
        scales=scales.astype(np.float32),
        closeness=near.astype(np.float32),
        tables=outlook(simulation, edges, whole, reversion if local else None),
        lagged=not process.law.predictable(simulation.theta),
        alive=hedging.alive,
        aimed=several and (simulation.factors > 1 or not process.law.moves),
        local=local,
    )
    forecasts: list[float] = []
    if hedging.foresee:
        laid, forecasts = with_forecasts(simulation, laid, hedging.foresee(edges))
    return laid, padded, forecasts


def _about_dates(grid: Grid, variances: Array, edges: Array) -> list[Array]:
    """For each block: whether it ends on a date, is smoothed there and is the last, and its
    deviation over that until the next date and until the end."""
    so_far, starts, ends = np.append(0, np.cumsum(variances)), edges[:-1], edges[1:]
    coming = grid.places[np.searchsorted(grid.places, ends)]
    shares = (
        (so_far[ends] - so_far[starts]) / (so_far[k] - so_far[starts] + _TINY**2)
        for k in (coming, -1)
    )
    return [coming == ends, grid.conditioned[ends - 1], ends == ends[-1], *map(np.sqrt, shares)]


def _edges(urgency: Array, blocks: int, resets: Sequence[int] | Array = ()) -> Array:
    """Where blocks begin and end. Each has a step or more, and an even share of the urgency."""
    shares = urgency / urgency.sum() * blocks
    while shares.max() > 1 + 1e-9:
        full = shares >= 1
        shares = np.where(full, 1, shares * (blocks - full.sum()) / (shares[~full].sum() or 1))
    inner = np.searchsorted(np.cumsum(shares), np.arange(1, blocks) - 1e-6) + 1
    for reset in resets if 0 < len(resets) < blocks else ():
        inner[np.argmin(np.abs(inner - reset) + np.isin(inner, resets) * len(urgency))] = reset
    return np.unique([0, *inner, len(urgency)])


def _between(resets: Array, urgency: Array, blocks: int) -> Array:
    """Likewise, with the blocks first shared out among the spans between resets."""
    weights, room = np.add.reduceat(urgency, resets[:-1]), np.diff(resets)
    counts = np.ones_like(room)
    for _ in range(blocks - len(room)):
        counts[np.argmax(weights / (counts + 0.5) * (counts < room))] += 1
    spans = zip(resets[:-1], resets[1:], counts, strict=True)
    return np.unique(np.concatenate([a + _edges(urgency[a:b], count) for a, b, count in spans]))


class Rough(NamedTuple):
    """The summary of a contract that gives none: the first two rows of its state, beside x."""

    per_deviation: Array

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        second = min(1, len(state) - 1)
        for lane in range(LANES):
            out[0, lane] = f32(1)
            out[1, lane] = x[lane] * self.per_deviation[step]
            out[2, lane] = np.arcsinh(state[0, lane] * self.per_deviation[0])
            out[3, lane] = np.arcsinh(state[second, lane] * self.per_deviation[0])


def rough_hedging(theta: Theta, grid: Grid) -> Hedging:
    return Hedging(summary=Rough((1 / grid.ahead()).astype(np.float32)), ahead=grid.ahead())
