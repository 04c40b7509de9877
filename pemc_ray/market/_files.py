"""From a file to rows of text, within limits. CSV, Excel and Parquet all end up alike."""

import codecs
import csv
import datetime
import io
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from pemc_ray.core import InputError

_logger = logging.getLogger(__name__)

MAX_BYTES = 64 * 2**20
MAX_ROWS = 500_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 5_000
_MAX_UNPACKED = 4 * MAX_BYTES

#: Each row with the number of its line.
Rows: TypeAlias = Iterator[tuple[int, list[str]]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def ways_to_read(path: Path, max_rows: int, sheet: str | None = None) -> list[Rows]:
    """A file's rows, once for each delimiter of a text, or for each sheet of a workbook."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
    at_most(path, len(data), MAX_BYTES, "bytes")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or CSV.")
    if (zipped := data.startswith(b"PK\x03\x04")) or data.startswith(b"PAR1"):
        try:
            sheets = (
                _sheets(path, data, max_rows, sheet) if zipped else [_parquet(path, data, max_rows)]
            )
        except InputError:
            raise
        except Exception as error:  # Each parser has its own many ways to fail.
            raise InputError(f"{path} is damaged ({error}). Save it again.") from None
        return [enumerate(rows, start=1) for rows in sheets]
    text = _decode(path, data)
    if not re.search(r"[^\s,;\"]", text):
        raise InputError(f"{path} is empty.")
    if "\0" in text:
        raise InputError(f"{path} is not a table. Give a CSV, .xlsx or Parquet file.")
    at_most(path, max(text.count("\n"), text.count("\r")) - 100, max_rows, "rows")
    at_most(path, max(map(text.count, "\t;,")), MAX_CELLS, "cells")
    return [_split(path, text, delimiter) for delimiter in "\t;,"]


def at_most(path: Path, count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"{path} is past the limit of {most:,} {what}. Split it or trim it.")


def _decode(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        _logger.warning("%s is not Unicode, and is read as %s.", path, encoding or "Windows-1252")
        text = data.decode(encoding or "cp1252", errors="replace")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _split(path: Path, text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            at_most(path, len(cells), MAX_COLUMNS, "columns")
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotes.") from None


def _sheets(path: Path, data: bytes, max_rows: int, wanted: str | None) -> list[list[list[str]]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        at_most(path, sum(m.file_size for m in archive.infolist()), _MAX_UNPACKED, "bytes")
        # Counting tags refuses a huge sheet long before parsing it would.
        for name in archive.namelist():
            if "worksheets/" in name:
                at_most(path, archive.read(name).count(b"</row>") - 100, max_rows, "rows")
    import openpyxl

    tables = []
    with warnings.catch_warnings(action="ignore"):  # Of styles, which we do not read.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
            for cached in (True, False)
        )
        pairs = list(zip(values.worksheets, formulas.worksheets, strict=True))
        for sheet, source in [p for p in pairs if wanted and re.match(wanted, p[0].title)] or pairs:
            sheet.reset_dimensions()
            source.reset_dimensions()
            rows, cells = [], 0
            for row, written in zip(sheet.iter_rows(), source.iter_rows(), strict=True):
                rows.append(list(map(_excel_text, row, written)))
                at_most(path, len(rows) - 100, max_rows, "rows")
                at_most(path, cells := cells + len(row), MAX_CELLS, "cells")
            tables.append(rows)
    return tables


def _excel_text(cell: Any, written: Any) -> str:
    if cell.value is None:
        # A formula that no spreadsheet has computed must not pass for a blank, or a default.
        return _text(written.value) if cell.data_type == "n" else ""
    if cell.data_type == "n" and re.sub(r'"[^"]*"|\\.', "", cell.number_format).count("%"):
        return f"{cell.value * 100:.14e}%"
    return _text(cell.value)


def _parquet(path: Path, data: bytes, max_rows: int) -> list[list[str]]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(data))
    about = file.metadata
    at_most(path, about.num_rows, max_rows, "rows")
    at_most(path, about.num_rows * about.num_columns, MAX_CELLS, "cells")
    size = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
    at_most(path, size, _MAX_UNPACKED, "bytes")
    # pandas saves an unnamed index last. It is kept, and put first, unless it only counts rows.
    hidden = [f for f in file.schema_arrow if f.name.startswith("__index_level_")]
    index = [f.name for f in hidden if "int" not in str(f.type)][:1]
    names = [f.name for f in file.schema_arrow if f not in hidden]
    columns = [c.to_pylist() for c in file.read(index + names, use_threads=False).columns]
    rows = (list(map(_text, row)) for row in zip(*columns, strict=True))
    return [[""] * len(index) + names, *rows]


def _text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, list):
        return " ".join(map(_text, value))
    if isinstance(value, float):
        # A fourth decimal keeps 5.512 from looking like a number with grouped thousands.
        return "" if value != value else re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    return "" if value is None else str(value).strip()
