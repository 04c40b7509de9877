"""Swaps, caps and floors under both HJM models. They are term sheets."""

import datetime
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import InputError, Parameter, Problem
from pemc_ray.market import Clock, is_dated, tenor, year_fraction
from pemc_ray.paths import Process
from pemc_ray.problems._swap_terms import (
    END_OF_MONTH,
    FIXED_DAY_COUNT,
    MAX_PAYMENTS,
    NOTIONAL,
    SETTLEMENT_DAYS,
    SIDE,
    needs_dates,
)
from pemc_ray.problems.pairs import Time, on_process
from pemc_ray.processes import HJM, SHIFTED_HJM
from pemc_ray.sheets import Tracer


@dataclass(frozen=True)
class Period:
    """Its times are dates or years."""

    fixing: Any
    start: Any
    end: Any
    #: The years over which the strike accrues.
    accrual: float


def _periods(terms: Mapping[str, Any], clock: Clock, years: Callable[[Any], float]) -> list[Period]:
    """Those that are still to be paid, or else the last."""
    start, length, period = terms["start"], terms["tenor"], terms["period"]
    if isinstance(period, datetime.date):
        raise InputError(f"period must be a tenor such as 6M, or a number of years, not {period}.")
    step = _nominal(period)
    day = clock.today if start == 0 else clock.date("start", start, past=True)
    months = [round(12 * x, 6) for x in (length, step) if not is_dated(x)]
    has_dates = any(map(is_dated, (start, length, period))) or clock.calendar
    if day and has_dates and all(count % 1 == 0 for count in months):
        found = list(_by_calendar(day, terms, clock))
    elif any(terms[p.name] for p in (END_OF_MONTH, FIXED_DAY_COUNT, SETTLEMENT_DAYS)):
        raise needs_dates(terms, "start and tenor")
    else:
        first = years(start)
        span = years(length) - first if isinstance(length, datetime.date) else _nominal(length)
        if not 0 < span / step <= MAX_PAYMENTS:
            raise InputError(f"tenor and period must make from 1 to {MAX_PAYMENTS:,} payments.")
        times = [first + k * step for k in range(math.ceil(span / step - 1e-6))] + [first + span]
        found = [Period(a, a, b, b - a) for a, b in itertools.pairwise(times)]
    return [each for each in found if years(each.end) >= 0] or found[-1:]


def _nominal(length: Any) -> float:
    return float(tenor(length) or 0.0 if is_dated(length) else length)


def _by_calendar(day: datetime.date, terms: Mapping[str, Any], clock: Clock) -> Iterator[Period]:
    lag, basis = terms["settlement_days"], terms["fixed_day_count"] or clock.day_count
    start = day
    if clock.today and not isinstance(
        terms["start"], datetime.date
    ):  # It counts from the spot date.
        start = clock.rolled(clock.today, lag)
        later = Clock(start, clock.day_count, clock.calendar).date("start", terms["start"])
        start = later or start
    length, period = (
        x if is_dated(x) else f"{round(12 * x)}M" for x in (terms["tenor"], terms["period"])
    )
    days = clock.schedule(start, length, period, basis, terms["end_of_month"])
    for first, last in itertools.pairwise(days):
        fixing = clock.rolled(first, -lag) if lag else first
        yield Period(fixing, first, last, year_fraction(first, last, basis))


def _floating(m: Tracer, period: Period, years: Callable[[Any], float]) -> Any:
    rate = m.forward(period.fixing, period.start, period.end)
    return rate * (years(period.end) - years(period.start))


def _strike(m: Tracer, terms: Mapping[str, Any], years: Callable[[Any], float]) -> float:
    """By default, that at which a swap over the periods still to be paid is worth nothing."""
    if terms["strike"] is not None:
        return float(terms["strike"])
    floating = annuity = 0.0
    for each in _periods(terms, m._clock, years):
        seen = each if years(each.fixing) <= 0 else Period(0.0, each.start, each.end, each.accrual)
        bond = float(m.discount(0, max(years(each.end), 0.0)))
        floating += bond * float(_floating(m, seen, years))
        annuity += bond * each.accrual
    return floating / annuity


def _payoff(
    is_cap: bool, m: Tracer, terms: Mapping[str, Any], years: Callable[[Any], float]
) -> None:
    strike = m._implied["strike"] = _strike(m, terms, years)
    sign = 1 if terms["kind" if is_cap else "side"] in ("cap", "payer") else -1
    for period in _periods(terms, m._clock, years):
        due = years(period.end) >= 0
        excess = sign * (_floating(m, period, years) - strike * period.accrual) if due else 0.0
        m.pay(period.end, terms["notional"] * (np.maximum(excess, 0) if is_cap else excess))


def _problem(process: Process, is_cap: bool) -> Problem:
    time = functools.partial(Time, dated=True, unit="years")
    parameters = (
        time("start", 0.0, at_least=-100, at_most=50, doc="It may be past, with past_fixings."),
        time("tenor", 5.0 if is_cap else 10.0, above=0, at_most=100, doc="Or its last date."),
        time("period", 0.25 if is_cap else 1.0, above=0, doc="Between payments."),
        Parameter("strike", None, at_least=-1, at_most=1, unit="decimal", doc="Default: par."),
        Parameter("kind", "cap", choices=("cap", "floor")) if is_cap else SIDE,
        *(NOTIONAL, FIXED_DAY_COUNT, END_OF_MONTH, SETTLEMENT_DAYS),
    )
    name, title = ("cap", "A cap or a floor") if is_cap else ("swap", "An interest rate swap")
    return on_process(process, name, title, parameters, functools.partial(_payoff, is_cap))


PROBLEMS = tuple(_problem(p, is_cap) for p in (HJM, SHIFTED_HJM) for is_cap in (False, True))
