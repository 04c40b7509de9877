"""Where chunks run: in this process, or on Ray."""

from collections.abc import Sequence
from typing import Protocol

from pemc_ray.core._tally import Tally
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._terms import Term
from pemc_ray.evaluation._worker import Worker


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
