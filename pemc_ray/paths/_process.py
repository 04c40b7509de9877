"""What a process provides. It knows no contract.

Its `Law` is what it is. Each of its other parts has one reader, and none can bias a price.
"""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np

from pemc_ray.core import Array, Parameter, Ranges, Rng, Theta
from pemc_ray.paths._growth import with_rate
from pemc_ray.paths._lanes import Paths, Reads
from pemc_ray.paths._tape import Request, Tape

#: A bump of a given size, as changes to θ, and how far down and up it can go.
Shift = tuple[Callable[[float], Mapping[str, Any]], tuple[float, float]]


class Dynamics(Protocol):
    """A named tuple, whose methods are compiled. Its state has a row of lanes for each variable.

    It may also have `split`, with the same arguments, which writes `paths.free` and `paths.width`
    for the step just taken. Without it, jumps stay. For a hedge it may have `surprise(step, paths,
    state, known, out)`, which writes what `_surprises.py` lists for the step just taken, given a
    variance that was `known` before it. A law with `factors` has `aim` instead, as `Assets` does.
    """

    def advance(self, step: int, paths: Paths, state: Array) -> None:
        """Take the state over the step, and write any `paths.move` and `paths.variance`."""


class Reader(Protocol):
    """Likewise. It is made for one script's `Reads`."""

    def read(self, date: int, paths: Paths, state: Array, out: Array) -> None:
        """Write those of that date, on which the step just taken ends."""


@dataclass(frozen=True, kw_only=True)
class Today:
    """The market with no volatility, from which a script's reads measure. These take a time."""

    discount: Callable[[float], float]
    #: Over that, the discount factor of any other curve that gives the forward rates.
    spread: Callable[[float], float] | None = None
    #: Each asset's forward. A model of rates has none, and only there do rates move.
    forwards: Callable[[float], Sequence[float]] | None = None
    #: The process's price from those of several assets, in numpy's terms.
    combine: Callable[[Sequence[Any]], Any] | None = None

    #: For theta: the years by which every date is nearer. `forwards` allows for them already.
    passed: float = 0.0

    def projection(self, time: float) -> float:
        return self.discount(time) * (self.spread(time) if self.spread else 1.0)


@dataclass(frozen=True, kw_only=True)
class Outline:
    """What a policy of exercise is to see of the process, beside what a script can read."""

    #: The rows of its state that bear on the future, such as a variance.
    rows: Sequence[int] = ()
    #: The prices against which its assets' are measured.
    references: Sequence[float] = ()
    #: Of several assets: each one's shock from the factors', and numbers in which they differ.
    mixing: Array | None = None
    traits: Sequence[Array] = ()
    #: 1 if the best asset matters most, and -1 if the worst does.
    way: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Stepper:
    """A process at one θ, on a grid of times. Most uses need no kernel, so its parts are lazy."""

    #: The grid, and where each date lies on it.
    times: Array
    places: Array
    #: Roughly the mean variance of each step. It only steers samples.
    variances: Array
    factors: int
    #: Whether steps of any length are exact.
    exact: bool
    #: The dynamics, and the first value of each row of their state.
    dynamics: Callable[[], tuple[Dynamics, Sequence[float]]]
    reader: Callable[[Reads], Reader]


@dataclass(frozen=True, kw_only=True)
class Law(abc.ABC):
    """How paths move. Each family of processes has its own kind."""

    #: The parameters of the market that the whole family has.
    market: tuple[Parameter, ...]
    #: The values that they take for a trade that expires today.
    still: ClassVar[Mapping[str, Any]] = {}
    #: A name for each shock of a step. The first is the price's own.
    shocks: tuple[str, ...] = ("price",)
    #: If θ sets the number of shocks, as with several assets: that number. `shocks` then names
    #: the first few, and a step is no Brownian bridge.
    factors: Callable[[Theta], int] | None = None
    #: Whether it writes `paths.move`, for contracts that watch each step.
    moves: bool = True
    #: Whether x is a Brownian motion.
    lognormal: bool = False
    #: Whether each step's variance is known before its shocks. If this errs, a hedge is biased.
    predictable: Callable[[Theta], bool] = lambda theta: False

    @abc.abstractmethod
    def stepper(self, theta: Theta, dates: Array, maturities: Array, refine: int) -> Stepper:
        """Through increasing `dates` from 0, for bonds of these maturities. See `subdivide`."""

    @abc.abstractmethod
    def today(self, theta: Theta) -> Today:
        """It needs no `maturity`."""

    def outline(self, theta: Theta) -> Outline:
        return Outline()

    @abc.abstractmethod
    def log_curves(self, theta: Theta, times: Array) -> Array:
        """Two rows, with the logs of `Today.discount` and `Today.spread`."""

    def has_tape(self, theta: Theta) -> bool:
        """Whether `tape` is worth asking for."""
        return False

    def tape(self, request: Request) -> Tape | None:
        """Its paths in a form that can run backwards, if it has one at that θ."""
        return None

    @abc.abstractmethod
    def validate(self, theta: Theta) -> None:
        """Check the `market`. Raises `InputError`."""


@dataclass(frozen=True)
class Asset:
    """What Greeks move."""

    spot: float
    #: The changes to θ that give it another spot.
    at: Callable[[float], Mapping[str, Any]]
    shift_volatility: Callable[[], Shift] | None


@dataclass(frozen=True, kw_only=True)
class Bumps:
    """For Greeks."""

    #: If the price combines several assets: each of them.
    assets: Callable[[Theta], Sequence[Asset]] | None = None
    #: A parallel shift of volatility. Without one there is no vega.
    shift_volatility: Callable[[Theta], Shift] | None = None
    #: For each pair of assets, by their numbers, and under () for all: a rise in correlation.
    correlations: Callable[[Theta], Mapping[tuple[int, ...], Callable[[], Shift]]] = lambda _: {}
    #: What stays put when the spot is bumped, for a process whose volatility depends on the price.
    hold: Callable[[Theta], Mapping[str, Any]] = lambda theta: {}


@dataclass(frozen=True, kw_only=True)
class Errors:
    """For intervals and warnings."""

    #: Bound on the bias from float32, as a share of the payoff's size,
    rounding: float = 4e-7
    #: and on any bias in x that remains when there is no volatility.
    rounding_of_x: float = 0.0
    #: Unless steps are exact: the likely step bias as a share of the payoff's scale.
    step_bias: Callable[[Theta, Array], float] = lambda theta, times: 0.3 * np.diff(times).max()
    warnings: Callable[[Theta, Array], Iterable[str]] = lambda theta, times: ()


@dataclass(frozen=True, kw_only=True)
class ProcessHints:
    """For speed."""

    #: Nominal seconds a step, without its shocks.
    cost: Callable[[Theta], float] = lambda theta: 1e-9
    #: For each shock but the first, how fast its effect on variance fades. By default, never.
    reversions: Callable[[Theta], Sequence[float]] | None = None
    #: If volatility depends on the price: the variance a year at each of some times, and of some x.
    local_variances: Callable[[Theta, Array, Array], Array] | None = None
    #: If it also has a random level: roughly the volatility of that level's logarithm.
    wildness: Callable[[Theta], float] = lambda theta: 0.5
    #: Whether its steps are far from normal, so that a hedge is to be reset more often.
    skewed: Callable[[Theta], bool] = lambda theta: False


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
class ProcessTraining:
    """For recipes."""

    #: Scale-free numbers for the network, given the horizon. By default, from its parameters.
    summary: Callable[[Theta, float], tuple[float, ...]] | None = None
    ranges: Ranges = field(default_factory=dict)
    #: The wider ones on which a hedge trains.
    stressed_ranges: Ranges = field(default_factory=dict)
    #: Other ways to step, which some of a hedge's training θ take.
    schemes: Sequence[Mapping[str, Any]] = ()
    #: A market of the kind that calibration gives, as half of those θ take, and its ranges.
    calibrated: Callable[[Rng], Mapping[str, Any]] | None = None
    calibrated_ranges: Ranges = field(default_factory=dict)
    #: Training values that no plain range gives, and the quantities that their ranges name.
    draw: Callable[[Rng, Ranges, Theta], Mapping[str, Any]] = lambda rng, ranges, theta: {}
    locate: Callable[[Theta], Mapping[str, float]] = lambda theta: {}
    follows_market: tuple[str, ...] = ()
    paper: Paper | None = None


@dataclass(frozen=True, kw_only=True)
class Process:
    name: str
    title: str
    #: Its own, beside those of its law's market.
    parameters: tuple[Parameter, ...]
    law: Law
    validate: Callable[[Theta], None] = lambda theta: None
    #: Values that follow from θ and join it, such as the `spot` of a combined price.
    derive: Callable[[Theta], Mapping[str, Any]] = lambda theta: {}
    #: The values that leave it no volatility, for a trade that expires today.
    still: Mapping[str, Any] | None = None
    #: Its own defaults for any contract's terms of these names.
    defaults: Mapping[str, Any] = field(default_factory=dict)
    bumps: Bumps = Bumps()
    errors: Errors = Errors()
    hints: ProcessHints = ProcessHints()
    training: ProcessTraining = field(default_factory=ProcessTraining)

    def derived(self, theta: Theta) -> Theta:
        """θ as the process and the contract see it."""
        return {**(theta := with_rate(theta)), **self.derive(theta)}
