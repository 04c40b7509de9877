"""A swaption's parameters: declaring them, turning their dates into years, and checking them."""

import datetime
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import InputError, Parameter, Theta, items_of
from pemc_ray.market import (
    CLOCK,
    TODAY,
    Clock,
    Surface,
    curve_parameter,
    factor_surfaces_parameter,
    is_dated,
    read_day_count,
    tenor,
    year_fraction,
)
from pemc_ray.problems._correlation import correlation_matrix, read_correlation
from pemc_ray.problems._dates import clock_for, curves_by, is_today
from pemc_ray.problems._steps import SAME_TIME, require_steps

MAX_PAYMENTS, MOST_FACTORS = 1200, 5
MOST_SIGMA, MOST_DECAY = 0.5, 4
MAX_GRID = 20_000_000

_time = functools.partial(Parameter, unit="years", dated=True)
_EXPIRY, _TENOR, _PERIOD, _PAYMENTS = _TIMES = (
    _time("expiry", 5.0, above=0, at_most=50, doc="When the swap would start."),
    _time("tenor", 20.0, above=0, at_most=100, doc="The swap's length, or its last date."),
    _time("period", 1.0, above=0, doc="Between fixed payments."),
    _time("payment_times", None, many=True, doc="In place of tenor and period."),
)
GAUSSIAN = (
    _EXPIRY,
    _TENOR,
    _PERIOD,
    Parameter("side", "receiver", choices=("receiver", "payer"), doc="Of the fixed rate."),
    Parameter("notional", 100.0, above=0),
    Parameter(
        "strike",
        None,
        at_least=-1,
        at_most=1,
        unit="decimal",
        doc="The fixed rate. Default: exp(mean forward over the swap) - 1.",
    ),
    curve_parameter("Default: f(0,T) = f0 + curve_rise (1 - exp(-curve_speed T))."),
    Parameter("f0", 0.02, at_least=-1, at_most=1, unit="decimal"),
    Parameter("curve_rise", 0.03, at_least=-1, at_most=1, unit="decimal"),
    Parameter("curve_speed", 0.45, at_least=0, unit="1/year"),
    factor_surfaces_parameter("Default: σ(t,T) = sigma0 exp(-vol_decay (T - t))."),
    Parameter(
        "sigma0",
        0.02,
        several=True,
        at_least=0,
        at_most=MOST_SIGMA,
        unit="decimal/√year",
    ),
    Parameter("vol_decay", 0.45, several=True, at_least=0, at_most=MOST_DECAY, unit="1/year"),
    Parameter(
        "correlation",
        0.0,
        many=True,
        parse=read_correlation,
        doc="A number or a matrix. Lists for sigma0 and vol_decay, or surface, give factors.",
    ),
    Parameter("steps_per_year", 52, at_least=1),
    Parameter("discount", True, doc="False leaves the payoff at expiry, as in the paper."),
    Parameter("settlement", "physical", choices=("physical", "cash"), doc="Cash is by par yield."),
    curve_parameter("Default: curve, which then gives the forwards alone.", "discount_curve"),
    *CLOCK,
    Parameter("fixed_day_count", None, parse=read_day_count, doc="Default: day_count."),
    _PAYMENTS,
    Parameter("accruals", None, many=True, above=0, doc="Default: the gaps between payment_times."),
)
SHIFTED = (
    *GAUSSIAN,
    Parameter("shift", 0.02, unit="decimal", doc="Volatility scales with f + shift."),
    Parameter("cap", 0.3, above=0, unit="decimal", doc="The most that f + shift counts for."),
)


def as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def surfaces(theta: Theta) -> tuple[Surface, ...]:
    return as_tuple(theta["surface"] or ())


def factor_count(theta: Theta) -> int:
    return len(surfaces(theta)) or max(len(as_tuple(theta[k])) for k in ("sigma0", "vol_decay"))


def in_years(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, with years in place of dates and tenors."""
    values, clock = clock_for(given, _TIMES)
    if clock:
        values |= _counted(clock, {p.name: values.get(p.name, p.default) for p in _TIMES}, values)
    elif values.get("fixed_day_count") and values.get("accruals") is None:
        raise _needs_dates()
    if is_today(values.get("expiry")):
        values |= {"expiry": TODAY, "sigma0": 0.0, "vol_decay": 0.0, "correlation": 0.0}
        values["surface"] = None
    if paid := _PAYMENTS.read(values.get("payment_times")):
        start = _EXPIRY.read(values.get("expiry", _EXPIRY.default))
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
    if found["tenor"] is None:
        begins = found["expiry"]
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
        days = [*clock.schedule(start, length, every, basis)]
        found["payment_times"] = clock.each("payment_times", days[1:])
    if given.get("accruals") is None and days and all(days):
        found["accruals"] = _accruals(list(filter(None, days)), basis)
    elif given.get("accruals") is None and given.get("fixed_day_count"):
        raise _needs_dates()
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


def _needs_dates() -> InputError:
    return InputError(
        "fixed_day_count needs a swap with dates. Give expiry and tenor as dates or tenors, such "
        "as 18M and 10Y, with a valuation_date."
    )


def validate(theta: Theta) -> None:
    end, per_year = theta["expiry"] + theta["tenor"], theta["steps_per_year"]
    listed = len(theta["payment_times"] or ())
    if (payments := listed or theta["tenor"] / theta["period"]) > MAX_PAYMENTS:
        raise InputError(f"period makes {payments:,.0f} payments; the limit is {MAX_PAYMENTS:,}.")
    if theta["accruals"] is not None and len(theta["accruals"]) != listed:
        raise InputError(
            f"accruals has {len(theta['accruals'])} values, but payment_times has {listed}. "
            "Give one for each."
        )
    require_steps(end * per_year, "steps_per_year")
    if (points := theta["expiry"] * end * per_year**2) > MAX_GRID:
        raise InputError(
            f"steps_per_year makes a grid of {points:,.0f} forwards by steps, and the limit is "
            f"{MAX_GRID:,}. Use fewer steps."
        )
    for curve in filter(None, (theta["curve"], theta["discount_curve"])):
        curve.discount(end)
    _validate_factors(theta)


def _validate_factors(theta: Theta) -> None:
    if (count := factor_count(theta)) > MOST_FACTORS:
        raise InputError(f"There are {count} factors, and the limit is {MOST_FACTORS}. Give fewer.")
    sigmas, decays = (len(as_tuple(theta[name])) for name in ("sigma0", "vol_decay"))
    if not theta["surface"] and {sigmas, decays} - {1, count}:
        raise InputError(
            f"sigma0 has {sigmas} values, but vol_decay has {decays}. "
            "Give one value, or one for each factor."
        )
    if count == 1 and theta["correlation"]:
        raise InputError("correlation needs several factors. Make sigma0 a list, or leave it out.")
    if count > 1:
        correlation_matrix(theta["correlation"], count)
