"""How a contract depends on its path, roughly. It steers samples, bumps, warnings and hedges."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pemc_ray.core import Array, Parameter, Theta
from pemc_ray.paths._script import Script
from pemc_ray.paths._steps import Grid

#: The most margins that a hedge foretells, and the most of a script's variables that it does so by.
FORECASTS, MEMORIES = 7, 10


class Summary(Protocol):
    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        """Tell a hedge where the contract stands before the step, in the four rows of `out`.

        The first scales the hedge, as the price does. The next two are distances, such as to the
        strike, in deviations of what lies ahead. The last is anything else of order 1.
        """


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """A contract to first order. It only steers samples and warnings, so it cannot cause bias."""

    #: How much each step's move in x, and each step's variance, bear on the payoff.
    exposure: Array
    variance_exposure: Array
    #: More rows like `exposure`, if no one sum of the moves decides the payoff.
    other_exposures: Sequence[Array] = ()
    #: The undiscounted payoff is about offset + scale × a number of order 1.
    scale: float
    offset: float = 0.0
    #: The size of what float32 rounds in the payoff, beyond `scale`.
    rounded: float = 0.0
    #: For Greeks: about the most that the payoff moves for a unit move in log price,
    level: float
    #: how far in log price the path with no volatility lies from a kink in the payoff,
    gap: float = math.inf
    #: the move in log spot over which the value curves, if that is less than a deviation,
    layer: float = math.inf
    #: and likewise the move in the rate.
    rate_layer: float = math.inf
    #: For warnings: whether the terms leave the payoff nothing to depend on,
    certain: bool = False
    #: the deviation of its logarithm, if it grows with the price without limit,
    tail: float = 0.0
    #: and, if it is smoothed, the values of x at maturity past which it changes, and by how much.
    thresholds: Sequence[tuple[float, float]] = ()
    #: A guess at the number of order 1, inside any hinge, from the shock along `exposure`.
    proxy: Callable[[Array], Array] | None = None
    #: Scale-free numbers for the network, and quantities that training ranges may name.
    summary: tuple[float, ...] = ()
    position: Mapping[str, float] = field(default_factory=dict)


class Foresight(NamedTuple):
    """What a script offers a hedge. Each array has a row for each block, padded with -1."""

    #: It steps as the script does. Its results are margins, which are 0 at a kink or a jump.
    pilot: Script
    #: The results that are worth foretelling.
    margins: Array
    #: The rows that the script remembers, the same in the pilot, and 1 for those that are 0 or 1.
    rows: Array
    pilot_rows: Array
    truths: Array


@dataclass(frozen=True, kw_only=True)
class Hedging:
    """How to hedge a contract. Whatever it says, the hedge has mean 0. Arrays run over steps."""

    #: A named tuple, whose `summarise` is compiled.
    summary: Summary
    #: The deviation of x within which the hedge changes, such as that until the next date.
    ahead: Array
    #: How large the hedge is, and how often it should be reset. Only their shapes matter.
    exposure: Array | float = 1.0
    urgency: Array | float = 1.0
    #: Steps at which it must be reset, such as those that follow a date.
    resets: Sequence[int] | Array = ()
    #: The row of the state that falls from 1 to 0 as the payoff is settled, if there is one.
    alive: int = -1
    #: For a script, given the steps at which blocks begin and end.
    foresee: Callable[[Array], Foresight] | None = None


def rough_sketch(notional: float, summary: tuple[float, ...], grid: Grid) -> Sketch:
    """Of a payoff that follows the price on all its dates alike, and may have a kink anywhere."""
    exposure = np.cumsum(grid.on_dates(1 / (len(grid.places) - 1))[::-1])[::-1]
    return Sketch(
        exposure=exposure,
        variance_exposure=exposure**2,
        scale=notional * math.sqrt(exposure**2 @ grid.variances),
        rounded=notional,
        level=notional,
        gap=0.0,
        layer=3 * math.sqrt(grid.variances[: grid.places[1]].sum()),
        summary=summary,
    )


def rough_summary(parameters: Sequence[Parameter], theta: Theta) -> tuple[float, ...]:
    """Each number among the parameters, on the scale of its default."""
    numbers = (p for p in parameters if p.is_number and p.default is not None)
    return tuple(math.asinh(theta[p.name] / (p.default or 1)) for p in numbers)
