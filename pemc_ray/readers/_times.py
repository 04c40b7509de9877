"""A table's dates and times to maturity."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace

from pemc_ray.core import InputError
from pemc_ray.market import PER_YEAR, as_dates, read_dates, tenor
from pemc_ray.readers._files import Row
from pemc_ray.readers._headings import TIME_WORDS, heading, is_time, name_of
from pemc_ray.readers._table import FileOptions, Table, is_missing, is_number

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*"
#: A date among other words.
SOME_DATE = rf"(?:\d{{8}}|(?:\d+|{_MONTH})[-/., ]+(?:\d+|{_MONTH})[-/., ]+\d+)(?!\d)"
_NO_DAY = (
    "{!r} is a date, but nothing says on which day the quotes were taken. Add a column named date "
    "for that day, or give --date for a curve or quotes, or give the times in years."
)


def of_day(
    table: Table, rows: Sequence[Row], given: FileOptions
) -> tuple[list[Row], datetime.date]:
    """The rows of the wanted date, or of the latest. With no heading, dates come first."""
    if not rows:
        raise InputError("There are no rates.")
    column = table.dated or 0
    with table.at(next((row for row in rows if not as_dates(row.cells[column])), None)):
        dates = read_dates([row.cells[column] for row in rows], given.date_order)
        day = _wanted(dates, replace(given, date=table.sheet.day or given.date))
    return [row for row, date in zip(rows, dates, strict=True) if date == day], day


def sheet_of_day(names: Sequence[str], given: FileOptions) -> dict[str, datetime.date]:
    """In a workbook with a sheet for each day, that of the wanted date, or of the latest."""
    found = {name: cell for name in names for cell in re.findall(SOME_DATE, name) if as_dates(cell)}
    if len(found) < 2:
        return {}
    dates = read_dates(list(found.values()), given.date_order)
    day = _wanted(dates, given)
    return {name: day for name, date in zip(found, dates, strict=True) if date == day}


def _wanted(dates: Sequence[datetime.date], given: FileOptions) -> datetime.date:
    as_of = given.as_of or datetime.date.max
    day = _given_day(given) or max((date for date in dates if date <= as_of), default=as_of)
    if day not in dates:
        nearest = min(dates, key=lambda other: abs(other - day))
        raise InputError(
            f"There are no quotes for {day}. The nearest date is {nearest}, and the file runs "
            f"from {min(dates)} to {max(dates)}."
        )
    return day


def only_day(table: Table, given: FileOptions, own: datetime.date | None) -> datetime.date | None:
    """The day of a table that has no column for it: its `own`, its sheet's, or the user's."""
    own, wanted = own or table.sheet.day, _given_day(given)
    if own and wanted not in (None, own):
        raise InputError(f"The quotes are of {own}, not of {wanted}. Leave the date out.")
    if wanted and table.sheet.twin and not own:
        raise InputError(f"Nothing says which sheet is of {wanted}. Name each sheet by its date.")
    return own or wanted


def _given_day(given: FileOptions) -> datetime.date | None:
    return read_dates([str(given.date)], given.date_order)[0] if given.date else None


def time_columns(table: Table) -> list[int]:
    """The columns of times, the plainest first: numbers before dates, and years before days."""

    def rank(index: int) -> tuple[bool, ...]:
        found = table.headings[index]
        cell = next((r.cells[index] for r in table.rows if not is_missing(r.cells[index])), "")
        counted = is_number(cell) or tenor(cell)
        unfit = not (counted or as_dates(cell)) or bool(found.strange(TIME_WORDS))
        of_calendar = name_of(found.text) in ("year", "month", "day")
        return unfit, not counted, of_calendar, found.units.time not in (None, "years")

    return sorted(table.columns(is_time, TIME_WORDS), key=rank)


def years(table: Table, row: Row, cell: str, unit: str | None, usual: float = 60) -> float:
    """The years in '6M', or in a bare number of the unit. More than `usual` years are in doubt."""
    if cell.endswith("%"):
        raise table.error(f"{cell!r} is not a time. Write it in years, or like '6M'.", row)
    if (spelt := tenor(cell)) is not None:
        return spelt
    if not is_number(cell) and as_dates(cell):
        raise table.error(_NO_DAY.format(cell), row)
    number = table.number(cell, row, small=unit in (None, "years"))
    if not unit and number > usual and number.is_integer():
        table.warn(
            f"Nothing gives the unit of the times, so they are read as years, though some "
            f"pass {usual:g}. Put the unit in their heading, as in 'maturity (months)'."
        )
    return number / PER_YEAR[unit or "years"]


def are_dates(cells: Sequence[str], unit: str | None = None) -> bool:
    """Whether times are dates. Counts of days, as spreadsheets save dates, have no `unit`."""
    counts = bool(cells) and not unit and all(map(as_dates, cells))
    return counts or any(as_dates(cell) and not is_number(cell) for cell in cells)


def column_years(
    table: Table,
    column: int,
    rows: Sequence[Row],
    order: str | None = None,
    usual: float = 60,
    today: datetime.date | None = None,
) -> list[float]:
    """The times in a column. Dates count from the row's own date or `today`, at 365 days a year."""
    cells = [row.cells[column] for row in rows]
    unit = table.require(column, TIME_WORDS, "time").time if column != table.dated else None
    unit = unit or table.units.time
    if are_dates(cells, unit):
        if not today and table.dated is None:
            raise table.error(_NO_DAY.format(cells[0]), rows[0])
        starts = [str(today or row.cells[table.dated or 0]) for row in rows]
        dates = read_dates([*starts, *cells], order)
        return [(dates[len(rows) + i] - dates[i]).days / 365 for i in range(len(rows))]
    # Some tables keep each time's unit in a column of its own.
    own = table.column(r"(tenor|term|time|maturity|expiry)?units?")
    units = [(own is not None and heading(row.cells[own]).units.time) or unit for row in rows]
    return [years(table, *time, usual) for time in zip(rows, cells, units, strict=True)]
