"""Dates and tenors, as people spell them."""

import datetime
import re
from collections.abc import Sequence

from pemc_ray.core import InputError, unknown

DATE_ORDERS = ("mdy", "dmy", "ymd")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
# Two-digit years run from 1960, since the Federal Reserve's curves start in 1961.
_PIVOT = 60
_TIME = re.compile(r"[T\s]+\d{1,2}:\d\d.*$", re.IGNORECASE)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_YEARS = {
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), 1.0),
    **dict.fromkeys(("m", "mo", "mos", "mth", "mths", "month", "months"), 12.0),
    **dict.fromkeys(("w", "wk", "wks", "week", "weeks"), 365 / 7),
    **dict.fromkeys(("d", "day", "days"), 365.0),
}
_TENOR_PART = r"(\d{1,5}(?:[.,]\d{1,16})?)[\s_-]*([a-z]+)\.?\s*"


def tenor(cell: str) -> float | None:
    """The years in '6M', '1.5 Mo', '10-year', '1Y6M' or 'O/N'. None for anything else."""
    text = re.sub(r"\(.*\)|%", "", cell[:60].lower()).strip()
    if text in ("on", "o/n", "overnight"):
        return 1 / 365
    if not re.fullmatch(f"(?:{_TENOR_PART}){{1,2}}", text):
        return None
    parts = re.findall(_TENOR_PART, text)
    if not all(unit in _YEARS for _, unit in parts):
        return None
    return sum(float(count.replace(",", ".")) / _YEARS[unit] for count, unit in parts)


def readings(cell: str) -> dict[str, datetime.date]:
    """The date in a cell under each order of day, month and year in which it is a date."""
    text = _WEEKDAY.sub("", _TIME.sub("", cell[:60].strip()).lower())
    if re.fullmatch(r"\d{5}(\.0*)?", text, re.ASCII):  # A spreadsheet's count of days.
        day = datetime.date(1899, 12, 30) + datetime.timedelta(int(text[:5]))
        return dict.fromkeys(DATE_ORDERS, day)
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.fullmatch(r"\d{4}(-\d\d|[a-z]{3})", text):  # A monthly series is dated by its first day.
        text += "-01"
    parts = re.findall(r"\d+|[a-z]{3,}", text)
    if len(parts) != 3:
        return {}
    found = {order: date for order in DATE_ORDERS if (date := _date(parts, order))}
    if len(parts[0]) == 4 or not all(map(str.isdigit, parts)):
        # A leading year or a month's name settles the order, whatever the rest of the file has.
        return dict.fromkeys(DATE_ORDERS, next(iter(found.values()))) if found else {}
    return found


def _date(parts: Sequence[str], order: str) -> datetime.date | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        century = {2: 1900 if int(year) >= _PIVOT else 2000, 4: 0}[len(year)]
        return datetime.date(century + int(year), number, int(day))
    except (KeyError, ValueError, OverflowError):
        return None


def read_dates(cells: Sequence[str], order: str | None = None) -> list[datetime.date]:
    """A column of dates, in the one order of day, month and year that suits them all."""
    if order is not None and order not in DATE_ORDERS:
        raise unknown("date order", order, DATE_ORDERS)
    options = [readings(cell) for cell in cells]
    orders = [order] if order else list(DATE_ORDERS)
    for cell, found in zip(cells, options, strict=True):
        if not (orders := [name for name in orders if name in found]):
            raise InputError(
                f"{cell!r} is not a date in the order of the others, or of --date-order."
                if found
                else f"{cell!r} is not a date. Write it as YYYY-MM-DD."
            )
    columns = {name: [found[name] for found in options] for name in orders}
    if len(columns) > 1 and "ymd" in columns and _year_is_last(cells[0], columns):
        del columns["ymd"]
    first, *others = columns.values()
    for other in others:
        for cell, one, another in zip(cells, first, other, strict=True):
            if one != another:
                raise InputError(
                    f"The date {cell!r} is ambiguous: it may be {one} or {another}. Say whether "
                    f"the day or the month comes first, with --date-order {' or '.join(columns)}."
                )
    return first


def _year_is_last(cell: str, columns: dict[str, list[datetime.date]]) -> bool:
    """A short year comes first only between dashes, and then keeps the rows in order."""
    dates = columns["ymd"]
    return "-" not in cell or sorted(dates) not in (dates, dates[::-1])
