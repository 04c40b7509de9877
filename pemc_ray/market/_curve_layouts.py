"""Finding one day's quotes in a curve's table, whatever its layout."""

import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from pemc_ray.core import InputError
from pemc_ray.market._dates import read_dates, readings, tenor
from pemc_ray.market._headings import PER_YEAR, Heading, Units, heading, words
from pemc_ray.market._series import series
from pemc_ray.market._table import Row, Table, is_missing, is_number, is_unnamed
from pemc_ray.market._times import column_years, date_column, is_time, time_columns

T = TypeVar("T")

#: In order of preference, where a table has several.
KINDS = {
    "discount": "discount factors",
    "zero": "zero rates",
    "par": "par yields",
    "forward": "forward rates",
}
_NAMES = {
    "discount": r"discount(?! (rate|curve|yield))|discount curve factors?|dfs?",
    "zero": r"zeros?|spot|zc|strips",
    "par": r"par|constant maturity|cmt",
    "forward": r"forwards?|fwds?",
}
_RATE = r"rates?|yields?|value|quote|mid|ytm"
_KNOWN = (
    rf"{_RATE}|discount|factors?|dfs?|zeros?|spot|zc|par|swaps?|cmt|forwards?|fwds?|coupon|curve"
    r"|instantaneous|inst|interest|obs|treasury|ust|us|government|bond|ois|sofr|sonia|estr|[rzx]"
    r"|constant|maturity|strips|euribor|libor|eonia|saron|tona|irs|euro|uk|gilts?|bunds?|govt?|aaa"
    r"|risk|free|fitted|bootstrapped|interpolated|svensson"
)
_TENOR = re.compile(r"(?<![\d.,])\d+(?:[.,]\d+)?[\s_.-]*[a-z]+(?:\d+m\b)?", re.IGNORECASE)
_TREASURY = re.compile(r"(\d+|1[.,]5)[\s_]+(mo|yr)|1[.,]5[\s_]+month", re.IGNORECASE)


@dataclass(frozen=True)
class Quote:
    years: float
    row: Row
    column: int
    #: What its column's heading, or its code, states.
    kind: str | None = None
    units: Units = Units()  # noqa: RUF009
    instantaneous: bool = False
    #: Who wrote the heading or the code, if we know them. They all write percent.
    publisher: str = ""

    @property
    def cell(self) -> str:
        return self.row.cells[self.column]


@dataclass(frozen=True)
class Day:
    """Which day's curve is wanted."""

    wanted: str | datetime.date | None
    #: Later dates do not count as the latest.
    as_of: datetime.date | None
    order: str | None


def kind_in(text: str) -> str | None:
    """The one kind of quote that a heading or a title names."""
    # 'Zero rates from par yields' are zero rates.
    said = " ".join(words(re.sub(r"(?i)\b(from|using|based on)\b.*", "", text)))
    kinds = [kind for kind, names in _NAMES.items() if re.search(rf"\b({names})\b", said)]
    if not kinds and re.search(r"\b(swaps?|treasury)\b", said):
        return "par"
    return kinds[0] if len(kinds) == 1 else None


def lacks(cells: Sequence[str]) -> list[str]:
    """The columns that these headings lack to be a curve's."""
    found, dated = [heading(cell) for cell in cells], date_column(cells) is not None
    tenors = sum(bool(series(cell) or _labelled(cell)) for cell in cells)
    if dated and (tenors or _code_column(found) is not None):
        return []
    if len(cells) > 2 and _is_corner(cells[0]) and all(is_number(c) or tenor(c) for c in cells[1:]):
        return []
    if dated and any(kind_in(cell) == "discount" for cell in cells):
        return []
    if tenors > 1 or any(map(series, cells)):
        return ["date"]
    times = [h for h in found if is_time(h)]
    quoted = any(kind_in(h.text) or h.has(_RATE) for h in found if h not in times)
    rates = "zero rate, forward rate, par yield or discount factor"
    return ["tenor"] * (not times) + [rates] * (not quoted)


def find_quotes(
    table: Table, kind: str | None, day: Day
) -> tuple[list[Quote], datetime.date | None, bool]:
    """The day's quotes, their date, and whether the table is one of dates by tenors."""
    dated = date_column(table.header.cells)
    if columns := _tenor_columns(table):
        columns = _preferred(columns, lambda quote: quote.kind, kind, (None, *KINDS))
        rows = [r for r in table.rows if not all(is_missing(r.cells[c.column]) for c in columns)]
        # The Bank of England heads its short end twice, in months and in years.
        rows = [row for row in rows if row.cells[0].lower() != "years:"]
        if columns[0].publisher == "ECB":  # Its older downloads describe each series below its key.
            rows = list(itertools.dropwhile(lambda row: not readings(row.cells[dated or 0]), rows))
        treasury = len(columns) > 1 and columns[0].publisher == "Treasury"
        rows, date = _of_day(table, rows, dated or 0, day, month_first=treasury)
        return [replace(quote, row=row) for row in rows for quote in columns], date, True
    if dated is not None and not time_columns(table) and _code_column(table.headings) is None:
        return *_by_date(table, dated, day), False
    quotes = _listed(table, kind, day.order)
    times, dates = {q.years for q in quotes}, {q.row.cells[dated or 0] for q in quotes}
    # Where each tenor has a date of its own, that is the day on which it matures.
    if dated is None or len(times) == len(dates) == len(quotes) > 1:
        if day.wanted is not None:
            raise InputError(f"{table.path} has no date column. Leave the date out.")
        return quotes, None, False
    rows, date = _of_day(table, [quote.row for quote in quotes], dated, day)
    lines = {row.line for row in rows}
    return [quote for quote in quotes if quote.row.line in lines], date, False


def _is_corner(cell: str) -> bool:
    """Whether a cell can head a column of dates, beside a row of tenors."""
    first = re.split(r"[\\/|]", cell)[0]
    return date_column([first]) is not None or (cell.endswith(":") and is_time(heading(cell)))


def _labelled(cell: str) -> tuple[float, Heading] | None:
    """The tenor in a heading such as '10 Yr (%)' or 'zero_10y', and its other words."""
    if years := tenor(bare := re.split(r"[(\[%]", cell)[0]):
        return years, replace(heading(cell[len(bare) :]), text=cell)
    if (match := _TENOR.search(cell[:200])) and (
        years := tenor(re.sub(r"\.(?=\D)", " ", match[0]))
    ):
        rest = heading(f"{cell[: match.start()]} {cell[match.end() :]}")
        if not rest.strange(_KNOWN):
            return years, replace(rest, text=cell)
    return None


def _coded(cell: str, row: Row, column: int) -> Quote | None:
    if not (code := series(cell)):
        return None
    units = Units(compounding=code.compounding)
    return Quote(code.years, row, column, code.kind, units, True, code.publisher)


def _headed(table: Table, found: Heading, column: int, years: float = 0.0) -> Quote:
    with table.at(table.header):
        units = found.require(_KNOWN, "scale", "compounding", "frequency", "basis")
    instantaneous = found.has("inst(antaneous)?")
    return Quote(years, table.header, column, kind_in(found.text), units, instantaneous)


def _tenor_columns(table: Table) -> list[Quote]:
    """In a table of dates by tenors, a pattern for the quotes of each column."""
    cells = table.header.cells
    if date_column(cells) is None and not (is_unnamed(cells[0]) or _is_corner(cells[0])):
        return []
    if coded := [quote for i, c in enumerate(cells) if (quote := _coded(c, table.header, i))]:
        return coded
    columns = []
    for index, cell in enumerate(cells):
        if found := _labelled(cell):
            columns.append(_headed(table, found[1], index, found[0]))
        elif is_number(cell):
            unit = table.units.time or heading(cells[0]).units.time
            if not unit:
                table.warn(
                    "Nothing gives the unit of the tenors, so they are read as years. Write them "
                    "like '6M' and '10Y'."
                )
            columns.append(
                Quote(table.number(cell) / PER_YEAR[unit or "years"], table.header, index)
            )
        elif re.match(r"\d", cell):
            with table.at(table.header):
                raise InputError(f"{cell!r} is not a tenor. Write it like '3 Mo' or '10 Yr'.")
        elif any(map(tenor, words(cell))):
            table.warn(f"The column {cell!r} is not read, since it has a word that we do not know.")
    if all(_TREASURY.fullmatch(cells[quote.column]) for quote in columns):
        return [replace(quote, publisher="Treasury") for quote in columns]
    return columns


def _code_column(headings: Sequence[Heading]) -> int | None:
    """In a list with a row for each series and date, the column of the values."""
    if any(h.words in (("key",), ("series",), ("data", "type", "fm")) for h in headings):
        return next((i for i, h in enumerate(headings) if h.words[-1:] == ("value",)), None)
    return None


def _listed(table: Table, kind: str | None, date_order: str | None) -> list[Quote]:
    """The quotes of a table that has a row for each."""
    if (column := _code_column(table.headings)) is not None:
        keys = [table.column(name) for name in ("key", "series", "datatypefm")]
        found = (
            _coded(" ".join(row.cells[key] for key in keys if key is not None), row, column)
            for row in table.rows
            if not is_missing(row.cells[column])
        )
        if quotes := [quote for quote in found if quote]:
            return _preferred(quotes, lambda quote: quote.kind, kind, KINDS)
    times = time_columns(table)
    if not times:
        counts = [row.cells[0] for row in table.rows] == list(map(str, range(len(table.rows))))
        if counts or not is_unnamed(table.header.cells[0]):
            raise table.lacking(["tenor"])
    named = [
        (index, h)
        for index, h in enumerate(table.headings)
        if index not in times and (kind_in(h.text) or h.has(_RATE)) and not h.has("date|type|id")
    ]
    if table.column("strike|problem") is not None:  # There, a bare spot or forward is a price.
        named = [n for n in named if n[1].words not in (("spot",), ("forward",))]
    if not named:
        raise table.lacking(["zero rate, forward rate, par yield or discount factor"])
    # A heading with a word that we do not know is the last resort, and is then refused.
    named = [n for n in named if kind_in(n[1].text) or not kind] or named
    named = [n for n in named if kind and kind_in(n[1].text) == kind] or named
    named = [n for n in named if not n[1].strange(_KNOWN)] or named
    (column, chosen), *others = _preferred(named, lambda n: kind_in(n[1].text), kind, KINDS)
    if others:
        table.warn(f"{chosen.text!r} is read, and {others[0][1].text!r} is not. Keep one of them.")
    pattern = _headed(table, chosen, column)
    rows = [row for row in table.rows if not is_missing(row.cells[column])]
    years = column_years(table, times[0] if times else 0, rows, date_order)
    return [replace(pattern, years=t, row=row) for t, row in zip(years, rows, strict=True)]


def _by_date(table: Table, dated: int, day: Day) -> tuple[list[Quote], datetime.date]:
    """Discount factors by the date of payment. The factor of 1 marks the curve's own day."""
    column = next((i for i, c in enumerate(table.header.cells) if kind_in(c) == "discount"), None)
    if column is None:
        raise table.lacking(["tenor"])
    rows = [row for row in table.rows if not is_missing(row.cells[column])]
    pattern = _headed(table, table.headings[column], column)
    with table.at():
        dates = read_dates([row.cells[dated] for row in rows], day.order)
        if not rows or table.number(rows[dates.index(min(dates))].cells[column]) != 1:
            raise InputError(
                "Nothing says on which day the curve starts. Add a row for that day, with a "
                "discount factor of 1, or add a column named tenor."
            )
        start = min(dates)
        if day.wanted is not None and read_dates([str(day.wanted)], day.order) != [start]:
            raise InputError(f"The only curve is that of {start}. Leave the date out.")
    pairs = zip(dates, rows, strict=True)
    return [replace(pattern, years=(d - start).days / 365, row=row) for d, row in pairs], start


def _preferred(
    items: list[T], kind: Callable[[T], str | None], wanted: str | None, order: Iterable[str | None]
) -> list[T]:
    """The items of the wanted kind, or else of the first kind that there is."""
    kinds = set(map(kind, items))
    best = next((k for k in ([wanted] if wanted else []) + [*order] if k in kinds), None)
    return [item for item in items if kind(item) == best]


def _of_day(
    table: Table, rows: Sequence[Row], column: int, day: Day, *, month_first: bool = False
) -> tuple[list[Row], datetime.date]:
    """The rows of the wanted date, or of the latest."""
    if not rows:
        raise InputError(f"{table.path} has no rates.")
    cells, order = [row.cells[column] for row in rows], day.order
    try:
        dates = read_dates(cells, order)
    except InputError:
        if order or not (month_first and all("/" in c and "mdy" in readings(c) for c in cells)):
            with table.at(next((row for row in rows if not readings(row.cells[column])), None)):
                raise
        dates = read_dates(cells, order := "mdy")
        table.warn(
            f"{cells[0]!r} is read as {dates[0]}, with the month first, as the Treasury writes "
            "dates. Give --date-order mdy or dmy to settle it."
        )
    as_of = day.as_of
    latest = max((date for date in dates if date <= (as_of or date)), default=as_of or dates[0])
    chosen = latest if day.wanted is None else read_dates([str(day.wanted)], order)[0]
    if chosen not in dates:
        nearest = min(dates, key=lambda other: abs(other - chosen))
        raise InputError(
            f"{table.path} has no curve for {chosen}. The nearest date is {nearest}, and the file "
            f"runs from {min(dates)} to {max(dates)}."
        )
    return [row for row, date in zip(rows, dates, strict=True) if date == chosen], chosen
