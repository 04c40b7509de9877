"""What a process provides for adjoints: paths that can be run backwards.

A tape's kernel knows only tables of numbers, such as each step's deviation. A parameter reaches
those through float64 formulas that are smooth, so a tiny difference gives their derivatives.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pemc_ray.core import Array, Theta

#: Beside an asset's number, a read may be of the process's own price, or of these parts of `Paths`.
COMBINED, FREE, WIDTH = -1, -2, -3

#: From the payoff's derivatives in the reads, those along each move and those in each shock.
Pull: TypeAlias = Callable[[Array], tuple[Array, Callable[[], Array]]]


class Move(NamedTuple):
    """A tiny one, between two θ as the process sees them. It changes only these `names`."""

    before: Theta
    after: Theta
    size: float
    names: Collection[str]


@dataclass(frozen=True, kw_only=True)
class Request:
    theta: Theta
    moves: Sequence[Move]
    #: As for a `Stepper`.
    dates: Array
    maturities: Array
    refine: int
    #: For each read: its place among `dates`, and what it is, as in `Reads`.
    reads: Sequence[tuple[int, Any]]
    #: Whether its shocks must be those of a `Stepper`, since a walk is to take them too.
    walked: bool

    def tangents(self, table: Callable[[Theta], Array]) -> Array:
        """The derivative of a table along each move."""
        centre = table(self.theta)
        return np.array([self.tangent(table, move, centre) for move in self.moves])

    def tangent(self, table: Callable[[Theta], Array], move: Move, centre: Array) -> Array:
        before = centre if move.before is self.theta else table(move.before)
        return np.asarray((table(move.after) - before) / move.size)


@dataclass(frozen=True, kw_only=True)
class Tape:
    #: From shocks, (steps × factors, n), the reads and the way back. Each is a log over a forward.
    #: The way back takes in how the forwards of prices move, but not how those of bonds do.
    run: Callable[[Array], tuple[Array, Pull]]
    #: The length of each step.
    steps: Array
    factors: int
    #: Nominal seconds a path, there and back, and the most paths to run at once.
    cost: float
    batch: int
    #: If it has fewer shocks than a `Stepper`: each of its own, as a row over those.
    axes: Array | None = None
