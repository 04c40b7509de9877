"""Choosing between this process and Ray. Ray is imported only if it is chosen."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from pemc_ray.cluster._pool import Pool

T = TypeVar("T")
R = TypeVar("R")

# Seconds of work that repay sending a job to a Ray that is up, and starting one that is not.
_WORTH_SENDING = 2.0
_WORTH_STARTING = 30.0


def wants_ray(workers: int | None, address: str | None, seconds: float) -> bool:
    """Whether work of this many seconds goes to Ray. The choice never changes a result."""
    if workers is not None or address:
        return workers != 0
    if seconds < _WORTH_SENDING:
        return False
    if os.environ.get("RAY_ADDRESS") or ("ray" in sys.modules and _is_connected()):
        return True
    return seconds >= _WORTH_STARTING and (os.cpu_count() or 1) > 1


def open_pool(
    task: Callable[[Any], Any],
    workers: int | None,
    address: str | None,
    seconds: float,
    *,
    gpu: bool = False,
) -> "Pool":
    """Actors for `seconds` of work. With `gpu`, a GPU is taken if the cluster can supply one."""
    from pemc_ray.cluster._placement import capacity
    from pemc_ray.cluster._pool import Pool
    from pemc_ray.cluster._session import connect

    connect(address)
    room = capacity()
    room.require(workers)
    return Pool(task, room, workers or room.cpus_for(seconds), gpu=gpu and room.max_gpus > 0)


def spread(
    task: Callable[[T], R],
    items: Iterable[T],
    *,
    workers: int | None,
    address: str | None,
    seconds: float,
) -> Iterator[tuple[T, R]]:
    """Each item with `task(item)`, in order, from wherever `seconds` of work is best done."""
    if not wants_ray(workers, address, seconds):
        yield from ((item, task(item)) for item in items)
        return
    pool = open_pool(task, workers, address, seconds)
    try:
        yield from pool.map(items)
    finally:
        pool.close()


def _is_connected() -> bool:
    from pemc_ray.cluster._session import is_connected

    return is_connected()
