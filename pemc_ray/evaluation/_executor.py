"""Where chunks run: in this process, or on Ray."""

import os
import sys
from collections.abc import Sequence
from typing import Protocol

from pemc_ray.core._tally import Tally
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._terms import Term
from pemc_ray.evaluation._worker import Worker

# Seconds of work that repay sending a job to a Ray that is up, and starting one that is not.
_WORTH_SENDING = 2.0
_WORTH_STARTING = 30.0


class Executor(Protocol):
    """Runs the terms of one job."""

    def width(self) -> int:
        """How many chunks run at once. It returns when they are ready to."""

    def run(self, terms: Sequence[Term]) -> list[Tally]:
        """Each term's tally: `Tally()` plus its chunks' tallies, added in chunk order."""

    def close(self) -> None:
        """The job is over."""


class LocalExecutor:
    def __init__(self, job: Job) -> None:
        self.worker = Worker(job)

    def width(self) -> int:
        return 1

    def run(self, terms: Sequence[Term]) -> list[Tally]:
        return [
            sum((self.worker.run(term, chunk) for chunk in range(term.chunks)), Tally())
            for term in terms
        ]

    def close(self) -> None:
        """Nothing is held."""


def wants_ray(request: Request, seconds: float) -> bool:
    """Whether work of this many seconds goes to Ray. The choice never changes a result."""
    if request.workers is not None or request.address:
        return request.workers != 0
    if seconds < _WORTH_SENDING:
        return False
    if os.environ.get("RAY_ADDRESS"):
        return True
    if "ray" in sys.modules:
        from pemc_ray.cluster._session import is_connected

        if is_connected():
            return True
    return seconds >= _WORTH_STARTING and (os.cpu_count() or 1) > 1


def ray_executor(job: Job, request: Request) -> Executor:
    from pemc_ray.evaluation._ray import RayExecutor

    return RayExecutor(job, workers=request.workers, address=request.address)
