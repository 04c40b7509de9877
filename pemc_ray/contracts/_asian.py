"""An Asian option: max(±(average - strike), 0), over past and coming fixings."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.contracts._european import option
from pemc_ray.contracts._terms import KIND, STRIKE, option_sign, require_schedule
from pemc_ray.core import Array, InputError, Parameter, Ranges, Rng, Theta, mostly_central
from pemc_ray.kernels import LANES, exp, expm1
from pemc_ray.paths import (
    MAX_STEPS,
    SAME_TIME,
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
)


class Averages(NamedTuple):
    """How far the arithmetic average, and the log of the geometric, lie from the forwards'."""

    #: Each step's weight in the two averages. They leave out the spot, so its bumps round alike.
    weights: Array

    def observe(self, step: int, paths: Paths, state: Array) -> None:
        x, move = paths.x, paths.move
        arithmetic, geometric = self.weights[0, step], self.weights[1, step]
        if arithmetic:
            for lane in range(LANES):
                state[0, lane] += arithmetic * expm1(x[lane] + move[lane])
        if geometric:
            for lane in range(LANES):
                state[1, lane] += geometric * (x[lane] + move[lane])


class Moneyness(NamedTuple):
    """How far the expected average lies above the strike."""

    geometric: bool
    #: For each step: that gap on the forwards, the fixings' weight to come, and 1 / its deviation.
    terms: Array

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        gap, weight, unit = self.terms[0, step], self.terms[1, step], self.terms[2, step]
        if self.geometric:
            for lane in range(LANES):
                out[0, lane] = exp(state[1, lane] + weight * x[lane])
                out[1, lane] = unit * (gap + state[1, lane] + weight * x[lane])
        else:
            for lane in range(LANES):
                out[0, lane] = exp(x[lane])
                out[1, lane] = unit * (weight + (gap + state[0, lane] - weight) / out[0, lane])


def _coming(theta: Theta) -> Array:
    if theta["fixing_times"] is not None:
        return np.array(theta["fixing_times"], dtype=np.float64)
    return np.linspace(0, theta["maturity"], theta["fixings"] + 1)[1:]


def _forwards(theta: Theta) -> Array:
    """Every fixing of the path with no volatility, past ones first."""
    return np.append(theta["past_fixings"], theta["spot"] * np.exp(growth(theta, _coming(theta))))


def _dates(theta: Theta) -> Array:
    coming = _coming(theta)
    # With nothing left to fix, one idle step keeps every method on its usual course.
    return np.append(0.0, coming[coming > 0] if coming.any() else SAME_TIME)


def _weights(theta: Theta, grid: Grid) -> Array:
    fixed = grid.on_dates(_coming(theta).any() / len(_forwards(theta)))
    return np.array([fixed * np.exp(growth(theta, grid.times[1:])), fixed])


def _ledger(theta: Theta, grid: Grid) -> Averages:
    wanted = np.array([[theta["average"] == kind] for kind in ("arithmetic", "geometric")])
    return Averages((wanted * _weights(theta, grid)).astype(np.float32))


def _centre(theta: Theta) -> float:
    forwards = _forwards(theta)
    return math.exp(np.log(forwards).mean()) if theta["average"] == "geometric" else forwards.mean()


def _settle(theta: Theta) -> Settle:
    centre, sign, geometric = _centre(theta), option_sign(theta), theta["average"] == "geometric"

    def payoffs(state: Array) -> Array:
        gap = centre * np.expm1(state[1]) if geometric else theta["spot"] * state[0]
        excess: Array = sign * (gap + (centre - theta["strike"]))
        return np.maximum(excess, 0, out=excess)

    return payoffs


def _payoff(m: Any, theta: Theta) -> None:
    fixings = [*theta["past_fixings"], *map(m.price, _coming(theta).tolist())]
    if theta["average"] == "geometric":
        average = np.exp(sum(map(np.log, fixings)) / len(fixings))
    else:
        average = sum(fixings) / len(fixings)
    m.pay(theta["maturity"], option(theta, average))


def _control(theta: Theta, grid: Grid) -> tuple[Averages, Settle, float]:
    """The same option on the geometric average, which is lognormal."""
    twin, weights = {**theta, "average": "geometric"}, _weights(theta, grid)
    variances, shares = grid.variances, np.cumsum(weights[1, ::-1])[::-1]
    deviation = math.sqrt(shares**2 @ variances)
    forward = _centre(twin) * math.exp((deviation**2 - shares @ variances) / 2)
    mean = _black(forward, theta["strike"], deviation, option_sign(theta))
    return Averages(weights.astype(np.float32)), _settle(twin), mean


def _black(forward: float, strike: float, deviation: float, sign: float) -> float:
    if not (deviation and strike):
        return max(sign * (forward - strike), 0.0)
    upper = math.log(forward / strike) / deviation + deviation / 2
    first, second = (math.erfc(-sign * d / math.sqrt(2)) / 2 for d in (upper, upper - deviation))
    return sign * (forward * first - strike * second)


def _sketch(theta: Theta, grid: Grid) -> Sketch:
    exposure = theta["spot"] * np.cumsum(_weights(theta, grid)[0, ::-1])[::-1]
    deviation, sign = math.sqrt(exposure**2 @ grid.variances), option_sign(theta)
    moneyness = (_centre(theta) - theta["strike"]) / deviation if deviation else 0.0
    skew = max(deviation / (exposure[0] or 1.0), 1e-4)
    geometric = theta["average"] == "geometric"
    forwards, past = _forwards(theta), len(theta["past_fixings"])
    level = (np.full_like(forwards, _centre(theta)) if geometric else forwards)[past:].sum()
    level /= len(forwards)
    least = 0.0 if geometric else sum(theta["past_fixings"]) / len(forwards)
    return Sketch(
        exposure=exposure,
        variance_exposure=exposure**2,
        scale=deviation,
        level=level,
        gap=abs(_centre(theta) - theta["strike"]) / level if level else math.inf,
        certain=not _coming(theta).any() or (sign < 0 and theta["strike"] <= least),
        tail=0.0 if sign < 0 else skew * (level / _centre(theta) if geometric else 1.0),
        proxy=lambda z: sign * (moneyness + np.expm1(skew * z - skew**2 / 2) / skew),
        summary=(sign, math.asinh(sign * moneyness), geometric, skew, 1 / (len(grid.places) - 1)),
        position={"moneyness": moneyness},
    )


def _hedging(theta: Theta, grid: Grid) -> Hedging:
    geometric, centre, strike = theta["average"] == "geometric", _centre(theta), theta["strike"]
    weights = np.cumsum(_weights(theta, grid)[int(geometric), ::-1])[::-1]
    gap = math.log(centre / (strike or 1e-9)) if geometric else (centre - strike) / theta["spot"]
    ahead = grid.ahead(weights)
    terms = np.array([np.full_like(weights, gap), weights, 1 / ahead], np.float32)
    return Hedging(
        summary=Moneyness(geometric, terms),
        ahead=ahead / (weights + 1e-12),
        exposure=weights,
        urgency=(weights + 1e-3 * weights[0] + 1e-12) ** 0.33,
    )


def _validate(theta: Theta) -> None:
    require_schedule("fixing_times", coming := _coming(theta), theta["maturity"])
    if not len(coming) + len(theta["past_fixings"]):
        raise InputError("With 0 fixings there is no average. Give fixings or past_fixings.")


def _draw(rng: Rng, ranges: Ranges, theta: Theta, vol: float) -> Mapping[str, Any]:
    per_year = min(12 * 30 ** rng.random(), 252)
    deviation = vol * math.sqrt(theta["maturity"] / 3)
    forward = theta["spot"] * math.exp(carry(theta) * theta["maturity"] / 2)
    return {
        "kind": ("call", "put")[rng.integers(2)],
        "average": "geometric" if rng.random() < 0.2 else "arithmetic",
        "fixings": max(int(per_year * theta["maturity"]), 1),
        "strike": forward * max(1 - deviation * mostly_central(rng, ranges, "moneyness"), 0.05),
    }


CONTRACT = Contract(
    name="asian",
    title="An Asian option",
    parameters=(
        STRIKE,
        KIND,
        Parameter("average", "arithmetic", choices=("arithmetic", "geometric")),
        Parameter(
            "fixings",
            252,
            at_least=0,
            at_most=MAX_STEPS,
            doc="How many are to come, evenly spaced, with the last at maturity.",
        ),
        Parameter(
            "fixing_times",
            None,
            many=True,
            dated=True,
            at_least=0,
            unit="years",
            doc="In place of fixings.",
        ),
        Parameter("past_fixings", (), above=0, doc="Prices already in the average."),
    ),
    start=lambda theta: (0.0, 0.0),
    sums=2,
    dates=_dates,
    ledger=_ledger,
    settle=_settle,
    validate=_validate,
    payoff=_payoff,
    hints=ContractHints(
        cost=3e-10,
        sketch=_sketch,
        hedging=_hedging,
        hinged=True,
        control=_control,
    ),
    training=ContractTraining(
        draw=_draw,
        # The average's distance above the strike, in standard deviations.
        ranges={"moneyness": (-13.0, 13.0)},
        paper_ranges={"strike": (90.0, 110.0)},
    ),
)
