"""Progress on standard error. On a terminal a run's progress is one bar, drawn over and over."""

import logging
import shutil
import time
from typing import TextIO

_WIDTH = 20
# Seconds between lines of progress, where they pile up in a log.
_LOG_SECONDS = 10.0


class Progress(logging.StreamHandler):  # type: ignore[type-arg]
    """A record with the attribute `progress`, from 0 to 1, is a bar. At 1 the bar is removed."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self._drawn, self._logged = 0, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self.clear()
        if (share := getattr(record, "progress", None)) is None:
            super().emit(record)
        elif share < 1 and self.stream.isatty():
            bar = "#" * int(_WIDTH * share)
            line = f"[{bar:.<{_WIDTH}}] {record.getMessage()}"[: shutil.get_terminal_size()[0] - 1]
            self._drawn = self.stream.write(line)
            self.flush()
        elif share < 1 and time.monotonic() - self._logged > _LOG_SECONDS:
            self._logged = time.monotonic()
            super().emit(record)

    def clear(self) -> None:
        if self._drawn:
            self.stream.write(f"\r{' ' * self._drawn}\r")
            self._drawn = 0
            self.flush()
