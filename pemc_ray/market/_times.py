"""Columns of dates and of times to maturity, in curves and surfaces."""

import re
from collections.abc import Sequence

from pemc_ray.core import InputError
from pemc_ray.market._dates import read_dates, readings, tenor
from pemc_ray.market._headings import PER_YEAR, TIME, Heading, heading, name_of
from pemc_ray.market._table import Row, Table, is_missing, is_number

TIME_WORDS = rf"{TIME}|dates?|option|pillar|point|period|remaining|label"
_DATE = re.compile(
    r"(observation|obs|asof|curve|valuation|value|quote|trade|pricing|reference|ref|business|new)?"
    r"date(s|time)?|asof|timeperiod|timestamp"
)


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
        doubtful = bool(found.strange(TIME_WORDS)) or name_of(found.text) in (
            "year",
            "month",
            "day",
        )
        return not (is_number(cell) or tenor(cell)), doubtful, other_unit

    return sorted((i for i, found in enumerate(table.headings) if is_time(found)), key=rank)


def years(table: Table, row: Row, cell: str, unit: str | None, usual: float = 60) -> float:
    """The years in '6M', or in a bare number of the unit. More than `usual` years are in doubt."""
    with table.at(row):
        if cell.endswith("%"):
            raise InputError(f"{cell!r} is not a time. Write it in years, or like '6M'.")
        if (spelt := tenor(cell)) is not None:
            return spelt
        if readings(cell) and not is_number(cell):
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
    if dated is not None and all(readings(cell) and not is_number(cell) for cell in cells):
        with table.at():
            dates = read_dates([*(row.cells[dated] for row in rows), *cells], date_order)
        return [(dates[len(rows) + i] - dates[i]).days / 365 for i in range(len(rows))]
    # Some tables keep each time's unit in a column of its own.
    own = table.column(r"(tenor|term|time|maturity|expiry)?units?")
    return [
        years(
            table,
            row,
            cell,
            (own is not None and heading(row.cells[own]).units.time) or unit,
            usual,
        )
        for row, cell in zip(rows, cells, strict=True)
    ]
