"""What a process and a contract each provide. Neither knows the other.

They meet on a time grid, and through x = log(price / forward). Leaving the deterministic drift out
of x keeps float32 exact when volatility is zero. Each keeps a state of its own, with a row for each
variable and a lane for each path.

A factor is an independent Brownian motion, and a shock is its standard normal over one step.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from pemc_ray.core import Array, Parameter, Ranges, Rng, Theta
from pemc_ray.kernels import LANES, compile_method, f32, inline, optional_method
from pemc_ray.market import CLOCK, curve_parameter

MOST_RATE = 1
RATE = Parameter("rate", 0.02, at_least=-MOST_RATE, at_most=MOST_RATE, unit="decimal")
#: The parameters that every pair has.
COMMON = (
    Parameter("spot", 100.0, above=0, at_most=1e15),
    RATE,
    Parameter("dividend", 0.0, at_least=-1, at_most=1, unit="decimal", doc="A continuous yield."),
    Parameter("maturity", 1.0, above=0, at_most=50, dated=True, unit="years", doc="When it pays."),
    Parameter("steps_per_year", 252, at_least=1),
    Parameter("discount", True, doc="False leaves the payoff at maturity, as in the paper."),
    curve_parameter("In place of a flat rate."),
    *CLOCK,
)

#: A bump of a given size, as changes to θ, and how far down and up it can go.
Shift = tuple[Callable[[float], Mapping[str, Any]], tuple[float, float]]
#: The map from a contract's last state, (rows, n), to its payoffs as of maturity.
Settle = Callable[[Array], Array]


class Paths(NamedTuple):
    """One step of many paths, in float32 arrays whose last axis runs over lanes."""

    #: x at the start of the step, and a row of shocks for each factor.
    x: Array
    shocks: Array
    #: The step's change in x, and its variance.
    move: Array
    variance: Array
    #: A standard exponential, if the contract is `bridged`.
    exponential: Array
    #: On a conditioned step, the move has a part width × free. The standard normal `free` bears
    #: on nothing but x, so a contract may average over it or replace it. Otherwise width is 0.
    free: Array
    width: Array


class Dynamics(Protocol):
    @compile_method
    def advance(self, step: int, paths: Paths, state: Array) -> None:
        """Write `paths.move` and `paths.variance`, and take the process's state over the step."""


class FullDynamics(Dynamics, Protocol):
    """As the kernel sees dynamics. A process may leave out any of these methods."""

    @optional_method
    def split(self, step: int, paths: Paths, state: Array) -> None:
        """Write `paths.free` and `paths.width` for the step just taken. Without it, jumps stay."""

    @optional_method
    def aim(self, step: int, paths: Paths, state: Array, directions: Array, outlook: Array) -> None:
        """For a process of several assets: choose the two shocks to hedge from this step on.

        Each lane of `directions`, (2, factors, lanes), gets two orthonormal vectors. The rows of
        `outlook` are as in `_outlook.py`.
        """

    @optional_method
    def shock_level(self, step: int, paths: Paths, state: Array, out: Array) -> None:
        """For a local volatility times a random level: the surprise in that level over the step.

        It is called before the step. The rows of `out` get a shock of mean 0 whose deviation is
        about the level, its exact variance, and its exact covariance with the price's shock.
        """
        for lane in range(LANES):
            out[0, lane], out[1, lane], out[2, lane] = paths.shocks[1, lane], 1, 0


@inline
def split_price_shock(paths: Paths, rho: float) -> None:
    """For a move of √variance × the first shock, of which volatility takes the share `rho`."""
    z, rest, second = paths.shocks, np.sqrt(f32(1) - rho * rho), min(1, len(paths.shocks) - 1)
    for lane in range(LANES):
        paths.free[lane] = rest * z[0, lane] - rho * z[second, lane]
        paths.width[lane] = rest * np.sqrt(paths.variance[lane])


class Ledger(Protocol):
    @compile_method
    def observe(self, step: int, paths: Paths, state: Array) -> None:
        """Note the step from x to x + move in the contract's state."""


class Summary(Protocol):
    def summarise(self, step: int, x: Array, state: Array, out: Array) -> None:
        """Tell a hedge where the contract stands before the step, in the four rows of `out`.

        The first scales the hedge, as the price does. The next two are distances, such as to the
        strike, in deviations of what lies ahead. The last is anything else of order 1.
        """


class Grid(NamedTuple):
    times: Array
    #: Where 0 and the contract's dates lie among `times`.
    places: Array
    #: Roughly the mean variance of each step.
    variances: Array
    #: Whether each step is one of the contract's `conditioned` ones. For plain paths, none is.
    conditioned: Array

    def on_dates(self, values: Any) -> Array:
        """For each step, the value of the date on which it ends, or 0 if it ends on none."""
        by_step = np.zeros(len(self.variances), np.asarray(values).dtype)
        by_step[self.places[1:] - 1] = values
        return by_step

    def ahead(self, exposure: Any = 1.0) -> Array:
        """For each step, the deviation of Σ exposure × move from it on. It is never quite zero."""
        variances: Array = np.cumsum((exposure**2 * self.variances)[::-1])[::-1]
        return np.sqrt(variances) + 1e-12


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


@dataclass(frozen=True, kw_only=True)
class Hedging:
    """How to hedge a contract. Whatever it says, the hedge has mean 0. Arrays run over steps."""

    #: A named tuple, whose `summarise` is compiled into the path kernel.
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


@dataclass(frozen=True)
class Asset:
    """What Greeks move."""

    spot: float
    #: The changes to θ that give it another spot.
    at: Callable[[float], Mapping[str, Any]]
    shift_volatility: Callable[[], Shift] | None


@dataclass(frozen=True, kw_only=True)
class Paper:
    """What the paper's recipes take from one of its processes, which have one or two factors."""

    ranges: Ranges
    #: Between the Brownian motions of the price and of volatility.
    correlation: Callable[[Theta], float] = lambda theta: 0.0
    #: Of the Brownian motion whose extreme is a feature. By default, the mean over the grid.
    variance: Callable[[Theta], float] | None = None
    #: A picture of local variance for the network, and the training values that vary it.
    image: Callable[[Theta], Array] | None = None
    draw: Callable[[Rng, Ranges, Theta], Mapping[str, Any]] | None = None


@dataclass(frozen=True, kw_only=True)
class Process:
    name: str
    title: str
    parameters: tuple[Parameter, ...]
    #: Over a grid of times: a named tuple, whose `advance` is compiled into the path kernel,
    dynamics: Callable[[Theta, Array], Dynamics]
    #: and roughly the mean variance of each step.
    variances: Callable[[Theta, Array], Array]
    #: The first value of each row of its state.
    start: Callable[[Theta], Sequence[float]] = lambda theta: ()
    #: A name for each shock of a step. The first is the price's own.
    shocks: tuple[str, ...] = ("price",)
    #: For each of the others, how fast its effect on variance fades, a year. By default, never.
    reversions: Callable[[Theta], Sequence[float]] | None = None
    #: If the price combines several assets: each of them. It then has a shock for each, of which
    #: `shocks` names the first few, and continuous monitoring is refused.
    assets: Callable[[Theta], Sequence[Asset]] | None = None
    #: Values that follow from θ and join it, such as the `spot` of a combined price.
    derive: Callable[[Theta], Mapping[str, Any]] = lambda theta: {}
    #: A parallel shift of volatility. Without one there is no vega.
    shift_volatility: Callable[[Theta], Shift] | None = None
    #: What stays put when the spot is bumped, for a process whose volatility depends on the price.
    hold: Callable[[Theta], Mapping[str, Any]] = lambda theta: {}
    #: The values that leave it no volatility, for a trade that expires today.
    still: Mapping[str, Any] | None = None
    #: Whether x is a Brownian motion, so that steps of any length are exact.
    lognormal: bool = False
    #: Whether they are exact at this θ for some other reason.
    exact: Callable[[Theta], bool] = lambda theta: False
    #: If volatility depends on the price: the variance a year at each of some times, and of some x.
    local_variances: Callable[[Theta, Array, Array], Array] | None = None
    #: If it also has a random level: roughly the volatility of that level's logarithm.
    wildness: Callable[[Theta], float] = lambda theta: 0.5
    #: Whether each step's variance is known before its shocks. If this errs, a hedge is biased.
    predictable: Callable[[Theta], bool] = lambda theta: False
    #: Nominal seconds a step, without its shocks.
    cost: float | Callable[[Theta], float] = 1e-9
    #: Bound on the bias from float32, as a share of the payoff's size,
    rounding: float = 4e-7
    #: and on any bias in x that remains when there is no volatility.
    rounding_of_x: float = 0.0
    #: Unless it is lognormal: the likely step bias as a share of the payoff's scale, and warnings.
    step_bias: Callable[[Theta, Array], float] = lambda theta, times: 0.3 * np.diff(times).max()
    warnings: Callable[[Theta, Array], Iterable[str]] = lambda theta, times: ()
    validate: Callable[[Theta], None] = lambda theta: None
    #: Scale-free numbers for the network, given the horizon. By default, from its parameters.
    summary: Callable[[Theta, float], tuple[float, ...]] | None = None
    ranges: Ranges = field(default_factory=dict)
    #: The wider ones on which a hedge trains.
    stressed_ranges: Ranges = field(default_factory=dict)
    #: Other ways to step, which some of a hedge's training θ take.
    schemes: Sequence[Mapping[str, Any]] = ()
    #: Training values that no plain range gives, and the quantities that their ranges name.
    draw: Callable[[Rng, Ranges, Theta], Mapping[str, Any]] = lambda rng, ranges, theta: {}
    locate: Callable[[Theta], Mapping[str, float]] = lambda theta: {}
    follows_market: tuple[str, ...] = ()
    paper: Paper | None = None


@dataclass(frozen=True, kw_only=True)
class Contract:
    name: str
    title: str
    parameters: tuple[Parameter, ...]
    #: A named tuple, whose `observe` is compiled into the path kernel.
    ledger: Callable[[Theta, Grid], Ledger]
    #: A payment before maturity earns the rate until then, and so is discounted from its own date.
    settle: Callable[[Theta], Settle]
    #: The increasing times, from 0, that the grid must pass through.
    dates: Callable[[Theta], Array] = lambda theta: np.array([0.0, theta["maturity"]])
    #: The first value of each row of its state.
    start: Callable[[Theta], Sequence[float]] = lambda theta: (0.0,)
    #: How many rows, from the first, `observe` only adds to. They are summed in float64.
    sums: int = 0
    #: Whether it looks between the ends of a step, for which it needs `Paths.exponential`.
    bridged: Callable[[Theta], bool] = lambda theta: False
    #: If the payoff jumps: the steps on which it averages over `Paths.free` to smooth the jumps.
    #: That must leave its mean as it is. A conditioned payoff gets no `Paths.exponential`.
    conditioned: Callable[[Theta, Grid], Array] | None = None
    #: By default, `rough_sketch`.
    sketch: Callable[[Theta, Grid], Sketch] | None = None
    #: By default, a hedge sees x and the first two rows of the state.
    hedging: Callable[[Theta, Grid], Hedging] | None = None
    #: Paths that a hedge trains on by default.
    hedge_samples: int = 2_000_000
    #: What stays put when the spot is bumped, and the spots (low, high) for which that is valid.
    hold: Callable[[Theta], tuple[Mapping[str, Any], tuple[float, float]]] | None = None
    notional: Callable[[Theta], float] = lambda theta: float(theta["spot"])
    #: The values that its schedule takes on the day that it expires.
    last_day: Mapping[str, Any] = field(default_factory=dict)
    #: Whether the payoff has the shape max(·, 0).
    hinged: bool = False
    #: Nominal seconds a step.
    cost: float = 5e-10
    #: Its step bias over that of a European option, each as a share of its scale.
    step_sensitivity: float = 1.0
    validate: Callable[[Theta], None] = lambda theta: None
    #: Under a lognormal process: a ledger, the control's payoffs from its state, and their mean.
    control: Callable[[Theta, Grid], tuple[Ledger, Settle, float]] | None = None
    ranges: Ranges = field(default_factory=dict)
    #: Training values that no plain range gives, from the market's θ and a typical volatility.
    draw: Callable[[Rng, Ranges, Theta, float], Mapping[str, Any]] = lambda *_: {}
    paper_ranges: Ranges = field(default_factory=dict)
    #: Where the paper's feature for it is a Brownian extreme: 1 for the minimum, -1 the maximum.
    paper_extreme: Callable[[Theta], float] | None = None


def rough_sketch(contract: Contract, theta: Theta, grid: Grid) -> Sketch:
    """Of a payoff that follows the price on all its dates alike, and may have a kink anywhere."""
    exposure = np.cumsum(grid.on_dates(1 / (len(grid.places) - 1))[::-1])[::-1]
    notional = contract.notional(theta)
    return Sketch(
        exposure=exposure,
        variance_exposure=exposure**2,
        scale=notional * math.sqrt(exposure**2 @ grid.variances),
        rounded=notional,
        level=notional,
        gap=0.0,
        layer=3 * math.sqrt(grid.variances[: grid.places[1]].sum()),
        summary=rough_summary(contract.parameters, theta),
    )


def rough_summary(parameters: Sequence[Parameter], theta: Theta) -> tuple[float, ...]:
    """Each number among the parameters, on the scale of its default."""
    numbers = (p for p in parameters if p.is_number and p.default is not None)
    return tuple(math.asinh(theta[p.name] / (p.default or 1)) for p in numbers)


def with_derived(process: Process, theta: Theta) -> Theta:
    """θ as the two parts see it. With a curve, `rate` is the zero rate to maturity."""
    if curve := theta["curve"]:
        theta = {**theta, "rate": -math.log(curve.discount(theta["maturity"])) / theta["maturity"]}
    return {**theta, **process.derive(theta)}


def carry(theta: Theta) -> float:
    """The mean growth rate of the forward, until maturity."""
    return float(theta["rate"] - theta["dividend"])


def growth(theta: Theta, times: Any) -> Array:
    """The log of the forward over the spot, at these times."""
    return np.asarray(carry(theta) * times + bend(theta, times))


def bend(theta: Theta, times: Any) -> Array:
    """The interest that a curve has paid by these times, beyond what the flat `rate` would."""
    if not (theta["curve"] and np.size(times)):
        return np.zeros(np.shape(times))
    return np.asarray(-np.log(theta["curve"].discount(times)) - theta["rate"] * times)
