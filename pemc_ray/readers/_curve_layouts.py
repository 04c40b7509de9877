"""Finding one day's quotes in a curve's table, whatever its layout."""

import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pemc_ray.core import InputError
from pemc_ray.market import as_dates, read_dates, tenor
from pemc_ray.readers._files import Row
from pemc_ray.readers._headings import Heading, date_column, heading, is_time, words
from pemc_ray.readers._table import FileOptions, Table, is_number, is_unnamed
from pemc_ray.readers._times import are_dates, column_years, of_day, only_day, time_columns, years
from pemc_ray.readers._units import Units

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
        ("Bank of Canada", r"BD\.CDN\.(?P<count>\d\d?)YR\.DQ\.YLD"),
        # Its zero curve counts hundredths of a year, and is in decimals, unlike any publisher's.
        ("", r"(?P<kind>ZC)[ _]?(?P<count>\d\d?)(?P<hundredths>00|25|50|75)YR"),
    )
]
# A code with no other kind is a par yield, and one without a unit is in years.
_CODED_KINDS = dict.fromkeys(("Y", "SR", "ZC", "THREEFY"), "zero")
_CODED_KINDS |= {"F": "forward", "IF": "forward"}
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
    if dated and (tenors or _code_column(found) is not None or "discount" in map(kind_in, cells)):
        return []
    if len(cells) > 2 and _is_corner(cells[0]) and all(is_number(c) or tenor(c) for c in cells[1:]):
        return []
    if tenors > 1 or any(map(_coded, cells)):
        return ["date"]
    times = [h for h in found if is_time(h)]
    quoted = any(kind_in(h.text) or h.has(_RATE) for h in found if h not in times)
    return ["tenor"] * (not times) + [_ANY_KIND] * (not quoted)


def find_quotes(table: Table, given: FileOptions) -> tuple[list[Quote], datetime.date | None, bool]:
    """The day's quotes, their date, and whether the table is one of dates by tenors."""
    dated = table.dated or 0
    if columns := _tenor_columns(table):
        columns = _preferred(columns, (given.curve_kind, None, *KINDS))
        rows = table.rows_with(*(quote.column for quote in columns))
        # The Bank of England heads its short end twice, in months and in years.
        rows = [row for row in rows if row.cells[0].lower() != "years:"]
        if columns[0].publisher == "ECB":  # Its older downloads describe each series below its key.
            rows = list(itertools.dropwhile(lambda row: not as_dates(row.cells[dated]), rows))
        if len(columns) > 1 and columns[0].publisher == "Treasury" and not given.date_order:
            given = replace(given, date_order=_treasurys_order(table, rows, dated))
        rows, date = of_day(table, rows, given)
        return [replace(quote, row=row) for row in rows for quote in columns], date, True
    quotes, start = _listed(table, given)
    times, dates = {q.years for q in quotes}, {q.row.cells[dated] for q in quotes}
    # Where each tenor has a date of its own, that is the day on which it matures.
    if start or table.dated is None or len(times) == len(dates) == len(quotes) > 1:
        if given.date and not (start or table.sheet.day):
            raise InputError(
                f"{table.path} has no date column. Leave the date out. To say what day it is, "
                f"set valuation_date={given.date}."
            )
        return quotes, start or table.sheet.day, False
    rows, date = of_day(table, [quote.row for quote in quotes], given)
    lines = {row.line for row in rows}
    return [quote for quote in quotes if quote.row.line in lines], date, False


def _treasurys_order(table: Table, rows: Sequence[Row], column: int) -> str | None:
    found = [as_dates(row.cells[column]) if "/" in row.cells[column] else {} for row in rows]
    if all({"mdy", "dmy"} <= set(d) for d in found) and any(d["mdy"] != d["dmy"] for d in found):
        table.warn(
            f"{rows[0].cells[column]!r} is read as {found[0]['mdy']}, with the month first, as the "
            "Treasury writes dates. Give --date-order mdy or dmy to settle it."
        )
        return "mdy"
    return None


def _is_corner(cell: str) -> bool:
    """Whether a cell can head a column of dates, beside a row of tenors."""
    first = re.split(r"[\\/|]", cell)[0]
    return date_column([first]) is not None or (cell.endswith(":") and is_time(heading(cell)))


def _labelled(cell: str) -> tuple[float, Heading] | None:
    """The tenor in a heading such as '10 Yr (%)' or 'zero_10y', and its other words."""
    if span := tenor(bare := re.split(r"[(\[%]", cell)[0]):
        return span, replace(heading(cell[len(bare) :]), text=cell)
    match = _TENOR.search(cell[:200])
    if match and (span := tenor(re.sub(r"\.(?=\D)", " ", match[0]))):
        rest = heading(f"{cell[: match.start()]} {cell[match.end() :]}")
        if not rest.strange(_KNOWN):
            return span, replace(rest, text=cell)
    return None


def _coded(cell: str) -> Quote | None:
    """The series whose code is in the cell, alone or in a longer description."""
    for publisher, code in _CODES:
        if match := code.search(cell[:400].upper()):
            parts = match.groupdict()
            count = _BANK_OF_ENGLAND.get(parts["count"], parts["count"])
            if span := tenor(count + (parts.get("unit") or f".{parts.get('hundredths', 0)}Y")):
                kind = _CODED_KINDS.get(parts.get("kind") or "", "par")
                units = Units(compounding="continuous" if publisher == "ECB" else None)
                return Quote(span, kind, units, instantaneous=True, publisher=publisher)
    return None


def _headed(table: Table, found: Heading, column: int, span: float = 0.0) -> Quote:
    units = table.require(found, _KNOWN, "scale", "compounding", "frequency", "basis")
    return Quote(span, kind_in(found.text), units, found.has(INSTANTANEOUS), column=column)


def _tenor_columns(table: Table) -> list[Quote]:
    """In a table of dates by tenors, a pattern for the quotes of each column."""
    cells = table.header.cells
    if table.dated is None and not (is_unnamed(cells[0]) or _is_corner(cells[0])):
        return []
    if coded := [replace(q, column=i) for i, cell in enumerate(cells) if (q := _coded(cell))]:
        return coded
    columns = []
    for index, cell in enumerate(cells):
        if re.search(r"(?i)(?<![\d.,])0(25|50|75)[ _]?y", cell):
            raise InputError(f"{cell!r} may count hundredths of a year. Write it like 3M or 25Y.")
        if found := _labelled(cell):
            columns.append(_headed(table, found[1], index, found[0]))
        elif is_number(cell):
            unit = table.units.time or heading(cells[0]).units.time
            if not unit:
                table.warn(
                    "Nothing gives the unit of the tenors, so they are read as years. Write them "
                    "like '6M' and '10Y'."
                )
            span = years(table, table.header, cell, unit or "years")
            columns.append(Quote(span, column=index))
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


def _listed(table: Table, given: FileOptions) -> tuple[list[Quote], datetime.date | None]:
    """The quotes of a table that has a row for each, and the day that its maturities count from."""
    if (column := _code_column(table.headings)) is not None:
        keys = [i for i in map(table.column, ("key", "series", "datatypefm")) if i is not None]
        coded = ((r, _coded(" ".join(r.cells[i] for i in keys))) for r in table.rows_with(column))
        if quotes := [replace(quote, row=row, column=column) for row, quote in coded if quote]:
            return _preferred(quotes, (given.curve_kind, *KINDS)), None
    times, dated = time_columns(table), table.dated
    if not times and dated is None:
        counts = [row.cells[0] for row in table.rows] == list(map(str, range(len(table.rows))))
        if counts or not is_unnamed(table.header.cells[0]):
            raise table.lacking(["tenor"])
    pattern, column = _rate_column(table, times, given.curve_kind), (*times, dated or 0)[0]
    rows = table.rows_with(pattern.column)
    cells, start = [row.cells[column] for row in rows], None
    if dated in (None, column) and are_dates(cells):
        # A first discount factor of 1 marks the curve's own day.
        dates = read_dates(cells, given.date_order)
        first = rows[dates.index(min(dates))]
        factor = table.number(first.cells[pattern.column], first, small=True)
        marked = pattern.kind == "discount" and factor == 1
        if not (start := only_day(table, given, min(dates) if marked else None)):
            raise InputError(
                "Nothing says on which day the curve starts. Give --date, or add a row for that "
                "day with a discount factor of 1, or add a column named tenor."
            )
    spans = column_years(table, column, rows, given.date_order, today=start)
    return [replace(pattern, years=t, row=row) for t, row in zip(spans, rows, strict=True)], start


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
    column = table.first([quote.column for quote in _preferred(named, (*KINDS, None))])
    return _headed(table, found[column], column)


def _preferred(quotes: Sequence[Quote], kinds: Sequence[str | None]) -> list[Quote]:
    """The quotes of the first of these kinds that there is."""
    best = min({quote.kind for quote in quotes}, key=kinds.index)
    return [quote for quote in quotes if quote.kind == best]
