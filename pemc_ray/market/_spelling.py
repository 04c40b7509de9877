"""Dates and tenors, as people spell them."""

import datetime
import functools
import re
from collections.abc import Sequence

from dateutil import parser

from pemc_ray.core import InputError, unknown

#: How many of each unit make a year.
PER_YEAR = {"years": 1, "quarters": 4, "months": 12, "weeks": 365 / 7, "days": 365}
PER_YEAR |= {"business days": 252, "hours": 365 * 24, "minutes": 365 * 24 * 60}
#: The units that a tenor may have. A heading spells them in the same ways.
SPELLINGS = {
    "years": r"years?|yrs?|y",
    "months": r"months?|mos?|mths?|m",
    "weeks": r"weeks?|wks?|w",
    "days": r"days?|d",
}
_TENOR_PART = r"(\d{1,5}(?:[.,]\d{1,16})?)[\s_-]*([a-z]+)\.?\s*"
_ORDERS = ("mdy", "dmy", "ymd")
_WEEKDAY_OR_CLOCK = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)\w*\W+|[t\s]+(at )?\d\d?:\d\d.*")


def tenor(cell: str) -> float | None:
    """The years in '6M', '1.5 Mo', '10-year', '1Y6M' or 'O/N'. None for anything else."""
    parts = tenor_parts(cell)
    return sum(count / PER_YEAR[unit] for unit, count in parts.items()) if parts else None


def tenor_parts(cell: str) -> dict[str, float] | None:
    """How many of each unit a tenor has."""
    text = re.sub(r"\(.*\)|%", "", cell[:60].lower()).strip()
    if text in ("on", "o/n", "overnight"):
        return {"days": 1.0}
    if not re.fullmatch(f"(?:{_TENOR_PART}){{1,2}}", text):
        return None
    parts: dict[str, float] = {}
    for count, spelt in re.findall(_TENOR_PART, text):
        unit = next((u for u, names in SPELLINGS.items() if re.fullmatch(names, spelt)), None)
        if unit is None:
            return None
        parts[unit] = parts.get(unit, 0.0) + float(count.replace(",", "."))
    return parts


class _Calendar(parser.parserinfo):  # type: ignore[misc]
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """Two-digit years run from 1960, since the Federal Reserve's curves start in 1961."""
        return year if century_specified or year > 99 else 1960 + (year - 60) % 100


_PARSER = parser.parser(_Calendar())


@functools.lru_cache(maxsize=2**16)
def as_dates(cell: str) -> dict[str, datetime.date]:
    """The date in a cell under each order of day, month and year in which it is a date."""
    text = _WEEKDAY_OR_CLOCK.sub("", cell[:60].strip().lower())
    # A spreadsheet counts days from 1900. Unix counts seconds, or thousandths of them, from 1970.
    if count := re.fullmatch(r"(\d{5})(\.0*)?|(\d{10})(\d{3})*(\.0*)?", text, re.ASCII):
        days = int(count[1] or 25569 + int(count[3]) // 86400)
        return dict.fromkeys(_ORDERS, datetime.date(1899, 12, 30) + datetime.timedelta(days))
    parts = [p if p.isdigit() else p[:3] for p in re.findall(r"\d+|[a-z]{3,}", text)]
    if re.fullmatch(r"\d\d? \d\d? \d\d(\d\d)?", " ".join(parts)):
        found = {order: _parse(parts, order) for order in _ORDERS if parts[order.index("y")][1:]}
        return {o: day for o, day in found.items() if day and day.day == int(parts[o.index("d")])}
    # A leading year or a month's name settles the order. A monthly series has no day.
    whole = len(parts) == 3 and (len(parts[0]) == 4 or not "".join(parts).isdigit())
    day = (whole or re.fullmatch(r"\d{4}(\d{4}|-\d\d|[a-z]{3})", text)) and _parse(parts, "mdy")
    return dict.fromkeys(_ORDERS, day) if day else {}


def _parse(parts: Sequence[str], order: str) -> datetime.date | None:
    first = {"dayfirst": order == "dmy", "yearfirst": order == "ymd"}
    try:
        day: datetime.date = _PARSER.parse(" ".join(parts), datetime.datetime.min, **first).date()
    except (ValueError, OverflowError):
        return None
    return day if day.year > 1800 else None


def read_dates(cells: Sequence[str], order: str | None = None) -> list[datetime.date]:
    """A column of dates, in the one order of day, month and year that suits them all."""
    if order is not None and order not in _ORDERS:
        raise unknown("date order", order, _ORDERS)
    options = [as_dates(cell) for cell in cells]
    orders = [order] if order else list(_ORDERS)
    for cell, found in zip(cells, options, strict=True):
        if not (orders := [name for name in orders if name in found]):
            raise InputError(
                f"{cell!r} is not a date in the order of the others, or of --date-order."
                if found
                else f"{cell!r} is not a date. Write it as YYYY-MM-DD."
            )
    columns = {name: [found[name] for found in options] for name in orders}
    # A short year comes first only between dashes, and then keeps the rows in order.
    dates = columns.get("ymd") if len(columns) > 1 else None
    if dates and ("-" not in cells[0] or sorted(dates) not in (dates, dates[::-1])):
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
