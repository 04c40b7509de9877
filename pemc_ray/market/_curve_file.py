"""Reading a yield curve from a file."""

import dataclasses
import datetime
import logging
import os
import re
from collections.abc import Sequence

import numpy as np

from pemc_ray.core._errors import InputError
from pemc_ray.market._bootstrap import bootstrap
from pemc_ray.market._curve import Curve
from pemc_ray.market._dates import read_dates, readings, tenor
from pemc_ray.market._table import Row, Table, heading, is_blank, read_table
from pemc_ray.market._units import SCALES, rate_units, stated_units

_logger = logging.getLogger(__name__)

_MAX_YEARS = 150
_DATE = ("date", "observation_date", "as_of", "as_of_date")
_TENOR = ("tenor", "tenors", "maturity", "term", "years", "year", "time", "t", "tenor_years")
# In order of preference, where a table has several.
_QUOTES = {
    "discount factors": r"discount(_factors?)?|df",
    "zero rates": r"(zero|spot)(_coupon)?(_rates?|_yields?)?",
    "par yields": r"par(_rates?|_yields?)?",
    "forward rates": r"(forward|fwd)(_rates?)?",
}
_EXPECTED = (
    "Date and tenors such as '1 Mo' and '10 Yr', Date and SVENY01 to SVENY30, or a tenor column "
    "beside one named zero rate, forward rate, par yield or discount factor"
)


@dataclasses.dataclass(frozen=True)
class _Quotes:
    layout: str
    kind: str
    #: The tenor in years, the cell and its row, for each point.
    points: list[tuple[float, str, Row]]
    heading: str = ""
    #: The units of a published layout.
    usual_units: str | None = None


def read_curve(
    path: str | os.PathLike[str],
    date: str | datetime.date | None = None,
    *,
    units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Curve:
    """Read the Treasury's par yields, the Federal Reserve's fitted curves or a plain table.

    Args:
        path: A CSV, .xlsx or Parquet file.
        date: The curve's date, in a file of many. By default the latest.
        units: "percent", "decimal" or "bp", where the file leaves that in doubt.
        date_order: "mdy", "dmy" or "ymd", likewise.
        decimal: The decimal mark, "point" or "comma", likewise.
    """
    return load_curve(path, date, None, units, date_order, decimal)


def load_curve(
    path: str | os.PathLike[str],
    date: str | datetime.date | None,
    as_of: datetime.date | None,
    units: str | None,
    date_order: str | None,
    decimal: str | None,
) -> Curve:
    """With `as_of`, later dates do not count as the latest."""
    table = read_table(path, _is_header, _EXPECTED, decimal=decimal)
    names = [heading(cell) for cell in table.header.cells]
    tenors = _tenor_columns(table.header.cells)
    rows, day = _of_date(table, names, list(tenors), date, as_of, date_order)
    quotes = _wide(table, tenors, rows) if tenors else _plain(table, names, rows)
    curve, read_units = _build(table, quotes, units)
    source = (
        f"{quotes.layout}{f' of {day}' if day else ''}, {read_units}, "
        f"{curve.times.size} points to {curve.times[-1]:g} years"
    )
    _logger.info("Read %s: %s.", table.path, source)
    return dataclasses.replace(curve, date=day, source=source)


def _is_header(cells: Sequence[str]) -> bool:
    names = [heading(cell) for cell in cells]
    if any(name in _DATE for name in names) and _tenor_columns(cells):
        return True
    return any(name in _TENOR for name in names) and _quote_column(names) is not None


def _tenor_columns(cells: Sequence[str]) -> dict[int, float]:
    fitted = {
        index: float(match[1])
        for index, cell in enumerate(cells)
        if (match := re.fullmatch(r"sveny(\d\d)", heading(cell)))
    }
    return fitted or {index: years for index, cell in enumerate(cells) if (years := tenor(cell))}


def _quote_column(names: Sequence[str]) -> tuple[str, int] | None:
    for kind, pattern in _QUOTES.items():
        for index, name in enumerate(names):
            if re.fullmatch(pattern, name):
                return kind, index
    return None


def _of_date(
    table: Table,
    names: Sequence[str],
    quoted: Sequence[int],
    wanted: str | datetime.date | None,
    as_of: datetime.date | None,
    order: str | None,
) -> tuple[Sequence[Row], datetime.date | None]:
    """The rows of the wanted date, or of the latest date that has quotes in the columns."""
    column = next((index for index, name in enumerate(names) if name in _DATE), None)
    if column is None:
        if wanted is not None:
            raise InputError(f"{table.path} has no date column. Leave the date out.")
        return table.rows, None
    rows = [r for r in table.rows if not (quoted and all(is_blank(r.cells[i]) for i in quoted))]
    if not rows:
        raise InputError(f"{table.path} has no rates.")
    cells = [row.cells[column] for row in rows]
    try:
        dates = read_dates(cells, order)
    except InputError:
        with table.at(next((row for row in rows if not readings(row.cells[column])), None)):
            raise
    latest = max((date for date in dates if date <= (as_of or date)), default=as_of or dates[0])
    day = latest if wanted is None else read_dates([str(wanted)], order)[0]
    if day not in dates:
        nearest = min(dates, key=lambda other: abs(other - day))
        raise InputError(
            f"{table.path} has no curve for {day}. The nearest date is {nearest}, and the file "
            f"runs from {min(dates)} to {max(dates)}."
        )
    return [row for row, date in zip(rows, dates, strict=True) if date == day], day


def _wide(table: Table, tenors: dict[int, float], rows: Sequence[Row]) -> _Quotes:
    headings = [table.header.cells[index] for index in tenors]
    if heading(headings[0]).startswith("sveny"):
        layout, kind = "Federal Reserve zero rates", "zero rates"
    else:
        layout, kind = "Treasury par yields", "par yields"
        for cell in table.header.cells:
            if tenor(cell) is None and re.match(r"\d", cell):
                with table.at(table.header):
                    raise InputError(f"{cell!r} is not a tenor. Write it like '3 Mo' or '10 Yr'.")
    points = [(years, row.cells[index], row) for row in rows for index, years in tenors.items()]
    return _Quotes(layout, kind, points, headings[0], "percent")


def _plain(table: Table, names: Sequence[str], rows: Sequence[Row]) -> _Quotes:
    found = _quote_column(names)
    assert found
    kind, column = found
    first = next(index for index, name in enumerate(names) if name in _TENOR)
    # A heading such as 'Tenor (months)' gives the unit of bare numbers.
    stated = re.search(r"month|week|day", table.header.cells[first].lower())
    unit = (stated and tenor(f"1 {stated[0]}")) or 1.0
    points = []
    for row in rows:
        with table.at(row):
            years = tenor(row.cells[first]) or unit * table.number(row.cells[first])
        points.append((years, row.cells[column], row))
    return _Quotes(kind, kind, points, table.header.cells[column])


def _build(table: Table, quotes: _Quotes, units: str | None) -> tuple[Curve, str]:
    points = [point for point in quotes.points if not is_blank(point[1])]
    values: dict[float, float] = {}
    for years, cell, row in points:
        with table.at(row):
            value = table.number(cell)
            if not 0 <= years <= _MAX_YEARS:
                raise InputError(f"A tenor must be from 0 to {_MAX_YEARS} years, not {years:g}.")
            if values.setdefault(years, value) != value:
                raise InputError(f"The tenor {years:g} has two different values. Keep one.")
    values.pop(0.0, None)
    with table.at():
        if not values:
            raise InputError("There are no rates.")
        times = np.array(sorted(values))
        numbers = np.array([values[time] for time in times])
        cells = [cell for _, cell, _ in points]
        if quotes.kind == "discount factors":
            units = stated_units(quotes.heading, cells, None) or "decimal"
        else:
            units = stated_units(quotes.heading, cells, units) or quotes.usual_units
            units = units or rate_units(numbers.tolist())
        numbers *= SCALES[units]
        if (largest := np.abs(numbers).max()) > (3 if quotes.kind == "discount factors" else 2):
            raise InputError(f"{largest:g} is too large for {quotes.kind}. Check the units.")
        if quotes.kind == "par yields":
            return bootstrap(times.tolist(), numbers.tolist()), units
        if quotes.kind == "zero rates":
            return Curve.from_zero_rates(times, numbers), units
        if quotes.kind == "forward rates":
            numbers = np.exp(-np.cumsum(numbers * np.diff(times, prepend=0.0)))
        return Curve(times, numbers), units
