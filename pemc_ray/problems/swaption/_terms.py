"""A swaption's parameters: declaring them, turning their dates into years, and checking them."""

import datetime
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import InputError, Parameter, Theta, items_of
from pemc_ray.market import CLOCK, TODAY, Clock, is_dated, read_day_count, tenor, year_fraction
from pemc_ray.paths import SAME_TIME
from pemc_ray.problems._dates import clock_for, curves_by, is_today
from pemc_ray.problems._swap_terms import (
    END_OF_MONTH,
    FIXED_DAY_COUNT,
    MAX_PAYMENTS,
    NOTIONAL,
    SETTLEMENT_DAYS,
    SIDE,
    needs_dates,
)
from pemc_ray.processes import (
    DISCOUNT_CURVE,
    HJM_MARKET,
    LEVELS,
    STILL,
    require_grid,
    validate_factors,
)

_time = functools.partial(Parameter, unit="years", dated=True)
_EXPIRY, _TENOR, _PERIOD, _PAYMENTS, _START = _TIMES = (
    _time("expiry", 5.0, above=0, at_most=50, doc="When the swap would start."),
    _time("tenor", 20.0, above=0, at_most=100, doc="The swap's length, or its last date."),
    _time("period", 1.0, above=0, doc="Between fixed payments."),
    _time("payment_times", None, many=True, doc="In place of tenor and period."),
    _time("swap_start", None, above=0, doc="In place of settlement_days, if it is after expiry."),
)
_EXERCISE = Parameter(
    "exercise",
    "european",
    choices=("european", "bermudan"),
    doc="Bermudan: also on each payment date but the last.",
)
GAUSSIAN = (
    _EXPIRY,
    _TENOR,
    _PERIOD,
    SIDE,
    NOTIONAL,
    Parameter(
        "strike",
        None,
        at_least=-1,
        at_most=1,
        unit="decimal",
        doc="The fixed rate. Default: exp(mean forward over the swap) - 1.",
    ),
    *HJM_MARKET,
    Parameter("discount", True, doc="False leaves the payoff at expiry, as in the paper."),
    Parameter("settlement", "physical", choices=("physical", "cash"), doc="Cash is by par yield."),
    DISCOUNT_CURVE,
    *CLOCK,
    FIXED_DAY_COUNT,
    _PAYMENTS,
    Parameter("accruals", None, many=True, above=0, doc="Default: the gaps between payment_times."),
    END_OF_MONTH,
    SETTLEMENT_DAYS,
    _START,
    _EXERCISE,
)
SHIFTED = (*GAUSSIAN, *LEVELS)


def in_years(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, with years in place of dates and tenors."""
    values, clock = clock_for(given, _TIMES)
    if clock:
        values |= _counted(clock, {p.name: values.get(p.name, p.default) for p in _TIMES}, values)
    _require_dates(values)
    if is_today(values.get("expiry")):
        # A Bermudan that is not used today lives on.
        is_last = _EXERCISE.read(values.get("exercise", _EXERCISE.default)) == "european"
        values |= {"expiry": TODAY, **(STILL if is_last else {})}
    if paid := _PAYMENTS.read(values.get("payment_times")):
        start = _START.read(values.get("swap_start"))
        start = start or _EXPIRY.read(values.get("expiry", _EXPIRY.default))
        if min(np.diff([start, *paid])) <= SAME_TIME:
            raise InputError(f"payment_times must increase from after expiry, not run {paid}.")
        values["tenor"] = paid[-1] - start
    return values


def _counted(clock: Clock, times: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A swap that has a day to start on, and a date or a tenor to end on, gets a real schedule."""
    start, length, period = clock.date("expiry", times["expiry"]), times["tenor"], times["period"]
    if is_dated(period) and tenor(str(period)) is None:
        raise InputError(f"period must be a tenor such as 6M, or a number of years, not {period}.")
    found = {
        "expiry": clock.years("expiry", times["expiry"]),
        "period": _PERIOD.read(tenor(str(period)) if is_dated(period) else period),
        "tenor": tenor(str(length)) if is_dated(length) else length,
    }
    if times["swap_start"] is not None:
        start = clock.date("swap_start", times["swap_start"])
        found["swap_start"] = clock.years("swap_start", times["swap_start"])
    elif start and (lag := SETTLEMENT_DAYS.read(given.get("settlement_days", 0))):
        found["swap_start"] = clock.years("swap_start", start := clock.rolled(start, lag))
    if found["tenor"] is None:
        begins = found.get("swap_start", found["expiry"])
        found["tenor"] = clock.years("tenor", length) - (
            0 if is_today(begins) else _EXPIRY.read(begins)
        )
    days, months = [], round(12 * found["period"], 6)
    basis = read_day_count(given.get("fixed_day_count") or clock.day_count)
    if (listed := times["payment_times"]) is not None:
        found["payment_times"] = clock.each("payment_times", listed)
        days = [start, *(clock.date("payment_times", item) for item in items_of(listed))]
    elif start and is_dated(length) and (is_dated(period) or months.is_integer()):
        every = period if is_dated(period) else f"{months:g}M"
        month_ends = END_OF_MONTH.read(given.get("end_of_month", False))
        days = [*clock.schedule(start, length, every, basis, month_ends)]
        found["payment_times"] = clock.each("payment_times", days[1:])
    if given.get("accruals") is None and days and all(days):
        found["accruals"] = _accruals(list(filter(None, days)), basis)
    ends = None if tenor(str(length)) else clock.date("tenor", length)
    return found | curves_by(clock, given, list(filter(None, (start, *days, ends))))


def _accruals(days: Sequence[datetime.date], basis: str) -> list[float]:
    accruals = []
    for first, last in itertools.pairwise(days):
        accruals.append(year_fraction(first, last, basis))
        if first < last and not accruals[-1]:
            raise InputError(
                f"The day count {basis} accrues nothing from {first} to {last}. Leave one of "
                "those dates out, or give another fixed_day_count."
            )
    return accruals


def _require_dates(values: Mapping[str, Any]) -> None:
    """Each of these terms has by now given the value beside it, if the swap has dates."""
    gives = {
        FIXED_DAY_COUNT: "accruals",
        END_OF_MONTH: "payment_times",
        SETTLEMENT_DAYS: "swap_start",
    }
    for term, name in gives.items():
        if term.read(values.get(term.name, term.default)) and values.get(name) is None:
            raise needs_dates({term.name: True}, "expiry and tenor")


def validate(theta: Theta) -> None:
    start, listed = theta["swap_start"] or theta["expiry"], len(theta["payment_times"] or ())
    if theta["swap_start"] and start <= theta["expiry"] + SAME_TIME:
        raise InputError(f"swap_start, {start:g}, must be after expiry. Or leave it out.")
    end = start + theta["tenor"]
    if theta["exercise"] == "bermudan" and (theta["settlement"] == "cash" or not theta["discount"]):
        raise InputError(
            "A Bermudan enters its swap, so it has no cash settlement and is always discounted. "
            "Leave those two parameters out."
        )
    if (payments := listed or theta["tenor"] / theta["period"]) > MAX_PAYMENTS:
        raise InputError(f"period makes {payments:,.0f} payments; the limit is {MAX_PAYMENTS:,}.")
    if theta["accruals"] is not None and len(theta["accruals"]) != listed:
        raise InputError(
            f"accruals has {len(theta['accruals'])} values, but payment_times has {listed}. "
            "Give one for each."
        )
    require_grid(
        end if theta["exercise"] == "bermudan" else theta["expiry"], end, theta["steps_per_year"]
    )
    for curve in filter(None, (theta["curve"], theta["discount_curve"])):
        curve.discount(end)
    validate_factors(theta)
