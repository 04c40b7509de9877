"""Dates and tenors as years, through QuantLib's calendars and day counts."""

import datetime
import functools
import itertools
import numbers
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pemc_ray.core import InputError, Parameter, Theta, items_of, unknown
from pemc_ray.market._curve import Curve
from pemc_ray.market._table import is_number
from pemc_ray.market._times import as_dates, read_dates
from pemc_ray.market._units import tenor, tenor_parts

#: The life, in years, of a trade that expires today. With no volatility, it is worth its payoff.
TODAY = 1e-10

# Each day count, and its spellings without their punctuation.
_DAY_COUNTS = {
    "act/365": r"a(ct(ual)?)?365(f(ixed)?)?",
    "act/360": r"a(ct(ual)?)?360",
    "act/act": r"a(ct(ual)?)?a(ct(ual)?)?(isda)?",
    "30/360": r"30360(bondbasis)?",
    "30e/360": r"30e360",
}
# QuantLib's class and its market, for names that are not simply the class.
_CALENDARS = {
    "none": ("NullCalendar",),
    "weekends": ("WeekendsOnly",),
    **dict.fromkeys(("unitedstates", "us", "usd", "newyork"), ("UnitedStates", "Settlement")),
    "nyse": ("UnitedStates", "NYSE"),
    "sofr": ("UnitedStates", "SOFR"),
    "governmentbond": ("UnitedStates", "GovernmentBond"),
    **dict.fromkeys(("uk", "gbp", "london"), ("UnitedKingdom",)),
    **dict.fromkeys(("eur", "target2"), ("TARGET",)),
    "eurex": ("Germany", "Eurex"),
    "xetra": ("Germany", "Xetra"),
}
# A curve this many days from the valuation date is another day's market.
_STALE_DAYS = 4


def read_date(value: Any, name: str = "valuation_date") -> datetime.date:
    """From a date, a timestamp, or text in which the order of day and month is plain."""
    try:
        day = read_dates([str(value)])[0]
    except InputError as error:
        advice = re.sub(r"Say whether.*", "Write it as YYYY-MM-DD.", str(error))
        raise InputError(f"{name}: {advice}") from None
    # QuantLib's dates end in 2199, and a tenor may add a century.
    if not 1902 <= day.year <= 2098:
        raise InputError(f"{name}, {day}, is out of range. Give a date from 1902 to 2098.")
    return day


def read_day_count(value: Any) -> str:
    spelt = _plain(str(value))
    for name, spellings in _DAY_COUNTS.items():
        if re.fullmatch(spellings, spelt):
            return name
    raise unknown("day count", value, _DAY_COUNTS)


def _read_calendar(value: Any) -> str:
    _calendar(str(value))
    return str(value).strip()


#: The parameters that say how dates become years.
CLOCK = (
    Parameter("valuation_date", None, parse=read_date, doc="Default: the curve's date."),
    Parameter("day_count", "act/365", parse=read_day_count, doc=f"{', '.join(_DAY_COUNTS)}."),
    Parameter("calendar", None, parse=_read_calendar, doc="Such as TARGET, NYSE or UK+US."),
)


def is_dated(value: Any) -> bool:
    """Whether a time is a date or a tenor, and not a number of years."""
    if value is None or isinstance(value, numbers.Number):
        return False
    text = str(value).strip()
    return not is_number(text) and bool(tenor(text) is not None or as_dates(text))


@dataclass(frozen=True)
class Clock:
    """Counts years from the valuation date. Tenors roll by the modified following rule."""

    today: datetime.date | None
    day_count: str
    calendar: str | None

    @staticmethod
    def of(values: Mapping[str, Any]) -> "Clock":
        """From a problem's values, whose `curve` has been read."""
        today, day_count, calendar = (p.read(values.get(p.name, p.default)) for p in CLOCK)
        return Clock(today or getattr(values.get("curve"), "date", None), day_count, calendar)

    def date(self, name: str, value: Any) -> datetime.date | None:
        """The day of a date or a tenor. With no valuation date, a tenor has none."""
        if not is_dated(value):
            return None
        parts = tenor_parts(str(value))
        if self.today is None:
            if parts and not self.calendar and self.day_count == CLOCK[1].default:
                return None
            raise InputError(
                f"{name} is {value}, but nothing says which day it is today. "
                "Give valuation_date, or a curve that has a date."
            )
        if parts:
            import QuantLib as ql

            ahead = _day(self.today), _period(name, parts), ql.ModifiedFollowing
            rolled: datetime.date = _calendar(self.calendar).advance(*ahead).to_date()
            return rolled
        if (day := read_date(value, name)) < self.today:
            raise InputError(
                f"{name}, {day}, is before the valuation date, {self.today}. Leave out what is "
                "past, or correct the date."
            )
        return day

    def years(self, name: str, value: Any) -> Any:
        """What is neither a date nor a tenor comes back as it is, for its parameter to judge."""
        if day := self.date(name, value):
            assert self.today
            return year_fraction(self.today, day, self.day_count)
        return tenor(str(value)) if is_dated(value) else value

    def each(self, name: str, values: Any) -> list[Any]:
        return [self.years(name, value) for value in items_of(values)]

    def schedule(self, start: datetime.date, length: Any, period: Any) -> list[datetime.date]:
        """From `start` to a date or over a tenor, with any short period last."""
        import QuantLib as ql

        first, every = _day(start), _period("period", tenor_parts(str(period)))
        parts = tenor_parts(str(length))
        last = first + _period("tenor", parts) if parts else _day(read_date(length, "tenor"))
        if last <= first:
            raise InputError(f"tenor ends on {last.to_date()}, which is not after expiry, {start}.")
        roll, rule = ql.ModifiedFollowing, ql.DateGeneration.Forward
        dates = ql.Schedule(first, last, every, _calendar(self.calendar), roll, roll, rule, False)
        return [start, *(day.to_date() for day in itertools.islice(dates, 1, None))]


def year_fraction(start: datetime.date, end: datetime.date, day_count: str) -> float:
    import QuantLib as ql

    counter = {
        "act/365": ql.Actual365Fixed(),
        "act/360": ql.Actual360(),
        "act/act": ql.ActualActual(ql.ActualActual.ISDA),
        "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
        "30e/360": ql.Thirty360(ql.Thirty360.European),
    }[day_count]
    return float(counter.yearFraction(_day(start), _day(end)))


def stale_curve(theta: Theta) -> Iterator[str]:
    """A warning if the curve is of another day than the valuation date."""
    curve: Curve | None = theta["curve"]
    today = theta["valuation_date"]
    if today and curve and curve.date and abs((today - curve.date).days) > _STALE_DAYS:
        yield (
            f"The curve is of {curve.date}, but valuation_date is {today}. Its times are counted "
            "from valuation_date. Give that day's curve."
        )


def _plain(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _day(date: datetime.date) -> Any:
    import QuantLib as ql

    return ql.Date(date.day, date.month, date.year)


def _period(name: str, parts: Mapping[str, float] | None) -> Any:
    import QuantLib as ql

    count = dict.fromkeys(("years", "months", "weeks", "days"), 0.0) | dict(parts or {})
    months = 12 * count["years"] + count["months"]
    sizes = {ql.Months: months, ql.Weeks: count["weeks"], ql.Days: count["days"]}
    given = [(size, unit) for unit, size in sizes.items() if size] or [(0.0, ql.Days)]
    (size, unit), *others = given
    if others or not size.is_integer() or months > 1200 or size > 5200:
        raise InputError(
            f"{name} must be a whole number of days, of weeks or of months, up to 100 years, "
            "such as 18M. Or give it as a number of years."
        )
    return ql.Period(int(size), unit)


@functools.cache
def _calendar(text: str | None) -> Any:
    import QuantLib as ql

    if "+" in (text := text or "none"):
        return functools.reduce(ql.JointCalendar, map(_calendar, text.split("+")))
    classes = (kind.__name__ for kind in ql.Calendar.__subclasses__())
    known = {name.lower(): (name,) for name in classes if "Calendar" not in name} | _CALENDARS
    if (found := known.get(_plain(text))) is None:
        raise unknown("calendar", text, known)
    kind = getattr(ql, found[0])
    return kind(*(getattr(kind, market) for market in found[1:]))
