"""A barrier option: a European one that a touch of the barrier ends, or brings into being.

If there is no option at maturity, it pays the rebate then, or a knock-out may pay it at the touch.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.contracts import _european as european
from pemc_ray.contracts._conditioning import End, last_dates, note_end, survive
from pemc_ray.contracts._terms import (
    KIND,
    MONITORING,
    STRIKE,
    draw_kind,
    draw_monitoring,
    is_continuous,
    observation_dates,
    option_sign,
)
from pemc_ray.core import Array, InputError, Parameter, Ranges, Rng, Theta, uniform
from pemc_ray.kernels import LANES, exp, expm1, f32, inline, normal_tails
from pemc_ray.paths import (
    MAX_STEPS,
    Contract,
    ContractHints,
    ContractTraining,
    Grid,
    Hedging,
    Paths,
    Settle,
    Sketch,
    carry,
    growth,
    interest,
    subdivide,
    with_ex_dates,
)

#: The chance that the barrier is still untouched, the law of x at maturity, and the interest by
#: then on a rebate of 1 that is paid at the touch.
_UNTOUCHED, _CENTRE, _WIDTH, _INTEREST = range(4)
_TYPES = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")


class Touches(NamedTuple):
    #: 1 for a barrier above the spot, and -1 for one below.
    way: float
    #: The barrier as a value of x, at each time.
    limits: Array
    continuous: bool
    #: Whether a bridge's chance of touching takes the place of a draw.
    smooth: bool
    observed: Array
    conditioned: Array
    #: At each time, the interest on 1 from then until maturity. It is empty if none is earned.
    interest: Array

    def observe(self, step: int, paths: Paths, state: Array) -> None:
        x, move, variance, untouched = paths.x, paths.move, paths.variance, state[_UNTOUCHED]
        way, before, after = self.way, self.limits[step], self.limits[step + 1]
        last, earlier = step + 1 == len(self.observed), state[_WIDTH]  # Free until the last step.
        for lane in range(LANES if len(self.interest) else 0):
            earlier[lane] = untouched[lane]
        if self.continuous:
            # A Brownian bridge touches with the chance exp(-2 × its two distances / variance).
            room = state[_CENTRE]
            for lane in range(LANES):
                start, end = way * (before - x[lane]), way * (after - x[lane] - move[lane])
                product = f32(0.5) * (start + abs(start)) * (end + abs(end))
                room[lane] = product / (variance[lane] + f32(1e-30))
            if self.smooth:
                for lane in range(LANES):
                    untouched[lane] *= -expm1(-room[lane])
            else:
                for lane in range(LANES):
                    untouched[lane] *= f32(room[lane] > paths.exponential[lane])
            if last:
                for lane in range(LANES):
                    state[_CENTRE, lane] = x[lane] + move[lane]
        elif last:
            note_end(paths, state[_CENTRE], state[_WIDTH])
            return
        elif self.observed[step]:
            survive(paths, after, way, self.conditioned[step], untouched)
        if len(self.interest):
            _earn(self, step, paths, state)


@inline
def _earn(terms: Touches, step: int, paths: Paths, state: Array) -> None:
    """A bridge that touches does so, on average, at a known share of its step."""
    early, late, earlier = terms.interest[step], terms.interest[step + 1], state[_WIDTH]
    for lane in range(LANES):
        unit = f32(1) / np.sqrt(paths.variance[lane] + f32(1e-20))
        start = unit * abs(terms.limits[step] - paths.x[lane])
        both = start + unit * abs(terms.limits[step + 1] - paths.x[lane] - paths.move[lane])
        near = normal_tails(both)[1] * exp(f32(0.5) * both * both) * f32(math.sqrt(2 * math.pi))
        share = start * (near if both < f32(8) else both / (f32(1) + both * both))
        earned = early + share * (late - early) if terms.continuous else late
        state[_INTEREST, lane] += earned * (earlier[lane] - state[_UNTOUCHED, lane])
        earlier[lane] = 0


class Distances(NamedTuple):
    """How far the price lies from the barrier and from the strike."""

    way: float
    limits: Array
    strike: float
    per_deviation: Array

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        limit, unit = self.limits[step], self.per_deviation[step]
        for lane in range(LANES):
            touched = f32(state[_UNTOUCHED, lane] < f32(1e-3))
            room = unit * self.way * (limit - x[lane])
            out[0, lane] = f32(1)
            out[1, lane] = (f32(1) - touched) * room
            out[2, lane] = unit * (x[lane] - self.strike)
            near = f32(1) / (f32(1) + f32(4) * abs(room))
            out[3, lane] = (f32(1) - touched) * f32(3) * near - f32(2) * touched


def _way(theta: Theta) -> float:
    return 1.0 if theta["barrier_type"].startswith("up") else -1.0


def _is_out(theta: Theta) -> bool:
    return bool(theta["barrier_type"].endswith("out"))


def _pays_at_touch(theta: Theta) -> bool:
    return bool(theta["rebate"] and theta["rebate_at"] == "touch")


def _room(theta: Theta) -> float:
    """From the spot to the barrier, in log price."""
    return _way(theta) * math.log(theta["barrier"] / theta["spot"])


def _dates(theta: Theta) -> Array:
    if is_continuous(theta):
        # Within a week, interest is linear in the time of the touch.
        weeks = subdivide(np.array([0.0, theta["maturity"]]), 52 * _pays_at_touch(theta))[0]
        return with_ex_dates(theta, weeks)
    if count := theta["observations"]:
        return np.linspace(0, theta["maturity"], int(count) + 1)
    return observation_dates(theta)


def _limits(theta: Theta, grid: Grid) -> Array:
    limits = math.log(theta["barrier"] / theta["spot"]) - growth(theta, grid.times)
    return limits.astype(np.float32)


def _ledger(theta: Theta, grid: Grid) -> Touches:
    flags = is_continuous(theta), bool(grid.conditioned.any()), grid.on_dates(True)
    times = grid.times if _pays_at_touch(theta) and theta["discount"] else grid.times[:0]
    arrays = grid.conditioned, np.expm1(interest(theta, times)).astype(np.float32)
    return Touches(f32(_way(theta)), _limits(theta, grid), *flags, *arrays)


def _conditioned(theta: Theta, grid: Grid) -> Array:
    # A knock-in pays on the paths that touch, so they cannot be steered clear of the barrier.
    return last_dates(grid, _is_out(theta) and not is_continuous(theta))


def _regions(theta: Theta) -> list[tuple[float, float]]:
    """The last prices that are in the money, those that are clear of the barrier, and both."""
    strike, barrier = theta["strike"], theta["barrier"]
    in_the_money = (strike, math.inf) if option_sign(theta) > 0 else (0.0, strike)
    clear = (0.0, barrier) if _way(theta) > 0 else (barrier, math.inf)
    return [in_the_money, clear, (max(in_the_money[0], clear[0]), min(in_the_money[1], clear[1]))]


def _settle(theta: Theta) -> Settle:
    sign, strike, (in_the_money, clear, both) = option_sign(theta), theta["strike"], _regions(theta)
    forward, rebate = european.forward(theta), theta["rebate"]
    rebate *= not (theta["knocked"] and _pays_at_touch(theta))  # It has been paid.

    def payoffs(state: Array) -> Array:
        end = End(forward, state[_CENTRE], state[_WIDTH])
        if_out = sign * state[_UNTOUCHED] * end.excess(strike, *both)
        untouched = state[_UNTOUCHED] * end.chance(*clear) if rebate else 0.0
        if _is_out(theta):
            return np.asarray(if_out + rebate * (1 - untouched + state[_INTEREST]))
        return np.asarray(sign * end.excess(strike, *in_the_money) - if_out + rebate * untouched)

    return payoffs


def _sketch(theta: Theta, grid: Grid) -> Sketch:
    plain, deviation = european.sketch(theta, grid), math.sqrt(grid.variances.sum()) + 1e-12
    way, sign, live = _way(theta), option_sign(theta), not theta["knocked"]
    room = min(max(_room(theta) / deviation, 0), 4) if live else 0.0
    # What a path at the barrier stands to lose by a touch at maturity.
    jump = max(sign * (theta["barrier"] - theta["strike"]), 0) - theta["rebate"]
    scale = plain.scale
    if _is_out(theta) and way == sign:  # The barrier caps the payoff.
        scale = min(scale, max(abs(jump) / 3, theta["rebate"], scale / 20))
    gap = min(_room(theta), _room(theta) - way * carry(theta) * theta["maturity"])
    dates = 0.0 if is_continuous(theta) else (len(grid.places) - 1) ** -0.5
    shape = (way, _is_out(theta), live, room, math.asinh(jump / (scale or 1)), dates)
    low, high = _regions(theta)[2 if _is_out(theta) else 0]
    void = low >= high or (_is_out(theta) and not live)
    return dataclasses.replace(
        plain,
        scale=scale,
        rounded=plain.level + theta["barrier"] * (room < 4) + theta["rebate"],
        level=plain.level + live * min(abs(jump) / deviation, 10 * plain.level),
        gap=min(plain.gap, max(gap, 0) if live else math.inf),
        layer=max(_room(theta), 3 * dates * deviation) if live and dates else math.inf,
        certain=void and not (live and theta["rebate"]),
        tail=plain.tail if high == math.inf and not void else 0.0,
        thresholds=_thresholds(theta, deviation, void),
        proxy=None,
        summary=(*plain.summary, *shape, math.asinh(theta["rebate"] / (scale or 1))),
        position={**plain.position, "distance": room if live else 1.0},
    )


def _thresholds(theta: Theta, deviation: float, void: bool) -> list[tuple[float, float]]:
    """Where the option comes into the money, and where a touch costs the rebate and the option."""
    way, sign, strike = _way(theta), option_sign(theta), theta["strike"]
    room, forward, live = _room(theta), european.forward(theta), not theta["knocked"]
    # Most paths that touch end near the barrier, unless the drift takes them further back.
    drift = way * (carry(theta) * theta["maturity"] - deviation**2 / 2)
    touched = theta["spot"] * math.exp(way * max(min(room, 2 * room + drift), -50))
    found = [(touched, theta["rebate"])] * live
    if not void:
        found.append((strike, strike * deviation / 3 * (sign * (strike - forward) > 0)))
    if not void and live:
        end = float(np.clip(touched, *_regions(theta)[0]))
        short = max(way * math.log(theta["barrier"] / end), 0)
        bridge = math.exp(-2 * room * short / deviation**2)
        found.append((end, bridge * (sign * (end - strike) + end * deviation / 3)))
    return [(math.log(max(price / forward, 1e-9)), size) for price, size in found]


def _hedging(theta: Theta, grid: Grid) -> Hedging:
    ahead, few = grid.ahead(), len(grid.places) <= 17 and not is_continuous(theta)
    strike, units = f32(european.strike_as_x(theta)), (1 / ahead).astype(np.float32)
    return Hedging(
        summary=Distances(f32(_way(theta)), _limits(theta, grid), strike, units),
        ahead=ahead,
        exposure=ahead**-0.5,
        urgency=ahead**-1.2,
        resets=grid.places[1:-1] if few else (),
        alive=_UNTOUCHED if _is_out(theta) else -1,
    )


def _validate(theta: Theta) -> None:
    if _room(theta) <= 0 and not theta["knocked"]:
        raise InputError(
            f"The spot, {theta['spot']:g}, has already reached the {theta['barrier_type']} "
            f"barrier of {theta['barrier']:g}. Set knocked to true, or correct barrier or "
            "barrier_type."
        )
    if theta["rebate_at"] == "touch" and not _is_out(theta):
        raise InputError("A knock-in pays its rebate if there is no touch. Leave rebate_at out.")
    if (count := theta["observations"]) and not float(count).is_integer():
        raise InputError(f"observations must be a whole number, not {count:g}.")
    if count and is_continuous(theta):
        raise InputError(
            f"observations is {count:g}, but monitoring is continuous. Set monitoring to "
            "discrete, or leave observations out."
        )


def _hold(theta: Theta) -> tuple[Mapping[str, Any], tuple[float, float]]:
    if theta["knocked"]:
        return {}, (0.0, math.inf)
    edge = theta["barrier"] * (1 - 1e-9 * _way(theta))
    return {}, (0.0, edge) if _way(theta) > 0 else (edge, math.inf)


def _crossed(theta: Theta) -> Mapping[str, Any]:
    if theta["knocked"] or _room(theta) > 0:
        return {}
    # A rebate that falls due now is worth as much as one with interest at maturity.
    earned = math.exp(interest(theta, 0.0) * theta["discount"] * _pays_at_touch(theta))
    return {"knocked": True, "rebate_at": "maturity", "rebate": theta["rebate"] * earned}


def _payoff(m: Any, theta: Theta) -> None:
    end, touched = theta["maturity"], theta["knocked"]
    for time in _dates(theta)[1:].tolist():
        touches = _way(theta) * (m.price(time) - theta["barrier"]) >= 0
        if _is_out(theta) and not theta["knocked"]:
            m.pay(time if _pays_at_touch(theta) else end, theta["rebate"] * touches)
            m.stop(time, touches)
        else:
            touched = touched | touches
    option = european.option(theta, m.price(end))
    rebate = theta["rebate"] * (not _pays_at_touch(theta))
    m.pay(end, np.where(touched, *((rebate, option) if _is_out(theta) else (option, rebate))))


def _draw(rng: Rng, ranges: Ranges, theta: Theta, vol: float) -> Mapping[str, Any]:
    kind, deviation = draw_kind(rng, theta), vol * math.sqrt(theta["maturity"])
    # Barriers in the money have the large jumps, so they take the most learning.
    side = "up" if (kind == "call") == (rng.random() < 0.75) else "down"
    if barrier := theta.get("barrier") or ranges.get("barrier", (None,))[0]:
        side = "up" if barrier > theta["spot"] else "down"
    barrier_type = (
        theta.get("barrier_type") or f"{side}-and-{'in' if rng.random() < 0.35 else 'out'}"
    )
    way = _way({"barrier_type": barrier_type})
    monitoring = draw_monitoring(rng, theta)
    monitoring = "discrete" if theta.get("observations") else monitoring
    sparse = monitoring == "discrete" and rng.random() < 0.3
    # A far barrier leaves little to learn.
    distance = min(uniform(rng, ranges, "distance") for _ in range(2))
    return {
        "kind": kind,
        "strike": theta["spot"] * math.exp(deviation * rng.normal(0, 0.5)),
        "barrier_type": barrier_type,
        "barrier": theta["spot"] * math.exp(way * deviation * distance),
        "monitoring": monitoring,
        "observations": math.ceil(theta["maturity"] * rng.uniform(4, 52)) if sparse else None,
        "rebate": theta["spot"] * deviation * max(rng.uniform(-2, 0.3), 0),
    }


CONTRACT = Contract(
    name="barrier",
    title="A barrier option",
    parameters=(
        STRIKE,
        KIND,
        Parameter("barrier", 130.0, above=0),
        Parameter("barrier_type", _TYPES[0], choices=_TYPES),
        MONITORING,
        Parameter(
            "observations",
            None,
            at_least=1,
            at_most=MAX_STEPS,
            doc="For discrete monitoring: how many, evenly spaced. Default: every step.",
        ),
        Parameter("rebate", 0.0, at_least=0, doc="Paid if there is no option at maturity."),
        Parameter("knocked", False, doc="Whether the barrier has been touched already."),
        Parameter("rebate_at", "maturity", choices=("maturity", "touch"), doc="For a knock-out."),
    ),
    start=lambda theta: (float(not theta["knocked"]), 0.0, 0.0, 0.0),
    bridged=is_continuous,
    dates=_dates,
    ledger=_ledger,
    settle=_settle,
    validate=_validate,
    hold=_hold,
    crossed=_crossed,
    payoff=_payoff,
    hints=ContractHints(
        cost=2e-10,
        conditioned=_conditioned,
        sketch=_sketch,
        hedging=_hedging,
        step_sensitivity=2.5,
    ),
    training=ContractTraining(
        draw=_draw,
        # From the spot to the barrier, in standard deviations. One beyond 4 counts as 4.
        ranges={"distance": (0.1, 4.0)},
    ),
)
