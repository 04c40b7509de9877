"""The one table reader, under curves, surfaces and books."""

import datetime
import functools
import itertools
import logging
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

from pemc_ray.core import InputError, unknown
from pemc_ray.market import tenor
from pemc_ray.readers._files import (
    MAX_CELLS,
    MAX_ROWS,
    Pick,
    Row,
    Sheet,
    Tabular,
    at_most,
    place_of,
    sheets_in,
)
from pemc_ray.readers._headings import Heading, date_column, doubts, heading, name_of, title_units
from pemc_ray.readers._units import Units

_logger = logging.getLogger(__name__)

#: From a row's cells to the columns that it lacks to be the header.
Lacks: TypeAlias = Callable[[Sequence[str]], list[str]]
#: The cells of a column, or along one edge of a matrix, each with its row.
Edge: TypeAlias = Sequence[tuple[Row, str]]

_HEADER_WITHIN = 100
_BLANKS = frozenset(("", "na", "n/a", "n.a.", "#n/a", "nd", "null", "-", "--", "–", "—", "."))
_MISSING = _BLANKS | {"nan", "none", "<na>", "n.a", "n.d.", "nc", "..", "...", "#n/a n/a"}
_FOOTNOTE = re.compile(r"(sources?|notes?|units?)( ?:| -)|\*+ ?[a-z]", re.IGNORECASE)
_EXPONENT = r"(?:[eE][+-]?\d+)?"
# A number with each decimal mark. Its thousands have one sign, which may be the other mark.
_NUMBER = {
    name: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} '’])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " "})


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The user's market files, and their word on what a file leaves open, as in `read_curve`."""

    curve: str | os.PathLike[str] | None = None
    discount_curve: str | os.PathLike[str] | None = None
    surface: str | os.PathLike[str] | None = None
    date: str | datetime.date | None = None
    #: Later dates do not count as the latest.
    as_of: datetime.date | None = None
    curve_kind: str | None = None
    units: str | None = None
    date_order: str | None = None
    decimal: str | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """A header and the rows under it, as text, without blank rows and empty columns."""

    path: Path
    header: Row
    rows: Sequence[Row]
    #: The user's word on the decimal mark: "point" or "comma".
    decimal: str | None = None
    #: The text above the header, and any footnotes.
    title: str = ""
    #: The last row above the header.
    above: Row | None = None
    sheet: Sheet = Sheet(iter(()))  # noqa: RUF009
    _warnings: list[str] = field(default_factory=list)

    @functools.cached_property
    def headings(self) -> list[Heading]:
        return [heading("" if is_unnamed(cell) else cell) for cell in self.header.cells]

    @functools.cached_property
    def units(self) -> Units:
        """What the title states. A column's own heading comes first."""
        with self.at():
            return title_units(self.title)

    @functools.cached_property
    def dated(self) -> int | None:
        return date_column(self.header.cells)

    def column(self, pattern: str) -> int | None:
        """The first column with such a name."""
        names = map(name_of, self.header.cells)
        return next((i for i, name in enumerate(names) if re.fullmatch(pattern, name)), None)

    def columns(self, suits: Callable[[Heading], object], known: str) -> list[int]:
        """The columns whose headings suit. Those with a word that is not `known` come last."""
        found = [index for index, label in enumerate(self.headings) if suits(label)]
        return sorted(found, key=lambda index: bool(self.headings[index].strange(known)))

    def first(self, columns: Sequence[int]) -> int:
        """Of columns that would serve equally well."""
        if columns[1:]:
            read, left = (self.header.cells[index] for index in columns[:2])
            self.warn(f"{read!r} is read, and {left!r} is not. Keep one of them.")
        return columns[0]

    def require(self, label: int | Heading, known: str, *fields: str) -> Units:
        """The units of a column's heading, as `Heading.require` gives them."""
        with self.at(self.header):
            found = self.headings[label] if isinstance(label, int) else label
            return found.require(known, *fields)

    def rows_with(self, *columns: int) -> list[Row]:
        """The rows that hold a quote in any of these columns."""
        return [row for row in self.rows if not all(is_missing(row.cells[i]) for i in columns)]

    def lacking(self, names: Sequence[str], expected: str = "") -> InputError:
        """The refusal of a header that lacks these columns."""
        return InputError(
            f"{self.path} has no header that we know. The headings on line {self.header.line} are "
            f"{self.header}. There is no column named {', and none named '.join(names)}. "
            + (f"Expected {expected}." if expected else "Add it, or respell it.")
        )

    def error(self, text: object, row: Row | None = None) -> InputError:
        """A refusal that names the file, and the line if there is one."""
        return InputError(f"{self.path}{f', line {row.line}' if row else ''}: {text}")

    def warn(self, text: str) -> None:
        self._warnings.append(text)

    def report(self, source: str = "") -> tuple[str, ...]:
        """Once the table has been read, log what it held and the warnings, and return those."""
        if source:
            _logger.info("Read %s: %s.", self.path, source)
        for word in doubts(self.title):
            self.warn(
                f"The title says {word!r}, which is not read as a unit. If it is one, put it in "
                "the heading of its column."
            )
        warnings = tuple(f"{self.path}: {text}" for text in dict.fromkeys(self._warnings))
        for text in warnings:
            _logger.warning("Warning: %s", text)
        return warnings

    @contextmanager
    def at(self, row: Row | None = None) -> Iterator[None]:
        """Give any `InputError` its place, as `error` does."""
        try:
            yield
        except InputError as error:
            if re.match(f"{re.escape(str(self.path))}(: |, line | is | has )", str(error)):
                raise
            raise self.error(error, row) from None

    def number(self, cell: str, row: Row | None = None, *, small: bool = False) -> float:
        """The number in a cell. A percent sign is dropped, and its meaning left to the caller.

        A `small` one, such as a rate, is never in the thousands. With `row`, errors name the line.
        """
        text = _bare(cell)
        marks, fault = _marks(text), f"{cell[:60]!r} is not a number."
        if len(marks) == 2 and ("," in text or "." in text):
            # Such as 5,512, which is a number either way. The rest of the table must settle it.
            plain = "." in text and not self._used and (small or self.sheet.delimiter == ",")
            marks = [self.mark] if self.mark else ["point"] * plain
            fault = (
                f"In {cell!r} the mark may be a decimal mark, or may group thousands. "
                "Give --decimal point or --decimal comma."
            )
        digits = re.sub(r"[ '’.]" if marks == ["comma"] else r"[ '’,]", "", text)
        if marks and math.isfinite(value := float(digits.replace(",", "."))):
            return value
        raise self.error(fault, row) if row else InputError(fault)

    @property
    def mark(self) -> str | None:
        """The table's decimal mark, if the user or its cells leave no doubt."""
        return self.decimal or (next(iter(self._used)) if len(self._used) == 1 else None)

    @functools.cached_property
    def _used(self) -> set[str]:
        cells = {cell for row in (self.header, *self.rows) for cell in row.cells}
        found = (_marks(_bare(cell)) for cell in cells if "." in cell or "," in cell)
        return {marks[0] for marks in found if len(marks) == 1}


def read_table(
    source: Tabular,
    lacks: Lacks,
    expected: str,
    *,
    decimal: str | None = None,
    max_rows: int = MAX_ROWS,
    max_cells: int = MAX_CELLS,
    unnamed: bool = False,
    pick: Pick = lambda names: {},
    keep_cut: bool = False,
) -> Table:
    """The table under the first row that lacks nothing. `expected` describes that row.

    With `unnamed`, a first column with no heading may stand for one that is lacking. A last line
    that was cut short is refused, unless the caller will `keep_cut` rows and see to them.
    """
    if decimal is not None and decimal not in _NUMBER:
        raise unknown("decimal mark", decimal, _NUMBER)
    path, tops, refusal = place_of(source), [], None
    for sheet in sheets_in(source, max_rows, max_cells, pick):
        try:
            first = itertools.islice(sheet.rows, _HEADER_WITHIN)
            tops.append((sheet, [row for row in first if any(row.cells)]))
        except InputError as error:  # The wrong delimiter may be the cause.
            refusal = error
    for find in (_headers, _unnamed_headers)[: 1 + unnamed]:
        if fits := [(sheet, top, at) for sheet, top in tops for at in find(top, lacks)[:1]]:
            sheet, top, start = fits[0]
            others = {s.name: t[at].cells for s, t, at in fits[1:] if s.name and not s.hidden}
            sheet = sheet._replace(twin=top[start].cells in others.values())
            table = _table(path, sheet, top, start, decimal, max_rows)
            if others:
                left = ", ".join(map(repr, others))
                table.warn(f"The first sheet that fits is read: {sheet.name!r}, and not {left}.")
            if table.rows[-1].cut and not keep_cut:
                raise table.error(table.rows[-1].cut)
            return table
    rows = [row for _, top in tops for row in top[:20]]
    if refusal or not any(re.search(r"\w", str(row.cells)) for row in rows):
        raise refusal or InputError(f"{path} is empty.")

    def unlikeliness(row: Row) -> tuple[bool, int, int]:
        """The likeliest header has several cells, lacks the least, and has the most words."""
        cells = named_cells(row)
        return len(cells) < 2, len(lacks(cells)), -sum(not is_number(cell) for cell in cells)

    header = min(rows, key=unlikeliness)
    raise Table(path, header, ()).lacking(lacks(named_cells(header)), expected)


def _headers(top: list[Row], lacks: Lacks) -> list[int]:
    """The rows that can be the header, the likeliest first."""
    found = [index for index, row in enumerate(top) if not lacks(named_cells(row))]
    return sorted(found, key=lambda index: _is_title(*top[index : index + 3]))


def _unnamed_headers(top: list[Row], lacks: Lacks) -> list[int]:
    return [
        index
        for index, (row, below) in enumerate(itertools.pairwise(top))
        if is_unnamed(row.cells[0]) and any(other.cells[0] for other in top[index + 1 : index + 3])
        if not _is_title(row, below) and lacks(named_cells(row)) in (["date"], ["tenor"])
    ]


def named_cells(row: Row) -> list[str]:
    return [cell for cell in row.cells if not is_unnamed(cell)]


def _width(row: Row) -> int:
    return 1 + max(index for index, cell in enumerate(row.cells) if cell)


def _has_data(row: Row) -> bool:
    return any(is_number(cell) or tenor(cell) for cell in row.cells)


def _is_title(row: Row, *below: Row) -> bool:
    """'Zero rates, tenors in months' and 'SPX,4500,+1.2' look like headers, but head no data."""
    if _has_data(row):
        return any(_width(other) > _width(row) and not _has_data(other) for other in below)
    if not below or not any(" " in cell for cell in row.cells) or _holds_units(below[0], row):
        return False
    return not _has_data(below[0]) or _width(below[0]) > _width(row)


def _is_footnote(row: Row) -> bool:
    """Whether a row is like 'Source: a desk', or is one cell like 'Tenors in months'."""
    first, *others = cells = [cell for cell in row.cells if cell]
    worded = not others and re.search(r"(?i) (in|are) \D", first)
    return bool(worded or _FOOTNOTE.match(first)) and not any(map(is_number, cells))


def _holds_units(row: Row, header: Row) -> bool:
    said = [heading(cell) for cell in row.cells if not is_blank(cell) and cell not in header.cells]
    return all(found.units.stated and not found.strange("") for found in said)


def _table(
    path: Path, sheet: Sheet, top: list[Row], start: int, mark: str | None, most: int
) -> Table:
    notes, header = top[:start], top[start]
    rows = [*top[start + 1 :], *(row for row in sheet.rows if any(row.cells))]
    while rows and _is_footnote(rows[-1]):
        notes.append(rows.pop())
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    at_most(path, len(rows), most, "rows")
    warnings, width = list(sheet.warnings), _width(header)
    # A lone word, such as 'End', is no row of the table.
    short = [r for r in rows if len(r.cells) < width and (r.cells[1:] or r.cells[0][0].isdigit())]
    if short and sheet.delimiter:
        text = f"Line {short[0].line} has {len(short[0].cells)} of the header's {width} cells"
        if short == rows[-1:] != rows:
            cut = f"{text}, as if the file was cut short. Complete it, or add its separators."
            rows[-1] = replace(rows[-1], cut=cut)
        else:
            warnings.append(f"{text}. The rest are read as blank.")
    header, *rows = _without_empty_columns(path, [header, *rows])
    if len(rows) > 1 and _holds_units(rows[0], header):  # A second row of the header.
        pairs = zip(header.cells, rows.pop(0).cells, strict=True)
        header = Row(header.line, [n if is_blank(u) or u == n else f"{n} ({u})" for n, u in pairs])
    title = "\n".join(", ".join(filter(None, row.cells))[:1000] for row in notes)
    above = top[start - 1] if start else None
    return Table(path, header, rows, mark, title, above, sheet, warnings)


def _without_empty_columns(path: Path, rows: list[Row]) -> Iterator[Row]:
    named = [index for index, cell in enumerate(rows[0].cells) if cell]
    # One column left of the names may hold the labels of a matrix's rows.
    if named[0] and any(any(row.cells[named[0] - 1 : named[0]]) for row in rows):
        named.insert(0, named[0] - 1)
    for row in rows:
        cells = [row.cells[index] if index < len(row.cells) else "" for index in named]
        if len(row.cells) - row.cells.count("") > len(cells) - cells.count(""):
            raise InputError(
                f"{path}, line {row.line}: a cell lies under no heading. Name its column, or "
                "put quotes around any cell that holds the delimiter."
            )
        yield Row(row.line, cells, row.cut)


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_missing(cell: str) -> bool:
    """Whether a cell of market data holds no quote, as one source or another writes that."""
    return cell.lower() in _MISSING


def is_unnamed(cell: str) -> bool:
    """Whether a heading is blank, or is what pandas calls a blank one."""
    return not cell or re.fullmatch(r"unnamed: ?\d+", cell, re.IGNORECASE) is not None


def is_number(cell: str) -> bool:
    return bool(_marks(_bare(cell)))


def _bare(cell: str) -> str:
    return cell.translate(_PLAIN).removesuffix("%").strip()


def _marks(text: str) -> list[str]:
    return [name for name, pattern in _NUMBER.items() if pattern.fullmatch(text)]
