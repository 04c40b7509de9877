"""What a contract provides. It knows no process."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pemc_ray.core import Array, Parameter, Ranges, Rng, Theta
from pemc_ray.paths._lanes import Paths
from pemc_ray.paths._process import Process
from pemc_ray.paths._script import Script
from pemc_ray.paths._sketch import Hedging, Sketch
from pemc_ray.paths._steps import Grid

#: The map from a contract's last state, (rows, n), to its payoffs as of maturity.
Settle = Callable[[Array], Array]


class Observer(Protocol):
    """A named tuple, whose method is compiled. Its state has a row of lanes for each variable."""

    def observe(self, step: int, paths: Paths, state: Array) -> None:
        """Note the step from x to x + move in the contract's state."""


@dataclass(frozen=True, kw_only=True)
class ContractHints:
    """For speed, and for warnings."""

    #: Nominal seconds a step.
    cost: float = 5e-10
    #: If the payoff jumps: the steps on which it averages over `Paths.free` to smooth the jumps.
    #: That must leave its mean as it is. A conditioned payoff gets no `Paths.exponential`.
    conditioned: Callable[[Theta, Grid], Array] | None = None
    #: By default, a rough one.
    sketch: Callable[[Theta, Grid], Sketch] | None = None
    #: By default, a hedge sees x and the first two rows of the state.
    hedging: Callable[[Theta, Grid], Hedging] | None = None
    #: Under a lognormal process: a ledger, the control's payoffs from its state, and their mean.
    control: Callable[[Theta, Grid], tuple[Observer, Settle, float]] | None = None
    #: Whether the payoff has the shape max(·, 0).
    hinged: bool = False
    #: Its step bias over that of a European option, each as a share of its scale.
    step_sensitivity: float = 1.0


@dataclass(frozen=True, kw_only=True)
class ContractTraining:
    """For recipes."""

    ranges: Ranges = field(default_factory=dict)
    #: Training values that no plain range gives, from the market's θ and a typical volatility.
    draw: Callable[[Rng, Ranges, Theta, float], Mapping[str, Any]] = lambda *_: {}
    paper_ranges: Ranges = field(default_factory=dict)
    #: Where the paper's feature for it is a Brownian extreme: 1 for the minimum, -1 the maximum.
    paper_extreme: Callable[[Theta], float] | None = None


@dataclass(frozen=True, kw_only=True)
class Contract:
    name: str
    title: str
    parameters: tuple[Parameter, ...] = ()
    #: A `Script` suits every process. An `Observer` needs a price, and the contract a `settle`.
    ledger: Callable[[Theta, Grid], Script | Observer]
    #: A payment before maturity earns the rate until then, and so is discounted from its own date.
    settle: Callable[[Theta], Settle] | None = None
    #: The increasing times, from 0, that the grid must pass through.
    dates: Callable[[Theta], Array | Sequence[float]] = lambda theta: (0.0, theta["maturity"])
    #: For a `Script`: the maturities of the bonds that it reads,
    maturities: Callable[[Theta], Array] = lambda theta: np.empty(0)
    #: and θ as it and the process are to see it. If that is asked for anew, none is remembered.
    derive: Callable[[Process, Theta, bool], Theta] = lambda process, theta, anew: theta
    #: The first value of each row of its state.
    start: Callable[[Theta], Sequence[float]] = lambda theta: (0.0,)
    #: How many rows, from the first, the ledger only adds to. They are summed in float64.
    sums: int = 0
    #: Whether it looks between the ends of a step, for which it needs `Paths.exponential`.
    bridged: Callable[[Theta], bool] = lambda theta: False
    validate: Callable[[Theta], None] = lambda theta: None
    notional: Callable[[Theta], float] = lambda theta: float(theta.get("spot", 1.0))
    #: The values that its schedule takes on the day that it expires.
    last_day: Mapping[str, Any] = field(default_factory=dict)
    #: What stays put when the spot is bumped, and the spots (low, high) for which that is valid.
    hold: Callable[[Theta], tuple[Mapping[str, Any], tuple[float, float]]] = lambda theta: (
        {},
        (0.0, math.inf),
    )
    #: The terms that change if a scenario takes the spot beyond those, as a barrier is touched.
    crossed: Callable[[Theta], Mapping[str, Any]] = lambda theta: {}
    #: The same contract as a term sheet, `payoff(m, theta)`, which gives it adjoints.
    payoff: Callable[[Any, Theta], None] | None = None
    hints: ContractHints = ContractHints()
    training: ContractTraining = field(default_factory=ContractTraining)
