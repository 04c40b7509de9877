"""Choosing between this process and Ray. Ray is imported only if it is chosen."""

import contextlib
import os
import sys
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

from pemc_ray.cluster._cores import usable_cores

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
    ray = sys.modules.get("ray")
    if os.environ.get("RAY_ADDRESS") or (ray and ray.is_initialized()):
        return True
    return seconds >= _WORTH_STARTING and usable_cores() > 1


def map_in_order(
    task: Callable[[T], R],
    items: Iterable[T],
    *,
    workers: int | None,
    address: str | None,
    seconds: float,
) -> Generator[tuple[T, R], None, None]:
    """Each item with `task(item)`, in order, from wherever `seconds` of work is best done."""
    if not wants_ray(workers, address, seconds):
        yield from ((item, task(item)) for item in items)
        return
    from pemc_ray.cluster._pool import Pool

    with contextlib.closing(Pool(task, workers, address, seconds)) as pool:
        yield from pool.map(items)
