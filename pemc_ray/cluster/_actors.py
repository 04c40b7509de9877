"""The actor that runs any task, and the keeping of warm ones between jobs."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import ray

from pemc_ray.cluster._session import is_connected, job_id
from pemc_ray.cluster._shipping import unpack
from pemc_ray.core import PemcError

# Idle actors hold their CPUs, and keep their nodes from scaling down.
_IDLE_SECONDS = 15.0


class _Actor:
    """Our own errors come back as values, so that they carry no frames of Ray."""

    _task: Callable[[Any], Any]

    def load(self, packed: bytes) -> PemcError | None:
        try:
            self._task = unpack(packed)
        except PemcError as error:
            return error
        return None

    def run(self, item: Any) -> Any:
        try:
            return self._task(item)
        except PemcError as error:
            return error


@ray.remote(num_cpus=1)
class PathActor(_Actor):
    """Holds a CPU."""


@ray.remote(num_cpus=0, num_gpus=1)
class PredictorActor(_Actor):
    """Holds a GPU."""


_lock = threading.RLock()
# Each with its connection, and whether it holds a GPU.
_idle: list[tuple[str, bool, Any]] = []
_timer: threading.Timer | None = None


def hire(gpu: bool) -> Any:
    """A warm actor, or a new one. One that must wait for a place is what starts a new node."""
    with _lock:
        for index, (job, has_gpu, actor) in enumerate(_idle):
            if (job, has_gpu) == (job_id(), gpu):
                del _idle[index]
                return actor
    return (PredictorActor if gpu else PathActor).remote()  # type: ignore[union-attr]


def keep_warm(actors: Sequence[tuple[bool, Any]]) -> None:
    global _timer
    with _lock:
        _idle.extend((job_id(), gpu, actor) for gpu, actor in actors)
        if _timer:
            _timer.cancel()
        _timer = threading.Timer(_IDLE_SECONDS, release_idle)
        _timer.daemon = True
        _timer.start()


def release_idle() -> None:
    with _lock:
        while _idle:
            job, _, actor = _idle.pop()
            if is_connected() and job == job_id():
                dismiss(actor)


def dismiss(actor: Any) -> None:
    with contextlib.suppress(ray.exceptions.RayError, ValueError):  # It has gone already.
        ray.kill(actor)
