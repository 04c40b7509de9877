"""What workflows write: files, whole or not at all, and the journal from which a run resumes."""

import contextlib
import csv
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pemc_ray.core import InputError, PemcError
from pemc_ray.store import replacing

TABLES, PICTURES = (".csv", ".parquet"), (".png", ".svg", ".pdf")
_JOURNAL_VERSION = 1
_CANNOT_WRITE = "Cannot write {}: {}. Check the folder and the disk."
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")


def output_path(
    path: str | os.PathLike[str], suffixes: Iterable[str] | None, inputs: Iterable[Path] = ()
) -> Path:
    """A path that can be written, checked before any work is done."""
    out = Path(path).expanduser()
    if suffixes and out.suffix.lower() not in suffixes:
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
        raise PemcError(_CANNOT_WRITE.format(path, error)) from error


def write_table(
    path: Path, rows: Sequence[Mapping[str, Any]], columns: Mapping[str, type] | None = None
) -> None:
    """`columns` gives the types (str, int or float), or the first row does. A row may omit any."""
    columns = columns or {k: str if isinstance(v, str) else float for k, v in rows[0].items()}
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


def literal(text: str) -> str:
    """For a picture. Matplotlib would read text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


class Journal:
    """The finished parts of a run. With no path, it keeps them only in memory.

    The file has a line of JSON for its header, and then one for each part. A part is used again
    only if its key, which covers everything that decides its result, is the same.
    """

    def __init__(self, path: Path | None) -> None:
        self._path, records = path, []
        if path and path.is_file():
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError):  # The line that the interruption cut.
                    records.append(json.loads(line))
        records = [record for record in records if isinstance(record, dict)]
        if not (records and records[0].get("format_version") == _JOURNAL_VERSION):
            records = [{}]
        #: The seed of the interrupted run.
        self.seed: int | None = records[0].get("seed")
        self.rows: dict[str, Any] = {r["key"]: r["row"] for r in records[1:] if "key" in r}

    def begin(self, seed: int) -> None:
        if seed == self.seed:
            self._write("a", {})  # A fresh line, in case the last one was cut.
        else:
            self._write("w", {"format_version": _JOURNAL_VERSION, "seed": seed})

    def add(self, key: str, row: Any) -> None:
        self.rows[key] = row
        self._write("a", {"key": key, "row": row})

    def finish(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)

    def _write(self, mode: str, record: Any) -> None:
        try:
            if self._path:
                with self._path.open(mode) as file:
                    file.write(json.dumps(record) + "\n")
        except OSError as error:
            raise PemcError(_CANNOT_WRITE.format(self._path, error)) from error
