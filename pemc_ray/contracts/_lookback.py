"""A floating-strike lookback: a call pays S_T - min S, and a put max S - S_T."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.contracts._terms import (
    KIND,
    MONITORING,
    OBSERVATIONS,
    draw_kind,
    draw_monitoring,
    is_continuous,
    observation_dates,
    option_sign,
)
from pemc_ray.core import Array, InputError, Parameter, Ranges, Rng, Theta
from pemc_ray.kernels import LANES, exp, f32
from pemc_ray.paths import (
    Contract,
    ContractHints,
    ContractTraining,
    Grid,
    Hedging,
    Paths,
    Settle,
    Sketch,
    bridge_minimum,
    carry,
    growth,
    with_ex_dates,
)


class Extreme(NamedTuple):
    """The least and the last of ±log(S / spot). The sign turns a put's maximum into a minimum."""

    bridged: bool
    sign: float
    #: The log of the forward at each time.
    drift: Array
    observed: Array

    def observe(self, step: int, paths: Paths, state: Array) -> None:
        x, move, variance, exponential = paths.x, paths.move, paths.variance, paths.exponential
        before, after = self.drift[step], self.drift[step + 1]
        for lane in range(LANES):
            state[1, lane] = self.sign * (x[lane] + move[lane] + after)
        if self.bridged:
            for lane in range(LANES):
                start, change = x[lane] + before, move[lane] + (after - before)
                dip = bridge_minimum(
                    self.sign * start, self.sign * change, variance[lane], exponential[lane]
                )
                state[0, lane] = min(state[0, lane], dip)
        elif self.observed[step]:
            for lane in range(LANES):
                state[0, lane] = min(state[0, lane], state[1, lane])


class Lead(NamedTuple):
    """How far the price lies from its extreme."""

    sign: float
    lead: float
    #: For each step: the log of the forward, and 1 / the deviation to come.
    terms: Array

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        drift, unit = self.terms[0, step], self.terms[1, step]
        for lane in range(LANES):
            out[0, lane] = exp(x[lane])
            out[1, lane] = unit * (self.sign * (x[lane] + drift) - min(state[0, lane], -self.lead))
            out[2, lane] = f32(5) * out[1, lane]


def _dates(theta: Theta) -> Array:
    if is_continuous(theta):
        return with_ex_dates(theta, np.array([0.0, theta["maturity"]]))
    return observation_dates(theta)


def _ledger(theta: Theta, grid: Grid) -> Extreme:
    drift = growth(theta, grid.times).astype(np.float32)
    return Extreme(is_continuous(theta), f32(option_sign(theta)), drift, grid.on_dates(True))


def _lead(theta: Theta) -> float:
    """How far the extreme so far lies beyond the spot, in log price."""
    return abs(math.log((theta["running_extreme"] or theta["spot"]) / theta["spot"]))


def _settle(theta: Theta) -> Settle:
    sign, lead = option_sign(theta), _lead(theta)

    def payoffs(state: Array) -> Array:
        least, last = state
        gap = np.exp(sign * last) - np.exp(sign * np.minimum(least, -lead))
        return np.asarray(sign * theta["spot"] * gap)

    return payoffs


def _payoff(m: Any, theta: Theta) -> None:
    sign, extreme = option_sign(theta), theta["running_extreme"] or theta["spot"]
    for price in map(m.price, _dates(theta)[1:].tolist()):
        extreme = np.minimum(extreme, price) if sign > 0 else np.maximum(extreme, price)
    m.pay(theta["maturity"], sign * (price - extreme))


def _sketch(theta: Theta, grid: Grid) -> Sketch:
    times, places, variances, _ = grid
    deviation, sign, lead = math.sqrt(variances.sum()), option_sign(theta), _lead(theta)
    # A move counts if it comes after the extreme, whose time follows the arcsine law.
    after = np.arcsin(np.sqrt((times[1:] + times[:-1]) / (2 * times[-1]))) / (math.pi / 2)
    distance = lead / deviation if deviation else 0.0
    beaten = math.erfc(distance / math.sqrt(2))
    drift = carry(theta) * times[-1]
    level = theta["spot"] * max(math.exp(drift), 1.0)
    # Near the extreme the value curves within what the first few observations can reach, and
    # within what volatility can win back from a drift that leads away.
    discrete = not is_continuous(theta)
    first = math.sqrt(variances[: places[1]].sum()) if discrete else 0.0
    regained = deviation**2 / (2 * sign * drift) if sign * drift > 0 else math.inf
    layer = min(3 * first or math.inf, max(regained, first) or math.inf)
    return Sketch(
        exposure=1 - beaten * (1 - after),
        variance_exposure=np.ones_like(after),
        scale=theta["spot"] * deviation,
        rounded=level * (abs(drift) + deviation + deviation**2) - theta["spot"] * deviation,
        level=2 * level,
        gap=abs(lead + sign * drift),
        layer=max(layer, lead / 8),
        tail=deviation,
        offset=theta["spot"] * abs(math.expm1(-sign * lead)),
        summary=(sign, min(distance, 4.0), discrete / len(places) ** 0.5),
    )


def _hedging(theta: Theta, grid: Grid) -> Hedging:
    terms = np.array([growth(theta, grid.times[:-1]), 1 / grid.ahead()], np.float32)
    summary = Lead(f32(option_sign(theta)), f32(_lead(theta)), terms)
    return Hedging(summary=summary, ahead=grid.ahead(), urgency=grid.ahead() ** -0.7)


def _validate(theta: Theta) -> None:
    extreme, sign = theta["running_extreme"], option_sign(theta)
    if extreme and sign * (extreme - theta["spot"]) > 0:
        raise InputError(
            f"running_extreme must be at {'most' if sign > 0 else 'least'} the spot "
            f"({theta['spot']:g}) for a {theta['kind']}, not {extreme:g}."
        )


def _draw(rng: Rng, _: Ranges, theta: Theta, vol: float) -> Mapping[str, Any]:
    kind = draw_kind(rng, theta)
    lead = max(rng.uniform(-2, 1.5), 0) * vol * math.sqrt(theta["maturity"])
    return {
        "kind": kind,
        "monitoring": draw_monitoring(rng, theta),
        "running_extreme": theta["spot"] * math.exp(-option_sign({"kind": kind}) * lead),
    }


def _hold(theta: Theta) -> tuple[Mapping[str, Any], tuple[float, float]]:
    extreme = theta["running_extreme"] or theta["spot"]
    spots = (extreme, math.inf) if theta["kind"] == "call" else (0.0, extreme)
    return {"running_extreme": extreme}, spots


def _crossed(theta: Theta) -> Mapping[str, Any]:
    further = min if theta["kind"] == "call" else max
    return {"running_extreme": further(theta["running_extreme"], theta["spot"])}


CONTRACT = Contract(
    name="lookback",
    title="A floating-strike lookback",
    parameters=(
        KIND,
        MONITORING,
        OBSERVATIONS,
        Parameter("running_extreme", None, above=0, doc="The extreme so far. Default: the spot."),
    ),
    start=lambda theta: (0.0, 0.0),
    bridged=is_continuous,
    dates=_dates,
    ledger=_ledger,
    settle=_settle,
    validate=_validate,
    hold=_hold,
    crossed=_crossed,
    payoff=_payoff,
    hints=ContractHints(cost=9e-10, sketch=_sketch, hedging=_hedging, step_sensitivity=2.5),
    training=ContractTraining(draw=_draw, paper_extreme=option_sign),
)
