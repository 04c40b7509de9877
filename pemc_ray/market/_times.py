"""Dates and times to maturity: in a cell as people spell them, and in a table's columns."""

import datetime
import re
from collections.abc import Sequence

from pemc_ray.core import InputError, unknown
from pemc_ray.market._headings import TIME, TIME_WORDS, Heading, heading, name_of
from pemc_ray.market._table import Row, Table, is_missing, is_number
from pemc_ray.market._units import PER_YEAR, tenor

_ORDERS = ("mdy", "dmy", "ymd")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
# Two-digit years run from 1960, since the Federal Reserve's curves start in 1961.
_PIVOT = 60
_CLOCK = re.compile(r"[T\s]+\d{1,2}:\d\d.*$", re.IGNORECASE)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_DATE = re.compile(
    r"(observation|obs|asof|curve|valuation|value|quote|trade|pricing|reference|ref|business|new)?"
    r"date(s|time)?|asof|timeperiod|timestamp"
)


def as_dates(cell: str) -> dict[str, datetime.date]:
    """The date in a cell under each order of day, month and year in which it is a date."""
    text = _WEEKDAY.sub("", _CLOCK.sub("", cell[:60].strip()).lower())
    if re.fullmatch(r"\d{5}(\.0*)?", text, re.ASCII):  # A spreadsheet's count of days.
        day = datetime.date(1899, 12, 30) + datetime.timedelta(int(text[:5]))
        return dict.fromkeys(_ORDERS, day)
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.fullmatch(r"\d{4}(-\d\d|[a-z]{3})", text):  # A monthly series is dated by its first day.
        text += "-01"
    parts = re.findall(r"\d+|[a-z]{3,}", text)
    if len(parts) != 3:
        return {}
    found = {order: date for order in _ORDERS if (date := _date(parts, order))}
    if len(parts[0]) == 4 or not all(map(str.isdigit, parts)):
        # A leading year or a month's name settles the order, whatever the rest of the file has.
        return dict.fromkeys(_ORDERS, next(iter(found.values()))) if found else {}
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


def _is_date(cell: str) -> bool:
    return bool(as_dates(cell)) and not is_number(cell)


def date_column(cells: Sequence[str]) -> int | None:
    """The column of the dates on which quotes were taken."""
    return next((i for i, cell in enumerate(cells) if _DATE.fullmatch(name_of(cell))), None)


def is_time(found: Heading) -> bool:
    """Whether a heading is like 'Tenor', 'maturity_years' or 'Days'."""
    if date_column([found.text]) is not None or tenor(found.text):
        return False
    return found.has(TIME) or bool(found.units.time and not found.strange(TIME_WORDS))


def time_columns(table: Table) -> list[int]:
    """The columns of times, the plainest first: numbers before dates, and years before days."""

    def rank(index: int) -> tuple[bool, ...]:
        found = table.headings[index]
        cell = next((r.cells[index] for r in table.rows if not is_missing(r.cells[index])), "")
        other_unit = found.units.time not in (None, "years")
        of_calendar = name_of(found.text) in ("year", "month", "day")
        doubtful = of_calendar or bool(found.strange(TIME_WORDS))
        return not (is_number(cell) or tenor(cell)), doubtful, other_unit

    return sorted((i for i, found in enumerate(table.headings) if is_time(found)), key=rank)


def years(table: Table, row: Row, cell: str, unit: str | None, usual: float = 60) -> float:
    """The years in '6M', or in a bare number of the unit. More than `usual` years are in doubt."""
    with table.at(row):
        if cell.endswith("%"):
            raise InputError(f"{cell!r} is not a time. Write it in years, or like '6M'.")
        if (spelt := tenor(cell)) is not None:
            return spelt
        if _is_date(cell):
            raise InputError(
                f"{cell!r} is a date, but nothing says on which day the quotes were taken. Add a "
                "column named date for that day, or give the times in years."
            )
        number = table.number(cell)
        if not unit and number > usual and number.is_integer():
            table.warn(
                f"Nothing gives the unit of the times, so they are read as years, though some "
                f"pass {usual:g}. Put the unit in their heading, as in 'maturity (months)'."
            )
        return number / PER_YEAR[unit or "years"]


def column_years(
    table: Table, column: int, rows: Sequence[Row], date_order: str | None = None, usual: float = 60
) -> list[float]:
    """The times in a column. Dates count from the row's own date, at 365 days a year."""
    with table.at(table.header):
        unit = table.headings[column].require(TIME_WORDS, "time").time or table.units.time
    cells, dated = [row.cells[column] for row in rows], date_column(table.header.cells)
    if dated is not None and all(map(_is_date, cells)):
        with table.at():
            dates = read_dates([*(row.cells[dated] for row in rows), *cells], date_order)
        return [(dates[len(rows) + i] - dates[i]).days / 365 for i in range(len(rows))]
    # Some tables keep each time's unit in a column of its own.
    own = table.column(r"(tenor|term|time|maturity|expiry)?units?")
    units = [(own is not None and heading(row.cells[own]).units.time) or unit for row in rows]
    return [years(table, *time, usual) for time in zip(rows, cells, units, strict=True)]
