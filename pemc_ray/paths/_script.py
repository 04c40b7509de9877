"""A contract's ledger as data: code for an interpreter, which reads the market on its dates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from pemc_ray.core import Array
from pemc_ray.paths._lanes import Paths, Reads


class Code(Protocol):
    """A named tuple, whose method is compiled."""

    def run(self, date: int, paths: Paths, state: Array) -> None:
        """Once the process has written that date's reads. The first date after today is 0."""


class Script(NamedTuple):
    code: Code
    reads: Reads
    #: The rows of its state. The first few have a `start`, and only they are settled.
    rows: int
    start: Sequence[float]
    #: From those rows to the payoffs.
    settle: Callable[[Array], Array]
    #: Nominal seconds a path.
    cost: float
