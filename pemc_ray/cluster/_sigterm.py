"""SIGTERM, once Ray has started. Ray treats it as a crash, with a stack dump and often an abort."""

import atexit
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

_received = False


@contextlib.contextmanager
def sigterm_kept() -> Iterator[None]:
    """Undo Ray's handlers. A program with none of its own unwinds, and then ends by the signal."""
    handler = signal.getsignal(signal.SIGTERM) or _unwind  # SIG_DFL is 0.
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def got_sigterm() -> bool:
    return _received


def _unwind(*_: object) -> None:
    global _received
    if not _received:  # `timeout` sends two, and the second must not cut the cleaning short.
        _received = True
        sys.exit(128 + signal.SIGTERM)


@atexit.register
def _end() -> None:
    """Ray changes the code of an exit that interrupts it. This runs after a private Ray's end."""
    if _received:
        with contextlib.suppress(OSError, ValueError):
            sys.stdout.flush()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
