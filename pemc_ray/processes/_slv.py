"""Stochastic local volatility: dS/S = (r - q) dt + σ(S, t) exp(ν) dW.

dν = κ(η - ν) dt + δ dB, with η = -δ²(1 + exp(-2κt)) / 2κ, so that exp(2ν) has mean 1.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array, InputError, Parameter, Ranges, Rng, Theta, uniform
from pemc_ray.kernels import LANES, exp, f32, inline, normals
from pemc_ray.market import Surface
from pemc_ray.paths import (
    AA,
    AAB,
    AB,
    ABB,
    BB,
    KEPT,
    A,
    B,
    Bumps,
    Errors,
    Paper,
    Paths,
    Process,
    ProcessHints,
    ProcessTraining,
    Shift,
    carry,
    growth,
    split_price_shock,
)
from pemc_ray.processes import _local as local
from pemc_ray.processes._diffusion import Diffusion
from pemc_ray.readers import surface_parameter

# The paper's noise on each point of a surface, and the size of its picture of σ².
_NOISE, _IMAGE = 0.02, 16
# The most noise on a point of a training surface, as a share. Real ones are seldom smooth.
_ROUGHNESS = 0.1


class Slv(NamedTuple):
    """Its state is ν and exp(ν), and then scratch for the step's smile."""

    #: From `tabulate`. The schedule's last two columns are √dt and κ η dt.
    table: Array
    schedule: Array
    kappa: float
    along: float
    across: float
    rho: float
    #: Whether the price moves with the new ν, as in the paper's scheme. Itô's takes the old.
    lead: bool
    #: Of the volatility at the money, over the whole path.
    typical: float

    def advance(self, step: int, paths: Paths, state: Array) -> None:
        move, variance, terms = paths.move, paths.variance, self.schedule[step]
        smile = state.reshape(state.size)[2 * LANES :]
        local.look_up(self.table, terms, paths.x, smile, move, variance)
        _step(self, terms[4], terms[5], paths.shocks, state, move, variance)

    def surprise(self, step: int, paths: Paths, state: Array, known: Array, out: Array) -> None:
        """b is the surprise in exp(ν), to second order, so a surface's bumps do not bear on it."""
        z, rho, root = paths.shocks, self.rho, self.schedule[step, 4]
        rest, bend = (
            np.sqrt(f32(1) - rho * rho),
            f32(0.5) * root * np.hypot(self.along, self.across),
        )
        if not step:
            for lane in range(LANES):
                out[KEPT + lane] = 1
        for lane in range(LANES):
            shock, deviation = rho * z[0, lane] + rest * z[1, lane], np.sqrt(known[lane])
            size, out[KEPT + lane] = root * self.typical * out[KEPT + lane], state[1, lane]
            out[A + lane], out[AA + lane] = deviation * z[0, lane], known[lane]
            out[B + lane] = size * (shock + bend * (shock * shock - f32(1)))
            out[AB + lane] = both = rho * deviation * size
            out[BB + lane] = size * size * (f32(1) + f32(2) * bend * bend)
            out[AAB + lane] = f32(2) * bend * rho * deviation * both
            out[ABB + lane] = f32(4) * bend * size * both

    def shock_level(self, step: int, paths: Paths, state: Array, out: Array) -> None:
        """For stored hedges of the first definition."""
        _shock_level(self, self.schedule[step, 4], paths.shocks, state[1], out.reshape(out.size))

    def split(self, step: int, paths: Paths, state: Array) -> None:
        # After the last step ν bears on nothing, unless it has moved this step's volatility.
        matters = self.lead or step + 1 < len(self.schedule)
        split_price_shock(paths, self.rho if matters else f32(0))


@inline
def _step(
    own: Slv, root: float, drift: float, z: Array, state: Array, move: Array, variance: Array
) -> None:
    """`variance` holds the local volatility on entry. Short loops let their turns overlap."""
    for lane in range(LANES):
        shock = root * (own.along * z[0, lane] + own.across * z[1, lane])
        state[0, lane] += drift - own.kappa * root * root * state[0, lane] + shock
    if own.lead:
        _renew_level(state)
    for lane in range(LANES):
        deviation = root * variance[lane] * state[1, lane]
        variance[lane] = deviation * deviation
        move[lane] = deviation * z[0, lane] - f32(0.5) * variance[lane]
    if not own.lead:
        _renew_level(state)


@inline
def _renew_level(state: Array) -> None:
    for lane in range(LANES):
        state[1, lane] = exp(state[0, lane])


@inline
def _shock_level(own: Slv, root: float, z: Array, level: Array, out: Array) -> None:
    """exp(ν) is curved in ν's shock. The second order matters when volatility is wild."""
    rest = np.sqrt(f32(1) - own.rho * own.rho)
    bend = f32(0.5) * root * np.hypot(own.along, own.across)
    for lane in range(LANES):
        shock, size = own.rho * z[0, lane] + rest * z[1, lane], level[lane]
        out[lane] = size * (shock + bend * (shock * shock - f32(1)))
        out[LANES + lane] = size * size * (f32(1) + f32(2) * bend * bend)
        out[2 * LANES + lane] = size * own.rho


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


def _dynamics(theta: Theta, times: Array) -> Slv:
    starts, steps = times[:-1], np.diff(times)
    table, schedule = local.tabulate(
        surface_of(theta), theta["spot"], starts, growth(theta, starts)
    )
    size, rho, kappa = theta["vol_of_vol"], theta["rho"], theta["kappa"]
    drift = -(size**2) / 2 * (1 + np.exp(-2 * kappa * starts)) * steps
    schedule = np.column_stack([schedule, np.sqrt(steps), drift])
    along, across, is_papers = size * rho, size * math.sqrt(1 - rho**2), theta["scheme"] == "paper"
    table, schedule = (np.ascontiguousarray(a, dtype=np.float32) for a in (table, schedule))
    typical = f32(math.sqrt(_variances(theta, times).sum() / times[-1]))
    return Slv(table, schedule, f32(kappa), f32(along), f32(across), f32(rho), is_papers, typical)


def _at_the_money(theta: Theta, times: Array) -> Array:
    return local.at_the_money(surface_of(theta), theta["spot"], times)


def _variances(theta: Theta, times: Array) -> Array:
    return np.asarray(_at_the_money(theta, times[:-1]) ** 2 * np.diff(times))


def _local_variances(theta: Theta, times: Array, x: Array) -> Array:
    drift = growth(theta, times)
    logs = np.linspace(x[0] + drift.min(), x[-1] + drift.max(), 2 * len(x))
    vols = surface_of(theta).at(times, theta["spot"] * np.exp(np.clip(logs, -50, 50)))
    return np.square([np.interp(x + by, logs, row) for by, row in zip(drift, vols, strict=True)])


def _step_bias(theta: Theta, times: Array) -> float:
    steps = np.diff(times)
    lag = 0.06 * theta["vol_of_vol"] ** 2 * float(steps @ steps) / times[-1]  # Of the step's ν.
    return float(local.step_bias(surface_of(theta), theta["spot"], times) + lag)


def _warnings(theta: Theta, times: Array) -> Iterator[str]:
    of_time = bool(theta["surface"] or times[-1] > 1)  # The mixture's first day needs no warning.
    return local.warnings(surface_of(theta), theta["spot"], carry(theta), times, of_time=of_time)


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
    """The mixture, rescaled, or a skewed smile of the kind that markets show. Some are rough."""
    times, logs, vols = _mixture()
    if rng.random() < 0.5:
        vols = local.skewed_smile(rng, times, logs)
    if rng.random() < 0.5:
        vols = vols * np.exp(rng.uniform(0, _ROUGHNESS) * normals(rng, *vols.shape))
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
    validate=_validate,
    still={"surface": Surface([0.0], [1.0], [[0.0]], moneyness=True)},  # type: ignore[arg-type]
    law=Diffusion(
        start=lambda theta: (0.0, 1.0) + (0.0,) * local.SCRATCH_ROWS,
        shocks=("price", "volatility"),
        dynamics=_dynamics,
        variances=_variances,
        predictable=lambda theta: theta["scheme"] == "ito",
    ),
    bumps=Bumps(
        shift_volatility=_shift_volatility, hold=lambda theta: {"surface": surface_of(theta)}
    ),
    errors=Errors(rounding=1e-6, step_bias=_step_bias, warnings=_warnings),
    hints=ProcessHints(
        reversions=lambda theta: (theta["kappa"],),
        cost=lambda theta: 1.7e-9,
        local_variances=_local_variances,
        wildness=lambda theta: theta["vol_of_vol"],
    ),
    training=ProcessTraining(
        summary=_summary,
        ranges={"local_vol": (0.1, 0.6), **_PAPER},
        paper=Paper(
            ranges={"spot": (50.0, 150.0), **_PAPER},
            correlation=lambda theta: theta["rho"],
            image=_image,
            draw=_noisy_mixture,
        ),
        draw=_draw,
        locate=_locate,
        stressed_ranges={"kappa": (0.5, 10.0), "vol_of_vol": (0.1, 1.5), "rho": (-0.95, 0.2)},
        schemes=[{"steps_per_year": 756}],  # As calibration writes.
        follows_market=("local_vol",),
    ),
)
