"""Writing a table as CSV or Parquet, whole or not at all."""

import contextlib
import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pemc_ray.core import InputError, PemcError
from pemc_ray.store import replacing

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")


def output_path(
    path: str | os.PathLike[str], suffixes: Iterable[str], inputs: Iterable[Path] = ()
) -> Path:
    """A path that can be written, checked before any work is done."""
    out = Path(path).expanduser()
    if out.suffix.lower() not in suffixes:
        raise InputError(f"The output {out} must end in {' or '.join(suffixes)}.")
    if not out.parent.is_dir() or out.is_dir() or not os.access(out.parent, os.W_OK):
        raise InputError(f"Cannot write {out}. Give a file in a folder that exists and is yours.")
    if out.exists() and any(source.exists() and out.samefile(source) for source in inputs):
        raise InputError(f"The output {out} is one of the inputs. Give another name.")
    return out


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    try:
        with replacing(path) as draft:
            yield draft
    except OSError as error:
        raise PemcError(f"Cannot write {path}: {error}. Check the folder and the disk.") from error


def write_table(path: Path, columns: Mapping[str, type], rows: Iterable[Mapping[str, Any]]) -> None:
    """`columns` gives each column's type: str, int or float. A row may leave any out."""
    with writing(path) as draft:
        if path.suffix.lower() == ".parquet":
            import pyarrow as pa
            import pyarrow.parquet as pq

            types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
            schema = pa.schema([(name, types[kind]) for name, kind in columns.items()])
            pq.write_table(pa.Table.from_pylist(list(rows), schema), draft)
            return
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(_inert, columns))
            writer.writerows([_inert(row.get(name)) for name in columns] for row in rows)


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell
