"""Finding one day's quotes in a curve's table, whatever its layout."""

import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pemc_ray.core import InputError
from pemc_ray.market._headings import Heading, heading, words
from pemc_ray.market._table import FileOptions, Row, Table, is_number, is_unnamed
from pemc_ray.market._times import (
    as_dates,
    column_years,
    date_column,
    is_time,
    read_dates,
    time_columns,
)
from pemc_ray.market._units import PER_YEAR, Units, tenor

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
INSTANTANEOUS = r"inst(antaneous)?"
_ANY_KIND = "zero rate, forward rate, par yield or discount factor"
_RATE = r"rates?|yields?|value|quote|mid|ytm"
_KNOWN = (
    rf"{_RATE}|discount|factors?|dfs?|zeros?|spot|zc|par|swaps?|cmt|forwards?|fwds?|coupon|curve"
    r"|instantaneous|inst|interest|obs|treasury|ust|us|government|bond|ois|sofr|sonia|estr|[rzx]"
    r"|constant|maturity|strips|euribor|libor|eonia|saron|tona|irs|euro|uk|gilts?|bunds?|govt?|aaa"
    r"|risk|free|fitted|bootstrapped|interpolated|svensson"
)
_TENOR = re.compile(r"(?<![\d.,])\d+(?:[.,]\d+)?[\s_.-]*[a-z]+(?:\d+m\b)?", re.IGNORECASE)
_TREASURY = re.compile(r"(\d+|1[.,]5)[\s_]+(mo|yr)|1[.,]5[\s_]+month", re.IGNORECASE)

# The codes under which central banks publish yields. A date may follow a code.
_CODES = [
    (publisher, re.compile(rf"(?<![A-Z\d])(?:{code})(?:_\d{{8}})?(?![A-Z\d_])"))
    for publisher, code in (
        ("Federal Reserve", r"SVEN(?P<kind>Y|PY|F)(?P<count>\d\d)"),
        ("FRED", r"(?:[DW]?GS|DSWP|(?P<kind>THREEFY))(?P<count>\d\d?)(?P<unit>MO?|YR)?"),
        ("H.15", r"RIFL(?:GFC|DI)(?P<unit>[MY])(?P<count>\d\d)_N"),
        ("Treasury", r"BC_(?P<count>\d\d?)(?P<unit>MONTH|YEAR)"),
        ("ECB", r"(?P<kind>SR|PY|IF)_(?P<count>\d\d?Y\d\d?|\d\d?)(?P<unit>[MY])"),
        ("Bank of England", r"IU[DMQA]A?(?P<count>[SML])N(?P<kind>ZC|PY|IF)"),
    )
]
# A code with no other kind is a par yield, and one without a unit is in years.
_CODED_KINDS = dict.fromkeys(("Y", "SR", "ZC", "THREEFY"), "zero") | {
    "F": "forward",
    "IF": "forward",
}
_BANK_OF_ENGLAND = {"S": "5", "M": "10", "L": "20"}


@dataclass(frozen=True)
class Quote:
    """One number of a curve. A heading gives all of it but the cell, at `row` and `column`."""

    years: float
    #: What its column's heading, or its code, states.
    kind: str | None = None
    units: Units = Units()  # noqa: RUF009
    instantaneous: bool = False
    #: Who wrote the heading or the code, if we know them. They all write percent.
    publisher: str = ""
    row: Row = Row(0, ())  # noqa: RUF009
    column: int = 0

    @property
    def cell(self) -> str:
        return self.row.cells[self.column]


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
    tenors = sum(bool(_coded(cell) or _labelled(cell)) for cell in cells)
    if dated and (tenors or _code_column(found) is not None):
        return []
    if len(cells) > 2 and _is_corner(cells[0]) and all(is_number(c) or tenor(c) for c in cells[1:]):
        return []
    if dated and any(kind_in(cell) == "discount" for cell in cells):
        return []
    if tenors > 1 or any(map(_coded, cells)):
        return ["date"]
    times = [h for h in found if is_time(h)]
    quoted = any(kind_in(h.text) or h.has(_RATE) for h in found if h not in times)
    return ["tenor"] * (not times) + [_ANY_KIND] * (not quoted)


def find_quotes(table: Table, given: FileOptions) -> tuple[list[Quote], datetime.date | None, bool]:
    """The day's quotes, their date, and whether the table is one of dates by tenors."""
    dated = date_column(table.header.cells)
    if columns := _tenor_columns(table):
        columns = _preferred(columns, (given.curve_kind, None, *KINDS))
        rows = table.rows_with(*(quote.column for quote in columns))
        # The Bank of England heads its short end twice, in months and in years.
        rows = [row for row in rows if row.cells[0].lower() != "years:"]
        if columns[0].publisher == "ECB":  # Its older downloads describe each series below its key.
            rows = list(itertools.dropwhile(lambda row: not as_dates(row.cells[dated or 0]), rows))
        treasury = len(columns) > 1 and columns[0].publisher == "Treasury"
        rows, date = of_day(table, rows, dated or 0, given, month_first=treasury)
        return [replace(quote, row=row) for row in rows for quote in columns], date, True
    if dated is not None and not time_columns(table) and _code_column(table.headings) is None:
        return *_by_date(table, dated, given), False
    quotes = _listed(table, given.curve_kind, given.date_order)
    times, dates = {q.years for q in quotes}, {q.row.cells[dated or 0] for q in quotes}
    # Where each tenor has a date of its own, that is the day on which it matures.
    if dated is None or len(times) == len(dates) == len(quotes) > 1:
        if given.date is not None:
            raise InputError(f"{table.path} has no date column. Leave the date out.")
        return quotes, None, False
    rows, date = of_day(table, [quote.row for quote in quotes], dated, given)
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
    match = _TENOR.search(cell[:200])
    if match and (years := tenor(re.sub(r"\.(?=\D)", " ", match[0]))):
        rest = heading(f"{cell[: match.start()]} {cell[match.end() :]}")
        if not rest.strange(_KNOWN):
            return years, replace(rest, text=cell)
    return None


def _coded(cell: str) -> Quote | None:
    """The series whose code is in the cell, alone or in a longer description."""
    for publisher, code in _CODES:
        if match := code.search(cell[:400].upper()):
            parts = match.groupdict()
            count = _BANK_OF_ENGLAND.get(parts["count"], parts["count"])
            if years := tenor(count + (parts.get("unit") or "Y")):
                kind = _CODED_KINDS.get(parts.get("kind") or "", "par")
                units = Units(compounding="continuous" if publisher == "ECB" else None)
                return Quote(years, kind, units, instantaneous=True, publisher=publisher)
    return None


def _headed(table: Table, found: Heading, column: int, years: float = 0.0) -> Quote:
    with table.at(table.header):
        units = found.require(_KNOWN, "scale", "compounding", "frequency", "basis")
    return Quote(years, kind_in(found.text), units, found.has(INSTANTANEOUS), column=column)


def _tenor_columns(table: Table) -> list[Quote]:
    """In a table of dates by tenors, a pattern for the quotes of each column."""
    cells = table.header.cells
    if date_column(cells) is None and not (is_unnamed(cells[0]) or _is_corner(cells[0])):
        return []
    if coded := [replace(q, column=i) for i, cell in enumerate(cells) if (q := _coded(cell))]:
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
            columns.append(Quote(table.number(cell) / PER_YEAR[unit or "years"], column=index))
        elif re.match(r"\d", cell):
            message = f"{cell!r} is not a tenor. Write it like '3 Mo' or '10 Yr'."
            raise table.error(message, table.header)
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
        keys = [i for i in map(table.column, ("key", "series", "datatypefm")) if i is not None]
        coded = ((r, _coded(" ".join(r.cells[i] for i in keys))) for r in table.rows_with(column))
        if quotes := [replace(quote, row=row, column=column) for row, quote in coded if quote]:
            return _preferred(quotes, (kind, *KINDS))
    times = time_columns(table)
    if not times:
        counts = [row.cells[0] for row in table.rows] == list(map(str, range(len(table.rows))))
        if counts or not is_unnamed(table.header.cells[0]):
            raise table.lacking(["tenor"])
    pattern = _rate_column(table, times, kind)
    rows = table.rows_with(pattern.column)
    years = column_years(table, times[0] if times else 0, rows, date_order)
    return [replace(pattern, years=t, row=row) for t, row in zip(years, rows, strict=True)]


def _rate_column(table: Table, times: Sequence[int], kind: str | None) -> Quote:
    """Of the columns beside the `times`, the pattern of the one that is best read."""
    found = table.headings
    named = [
        Quote(0.0, kind_in(h.text), column=index)
        for index, h in enumerate(found)
        if index not in times and (kind_in(h.text) or h.has(_RATE)) and not h.has("date|type|id")
    ]
    if table.column("strike|problem") is not None:  # There, a bare spot or forward is a price.
        named = [q for q in named if found[q.column].words not in (("spot",), ("forward",))]
    if not named:
        raise table.lacking([_ANY_KIND])
    if kind:
        named = [q for q in named if q.kind == kind] or [q for q in named if q.kind] or named
    # A heading with a word that we do not know is the last resort, and is then refused.
    named = [q for q in named if not found[q.column].strange(_KNOWN)] or named
    column, *others = (q.column for q in _preferred(named, (*KINDS, None)))
    if others:
        read, left = found[column].text, found[others[0]].text
        table.warn(f"{read!r} is read, and {left!r} is not. Keep one of them.")
    return _headed(table, found[column], column)


def _by_date(table: Table, dated: int, given: FileOptions) -> tuple[list[Quote], datetime.date]:
    """Discount factors by the date of payment. The factor of 1 marks the curve's own day."""
    column = next((i for i, c in enumerate(table.header.cells) if kind_in(c) == "discount"), None)
    if column is None:
        raise table.lacking(["tenor"])
    rows = table.rows_with(column)
    pattern = _headed(table, table.headings[column], column)
    with table.at():
        dates = read_dates([row.cells[dated] for row in rows], given.date_order)
        if not rows or table.number(rows[dates.index(min(dates))].cells[column]) != 1:
            raise InputError(
                "Nothing says on which day the curve starts. Add a row for that day, with a "
                "discount factor of 1, or add a column named tenor."
            )
        start = min(dates)
        if given.date is not None and read_dates([str(given.date)], given.date_order) != [start]:
            raise InputError(f"The only curve is that of {start}. Leave the date out.")
    pairs = zip(dates, rows, strict=True)
    return [replace(pattern, years=(d - start).days / 365, row=row) for d, row in pairs], start


def _preferred(quotes: Sequence[Quote], kinds: Sequence[str | None]) -> list[Quote]:
    """The quotes of the first of these kinds that there is."""
    best = min({quote.kind for quote in quotes}, key=kinds.index)
    return [quote for quote in quotes if quote.kind == best]


def of_day(
    table: Table, rows: Sequence[Row], column: int, given: FileOptions, *, month_first: bool = False
) -> tuple[list[Row], datetime.date]:
    """The rows of the wanted date, or of the latest."""
    if not rows:
        raise InputError(f"{table.path} has no rates.")
    cells, order = [row.cells[column] for row in rows], given.date_order
    try:
        dates = read_dates(cells, order)
    except InputError:
        if order or not (month_first and all("/" in c and "mdy" in as_dates(c) for c in cells)):
            with table.at(next((row for row in rows if not as_dates(row.cells[column])), None)):
                raise
        dates = read_dates(cells, order := "mdy")
        table.warn(
            f"{cells[0]!r} is read as {dates[0]}, with the month first, as the Treasury writes "
            "dates. Give --date-order mdy or dmy to settle it."
        )
    as_of = given.as_of or datetime.date.max
    latest = max((date for date in dates if date <= as_of), default=as_of)
    chosen = latest if given.date is None else read_dates([str(given.date)], order)[0]
    if chosen not in dates:
        nearest = min(dates, key=lambda other: abs(other - chosen))
        raise InputError(
            f"{table.path} has no curve for {chosen}. The nearest date is {nearest}, and the file "
            f"runs from {min(dates)} to {max(dates)}."
        )
    return [row for row, date in zip(rows, dates, strict=True) if date == chosen], chosen
