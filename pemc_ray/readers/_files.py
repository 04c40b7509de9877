"""From a file to rows of text, within limits. CSV, Excel, Parquet and frames end up alike."""

import csv
import datetime
import io
import json
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from pemc_ray.core import InputError

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 64 * 2**20
MAX_ROWS = 500_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 5_000
_MAX_UNPACKED = 4 * MAX_BYTES

#: A file's name, or a data frame.
Tabular: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"
#: From the names of a workbook's sheets to those to read, each with the day that it is named for.
Pick: TypeAlias = Callable[[list[str]], Mapping[str, datetime.date | None]]


@dataclass(frozen=True)
class Row:
    line: int
    cells: Sequence[str]
    #: The error of a line that was cut short.
    cut: str = ""

    def __str__(self) -> str:
        named = [repr(cell[:40]) for cell in self.cells if cell]
        return ", ".join(named[:12]) + ", ..." * (len(named) > 12)


class Sheet(NamedTuple):
    """A workbook's sheet, or a text as one delimiter splits it."""

    rows: Iterator[Row]
    delimiter: str = ""
    name: str = ""
    day: datetime.date | None = None
    hidden: bool = False
    #: Whether another sheet has the same header.
    twin: bool = False
    #: What someone who looks at the sheet would not see.
    warnings: Sequence[str] = ()


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")  # It is slow to load, and whoever has a frame has loaded it.
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def place_of(source: Tabular) -> Path:
    """What messages call it."""
    if is_frame(source):
        return Path("the data frame")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give a file's name or a data frame, not {source!r:.80}.")
    return Path(source).expanduser()


def sheets_in(source: Tabular, max_rows: int, max_cells: int, pick: Pick) -> list[Sheet]:
    path = place_of(source)

    def check(rows: int, cells: int) -> None:
        """A title and a header come on top of the limits."""
        at_most(path, rows - 100, max_rows, "rows")
        at_most(path, cells - MAX_COLUMNS, max_cells, "cells")

    if is_frame(source):
        return [_frame(source, check)]
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
    at_most(path, len(data), MAX_BYTES, "bytes")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or CSV.")
    try:
        if data.startswith(b"PK\x03\x04"):
            return _workbook(path, data, check, pick)
        if data.startswith(b"PAR1"):
            return [_parquet(path, data, check)]
    except InputError:
        raise
    except Exception as error:  # Each parser has its own many ways to fail.
        raise InputError(f"{path} is damaged ({error}). Save it again.") from None
    from bs4 import UnicodeDammit

    text = UnicodeDammit(data or b" ", [json.detect_encoding(data), "cp1252"]).unicode_markup or ""
    if "\0" in text:
        raise InputError(f"{path} is not a table. Give a CSV, .xlsx or Parquet file.")
    check(max(map(text.count, "\n\r")), max(map(text.count, "\t;,")))
    return [Sheet(_split(path, text.strip("\ufeff\x1a"), mark), mark) for mark in "\t;,"]


def at_most(path: Path, count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"{path} is past the limit of {most:,} {what}. Split it or trim it.")


def _split(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    # A quotation mark that is still open at the end takes in this empty row too.
    lines = io.StringIO(f"{text}\n{delimiter * (MAX_COLUMNS - 1)}", newline=None)
    reader, line, gaps = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1, 0
    try:
        for cells in reader:
            at_most(path, len(cells), MAX_COLUMNS, "columns")
            gaps = len(cells) - 1 if len(cells) > 1 else gaps
            if reader.line_num > line and any(
                "\n" in cell and 0 < gaps <= cell.count(delimiter) for cell in cells
            ):
                raise csv.Error("a quotation mark takes in the lines that follow")
            yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Close it or remove it.") from None


def _workbook(path: Path, data: bytes, check: Callable[..., None], pick: Pick) -> list[Sheet]:
    import openpyxl

    archive, sheets = zipfile.ZipFile(io.BytesIO(data)), []
    at_most(path, sum(member.file_size for member in archive.infolist()), _MAX_UNPACKED, "bytes")
    for part in (archive.read(name) for name in archive.namelist() if "worksheets/" in name):
        # Counting tags refuses a huge sheet long before parsing it would.
        check(part.count(b"</row>"), part.count(b"</c>"))
    # A program that cannot calculate saves 0 for each formula, and asks Excel to do the sums.
    asks = re.search(rb'fullCalcOnLoad="[1t]', archive.read("xl/workbook.xml"))
    with warnings.catch_warnings(action="ignore"):  # Of styles, which we do not read.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
            for cached in (True, False)
        )
        shown = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
        picked = pick(shown) or dict.fromkeys([*shown, *(sheet.title for sheet in values)])
        for name, day in picked.items():
            rows, said = _cells(values[name], formulas[name], 0 if asks else None, check)
            xml = archive.read(values[name]._worksheet_path).decode(errors="replace")
            for span in re.findall(r'mergeCell ref="(\w+:\w+)"', xml):
                _fill(rows, *openpyxl.utils.range_boundaries(span))
            if tags := re.findall(r'<(?:\w+:)?(row|col) [^>]*hidden="[1t]', xml):
                what = " and ".join(sorted({"rows" if t == "row" else "columns" for t in tags}))
                said.append(f"The sheet {name!r} has hidden {what}, which are read too.")
            said += [f"The sheet {name!r} is read, though it is hidden."] * (name not in shown)
            numbered = (Row(*row) for row in enumerate(rows, start=1))
            sheets.append(Sheet(numbered, "", name, day, name not in shown, warnings=said))
    return sheets


def _cells(
    values: Any, formulas: Any, stand_in: int | None, check: Callable[..., None]
) -> tuple[list[list[str]], list[str]]:
    """A sheet's rows, and a warning if some of its formulas have only a stand-in for a value."""
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, count, said = list[list[str]](), 0, list[str]()
    for row, source in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        rows.append(list(map(_as_shown, row)))
        check(len(rows), count := count + len(row))
        for index, (cell, own) in enumerate(zip(row, source, strict=True)):
            if (own.data_type, cell.data_type) == ("f", "n") and cell.value in (None, stand_in):
                # It must not pass for a number or a blank, and any error about it shows this text.
                rows[-1][index] = f"{own.value!s:.16} (recalculate and save the workbook)"
                said = said or [f"{own.coordinate} has no value yet: {rows[-1][index]}."]
    return rows, said


def _as_shown(cell: Any) -> str:
    if cell.value is None or cell.data_type != "n":
        return _text(cell.value)
    # In a format, a sign after _ or * is padding, and one in quotes or after \ scales nothing.
    signs = re.findall(r'"[^"]*"|[\\_*].|%', cell.number_format)
    if "%" in signs:
        return f"{cell.value * 100:.14e}%"
    return _text(cell.value) + "%" * any(sign.strip('\\" ') == "%" for sign in signs)


def _fill(rows: list[list[str]], left: int, top: int, right: int, bottom: int) -> None:
    """A merged cell holds for each of its rows. A number holds for each of its columns too."""
    if text := "".join(cell for row in rows[top - 1 : top] for cell in row[left - 1 : left]):
        count = min(right - left + 1, MAX_COLUMNS) if re.fullmatch(r"[-+.\de%]+", text) else 1
        for row in filter(any, rows[top - 1 : bottom]):
            row += [""] * (left - 1 - len(row))
            row[left - 1 : left - 1 + count] = [text] * count


def _parquet(path: Path, data: bytes, check: Callable[..., None]) -> Sheet:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(data))
    about, schema = file.metadata, file.schema_arrow
    check(about.num_rows, about.num_rows * about.num_columns)
    size = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
    at_most(path, size, _MAX_UNPACKED, "bytes")
    # pandas saves its index last. It is put first, unless it has no name and only counts rows.
    unnamed = {f.name: f.type for f in schema if f.name.startswith("__index_level_")}
    index = (schema.pandas_metadata or {}).get("index_columns", unnamed)
    names = [name for name in schema.names if "int" not in str(unnamed.get(name))]
    names.sort(key=lambda name: name not in index)
    columns = [c.to_pylist() for c in file.read(names, use_threads=False).columns]
    return _of_columns(["" if name in unnamed else name for name in names], columns)


def _frame(given: Any, check: Callable[..., None]) -> Sheet:
    """Its index is read as a Parquet file's is."""
    frame = given.to_frame() if given.ndim == 1 else given
    check(len(frame), frame.size)
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    index = [(level.name, level) for level in levels if level.name or level.dtype.kind != "i"]
    named = [*index, *frame.items()]
    columns = [
        [None if gap else cell for cell, gap in zip(column, column.isna(), strict=True)]
        for _, column in named
    ]
    return _of_columns([name for name, _ in named], columns)


def _of_columns(names: Sequence[Any], columns: Sequence[Sequence[Any]]) -> Sheet:
    rows = [names, *zip(*columns, strict=True)]
    return Sheet(Row(line, list(map(_text, row))) for line, row in enumerate(rows, start=1))


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.number):
        value = value.tolist()
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, list | tuple):
        return " ".join(map(_text, value))
    if isinstance(value, float):
        # A fourth decimal keeps 5.512 from looking like a number with grouped thousands.
        return "" if value != value else re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    return "" if value is None else str(value).strip()
