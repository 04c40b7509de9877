"""Stochastic local volatility: dS/S = (r - q) dt + σ(S, t) exp(ν) dW.

dν = κ(η - ν) dt + δ dB, with η = -δ²(1 + exp(-2κt)) / 2κ, so that exp(2ν) has mean 1.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array, InputError, Parameter, Ranges, Rng, Theta, uniform
from pemc_ray.kernels import LANES, exp, f32, i32, normals, u32
from pemc_ray.market import Surface, surface_parameter
from pemc_ray.problems._edges import beyond_edges
from pemc_ray.problems.equity._parts import Paper, Paths, Process, Shift, carry

#: The kernel reads the surface from this many points, evenly spaced in log price.
NODES = 512
# Those points cover the surface's strikes, as far as this from the spot in log price.
_REACH = 5.0
# The paper's noise on each point of a surface, and the size of its picture of σ².
_NOISE, _IMAGE = 0.02, 16


class Slv(NamedTuple):
    """Its state is ν, and then three rows of scratch for the step's smile."""

    #: σ at each of the surface's times and each node.
    table: Array
    #: For each step: the table's row, the share of the next row, the node at x = 0, √dt, κ η dt.
    schedule: Array
    nodes_per_log: float
    kappa: float
    along: float
    across: float
    #: 1 for the paper's scheme, which moves the price with the new ν, and 0 for Itô's.
    lead: float

    def advance(self, step: int, paths: Paths, state: Array) -> None:
        x, z, move, variance = paths.x, paths.shocks, paths.move, paths.variance
        row, share = int(self.schedule[step, 0]), self.schedule[step, 1]
        origin, root, drift = self.schedule[step, 2], self.schedule[step, 3], self.schedule[step, 4]
        smile, early, late = state.ravel()[LANES:], self.table[row], self.table[row + 1]
        for node in range(NODES + 1):
            smile[node] = early[node] + share * (late[node] - early[node])
        for lane in range(LANES):
            place = origin + self.nodes_per_log * x[lane]
            place = place if place > f32(0.0) else f32(0.0)
            move[lane] = place if place < f32(NODES - 1) else f32(NODES - 1)
        # The one loop that cannot use vectors is kept apart from the others.
        for lane in range(LANES):
            index = u32(i32(move[lane]))
            below = smile[index]
            variance[lane] = below + (move[lane] - f32(index)) * (smile[index + u32(1)] - below)
        for lane in range(LANES):
            shock = root * (self.along * z[0, lane] + self.across * z[1, lane])
            change = drift - self.kappa * root * root * state[0, lane] + shock
            deviation = root * variance[lane] * exp(state[0, lane] + self.lead * change)
            state[0, lane] += change
            variance[lane] = deviation * deviation
            move[lane] = deviation * z[0, lane] - f32(0.5) * variance[lane]


@functools.lru_cache(maxsize=8)
def mixture_surface(spot: float) -> Surface:
    """The paper's local volatility, from a mixture of three lognormals (Carmona, 2007)."""
    times, logs, vols = _mixture()
    return Surface(times, spot * np.exp(logs), vols, axis="strike", source="the paper's mixture")


@functools.cache
def _mixture() -> tuple[Array, Array, Array]:
    times, logs = np.geomspace(1 / 252, 30, 40), np.linspace(-2, 2, 161)
    shares, vols = np.array([0.3, 0.5, 0.2]), np.array([0.4, 0.3, 0.6])
    total = times[:, None, None] * vols**2
    exponents = -(logs[:, None] ** 2) / (2 * total) - total / 8
    weights = shares * np.exp(exponents - exponents.max(axis=-1, keepdims=True))
    return times, logs, np.sqrt((weights @ vols) / (weights @ (1 / vols)))


def surface_of(theta: Theta) -> Surface:
    """The local volatility by absolute strike."""
    given: Surface | None = theta["surface"]
    return given.for_spot(theta["spot"]) if given else mixture_surface(theta["spot"])


def _nodes(surface: Surface, spot: float) -> tuple[float, float]:
    """The log of the first node over the spot, and the nodes' spacing."""
    low, high = np.log(np.clip(surface.points[[0, -1]] / spot, math.exp(-_REACH), math.exp(_REACH)))
    return low, max(high - low, 1e-6) / (NODES - 1)


def _dynamics(theta: Theta, times: Array) -> Slv:
    surface, spot, starts, steps = surface_of(theta), theta["spot"], times[:-1], np.diff(times)
    low, spacing = _nodes(surface, spot)
    row = np.interp(starts, surface.times, np.arange(surface.times.size))
    known = surface.times[np.minimum(np.arange(int(row[-1]) + 2), surface.times.size - 1)]
    table = surface.at(known, spot * np.exp(low + spacing * np.arange(NODES + 1)))
    size, rho, kappa = theta["vol_of_vol"], theta["rho"], theta["kappa"]
    drift = -(size**2) / 2 * (1 + np.exp(-2 * kappa * starts)) * steps
    origin = (carry(theta) * starts - low) / spacing
    schedule = np.column_stack([row // 1, row % 1, origin, np.sqrt(steps), drift])
    numbers = 1 / spacing, kappa, size * rho, size * math.sqrt(1 - rho**2)
    table, schedule = (np.ascontiguousarray(a, dtype=np.float32) for a in (table, schedule))
    return Slv(table, schedule, *map(f32, (*numbers, theta["scheme"] == "paper")))


def _at_the_money(theta: Theta, times: Array) -> Array:
    return surface_of(theta).at(times, np.array([theta["spot"]]))[:, 0]


def _variances(theta: Theta, times: Array) -> Array:
    return np.asarray(_at_the_money(theta, times[:-1]) ** 2 * np.diff(times))


def _local_variances(theta: Theta, times: Array, x: Array) -> Array:
    drift = carry(theta) * times
    logs = np.linspace(x[0] + drift.min(), x[-1] + drift.max(), 2 * len(x))
    vols = surface_of(theta).at(times, theta["spot"] * np.exp(np.clip(logs, -50, 50)))
    return np.square([np.interp(x + by, logs, row) for by, row in zip(drift, vols, strict=True)])


def _step_bias(theta: Theta, times: Array) -> float:
    """Fitted to measured biases, nine in ten of which are within four times of it."""
    horizon, steps = float(times[-1]), np.diff(times)
    middles = times[:-1] + steps / 2
    if not (total := float(_at_the_money(theta, middles) ** 2 @ steps)):
        return 0.0
    dt, deviation = float(steps @ steps) / horizon, math.sqrt(total)
    strikes = theta["spot"] * np.exp(min(deviation, _REACH) * np.array([-1, 0, 1]))
    smile = surface_of(theta).at(np.array([horizon / 2]), strikes)[0]
    skew = np.abs(np.diff(smile)).max() / (smile.mean() or 1.0)
    return float(
        0.3 * abs(_variances(theta, times).sum() / total - 1)  # A step keeps its first time,
        + (0.2 + 0.03 * deviation) * skew * dt / horizon  # its first price,
        + 0.06 * theta["vol_of_vol"] ** 2 * dt  # and its first ν.
    )


def _warnings(theta: Theta, times: Array) -> Iterator[str]:
    surface, spot, horizon = surface_of(theta), theta["spot"], float(times[-1])
    if theta["surface"] or horizon > 1:  # The mixture's first day needs no warning.
        yield from beyond_edges(surface, "times", horizon, "The trade's last date", slack=0.05)
    yield from beyond_edges(surface, "points", spot, "The spot")
    # The mean variance over the prices that paths reach: by the surface, and by the kernel's nodes.
    variance, (low, spacing) = _variances(theta, times).sum(), _nodes(surface, spot)
    scores, middle = np.linspace(-3, 3, 61), np.array([horizon / 2])
    logs = np.clip(carry(theta) * horizon - variance / 2 + math.sqrt(variance) * scores, -50, 50)
    nodes, weights = low + spacing * np.arange(NODES), np.exp(-(scores**2) / 2)
    meant = surface.at(middle, spot * np.exp(logs))[0] ** 2 @ weights
    used = np.interp(logs, nodes, surface.at(middle, spot * np.exp(nodes))[0]) ** 2 @ weights
    if abs(used - meant) > 0.02 * meant:
        yield (
            f"The surface is read at {NODES} strikes from {spot * math.exp(nodes[0]):.3g} to "
            f"{spot * math.exp(nodes[-1]):.3g}, and no further than {math.exp(_REACH):.0f} times "
            "from the spot. That moves this trade's volatility by more than 1%. Give a surface "
            "that is smoother, or has a narrower range of strikes."
        )


def _summary(theta: Theta, horizon: float) -> tuple[float, ...]:
    level = float(_at_the_money(theta, np.array([horizon / 2]))[0]) + 1e-6
    strikes = theta["spot"] * np.exp(
        level * math.sqrt(horizon) * np.array([-1.5, -0.7, 0, 0.7, 1.5])
    )
    shape = surface_of(theta).at(horizon * np.array([0.25, 0.8]), strikes) / level
    reversion = theta["kappa"] * horizon
    wildness = theta["vol_of_vol"] * math.sqrt(horizon / (1 + 2 * reversion))
    return math.log1p(reversion), wildness, theta["rho"], theta["scheme"] == "paper", *shape.ravel()


def _shift_volatility(theta: Theta) -> Shift:
    surface = surface_of(theta)
    room = surface.vols.min(), math.inf
    return lambda size: {"surface": surface.with_vols(surface.vols + size)}, room


def _validate(theta: Theta) -> None:
    if theta["surface"]:
        surface_of(theta)
    if theta["kappa"] > theta["steps_per_year"]:
        raise InputError(
            f"kappa, {theta['kappa']:g}, is too fast for {theta['steps_per_year']} steps a year. "
            "Make steps_per_year at least kappa."
        )


def _draw(rng: Rng, ranges: Ranges, theta: Theta) -> Mapping[str, Any]:
    """The mixture, rescaled, or a skewed smile of the kind that markets show."""
    times, logs, vols = _mixture()
    if rng.random() < 0.5:
        years = np.clip(times[:, None], 0.1, 3.0)
        moneyness = np.clip(logs, -0.4, 0.4) * years ** -rng.uniform(0, 0.4)
        smile = rng.uniform(-2.5, 0.3) * moneyness + rng.uniform(0, 2) * moneyness**2
        vols = np.exp(np.clip(smile, -1, 1)) * years ** rng.uniform(-0.15, 0.15)
    shape = Surface(times, theta["spot"] * np.exp(logs), vols, axis="strike")
    level = _locate({**theta, "surface": shape})["local_vol"]
    return {
        "surface": shape.with_vols(vols * uniform(rng, ranges, "local_vol") / level),
        "scheme": "paper" if rng.random() < 0.2 else "ito",
    }


def _locate(theta: Theta) -> Mapping[str, float]:
    return {"local_vol": float(_at_the_money(theta, np.array([theta["maturity"] / 2]))[0])}


def _image(theta: Theta) -> Array:
    times, moneyness = np.linspace(0, theta["maturity"], _IMAGE), np.linspace(0.4, 2.0, _IMAGE)
    return surface_of(theta).at(times, theta["spot"] * moneyness) ** 2


def _noisy_mixture(rng: Rng, ranges: Ranges, fixed: Theta) -> Mapping[str, Any]:
    spot = fixed.get("spot") or uniform(rng, ranges, "spot")
    base = mixture_surface(spot)
    noise = _NOISE * normals(rng, *base.vols.shape)
    return {"spot": spot, "surface": base.with_vols(np.maximum(base.vols + noise, 0))}


_PAPER = {"kappa": (1.5, 4.5), "vol_of_vol": (0.1, 1.0), "rho": (-0.9, -0.2)}

SLV = Process(
    name="slv",
    title="stochastic local volatility",
    parameters=(
        surface_parameter("strike", "Local volatility. Default: the paper's mixture."),
        Parameter("kappa", 3.0, at_least=0, unit="1/year", doc="The speed of mean reversion."),
        Parameter("vol_of_vol", 0.5, at_least=0, at_most=10, doc="The paper's δ."),
        Parameter("rho", -0.5, at_least=-1, at_most=1, doc="Between price and volatility."),
        Parameter("scheme", "ito", choices=("ito", "paper"), doc="The paper's is no martingale."),
    ),
    start=lambda theta: (0.0,) * 4,
    shocks=("price", "volatility"),
    reversions=lambda theta: (theta["kappa"],),
    cost=1.7e-9,
    rounding=1e-6,
    step_bias=_step_bias,
    warnings=_warnings,
    dynamics=_dynamics,
    variances=_variances,
    summary=_summary,
    shift_volatility=_shift_volatility,
    ranges={"local_vol": (0.1, 0.6), **_PAPER},
    paper=Paper(
        ranges={"spot": (50.0, 150.0), **_PAPER},
        correlation=lambda theta: theta["rho"],
        image=_image,
        draw=_noisy_mixture,
    ),
    validate=_validate,
    draw=_draw,
    locate=_locate,
    stressed_ranges={"kappa": (0.5, 10.0), "vol_of_vol": (0.1, 1.5), "rho": (-0.95, 0.2)},
    local_variances=_local_variances,
    predictable=lambda theta: theta["scheme"] == "ito",
    follows_market=("local_vol",),
    hold=lambda theta: {"surface": surface_of(theta)},
)
