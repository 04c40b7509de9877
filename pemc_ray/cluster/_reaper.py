"""Ending all that a private Ray has started, however its driver ends.

Ray ends only the processes that the driver starts itself, and trusts their children to follow. A
hung worker does not, and after a SIGKILL nor do the agents. So each of those processes leads a
POSIX session, which its descendants keep even as orphans, and a reaper empties the session once its
leader or the driver has gone. The reaper is this file, run as a script, so it imports none of ours.
"""

import atexit
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

import psutil

_POLL_SECONDS = 0.2


@contextlib.contextmanager
def reaping(folder: str, popen: Callable[..., Any]) -> Iterator[Callable[..., Any]]:
    """Gives a `popen` whose processes end with this one, and their descendants with them.

    `folder` is removed after them.
    """
    if sys.platform == "win32":  # Ray puts its processes in a job object, which ends them all.
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        yield popen
        return
    driver = os.getpid()
    reaper = subprocess.Popen(
        [sys.executable, "-P", __file__, str(driver), folder],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # Out of reach of a signal to the driver's group.
    )
    leaders, ready = cast(IO[bytes], reaper.stdin), cast(IO[bytes], reaper.stdout)

    def start(*arguments: Any, **options: Any) -> Any:
        process = popen(*arguments, **options, start_new_session=True)
        leaders.write(b"%d\n" % process.pid)
        return process

    def finish() -> None:
        if os.getpid() == driver:  # And not a fork of it.
            reaper.terminate()
            reaper.wait()

    atexit.register(finish)
    # If Ray is shut down early, the reaper ends too, and must not stay as a zombie.
    threading.Thread(target=reaper.wait, daemon=True).start()
    try:
        with leaders, ready:
            ready.readline()  # Until then, `finish` would kill it.
            yield start
    except BaseException:
        finish()
        raise


def _reap(driver: int, folder: str) -> None:
    told = []
    signal.signal(signal.SIGTERM, lambda *_: told.append(True))
    print(flush=True)
    sessions = {int(line) for line in sys.stdin}
    while sessions:
        is_over = told or os.getppid() != driver
        # An empty session is forgotten at once, since its number may then go to a stranger.
        for leader in [leader for leader in sessions if is_over or not _lives(leader)]:
            _empty(leader)
            sessions.remove(leader)
        time.sleep(_POLL_SECONDS if sessions else 0)
    shutil.rmtree(folder, ignore_errors=True)


def _empty(session: int) -> None:
    """Again and again, since a process may fork while another is killed."""
    while sum(_kill(pid, session) for pid in psutil.pids()):
        time.sleep(0.01)


def _kill(pid: int, session: int) -> bool:
    with contextlib.suppress(OSError):
        if os.getsid(pid) == session and _lives(pid):
            os.kill(pid, signal.SIGKILL)
            return True
    return False


def _lives(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


if __name__ == "__main__":
    _reap(int(sys.argv[1]), sys.argv[2])
