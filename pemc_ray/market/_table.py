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
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from pemc_ray.core import InputError, unknown
from pemc_ray.market._files import MAX_ROWS, Rows, at_most, ways_to_read
from pemc_ray.market._headings import Heading, doubts, heading, name_of, title_units
from pemc_ray.market._units import Units, tenor

_logger = logging.getLogger(__name__)

#: From a row's cells to the columns that it lacks to be the header.
Lacks: TypeAlias = Callable[[Sequence[str]], list[str]]

_HEADER_WITHIN = 100
_BLANKS = frozenset(("", "na", "n/a", "n.a.", "#n/a", "nd", "null", "-", "--", "–", "—", "."))
_MISSING = _BLANKS | {"nan", "none", "<na>", "n.a", "n.d.", "nc", "..", "...", "#n/a n/a"}
_FOOTNOTE = re.compile(r"(sources?|notes?|units?)( ?:| -)|\*+ ?[a-z]", re.IGNORECASE)
_EXPONENT = r"(?:[eE][+-]?\d+)?"
# A number with each decimal mark. The other mark may group thousands.
_NUMBER = {
    name: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT,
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


@dataclass(frozen=True)
class Row:
    line: int
    cells: Sequence[str]

    def __str__(self) -> str:
        named = [repr(cell[:40]) for cell in self.cells if cell]
        return ", ".join(named[:12]) + ", ..." * (len(named) > 12)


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
    _warnings: dict[str, None] = field(default_factory=dict)

    @functools.cached_property
    def headings(self) -> list[Heading]:
        return [heading("" if is_unnamed(cell) else cell) for cell in self.header.cells]

    @functools.cached_property
    def units(self) -> Units:
        """What the title states. A column's own heading comes first."""
        with self.at():
            return title_units(self.title)

    def column(self, pattern: str) -> int | None:
        """The first column with such a name."""
        names = map(name_of, self.header.cells)
        return next((i for i, name in enumerate(names) if re.fullmatch(pattern, name)), None)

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
        self._warnings[f"{self.path}: {text}"] = None

    def report(self, source: str = "") -> tuple[str, ...]:
        """Once the table has been read, log what it held and the warnings, and return those."""
        if source:
            _logger.info("Read %s: %s.", self.path, source)
        for word in doubts(self.title):
            self.warn(
                f"The title says {word!r}, which is not read as a unit. If it is one, put it in "
                "the heading of its column."
            )
        for text in self._warnings:
            _logger.warning("Warning: %s", text)
        return tuple(self._warnings)

    @contextmanager
    def at(self, row: Row | None = None) -> Iterator[None]:
        """Give any `InputError` its place, as `error` does."""
        try:
            yield
        except InputError as error:
            if str(error).startswith((f"{self.path}: ", f"{self.path}, line ")):
                raise
            raise self.error(error, row) from None

    def number(self, cell: str) -> float:
        """The number in a cell. A percent sign is dropped, and its meaning left to the caller."""
        text = _bare(cell)
        marks = _marks(text)
        if not marks:
            raise InputError(f"{cell[:60]!r} is not a number.")
        mark = marks[0]
        if len(marks) == 2 and ("," in text or "." in text):
            # Such as 5,512, which is a number either way. The rest of the table must settle it.
            if not (settled := self.mark or ("point" if "." in text and not self._used else None)):
                raise InputError(
                    f"In {cell!r} the mark may be a decimal mark, or may group thousands. "
                    "Give --decimal point or --decimal comma."
                )
            mark = settled
        digits = re.sub(r"[ '’.]" if mark == "comma" else r"[ '’,]", "", text)
        if not math.isfinite(value := float(digits.replace(",", "."))):
            raise InputError(f"{cell[:60]!r} is not a finite number.")
        return value

    @property
    def mark(self) -> str | None:
        """The table's decimal mark, if the user or its cells leave no doubt."""
        return self.decimal or (next(iter(self._used)) if len(self._used) == 1 else None)

    @functools.cached_property
    def _used(self) -> set[str]:
        cells = [cell for row in (self.header, *self.rows) for cell in row.cells]
        return {
            name
            for name, mark in (("point", "."), ("comma", ","))
            if any(mark in cell and _marks(_bare(cell)) == [name] for cell in cells)
        }


def read_table(
    path: str | os.PathLike[str],
    lacks: Lacks,
    expected: str,
    *,
    decimal: str | None = None,
    max_rows: int = MAX_ROWS,
    unnamed: bool = False,
    sheet: str | None = None,
) -> Table:
    """The table under the first row that lacks nothing. `expected` describes that row.

    With `unnamed`, a first column with no heading may stand for one that is lacking. In a
    workbook, sheets whose names match `sheet` are preferred.
    """
    if decimal is not None and decimal not in _NUMBER:
        raise unknown("decimal mark", decimal, _NUMBER)
    path = Path(path).expanduser()
    tried: list[tuple[list[Row], Rows]] = []
    refusal = None
    for reading in ways_to_read(path, max_rows, sheet):
        try:
            top = [Row(*r) for r in itertools.islice(reading, _HEADER_WITHIN) if any(r[1])]
        except InputError as error:  # The wrong delimiter may be the cause.
            refusal = error
            continue
        found = [index for index, row in enumerate(top) if not lacks(_filled(row))]
        if found:
            start = next((i for i in found if not _is_title(*top[i : i + 2])), found[0])
            return _table(path, top, start, reading, decimal, max_rows)
        tried.append((top, reading))
    for top, reading in tried if unnamed else ():
        for start, (row, below) in enumerate(itertools.pairwise(top)):
            labels = any(other.cells[0] for other in top[start + 1 : start + 3])
            labelled = is_unnamed(row.cells[0]) and labels and not _is_title(row, below)
            if labelled and lacks(_filled(row)) in (["date"], ["tenor"]):
                return _table(path, top, start, reading, decimal, max_rows)
    rows = [row for top, _ in tried for row in top[:20]]
    if refusal or not rows:
        raise refusal or InputError(f"{path} is empty.")

    def unlikeliness(row: Row) -> tuple[bool, int, int]:
        """The likeliest header has several cells, lacks the least, and has the most words."""
        cells = _filled(row)
        return len(cells) < 2, len(lacks(cells)), -sum(not is_number(cell) for cell in cells)

    header = min(rows, key=unlikeliness)
    raise Table(path, header, ()).lacking(lacks(_filled(header)), expected)


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if not is_unnamed(cell)]


def _is_title(row: Row, below: Row | None = None) -> bool:
    """'Zero rates, tenors in months' looks like a header, but has no data under it."""

    def has_data(row: Row) -> bool:
        return any(is_number(cell) or tenor(cell) for cell in row.cells)

    def width(row: Row) -> int:
        return max(index for index, cell in enumerate(row.cells) if cell)

    worded = any(" " in cell for cell in row.cells)
    if below is None or not worded or has_data(row) or _holds_units(below):
        return False
    return not has_data(below) or width(below) > width(row)


def _is_footnote(row: Row) -> bool:
    """Whether a row is like 'Source: a desk', or is one cell like 'Tenors in months'."""
    first, *others = cells = [cell for cell in row.cells if cell]
    worded = not others and re.search(r"(?i) (in|are) \D", first)
    return bool(worded or _FOOTNOTE.match(first)) and not any(map(is_number, cells))


def _holds_units(row: Row) -> bool:
    said = [heading(cell) for cell in row.cells if not is_blank(cell)]
    return all(found.units.stated and not found.strange("") for found in said)


def _table(
    path: Path, top: list[Row], start: int, rest: Rows, decimal: str | None, max_rows: int
) -> Table:
    notes = top[:start]
    rows = [*top[start + 1 :], *(Row(line, cells) for line, cells in rest if any(cells))]
    while rows and _is_footnote(rows[-1]):
        notes.append(rows.pop())
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    at_most(path, len(rows), max_rows, "rows")
    header, *rows = _without_empty_columns(path, [top[start], *rows])
    if len(rows) > 1 and _holds_units(rows[0]):  # A second row of the header.
        pairs = zip(header.cells, rows.pop(0).cells, strict=True)
        header = Row(header.line, [n if is_blank(unit) else f"{n} ({unit})" for n, unit in pairs])
    title = "\n".join(", ".join(filter(None, row.cells))[:1000] for row in notes)
    return Table(path, header, rows, decimal, title, top[start - 1] if start else None)


def _without_empty_columns(path: Path, rows: list[Row]) -> list[Row]:
    named = [index for index, cell in enumerate(rows[0].cells) if cell]
    # One column left of the names may hold the labels of a matrix's rows.
    if named[0] and any(any(row.cells[named[0] - 1 : named[0]]) for row in rows):
        named.insert(0, named[0] - 1)
    kept = []
    for row in rows:
        cells = [row.cells[index] if index < len(row.cells) else "" for index in named]
        if len(row.cells) - row.cells.count("") > len(cells) - cells.count(""):
            raise InputError(
                f"{path}, line {row.line}: a cell lies under no heading. Name its column, or "
                "put quotes around any cell that holds the delimiter."
            )
        kept.append(Row(row.line, cells))
    return kept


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
