"""The one table reader, under curves, surfaces and books."""

import functools
import itertools
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pemc_ray.core._errors import InputError, unknown
from pemc_ray.market._files import MAX_ROWS, readings

_HEADER_WITHIN = 100
_BLANKS = frozenset(("", "na", "n/a", "n.a.", "#n/a", "nd", "null", "-", "--", "–", "—", "."))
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


@dataclass(frozen=True)
class Row:
    line: int
    cells: Sequence[str]


@dataclass(frozen=True, eq=False)
class Table:
    """A header and the rows under it, as text, without blank rows and empty columns."""

    path: Path
    header: Row
    rows: Sequence[Row]
    #: The user's word on the decimal mark: "point" or "comma".
    decimal: str | None = None

    @contextmanager
    def at(self, row: Row | None = None) -> Iterator[None]:
        """Add the file, and the line if there is one, to any `InputError`."""
        try:
            yield
        except InputError as error:
            line = f", line {row.line}" if row else ""
            raise InputError(f"{self.path}{line}: {error}") from None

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
    is_header: Callable[[Sequence[str]], bool],
    expected: str,
    *,
    decimal: str | None = None,
    max_rows: int = MAX_ROWS,
) -> Table:
    """The table under the first row that `is_header` accepts. `expected` describes that row."""
    if decimal is not None and decimal not in _NUMBER:
        raise unknown("decimal mark", decimal, _NUMBER)
    path = Path(path).expanduser()
    refusal = InputError(f"{path} has no header that we know. Expected {expected}.")
    for reading in readings(path, max_rows):
        try:
            top = itertools.islice(reading, _HEADER_WITHIN)
            header = next((Row(*r) for r in top if is_header([c for c in r[1] if c])), None)
        except InputError as error:  # The wrong delimiter may be the cause.
            refusal = error
            continue
        if header:
            rows = [Row(line, cells) for line, cells in reading if any(cells)]
            if not rows:
                raise InputError(f"{path} has a header but no rows.")
            if len(rows) > max_rows:
                raise InputError(f"{path} is past the limit of {max_rows:,} rows. Split it.")
            header, *rows = _without_empty_columns(path, [header, *rows])
            return Table(path, header, rows, decimal)
    raise refusal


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


def is_number(cell: str) -> bool:
    return bool(_marks(_bare(cell)))


def heading(cell: str) -> str:
    """A heading without its case, spacing and units: 'Zero Rate (%)' gives 'zero_rate'."""
    bare = re.sub(r"[(\[].*?[)\]]", " ", cell[:200].lower())
    return "_".join(w for w in re.findall(r"[^\W_]+", bare) if w not in ("pct", "percent", "in"))


def _bare(cell: str) -> str:
    return cell.translate(_PLAIN).removesuffix("%").strip()


def _marks(text: str) -> list[str]:
    return [name for name, pattern in _NUMBER.items() if pattern.fullmatch(text)]
