"""Dates and tenors as years, through QuantLib's calendars and day counts."""

import contextlib
import dataclasses
import datetime
import functools
import itertools
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import InputError, Parameter, PastDateError, Theta, items_of, unknown
from pemc_ray.market._curve import Curve, continued
from pemc_ray.market._spelling import as_dates, read_dates, tenor, tenor_parts

#: The life, in years, of a trade that expires today. With no volatility, it is worth its payoff.
TODAY = 1e-10
#: Market data stands for its own day, and for a long weekend.
FRESH_DAYS = 4

# Each day count: its spellings without their punctuation, and QuantLib's class and convention.
_DAY_COUNTS = {
    "act/365": (r"a(ct(ual)?)?365(f(ixed)?)?", "Actual365Fixed"),
    "act/360": (r"a(ct(ual)?)?360", "Actual360"),
    "act/act": (r"a(ct(ual)?)?a(ct(ual)?)?(isda)?", "ActualActual", "ISDA"),
    "30/360": (r"30a?360(bondbasis)?|bondbasis|360360", "Thirty360", "BondBasis"),
    "30u/360": (r"30u360|30360us", "Thirty360", "USA"),
    "30e/360": (r"30e360|eurobondbasis", "Thirty360", "European"),
    "30e/360 isda": (r"30e360isda|30360german", "Thirty360", "German"),
    "nl/365": (r"nl365|a(ct(ual)?)?365nl", "Actual365Fixed", "NoLeap"),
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
    "frankfurt": ("Germany", "Settlement"),
    "lse": ("UnitedKingdom", "Exchange"),
    "eurex": ("Germany", "Eurex"),
    "xetra": ("Germany", "Xetra"),
}
# The codes of business centres and exchanges, and the calendar of each.
_CODES = dict(
    re.findall(
        r"(\w+):(\w+)",
        """usny:us usgs:governmentbond xnys:nyse gblo:uk xlon:lse euta:target jpto:japan xtks:japan
        chzu:switzerland cato:canada ausy:australia nzau:newzealand nzwe:newzealand hkhk:hongkong
        sgsi:singapore sest:sweden noos:norway dkco:denmark fihe:finland defr:frankfurt frpa:france
        itmi:italy atvi:austria plwa:poland czpr:czechrepublic hubu:hungary zajo:southafrica
        mxmc:mexico brsp:brazil brbd:brazil krse:southkorea inmu:india cnbe:china twta:taiwan
        thba:thailand tris:turkey xeur:eurex xetr:xetra""",
    )
)
# Weekdays and leap years repeat in 28 years. By these, a calendar has only its rules left.
_FAR_YEARS = range(2071, 2099)
_LISTED_YEARS = range(2021, 2026)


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
    for name, (spellings, *_) in _DAY_COUNTS.items():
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
    Parameter("calendar", None, parse=_read_calendar, doc="Such as TARGET, NYSE, GBLO or UK+US."),
)


def is_dated(value: Any) -> bool:
    """Whether a time is a date or a tenor, and not a number of years."""
    if value is None or isinstance(value, numbers.Number):
        return False
    text = str(value).strip()
    is_count = re.fullmatch(r"\d+(\.\d*)?", text)
    return not is_count and (tenor(text) is not None or bool(as_dates(text)))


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

    @property
    def pace(self) -> float:
        """Its years in one of act/365, over four of them."""
        start = self.today or datetime.date(2000, 1, 1)
        return year_fraction(start, start + datetime.timedelta(1461), self.day_count) * 365 / 1461

    def date(self, name: str, value: Any, *, past: bool = False) -> datetime.date | None:
        """The day of a date or a tenor. With no valuation date, a tenor has none."""
        if not is_dated(value):
            return None
        parts = tenor_parts(str(value))
        if self.today is None:
            if parts and not self.calendar and self.day_count == CLOCK[1].default:
                return None
            raise InputError(
                f"{name} is {value}, but nothing says which day it is today. "
                "Give valuation_date (--valuation-date for a book), or a curve that has a date."
            )
        if parts:
            import QuantLib as ql

            ahead = _day(self.today), _period(name, parts), ql.ModifiedFollowing
            with _refusing(f"{name}, {value},"):
                rolled: datetime.date = _calendar(self.calendar).advance(*ahead).to_date()
            return rolled
        if (day := read_date(value, name)) < self.today and not past:
            raise PastDateError(name, day, self.today)
        return day

    def years(self, name: str, value: Any) -> Any:
        """What is neither a date nor a tenor comes back as it is, for its parameter to judge."""
        if day := self.date(name, value):
            return self.until(day)
        return tenor(str(value)) if is_dated(value) else value

    def each(self, name: str, values: Any) -> list[Any]:
        """The `years` of each item. Raises `InputError` if two days fall together."""
        days = self.days(name, values)
        for first, second in itertools.pairwise(days):
            if first < second and self.until(first) == self.until(second):
                raise InputError(
                    f"{name} has {first} and {second}, which day_count {self.day_count} counts "
                    "as one day. Use act/365."
                )
        return [self.years(name, value) for value in items_of(values)]

    def days(self, name: str, values: Any) -> list[datetime.date]:
        """Of those items that have one."""
        return list(filter(None, (self.date(name, value) for value in items_of(values))))

    def recount(self, curve: Curve, days: Sequence[datetime.date]) -> Curve:
        """`curve` in this clock's years, so that each of `days` keeps its discount factor.

        A curve's own years are act/365, whatever the day count of the trade that reads it.
        """
        if not (days and (today := self.today)) or self.day_count == CLOCK[1].default:
            return curve
        pairs = {self.until(day): (day - today).days / 365 for day in sorted({today, *days})}
        counted, own = np.array(list(pairs.items())).T
        times = np.union1d(curve.times, own[1:])
        return dataclasses.replace(
            curve, times=continued(times, own, counted, self.pace), discounts=curve.discount(times)
        )

    def rolled(self, day: datetime.date, days: int = 0) -> datetime.date:
        """So many business days later, or else on a business day."""
        import QuantLib as ql

        with _refusing(str(day)):
            moved = _calendar(self.calendar).advance(_day(day), days, ql.Days, ql.ModifiedFollowing)
        found: datetime.date = moved.to_date()
        return found

    def rolls(self, start: datetime.date, end: datetime.date, period: Any) -> list[datetime.date]:
        """Each whole period from `start`, until one reaches `end`. Days are business days.

        From one month's end to another's, it rolls on month ends.
        """
        import QuantLib as ql

        every, days = _period("every", tenor_parts(str(period))), [start]
        calendar = _calendar(self.calendar)
        rules = ql.ModifiedFollowing, all(calendar.isEndOfMonth(_day(day)) for day in (start, end))
        while days[-1] < end:
            since, count = (days[-1], 1) if every.units() == ql.Days else (start, len(days))
            with _refusing(f"every, {period},"):
                days.append(calendar.advance(_day(since), every * count, *rules).to_date())
        return days[1:]

    def schedule(
        self, start: datetime.date, length: Any, period: Any, basis: str, end_of_month: bool = False
    ) -> list[datetime.date]:
        """From `start` to a date or over a tenor, with any short period last.

        From one month's end to a date that is another's, it rolls on month ends, and with
        `end_of_month` it does so over a tenor too. A last period
        joins the one before if `basis` or the clock counts it as nothing, as 30/360 may.
        """
        import QuantLib as ql

        first, every = _day(start), _period("period", tenor_parts(str(period)))
        parts, calendar = tenor_parts(str(length)), _calendar(self.calendar)
        roll, rule = ql.ModifiedFollowing, ql.DateGeneration.Forward
        with _refusing(f"tenor, {length},"):
            last = first + _period("tenor", parts) if parts else _day(read_date(length, "tenor"))
            if (rolled := calendar.adjust(last, roll)) <= max(first, calendar.adjust(first, roll)):
                raise InputError(
                    f"tenor ends on the business day {rolled.to_date()}, which is not after "
                    f"its start, {start}. Give a longer one."
                )
            if end_of_month and parts and calendar.isEndOfMonth(first) and "days" not in parts:
                last = last if "weeks" in parts else calendar.endOfMonth(last)
            month_ends = (end_of_month or not parts) and all(
                map(calendar.isEndOfMonth, (first, last))
            )
            month_ends = month_ends and every.units() == ql.Months
            dates = ql.Schedule(first, last, every, calendar, roll, roll, rule, month_ends)
        *days, stub, end = start, *(day.to_date() for day in list(dates)[1:] if day > first)
        is_period = year_fraction(stub, end, basis) and self.until(stub) < self.until(end)
        return [*days, stub, end] if is_period or not days else [*days, end]

    def beyond_holidays(self, years: float) -> Iterator[str]:
        """A warning for each calendar whose list of holidays ends within so many years."""
        for name in self.calendar.split("+") if self.today and self.calendar else ():
            last = _last_listed_year(name)
            if last and years > self.until(datetime.date(last, 12, 31)):
                yield (
                    f"QuantLib lists the holidays of calendar {name.strip()} only until {last}, so "
                    "the trade's later dates may be a few days off. Upgrade QuantLib, or give "
                    "those dates themselves and leave calendar out."
                )

    def day_at(self, years: float) -> datetime.date | None:
        """The day that lies just so many years ahead, if one does. A business day comes first."""
        if not self.today:
            return None
        near = round(365 * years / self.pace)
        days = (self.today + datetime.timedelta(near + k) for k in range(-5, 6))
        found = (day for day in days if abs(self.until(day) - years) < 1e-8)
        return min(found, key=lambda day: self.rolled(day) != day, default=None)

    def until(self, day: datetime.date) -> float:
        assert self.today
        # On the 30th, 30/360 counts nothing until the 31st. A trade still has that day to live.
        return year_fraction(self.today, day, self.day_count) or (day - self.today).days / 365


def year_fraction(start: datetime.date, end: datetime.date, day_count: str) -> float:
    counter = _made(*_DAY_COUNTS[day_count][1:])
    return float(counter.yearFraction(_day(start), _day(end)))


def stale_curve(theta: Theta) -> Iterator[str]:
    """A warning if the curve is of another day than the valuation date."""
    curve: Curve | None = theta["curve"]
    today = theta["valuation_date"]
    if today and curve and curve.date and abs((today - curve.date).days) > FRESH_DAYS:
        yield (
            f"The curve is of {curve.date}, but valuation_date is {today}. Its times are counted "
            "from valuation_date. Give that day's curve."
        )


@functools.cache
def _last_listed_year(name: str) -> int | None:
    """Of a calendar whose holidays follow the moon or a decree, and so are listed year by year.

    QuantLib does not say where such a list ends, but the years after it have fewer holidays.
    """
    span = datetime.date(_LISTED_YEARS[0], 1, 1), datetime.date(_FAR_YEARS[-1], 12, 31)
    holidays = np.bincount(
        [day.year() for day in _calendar(name).holidayList(*map(_day, span))],
        minlength=_FAR_YEARS.stop,
    )
    listed = holidays > holidays[_FAR_YEARS].max()
    # A single year may have a coronation or a state funeral.
    return int(np.flatnonzero(listed)[-1]) if listed[_LISTED_YEARS].mean() > 0.5 else None


@contextlib.contextmanager
def _refusing(what: str) -> Iterator[None]:
    """QuantLib's errors, as for a date past its last, are faults of the input."""
    try:
        yield
    except RuntimeError as error:
        raise InputError(f"{what} gives no date on the calendar ({error}). Correct it.") from None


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
    if (found := known.get(_CODES.get(_plain(text), _plain(text)))) is None:
        raise unknown("calendar", text, known)
    return _made(*found)


def _made(name: str, *constants: str) -> Any:
    import QuantLib as ql

    kind = getattr(ql, name)
    return kind(*(getattr(kind, constant) for constant in constants))
