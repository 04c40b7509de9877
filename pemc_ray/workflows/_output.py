"""What workflows write, whole or not at all. Users' text stays text in each format."""

import base64
import contextlib
import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from pemc_ray.core import InputError, PemcError
from pemc_ray.store import Folder, open_store, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows: TypeAlias = Sequence[Mapping[str, Any]]

TABLES, PICTURES = (".csv", ".xlsx", ".parquet"), (".png", ".svg", ".pdf")
CANNOT_WRITE = "Cannot write {}: {}. Check the folder and the disk."
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")
# XML cannot hold these.
_UNPRINTABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class Output:
    """A file to write, on a disk or in S3."""

    folder: Folder
    name: str
    #: Where an interrupted run leaves what it has finished. S3 cannot append, so it has none.
    journal: Path | None = None

    @staticmethod
    def at(
        place: str | os.PathLike[str],
        inputs: Iterable[Path] = (),
        suffixes: Iterable[str] | None = TABLES,
    ) -> "Output":
        """Checked before any work is done."""
        address, mark, query = os.fspath(place).partition("?")
        if not address.startswith("s3://"):
            path = output_path(place, suffixes, inputs)
            return Output(open_store(path.parent), path.name, Path(f"{path}.partial"))
        prefix, _, name = address.rpartition("/")
        _require_suffix(address, suffixes)
        (folder := open_store(prefix + mark + query)).require_writable()
        return Output(folder, name)

    def write(self, content: bytes) -> None:
        self.folder.write(self.name, content)


def output_path(
    path: str | os.PathLike[str], suffixes: Iterable[str] | None, inputs: Iterable[Path] = ()
) -> Path:
    """A path that can be written, checked before any work is done."""
    out = Path(path).expanduser()
    _require_suffix(str(out), suffixes)
    if not out.parent.is_dir() or out.is_dir() or not os.access(out.parent, os.W_OK):
        raise InputError(f"Cannot write {out}. Give a file in a folder that exists and is yours.")
    if out.exists() and any(source.exists() and out.samefile(source) for source in inputs):
        raise InputError(f"The output {out} is one of the inputs. Give another name.")
    return out


def _require_suffix(name: str, suffixes: Iterable[str] | None) -> None:
    if suffixes and Path(name).suffix.lower() not in suffixes:
        raise InputError(f"The output {name} must end in {' or '.join(suffixes)}.")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    try:
        with replacing(path) as draft:
            yield draft
    except OSError as error:
        raise PemcError(CANNOT_WRITE.format(path, error)) from error


def write_table(path: Path, rows: Rows, columns: Mapping[str, type] | None = None) -> None:
    """`columns` gives the types (str, int or float), or the first row does. A row may omit any."""
    columns = columns or {k: str if isinstance(v, str) else float for k, v in rows[0].items()}
    with writing(path) as draft:
        draft.write_bytes(as_table(path.name, rows, columns))


def as_table(name: str, rows: Rows, columns: Mapping[str, type]) -> bytes:
    """The content of a file of this name."""
    suffix, content = Path(name).suffix.lower(), io.BytesIO()
    lines: list[list[Any]] = [
        list(columns),
        *([row.get(column) for column in columns] for row in rows),
    ]
    if suffix == ".parquet":
        import pyarrow as pa
        import pyarrow.parquet as pq

        types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
        schema = pa.schema([(column, types[kind]) for column, kind in columns.items()])
        pq.write_table(pa.Table.from_pylist(list(rows), schema), content)
    elif suffix == ".xlsx":
        _workbook(lines).save(content)
    else:
        csv.writer(text := io.StringIO()).writerows(map(_inert, line) for line in lines)
        content.write(text.getvalue().encode())
    return content.getvalue()


def _workbook(lines: Iterable[Sequence[Any]]) -> Any:
    import openpyxl

    sheet = (workbook := openpyxl.Workbook(write_only=True)).create_sheet("Results")
    sheet.freeze_panes = "B2"

    def as_text(text: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, _UNPRINTABLE.sub("\ufffd", text))
        # The library takes "=1+1" for a formula, and so would Excel once the cell was edited.
        cell.data_type, cell.quotePrefix = "s", bool(_FORMULA.match(text))
        return cell

    for line in lines:
        sheet.append([as_text(cell) if isinstance(cell, str) else cell for cell in line])
    return workbook


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def literal(text: str) -> str:
    """For a picture. Matplotlib would read text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def data_uri(figure: "Figure") -> str:
    """A picture that a page can hold within itself."""
    figure.savefig(content := io.BytesIO(), format="png", dpi=110)
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
