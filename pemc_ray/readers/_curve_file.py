"""Reading a yield curve from a file: what its quotes mean, and the curve that they give."""

import contextlib
import datetime
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pemc_ray.core import InputError, unknown
from pemc_ray.market import PAST_DAYS, Curve, Marks, Quoting, as_dates, bootstrap, read_dates
from pemc_ray.readers._curve_layouts import INSTANTANEOUS, KINDS, Quote, find_quotes, kind_in, lacks
from pemc_ray.readers._files import Row, Tabular
from pemc_ray.readers._headings import heading
from pemc_ray.readers._table import FileOptions, Table, is_missing, is_number, read_table
from pemc_ray.readers._times import sheet_of_day
from pemc_ray.readers._units import PERIODS, SCALES, Units, continuous, scale_by_size, stated_scale

# Rates that state no scale are decimals up to the first size, and percent above the second.
_DECIMAL, _PERCENT = 0.15, 1.0
# The sheets to read in the Bank of England's workbooks, which also hold each curve's short end.
_SHEETS = {None: r"\d\. .*spot curve", "forward": r"\d\. .*(fwd|forward) curve"}
_MAX_YEARS, _HISTORY_DAYS = 150, 730
_EXPECTED = (
    "Date and tenors such as '1 Mo' and '10 Yr', a central bank's download, or a tenor column "
    "beside one named zero rate, forward rate, par yield or discount factor"
)
_GIVE_KIND = "Give --curve-kind par, zero, forward or discount (kind= in read_curve)."


def read_curve(
    path: Tabular,
    date: str | datetime.date | None = None,
    *,
    kind: str | None = None,
    units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Curve:
    """Read a central bank's download, a table of dates by tenors, or a list of tenors.

    Args:
        path: A data frame, or a CSV, .xlsx or Parquet file.
        date: The curve's date, in a file of many. By default the latest.
        kind: "par", "zero", "forward" or "discount". By default, what the file says.
        units: "percent", "decimal" or "bp", where the file leaves that in doubt.
        date_order: "mdy", "dmy" or "ymd", likewise.
        decimal: The decimal mark, "point" or "comma", likewise.

    Returns:
        A `Curve`. Its `source` says what was read, and its `warnings` what had to be assumed.

    Raises:
        InputError: The file cannot be read, is no curve, or is ambiguous. The message has the fix.
    """
    given = FileOptions(
        date=date, curve_kind=kind, units=units, date_order=date_order, decimal=decimal
    )
    return load_curve(path, given)


class _Day(NamedTuple):
    """One day's quotes as decimals, by tenor, and the table under the title that was read."""

    table: Table
    date: datetime.date | None
    kind: str
    values: Mapping[float, float]
    quotes: Sequence[Quote]
    scales: Sequence[str]


def load_curve(path: Tabular, given: FileOptions) -> Curve:
    table = _table_in(path, given)
    with table.at():
        curve = _curve_of(day := _day_in(table, given))
    return replace(curve, warnings=day.table.report(curve.source))


def history_in(table: Table, given: FileOptions) -> tuple[Curve, ...]:
    """A curve for each day of the two years up to the wanted date, oldest first."""
    last = _day_in(table, given)
    if not (readers := _days_until(last, table, given, _HISTORY_DAYS)):
        raise table.error("it is no history of curves. Give a row for each date.")
    return tuple(map(_curve_of, (*(read() for read in readers[:-1]), last)))


def curve_marks(path: Tabular, given: FileOptions, otherwise: datetime.date) -> list[Marks]:
    """The quotes of the wanted day, last, and of any days just before it that the file has.

    A file with no date is of the day `otherwise`. Discount factors are given as zero rates.
    """
    table, days = _table_in(path, given), []
    with table.at():
        last = _day_in(table, given)
        for read in _days_until(last, table, given, 2 * PAST_DAYS)[:-1]:
            with contextlib.suppress(InputError):  # A fault in the past is no fault of today's.
                days.append(read())

    def marks(day: _Day) -> Marks:
        kind, values = day.kind, day.values
        if kind == "discount":
            kind, values = "zero", {t: -math.log(p) / t for t, p in values.items() if p > 0}
        return Marks(
            day.date or otherwise, KINDS[kind], {(t,): float(x) for t, x in values.items()}
        )

    return list(map(marks, [*days, last]))


def _table_in(path: Tabular, given: FileOptions) -> Table:
    def pick(names: list[str]) -> Mapping[str, datetime.date | None]:
        whole = [n for n in names if re.match(_SHEETS.get(given.curve_kind, _SHEETS[None]), n)]
        return dict.fromkeys(whole) or sheet_of_day(names, given)

    return read_table(path, lacks, _EXPECTED, decimal=given.decimal, unnamed=True, pick=pick)


def _days_until(
    last: _Day, table: Table, given: FileOptions, span: int
) -> list[Callable[[], _Day]]:
    """A reader for each day that has quotes, within `span` days of the last and oldest first."""
    if not last.date:
        return []
    column = table.dated or 0
    rows = [row for row in table.rows if as_dates(row.cells[column])]
    dates = read_dates([row.cells[column] for row in rows], given.date_order) if rows else []
    days: dict[datetime.date, list[Row]] = {}
    for date, row in zip(dates, rows, strict=True):
        if 0 <= (last.date - date).days <= span:
            cells = [*row.cells[:column], str(date), *row.cells[column + 1 :]]
            days.setdefault(date, []).append(Row(row.line, cells))
    # Every day is read in the units of the last, however low its rates.
    alike = replace(given, date=None, units=last.scales[0] if len({*last.scales}) == 1 else None)
    tables = (replace(table, rows=own, decimal=table.mark) for _, own in sorted(days.items()))
    others = [index for index in range(len(table.header.cells)) if index != column]
    return [functools.partial(_day_in, day, alike) for day in tables if day.rows_with(*others)]


def _day_in(table: Table, given: FileOptions) -> _Day:
    """Find the day's quotes, and then their kind and their scale."""
    if given.curve_kind not in (None, *KINDS):
        raise unknown("curve kind", str(given.curve_kind), KINDS)
    quotes, date, wide = find_quotes(table, given)
    # A tenor of 0 says nothing, and is left out.
    if not (quotes := [q for q in quotes if q.years and not is_missing(q.cell)]):
        raise InputError("There are no rates.")
    if odd := next((quote for quote in quotes if not 0 < quote.years <= _MAX_YEARS), None):
        raise table.error(
            f"A tenor must be from 0 to {_MAX_YEARS} years, not {odd.years:g}. If the "
            "tenors are months or days, say so in their heading: 'tenor (months)'.",
            odd.row,
        )
    first = quotes[0]
    # A code settles everything, and its publisher's notes also speak of other series.
    if first.publisher and first.kind:
        table = replace(table, title="")
    elif wide and table.header.cells[0]:
        table = replace(table, title=f"{table.title}\n{table.header.cells[0]}")
    kind = _kind(table, first, given.curve_kind, wide)
    numbers = [table.number(quote.cell, quote.row, small=True) for quote in quotes]
    scales = _scales(table, quotes, max(map(abs, numbers)), kind, given.units, wide)
    values: dict[float, float] = {}
    for quote, value in zip(quotes, np.multiply(numbers, [SCALES[s] for s in scales]), strict=True):
        if values.setdefault(quote.years, value) != value:
            message = f"The tenor {quote.years:g} has two different values. Keep one."
            raise table.error(message, quote.row)
    return _Day(table, date, kind, values, quotes, scales)


def _curve_of(day: _Day) -> Curve:
    table, date, kind, values, quotes, scales = day
    first, stated = quotes[0], _conventions(table, quotes, kind)
    instantaneous = first.instantaneous or heading(table.title).has(INSTANTANEOUS)
    curve = replace(_build(values, kind, stated, instantaneous), _quoting=_quoting(kind, stated))
    publisher = first.publisher if first.kind or kind == "par" else ""
    parts = (
        f"{publisher} {KINDS[kind]}{f' of {date}' if date else ''}".strip(),
        " and ".join(dict.fromkeys(scales)),
        stated.compounding and f"{stated.compounding} compounding",
        stated.basis,
        f"{curve.times.size} points to {curve.times[-1]:g} years",
    )
    return replace(curve, date=date, source=", ".join(filter(None, parts)))


def _quoting(kind: str, stated: Units) -> Quoting:
    if kind == "discount":
        return Quoting()
    periods = PERIODS.get(stated.compounding or ("semi-annual" if kind == "par" else "continuous"))
    period = periods and 1 / (min(periods, 12) if kind == "par" else periods)
    return Quoting(kind, period, 365 / 360 if stated.basis else 1.0)


def _kind(table: Table, quote: Quote, given: str | None, wide: bool) -> str:
    written = quote.kind or kind_in(table.title)
    if given and written and given != written:
        clash = f"The file says {KINDS[written]}, but --curve-kind says {given}"
        if quote.kind and "discount" in (given, written):
            raise table.error(f"{clash}. Leave --curve-kind out.")
        table.warn(f"{clash}, so it is read as {KINDS[given]}.")
    if not (given or written or quote.publisher):
        if not wide:
            raise table.error(
                f"nothing says what kind of rate {table.header.cells[quote.column]!r} is. "
                f"Its headings are {table.header}. {_GIVE_KIND}"
            )
        table.warn(f"Nothing says the kind of rate, so it is read as par yields. {_GIVE_KIND}")
    return given or written or "par"


def _scales(
    table: Table, quotes: Sequence[Quote], size: float, kind: str, given: str | None, wide: bool
) -> list[str]:
    """Percent, decimal or bp, for each quote. `size` is that of the largest."""
    cells, title = [quote.cell for quote in quotes], table.units.scale
    if kind == "discount":
        # --units and a title speak of rates, unless the factors are plainly in percent too.
        given, title = None, (title or given) if size > 3 else None
    headed = [quote.units.scale or title for quote in quotes]
    if len(set(headed)) > 1 and all(headed):
        pairs = zip(headed, cells, strict=True)
        return [str(stated_scale(scale, [cell], None)) for scale, cell in pairs]
    said = set(filter(None, headed))
    some = said and not all(headed)
    if some and said != {given or scale_by_size(size, _DECIMAL, _PERCENT)}:
        raise InputError("Only some headings give a unit. Give one in each.")
    units = stated_scale(min(said, default=None), cells, given)
    units = units or ("decimal" if kind == "discount" else _by_size(table, quotes, size, wide))
    return [units] * len(quotes)


def _by_size(table: Table, quotes: Sequence[Quote], size: float, wide: bool) -> str:
    if not (wide or quotes[0].publisher):
        return scale_by_size(size, _DECIMAL, _PERCENT)
    if wide and size <= _PERCENT:  # A day of low rates is in the units of the other days.
        rows = table.rows[:: len(table.rows) // 200 + 1]
        cells = (row.cells[q.column] for row in rows for q in quotes if row.cells[0] != "years:")
        size = max([size, *(abs(table.number(c, small=True)) for c in cells if is_number(c))])
    small, published = size <= _DECIMAL, quotes[0].publisher
    if small and not published:
        return "decimal"
    # Publishers write percent, so theirs are in doubt only if even long rates are that small.
    doubt = small and max(q.years for q in quotes) >= 10 if published else size <= _PERCENT
    if doubt:
        table.warn(
            f"Rates such as {size:g} may be decimals, but are read as percent. "
            "Give --units percent or --units decimal to settle it."
        )
    return "percent"


def _conventions(table: Table, quotes: Sequence[Quote], kind: str) -> Units:
    """The compounding and the day count that the file states."""
    if kind == "discount":
        return Units()
    found, column = set(), table.column("comp(ounding)?")
    for quote in quotes:
        units = quote.units | table.units
        if column is not None:
            with table.at(quote.row):
                said = heading(f"{quote.row.cells[column]} compounding")
                units = said.require("compound(ed|ing)", "compounding") | units
        if units.frequency and not units.compounding:
            table.warn(
                f"{units.frequency!r} is read as {units.frequency} compounding. Write "
                f"'{units.frequency} compounding' or 'continuous compounding' to settle it."
            )
        found.add(Units(compounding=units.compounding or units.frequency, basis=units.basis))
    if len(found) > 1:
        raise table.error("the rates differ in compounding. Convert them to one.")
    return found.pop()


def _build(values: Mapping[float, float], kind: str, stated: Units, instantaneous: bool) -> Curve:
    times, numbers = np.array(sorted(values.items())).T
    if (largest := np.abs(numbers).max()) > (3 if kind == "discount" else 2):
        raise InputError(f"{largest:g} is too large for {KINDS[kind]}. Check the units.")
    if kind == "discount":
        return Curve(times, numbers)
    rates, steps = numbers * (365 / 360 if stated.basis else 1), np.diff(times, prepend=0.0)
    if kind == "par":
        if not (periods := PERIODS.get(stated.compounding or "semi-annual")):
            raise InputError("Par yields cannot be simple rates. Say how often the bonds pay.")
        if periods > 12:  # Monthly coupons of the same effective yield stand in for these.
            rates, periods = 12 * np.expm1(continuous(rates, stated.compounding) / 12), 12
        return bootstrap(times, rates, int(periods))
    if kind == "zero":
        return Curve.from_zero_rates(times, continuous(rates, stated.compounding, times))
    rates = continuous(rates, stated.compounding, steps)
    if instantaneous:  # Each is the rate at its tenor, and not over the period before it.
        rates = (rates + np.append(rates[0], rates[:-1])) / 2
    return Curve(times, np.exp(-np.cumsum(rates * steps)))
