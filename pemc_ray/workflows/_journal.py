"""The journal from which an interrupted run resumes."""

import contextlib
import json
from pathlib import Path
from typing import Any

from pemc_ray.core import PemcError
from pemc_ray.workflows._output import CANNOT_WRITE

_JOURNAL_VERSION = 1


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
            raise PemcError(CANNOT_WRITE.format(self._path, error)) from error
