"""What one nightly file keeps in a store, apart from every other file that shares it.

<store>/reports/<date>-<name>.json, .html
<store>/desks/<name>/owner, and a folder of records by date for each thing that is remembered
"""

import datetime
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pemc_ray.core import PemcError
from pemc_ray.nightly._config import Config
from pemc_ray.store import Folder, exclusive, open_store
from pemc_ray.workflows import Output, digest, encode

#: Of reports, and of every record.
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Records:
    """A record for each day, in a file named by that day and then by `suffix`."""

    folder: Folder
    suffix: str = ".json"

    def of(self, day: datetime.date) -> dict[str, Any]:
        """It is empty if there is none. A damaged one counts as none, so its work is done again."""
        try:
            record = dict(json.loads(self.folder.read(f"{day}{self.suffix}") or "{}"))
        except (ValueError, TypeError):
            return {}
        if record.get("format_version", 0) > FORMAT_VERSION:
            raise PemcError(f"{self.folder} is from a later release. Upgrade pemc-ray.")
        return record

    def write(self, day: datetime.date, record: Mapping[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **record}, default=encode)
        self.folder.write(f"{day}{self.suffix}", text.encode())

    def before(self, day: datetime.date) -> Iterator[tuple[datetime.date, dict[str, Any]]]:
        """The latest first."""
        pattern = re.compile(rf"(\d{{4}}-\d\d-\d\d){re.escape(self.suffix)}")
        for match in filter(None, map(pattern.fullmatch, reversed(self.folder.names()))):
            earlier = datetime.date.fromisoformat(match[1])
            if earlier < day and (record := self.of(earlier)):
                yield earlier, record


@dataclass(frozen=True)
class Desk:
    store: Folder
    #: The file's own name, unless another file of that name came first.
    name: str
    #: The folder of the file.
    home: Path

    @staticmethod
    def of(config: Config, file: Path) -> "Desk":
        (store := open_store(config.store)).require_writable()
        first = Desk(store, file.stem, file.resolve().parent)
        folder, owner = first.folder, digest(config.desk or str(file.resolve()))
        if folder.read("owner") is None:
            with exclusive(folder / "locks", patience=10):
                folder.write("owner", folder.read("owner") or owner.encode())
        is_first = folder.read("owner") == owner.encode()
        return first if is_first else replace(first, name=f"{file.stem}-{owner[:8]}")

    def label(self, file: str | Path) -> str:
        """A market file's name, which stays the same if the desk's folder is moved."""
        path = Path(os.path.abspath(file))
        near = path.parent.resolve() / path.name
        return (near.relative_to(self.home) if near.is_relative_to(self.home) else path).as_posix()

    @property
    def folder(self) -> Folder:
        return self.store / "desks" / self.name

    @property
    def reports(self) -> Records:
        return Records(self.store / "reports", f"-{self.name}.json")

    def records(self, kind: str, label: str) -> Records:
        return Records(self.folder / kind / label)


def replace_keeping(out: Output, content: bytes) -> None:
    """Write a file. Another of that name goes to the folder `earlier`, with the time of writing."""
    if (old := out.folder.read(out.name)) == content:
        return
    if old is not None:
        name, now = Path(out.name), datetime.datetime.now(datetime.UTC)
        written = next((e.mtime for e in out.folder.entries() if e.base_name == out.name), now)
        aside = f"{name.stem}-{written:%Y%m%d-%H%M%S}-{digest(old)[:6]}{name.suffix}"
        (out.folder / "earlier").write(aside, old)
    out.write(content)
