"""The rows of a book that are priced already, so that an interrupted book resumes.

The file has a line of JSON for its header, and then one for each row. A row is used again only if
its key, a digest of everything that decides its result, is the same.
"""

import contextlib
import json
from pathlib import Path
from typing import Any

from pemc_ray.core import PemcError

FORMAT_VERSION = 1


class Journal:
    """With no path, it keeps nothing."""

    def __init__(self, path: Path | None) -> None:
        self._path, records = path, []
        if path and path.is_file():
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError):  # The line that the interruption cut.
                    records.append(json.loads(line))
        records = [record for record in records if isinstance(record, dict)]
        if not (records and records[0].get("format_version") == FORMAT_VERSION):
            records = [{}]
        #: The seed of the interrupted run.
        self.seed: int | None = records[0].get("seed")
        self.rows: dict[str, Any] = {r["key"]: r["row"] for r in records[1:] if "key" in r}

    def begin(self, seed: int) -> None:
        # A fresh line, in case the last one was cut.
        resumed = seed == self.seed
        self._write(
            "a" if resumed else "w",
            {} if resumed else {"format_version": FORMAT_VERSION, "seed": seed},
        )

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
            raise PemcError(f"Cannot write {self._path}: {error}. Check the disk.") from error
