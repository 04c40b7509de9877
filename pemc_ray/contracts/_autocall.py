"""An autocallable note. Its level is the price over `reference`.

On each date it pays a coupon if the level is at or above the coupon barrier, and repays the
notional and ends if the level is at or above the autocall barrier. Failing that it repays the
notional at maturity, or notional × min(level, 1) if the level was below `knock_in` when monitored.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.contracts._conditioning import End, chances, last_dates, note_end, survive
from pemc_ray.contracts._terms import require_schedule
from pemc_ray.core import Array, InputError, Parameter, Ranges, Rng, Theta, uniform
from pemc_ray.kernels import LANES, f32, inline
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
    chance_beyond,
    growth,
    interest,
    subdivide,
)

#: What has been paid, as of maturity and for a notional of 1; the chance that the note still runs;
#: the coupons that it has missed; whether it is knocked in; and the law of x at maturity.
_PAID, _ALIVE, _MISSED, _KNOCKED, _CENTRE, _WIDTH = range(6)
_DAYS = 252
# A barrier above this was meant as a price or in percent. An x this far off is never reached.
_HIGHEST, _NEVER = 10, 1e3
_LEVEL = "of reference"


class Payments(NamedTuple):
    #: For each step, as values of x: the autocall, coupon and knock-in barriers.
    limits: Array
    #: What 1 paid at the step's end grows to by maturity, or 0 if the step ends on no date.
    growth: Array
    coupons: Array
    memory: bool
    conditioned: Array

    def observe(self, step: int, paths: Paths, state: Array) -> None:
        if step + 1 == len(self.growth):
            note_end(paths, state[_CENTRE], state[_WIDTH])
            return
        if self.growth[step]:
            _pay(self, step, paths, state)
        knock_in, knocked = self.limits[2, step], state[_KNOCKED]
        if knock_in > -_NEVER:
            for lane in range(LANES):
                below = f32(paths.x[lane] + paths.move[lane] < knock_in)
                knocked[lane] += below - below * knocked[lane]


@inline
def _pay(terms: Payments, step: int, paths: Paths, state: Array) -> None:
    x, move, alive, missed = paths.x, paths.move, state[_ALIVE], state[_MISSED]
    call, coupon, conditioned = (
        terms.limits[0, step],
        terms.limits[1, step],
        terms.conditioned[step],
    )
    # With memory, later coupons depend on this one, so a survivor's is drawn and not averaged.
    drawn = terms.memory and coupon < call
    with_call = drawn or coupon == call
    before, chance = state[_CENTRE], state[_WIDTH]  # Free until the last step.
    for lane in range(LANES):
        before[lane], chance[lane] = alive[lane], f32(x[lane] + move[lane] >= coupon)
    if conditioned and not with_call:
        for lane in range(LANES):
            chance[lane] = chances(paths, lane, coupon, f32(1))[1]
    survive(paths, call, f32(1), conditioned, alive)
    for lane in range(LANES):
        called, owed = before[lane] - alive[lane], missed[lane] + terms.coupons[step]
        met = f32(drawn) * f32(x[lane] + move[lane] >= coupon)
        earned = f32(with_call) * called + f32(not with_call) * before[lane] * chance[lane]
        state[_PAID, lane] += terms.growth[step] * (called + owed * (earned + met * alive[lane]))
        missed[lane] = f32(terms.memory) * (f32(1) - met) * owed


class Distances(NamedTuple):
    """How far the level lies from where losses begin, and from the next autocall barrier."""

    #: For each step, as values of x: the knock-in, a level of 1, and that barrier. Then 1 / the
    #: deviation until maturity, and until the next date.
    terms: Array

    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        knock_in, par, call = self.terms[0, step], self.terms[1, step], self.terms[2, step]
        to_end, to_date = self.terms[3, step], self.terms[4, step]
        for lane in range(LANES):
            knocked, missed = state[_KNOCKED, lane], state[_MISSED, lane]
            out[0, lane] = f32(1)
            out[1, lane] = to_end * (x[lane] - knock_in - knocked * (par - knock_in))
            out[2, lane] = to_date * (x[lane] - call)
            out[3, lane] = missed / (f32(0.1) + missed) - f32(3) * knocked


def _reference(theta: Theta) -> float:
    return float(theta["reference"] or theta["spot"])


def _is_daily(theta: Theta) -> bool:
    return bool(theta["knock_in_monitoring"] == "daily")


def _observations(theta: Theta) -> Array:
    if theta["observation_times"] is not None:
        return np.array(theta["observation_times"], dtype=np.float64)
    return np.linspace(0, theta["maturity"], theta["observations"] + 1)[1:]


def _schedule(theta: Theta) -> tuple[Array, Array, Array]:
    """The dates, which end at maturity, and the autocall and coupon barriers on each."""
    dates, maturity = _observations(theta), theta["maturity"]
    calls = np.broadcast_to(theta["autocall_barrier"], dates.shape)
    coupons = np.broadcast_to(theta["coupon_barrier"] or calls, dates.shape)
    calls = np.where(np.arange(len(dates)) + 1 < theta["first_call"], math.inf, calls)
    if len(dates) and dates[-1] > maturity - SAME_TIME:
        return dates, calls, coupons
    return np.append(dates, maturity), np.append(calls, math.inf), np.append(coupons, math.inf)


def _coupons(theta: Theta) -> Array:
    """For each date of the schedule."""
    given = np.atleast_1d(theta["coupon"])
    return np.pad(given, (0, len(_schedule(theta)[0]) - len(given)), "edge")


def _dates(theta: Theta) -> Array:
    return subdivide(np.append(0.0, _schedule(theta)[0]), _DAYS * _is_daily(theta))[0]


def _ends(theta: Theta, grid: Grid) -> Array:
    """The step that ends on each date of the schedule."""
    return np.searchsorted(grid.times[1:], _schedule(theta)[0] * (1 - 1e-12))


def _as_x(theta: Theta, levels: Any, times: Any) -> Array:
    with np.errstate(divide="ignore"):
        x = np.log(levels * (_reference(theta) / theta["spot"])) - growth(theta, times)
    return np.asarray(np.clip(x, -_NEVER, _NEVER))


def _ledger(theta: Theta, grid: Grid) -> Payments:
    (dates, calls, coupons), ends = _schedule(theta), _ends(theta, grid)
    limits, earned = np.zeros((3, len(grid.variances))), np.zeros_like(grid.variances)
    limits[:2, ends] = _as_x(theta, np.array([calls, coupons]), dates)
    watched = theta["knock_in"] * grid.on_dates(_is_daily(theta))
    limits[2] = _as_x(theta, watched, grid.times[1:])
    earned[ends] = np.exp(theta["discount"] * interest(theta, dates))
    amounts = np.bincount(ends, _coupons(theta), len(earned))
    arrays = limits.astype(np.float32), earned.astype(np.float32), amounts.astype(np.float32)
    return Payments(*arrays, theta["memory"], grid.conditioned)


def _conditioned(theta: Theta, grid: Grid) -> Array:
    return last_dates(grid, np.isin(grid.places[1:] - 1, _ends(theta, grid)))


def _start(theta: Theta) -> tuple[float, ...]:
    missed = theta["memory"] * theta["missed_coupons"] * float(_coupons(theta)[0])
    return 0.0, 1.0, missed, float(theta["knocked"]), 0.0, 0.0


def _settle(theta: Theta) -> Settle:
    _, calls, coupons = _schedule(theta)
    forward = theta["spot"] / _reference(theta) * math.exp(carry(theta) * theta["maturity"])
    safe = min(calls[-1], 1.0)
    knock_in, last_coupon = min(theta["knock_in"], safe), _coupons(theta)[-1]

    def payoffs(state: Array) -> Array:
        level = End(forward, state[_CENTRE], state[_WIDTH])
        owed = (state[_MISSED] + last_coupon) * level.chance(coupons[-1], math.inf)
        repaid = 1 + level.excess(1.0, 0.0, knock_in)
        if theta["knocked"] or _is_daily(theta):
            repaid += state[_KNOCKED] * level.excess(1.0, knock_in, safe)
        return np.asarray(theta["notional"] * (state[_PAID] + state[_ALIVE] * (owed + repaid)))

    return payoffs


def _sketch(theta: Theta, grid: Grid) -> Sketch:
    (dates, calls, coupons), ends = _schedule(theta), _ends(theta, grid)
    deviations = np.sqrt(np.cumsum(grid.variances)[ends]) + 1e-12
    deviation, knock_in = deviations[-1], 1.0 if theta["knocked"] else min(theta["knock_in"], 1.0)
    to_loss = -float(_as_x(theta, knock_in, dates[-1]))
    to_calls, to_coupons = _as_x(theta, np.array([calls, coupons]), dates)
    chance = min(math.erfc(to_loss / deviation / math.sqrt(2)) / 2 * (1 + _is_daily(theta)), 0.5)
    loss, income = 1 - knock_in + min(deviation, 1) / 2, float(_coupons(theta).sum())
    size = math.hypot(loss * math.sqrt(chance), income / 3, 0.01)
    gap = min(abs(to_loss), np.abs(to_calls).min(), np.abs(to_coupons).min())
    first = to_calls[min(theta["first_call"], len(dates)) - 1]
    distances = np.array([to_loss, first, to_calls[-1], first - to_coupons[0]])
    notional, steps = theta["notional"], np.arange(len(grid.variances))
    # The level on the first date, and on two more, decides whether the note lives to maturity.
    early = ends[np.unique([0, (len(ends) - 1) // 3, 2 * (len(ends) - 1) // 3])]
    # Smoothing holds paths below the autocall barriers, which brings them nearer to a loss.
    held_below = to_calls[:-1].min(initial=0)
    survival = chance_beyond(-(to_calls / deviations)[:-1].min(initial=math.inf))
    early_repayment = theta["discount"] and (theta["rate"] or theta["curve"]) and len(dates) > 1
    return Sketch(
        exposure=np.ones_like(grid.variances),
        variance_exposure=np.ones_like(grid.variances),
        other_exposures=[steps <= end for end in early],
        scale=notional * size,
        offset=notional,
        rounded=abs(notional) * (1 + income),
        level=abs(notional) * (1 + min((1 - knock_in + income) / deviation, 10)),
        gap=gap,
        layer=max(
            2 * deviations[0],
            min(abs(first), abs(to_coupons[0]) if theta["first_call"] > 1 else math.inf) / 4,
        ),
        # It is called on its first date at any level, or it is worth just its notional.
        certain=not notional or not calls[0] or not (knock_in or income or early_repayment),
        thresholds=[
            (-to_loss - held_below, abs(notional) * loss * survival),
            (max(to_coupons[-1], 0), abs(notional) * income),
        ],
        summary=(
            *np.arcsinh(np.clip(distances / deviation, -6, 6)),
            *(math.asinh(amount / size) for amount in (1 - knock_in, income / len(dates), income)),
            *(math.log(size), deviations[0] / deviation, len(dates) ** -0.5),
            *(_is_daily(theta), theta["memory"], theta["knocked"]),
            math.asinh(theta["discount"] * theta["rate"] * theta["maturity"] / size),
        ),
        position={"level": theta["spot"] / _reference(theta)},
    )


def _hedging(theta: Theta, grid: Grid) -> Hedging:
    (dates, calls, _), ends = _schedule(theta), _ends(theta, grid)
    coming, to_end = np.searchsorted(ends, np.arange(len(grid.variances))), grid.ahead()
    later = np.append(to_end[1:], 0)[ends[coming]]
    to_date = np.sqrt(np.maximum(to_end**2 - later**2, 0)) + 1e-12
    losses = _as_x(theta, np.array([[min(theta["knock_in"], 1.0)], [1.0]]), dates[-1])
    call = _as_x(theta, calls, dates)[np.maximum(coming, min(theta["first_call"], len(dates)) - 1)]
    terms = np.array([*np.broadcast_to(losses, (2, len(call))), call, 1 / to_end, 1 / to_date])
    power = 1.1 if _is_daily(theta) else 1.4
    return Hedging(
        summary=Distances(terms.astype(np.float32)),
        ahead=to_date,
        exposure=to_end**-0.5,
        urgency=to_end**-power + 0.25 * to_date**-power,
        resets=ends[:-1] + 1 if len(ends) <= 16 else (),
        alive=_ALIVE,
    )


def _validate(theta: Theta) -> None:
    require_schedule("observation_times", dates := _observations(theta), theta["maturity"])
    if len(dates) > 1 and np.diff(dates).min() < SAME_TIME:
        raise InputError("observation_times has two that are the same date. Keep one.")
    for name in ("autocall_barrier", "coupon_barrier", "coupon"):
        if (count := np.size(theta[name])) not in (1, len(dates)):
            raise InputError(
                f"{name} has {count} values, but there are {len(dates)} observations. "
                "Give one value, or one for each."
            )
    if theta["first_call"] > max(len(dates), 1):
        raise InputError(
            f"first_call is {theta['first_call']}, but only {len(dates)} observations are to come. "
            "Count it from the next one."
        )
    level = theta["spot"] / _reference(theta)
    if _is_daily(theta) and level < theta["knock_in"] and not theta["knocked"]:
        raise InputError(
            f"The level, {level:g}, is already below knock_in ({theta['knock_in']:g}). "
            "Set knocked to true, or correct reference."
        )


def _hold(theta: Theta) -> tuple[Mapping[str, Any], tuple[float, float]]:
    watched = _is_daily(theta) and not theta["knocked"]
    low = watched * theta["knock_in"] * _reference(theta) * (1 + 1e-9)
    return {"reference": _reference(theta)}, (low, math.inf)


def _crossed(theta: Theta) -> Mapping[str, Any]:
    is_below = theta["spot"] < theta["knock_in"] * _reference(theta)
    return {"knocked": True} if _is_daily(theta) and is_below else {}


def _payoff(m: Any, theta: Theta) -> None:
    (dates, calls, coupons), notional = _schedule(theta), theta["notional"]
    days, reference = _dates(theta)[1:], _reference(theta)
    owed, least = _start(theta)[_MISSED], math.inf
    for date, call, barrier, coupon in zip(dates, calls, coupons, _coupons(theta), strict=True):
        level, owed = m.price(date) / reference, owed + coupon
        m.pay(date, notional * owed * (level >= barrier))
        owed = theta["memory"] * owed * (level < barrier if barrier < call else 1)
        m.pay(date, notional * (level >= call))
        m.stop(date, level >= call)
    for day in days.tolist() if _is_daily(theta) else dates[-1:]:
        least = np.minimum(least, m.price(day) / reference)
    knocked = theta["knocked"] | (least < theta["knock_in"])
    m.pay(dates[-1], notional * (1 + knocked * np.minimum(level - 1, 0)))


def _draw(rng: Rng, ranges: Ranges, theta: Theta, vol: float) -> Mapping[str, Any]:
    per_year = rng.choice([1, 2, 4, 12], p=[0.1, 0.2, 0.55, 0.15])
    count = theta.get("observations") or max(round(per_year * theta["maturity"]), 1)
    first, step_down = rng.uniform(0.9, 1.1), max(rng.uniform(-0.6, 0.25), 0)
    is_plain = "observation_times" not in theta and "observations" not in ranges
    calls = np.linspace(first, first - step_down, count if is_plain else 1)
    # Most notes are priced when they are struck, and the others at some later level.
    level = (
        float(np.clip(1, *ranges["level"])) if rng.random() < 0.6 else uniform(rng, ranges, "level")
    )
    highest = max(theta.get("knock_in", 0), ranges["knock_in"][1])
    monitoring = theta.get("knock_in_monitoring") or ("maturity", "daily")[rng.integers(2)]
    return {
        "observations": count,
        "reference": theta["spot"] / level,
        "autocall_barrier": tuple(calls),
        "coupon": rng.uniform(0.02, 0.14) * theta["maturity"] / count,
        "coupon_barrier": rng.uniform(0.6, 0.9) if rng.random() < 0.35 else None,
        "memory": rng.random() < 0.7,
        "knock_in_monitoring": monitoring,
        "knocked": monitoring == "daily" and (level < highest or rng.random() < 0.1),
    }


def _barrier(name: str, default: Any, doc: str, many: bool = True) -> Parameter:
    return Parameter(name, default, many=many, at_least=0, at_most=_HIGHEST, unit=_LEVEL, doc=doc)


CONTRACT = Contract(
    name="autocall",
    title="An autocallable note",
    parameters=(
        Parameter("notional", 100.0),
        Parameter(
            "reference", None, above=0, doc="Default: the spot, or 100 for a worst-of or best-of."
        ),
        Parameter(
            "observations",
            4,
            at_least=1,
            at_most=MAX_STEPS,
            doc="How many are to come, evenly spaced, with the last at maturity.",
        ),
        Parameter(
            "observation_times",
            None,
            many=True,
            dated=True,
            above=0,
            unit="years",
            doc="In their place.",
        ),
        _barrier("autocall_barrier", (1.0,), "One for all dates, or one for each."),
        Parameter(
            "coupon",
            0.02,
            several=True,
            at_least=0,
            at_most=1,
            unit="of notional",
            doc="Paid on each date. One for all dates, or one for each.",
        ),
        _barrier("coupon_barrier", None, "Default: the autocall barrier."),
        Parameter("memory", True, doc="Whether a coupon brings the missed ones with it."),
        _barrier("knock_in", 0.7, "Below it, the notional is at risk.", many=False),
        Parameter("knock_in_monitoring", "maturity", choices=("maturity", "daily")),
        Parameter("knocked", False, doc="Whether it has been knocked in already."),
        Parameter("missed_coupons", 0, at_least=0, doc="How many it remembers so far."),
        Parameter("first_call", 1, at_least=1, doc="The first observation that can call it."),
    ),
    start=_start,
    dates=_dates,
    ledger=_ledger,
    settle=_settle,
    last_day={"observations": 1, "first_call": 1},
    validate=_validate,
    hold=_hold,
    crossed=_crossed,
    payoff=_payoff,
    notional=lambda theta: abs(theta["notional"]),
    hints=ContractHints(
        cost=1e-10,
        conditioned=_conditioned,
        sketch=_sketch,
        hedging=_hedging,
        step_sensitivity=2.0,
    ),
    training=ContractTraining(draw=_draw, ranges={"knock_in": (0.5, 0.85), "level": (0.7, 1.2)}),
)
