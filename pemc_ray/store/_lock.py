"""Keeping two runs apart, with no more than a disk or S3 offers: write, list and remove.

A run writes a claim, and goes on only if it then sees no other live one. Of two runs at once at
least one sees the other, so they never both go on.
"""

import contextlib
import itertools
import os
import secrets
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from pemc_ray.core import PemcError
from pemc_ray.store._folder import Folder

#: A claim that has not been renewed for this long has lost its run.
EXPIRY_SECONDS = 120.0
_TRIES = 4


@contextlib.contextmanager
def exclusive(claims: Folder, patience: float = 0.0) -> Iterator[None]:
    """Hold the lock that the folder `claims` stands for. Raise if another outlasts `patience`."""
    name, done = f"{_machine()}.{os.getpid()}.{secrets.token_hex(8)}", threading.Event()

    def renew() -> None:
        while not done.wait(EXPIRY_SECONDS / 8):
            with contextlib.suppress(PemcError):  # The run will meet the fault itself.
                claims.write(name, b"claim")

    renewer = threading.Thread(target=renew, daemon=True)
    try:
        _acquire(claims, name, time.monotonic() + patience)
        renewer.start()
        yield
    finally:
        done.set()
        if renewer.is_alive():
            renewer.join()
        with contextlib.suppress(PemcError):  # It will expire.
            claims.remove(name)


def is_held(claims: Folder) -> bool:
    """Whether a run seems to hold the lock. This machine's clock judges, so it is only a hint."""
    return time.time() - max(claims.times().values(), default=0.0) < EXPIRY_SECONDS


def _acquire(claims: Folder, name: str, deadline: float) -> None:
    for attempt in itertools.count(1):
        claims.write(name, b"claim")
        # Ages are read against our own claim, so only the store's clock counts.
        times = claims.times()
        now = times.pop(name)
        if all(now - at > EXPIRY_SECONDS or _has_died(other) for other, at in times.items()):
            for stale in times:
                claims.remove(stale)
            return
        claims.remove(name)
        if attempt >= _TRIES and time.monotonic() > deadline:
            raise PemcError(
                f"Another run holds {claims}. Wait for it to finish. If it has died, its hold ends "
                f"within {EXPIRY_SECONDS:g} seconds."
            )
        time.sleep(secrets.randbelow(500) / 1000 * (1 if attempt < _TRIES else 10))


def _machine() -> str:
    """What processes that can see each other's ids have in common. Only Linux says."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}-{os.stat('/proc/self/ns/pid').st_ino}"
    return "unknown"


def _has_died(claim: str) -> bool:
    """Whether it is the claim of a process on this machine that has ended."""
    machine, _, rest = claim.partition(".")
    return machine == _machine() != "unknown" and not psutil.pid_exists(int(rest.split(".")[0]))
