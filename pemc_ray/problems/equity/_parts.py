"""What a process and a contract each provide. Neither knows the other.

They meet on a time grid, and through x = log(price / forward). Leaving the deterministic drift out
of x keeps float32 exact when volatility is zero.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from pemc_ray.core import Array, Parameter, Ranges, Rng, Theta

#: A bump of a given size, as changes to θ.
Move = Callable[[float], Mapping[str, Any]]


class Dynamics(Protocol):
    """A named tuple whose method is compiled into the path kernel. Arrays run over lanes."""

    @property
    def start(self) -> float:
        """The first value of `state`'s lanes. Its scratch, which follows, starts at zero."""

    def advance(
        self, step: int, x: Array, state: Array, z: Array, w: Array, move: Array, variance: Array
    ) -> None:
        """Write this step's change in x, and its variance, from independent normals z and w."""


class Ledger(Protocol):
    """A named tuple whose method `observe` is compiled into the path kernel."""

    @property
    def bridged(self) -> bool:
        """Whether `observe` needs `exponential`, a standard exponential for each lane."""

    @property
    def sums(self) -> int:
        """How many rows of `memory`, from the first, are sums that `observe` only adds to."""

    def observe(
        self, step: int, x: Array, move: Array, variance: Array, exponential: Array, memory: Array
    ) -> None:
        """Note the step from x to x + move in the two rows of `memory`, which start at zero."""


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """A contract to first order. It steers Sobol points and features, so it cannot cause bias."""

    #: How much each step's move in x, and each step's variance, bear on the payoff.
    exposure: Array
    variance_exposure: Array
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
    #: A guess at that number, inside any hinge, from the shock along `exposure`.
    proxy: Callable[[Array], Array] | None = None
    #: Scale-free numbers for the network, and quantities that training ranges may name.
    summary: tuple[float, ...] = ()
    position: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Process:
    name: str
    title: str
    parameters: tuple[Parameter, ...]
    #: Normals a step: z, or z and w.
    factors: int
    #: Nominal seconds a step, without its normals.
    cost: float
    #: The dynamics over a grid of times.
    dynamics: Callable[[Theta, Array], Dynamics]
    #: Roughly the mean variance of each step.
    variances: Callable[[Theta, Array], Array]
    #: Scale-free numbers for the network, given the horizon.
    summary: Callable[[Theta, float], tuple[float, ...]]
    #: A parallel shift of volatility, and how far down and up it can go.
    shift_volatility: Callable[[Theta], tuple[Move, tuple[float, float]]]
    ranges: Ranges
    paper_ranges: Ranges
    #: Whether x is a Brownian motion, so that steps of any length are exact.
    lognormal: bool = False
    #: Bound on the bias from float32, as a share of the payoff's size.
    rounding: float = 4e-7
    #: Over a grid of times: the likely step bias as a share of the payoff's scale, and warnings.
    step_bias: Callable[[Theta, Array], float] | None = None
    warnings: Callable[[Theta, Array], Iterable[str]] | None = None
    validate: Callable[[Theta], None] | None = None
    #: Training values that no plain range gives, and the quantities that their ranges name.
    draw: Callable[[Rng, Ranges, Theta], Mapping[str, Any]] | None = None
    locate: Callable[[Theta], Mapping[str, float]] | None = None
    follows_market: tuple[str, ...] = ()
    #: What stays put when the spot is bumped, for a process whose volatility depends on the price.
    hold: Callable[[Theta], Mapping[str, Any]] | None = None


@dataclass(frozen=True, kw_only=True)
class Contract:
    name: str
    title: str
    parameters: tuple[Parameter, ...]
    #: Nominal seconds a step.
    cost: float
    #: The increasing times, from 0, that the grid must pass through.
    dates: Callable[[Theta], Array]
    #: The ledger over a grid of times, given where the dates lie on it.
    ledger: Callable[[Theta, Array, Array], Ledger]
    #: At θ, the map from the last `memory` of each path, (2, n), to undiscounted payoffs.
    settle: Callable[[Theta], Callable[[Array], Array]]
    #: From θ, the grid, the dates' places and the steps' variances.
    sketch: Callable[[Theta, Array, Array, Array], Sketch]
    validate: Callable[[Theta], None] | None = None
    #: Training values that no plain range gives. θ holds the market's, and `vol` is typical.
    draw: Callable[[Rng, Ranges, Theta, float], Mapping[str, Any]] | None = None
    ranges: Ranges = field(default_factory=dict)
    paper_ranges: Ranges = field(default_factory=dict)
    #: Whether the payoff has the shape max(·, 0).
    hinged: bool = False
    #: Its step bias over that of a European option, each as a share of its scale.
    step_sensitivity: float = 1.0
    #: Whether the paper's feature for it is a Brownian extreme.
    follows_extreme: bool = False
    notional: Callable[[Theta], float] = lambda theta: float(theta["spot"])
    #: Under a lognormal process: the ledger, the control's payoffs from its memory, and their mean.
    control: (
        Callable[[Theta, Array, Array], tuple[Ledger, Callable[[Array], Array], float]] | None
    ) = None
    #: What stays put when the spot is bumped, and the spots (low, high) for which that is valid.
    hold: Callable[[Theta], tuple[Mapping[str, Any], tuple[float, float]]] | None = None


def carry(theta: Theta) -> float:
    """The growth rate of the forward."""
    return float(theta["rate"] - theta["dividend"])


def option_sign(theta: Theta) -> float:
    return 1.0 if theta["kind"] == "call" else -1.0
