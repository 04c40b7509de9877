"""What every family of trades does with dates, before it turns its own into years."""

import datetime
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pemc_ray.core import Caveats, Parameter, Theta, items_of
from pemc_ray.market import Clock, Curve, is_dated, stale_curve
from pemc_ray.processes import DIVIDENDS
from pemc_ray.readers import curve_parameter

EXPIRES_TODAY = Caveats(certain="The trade expires today, so it is worth its payoff.")


def clock_for(
    given: Mapping[str, Any], times: Iterable[Parameter]
) -> tuple[dict[str, Any], Clock | None]:
    """A copy of `given`, and a clock if any of these times is a date or a tenor."""
    values = dict(given)
    found = ((p, values.get(p.name)) for p in times)
    if not any(any(map(is_dated, items_of(v) if p.is_list else [v])) for p, v in found):
        return values, None
    if "curve" in values:  # Its date may be the valuation date.
        values["curve"] = curve_parameter("").read(values["curve"])
    return values, Clock.of(values)


def curves_by(
    clock: Clock, values: Mapping[str, Any], days: Sequence[datetime.date]
) -> dict[str, Curve]:
    """The curves among `values`, in the years that `clock` counts to a trade's `days`."""
    read = curve_parameter("").read
    names = (name for name in ("curve", "discount_curve") if values.get(name) is not None)
    return {name: clock.recount(read(values[name]), days) for name in names}


def about_dates(theta: Theta, years: float) -> tuple[str, ...]:
    """Warnings of another day's curve, and of a calendar that a trade of so many years outlives."""
    return *stale_curve(theta), *Clock.of(theta).beyond_holidays(years)


def is_today(years: Any) -> bool:
    try:
        return not isinstance(years, bool) and float(years) == 0
    except (TypeError, ValueError, OverflowError):
        return False


def with_dividends(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """`given`, with years in place of ex-dates, and without the dividends that have gone."""
    values, clock = clock_for(given, DIVIDENDS[:1])
    if not clock:
        return given
    listed, shares = items_of(values["dividend_times"]), values.get("dividend_shares")
    days = [clock.date("dividend_times", time, past=True) for time in listed]
    coming = [not day or not clock.today or day > clock.today for day in days]
    times = clock.each("dividend_times", list(itertools.compress(listed, coming)))
    if shares is not None and len(shares := items_of(shares)) == len(listed):
        shares = list(itertools.compress(shares, coming))
    return values | {"dividend_times": times or None, "dividend_shares": shares if times else None}
