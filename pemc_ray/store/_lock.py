"""Keeping two runs apart, with no more than a disk or S3 offers: write, list and remove.

A run writes a claim, and goes on only if it then sees no other live one. Of two runs at once at
least one sees the other, so they never both go on.
"""

import contextlib
import secrets
import threading
import time
from collections.abc import Iterator

from pemc_ray.core import PemcError
from pemc_ray.store._folder import Folder

#: A claim that has not been renewed for this long has lost its run.
EXPIRY_SECONDS = 120.0
_TRIES = 4


@contextlib.contextmanager
def exclusive(claims: Folder) -> Iterator[None]:
    """Hold the lock that the folder `claims` stands for, or raise if another run does."""
    name, done = secrets.token_hex(8), threading.Event()

    def renew() -> None:
        while not done.wait(EXPIRY_SECONDS / 8):
            with contextlib.suppress(PemcError):  # The run will meet the fault itself.
                claims.write(name, b"claim")

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        _acquire(claims, name)
        yield
    finally:
        done.set()
        renewer.join()
        with contextlib.suppress(PemcError):  # It will expire.
            claims.remove(name)


def is_held(claims: Folder) -> bool:
    """Whether a run seems to hold the lock. This machine's clock judges, so it is only a hint."""
    written = (entry.mtime_ns / 1e9 for entry in claims.entries() if entry.mtime_ns)
    return time.time() - max(written, default=0.0) < EXPIRY_SECONDS


def _acquire(claims: Folder, name: str) -> None:
    for _ in range(_TRIES):
        claims.write(name, b"claim")
        # Ages are read against our own claim, so only the store's clock counts.
        times = {e.base_name: e.mtime_ns / 1e9 for e in claims.entries() if e.mtime_ns}
        now = times.pop(name)
        if all(now - written > EXPIRY_SECONDS for written in times.values()):
            for stale in times:
                claims.remove(stale)
            return
        claims.remove(name)
        time.sleep(secrets.randbelow(500) / 1000)
    raise PemcError(
        f"Another run holds {claims}. Wait for it to finish. If it has died, its hold ends within "
        f"{EXPIRY_SECONDS:g} seconds."
    )
