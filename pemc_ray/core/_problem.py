"""The problem protocol. Built-in problems and users' own use it alike."""

import dataclasses
import math
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from types import MappingProxyType
from typing import Any

from pemc_ray.core._architectures import Architecture, Network
from pemc_ray.core._errors import InputError, unknown
from pemc_ray.core._parameters import Parameter
from pemc_ray.core._sampler import Control, Coupling, Sampler
from pemc_ray.core._types import Array, Ranges, Rng, Theta

DEFAULT_RECIPE = "tuned"
#: In a recipe's definition, this comes before the fingerprint of a term sheet.
EDITION = ", edition "


@dataclass(frozen=True)
class Recipe:
    """One way to do PEMC on a problem: features, predictor and training."""

    couple: Callable[[Theta], Coupling]
    #: Names of the columns of X.
    features: tuple[str, ...]
    _: KW_ONLY
    #: Names the meaning of X, its inputs and the context. A model made under another
    #: definition is refused, so a changed meaning needs a `successor` or a new recipe.
    definition: str = "1"
    predictor: Architecture = field(default_factory=Network)
    #: Training ranges, over the parameters' own. They may name quantities that `locate` gives.
    ranges: Ranges = field(default_factory=dict)
    #: `draw(rng, ranges, fixed)` gives parameter values for one training θ. A parameter that it
    #: leaves out is uniform on its range, or at its default. `fixed` values always win.
    draw: Callable[[Rng, Ranges, Theta], Mapping[str, Any]] | None = None
    #: Where θ lies, in the terms of `ranges`. By default, its own numbers.
    locate: Callable[[Theta], Mapping[str, float]] | None = None
    #: The ranges that nightly retraining centres on the latest market.
    follows_market: tuple[str, ...] = ()
    #: Default training rows, and how many of them share a θ.
    samples: int = 2_000_000
    paths_per_theta: int = 128
    #: The paper's estimator to the letter: independent points, a = 1 and N = 10n.
    literal: bool = False
    #: Whether to train with more care, for a g that can match costly paths to several digits.
    precise: bool = False
    #: The same recipe with better features. New models take those, and stored ones keep theirs.
    successor: "Recipe | None" = None

    @property
    def versions(self) -> dict[str, "Recipe"]:
        """This recipe and its successors, by definition."""
        return {self.definition: self, **(self.successor.versions if self.successor else {})}

    @property
    def newest(self) -> "Recipe":
        return self.successor.newest if self.successor else self


@dataclass(frozen=True)
class Greek:
    """A finite difference: the sum of weight × mean payoff, over changes to θ."""

    legs: Sequence[tuple[float, Mapping[str, Any]]]
    unit: str
    _: KW_ONLY
    #: Bound on the gap between the difference and the derivative. The interval includes it.
    error: float = 0.0

    @staticmethod
    def central(
        move: Callable[[float], Mapping[str, Any]],
        bump: float,
        *,
        unit: str,
        per: float = 1.0,
        room: float = math.inf,
    ) -> "Greek":
        """The slope along `move(size)`, times `per`. It is one-sided if `room` below is short."""
        if room >= bump:
            return Greek([(per / (2 * bump), move(bump)), (-per / (2 * bump), move(-bump))], unit)
        legs = ((-1.5, 0.0), (2.0, bump), (-0.5, 2 * bump))
        return Greek([(weight * per / bump, move(size)) for weight, size in legs], unit)

    @staticmethod
    def second(
        move: Callable[[float], Mapping[str, Any]],
        bump: float,
        *,
        unit: str,
        per: float = 1.0,
        room: float = math.inf,
    ) -> "Greek":
        """The curvature along `move(size)`, times `per` squared. `room` is as for `central`."""
        legs = {1: 1, 0: -2, -1: 1} if room >= bump else {0: 2, 1: -5, 2: 4, 3: -1}
        return Greek([(w * (per / bump) ** 2, move(k * bump)) for k, w in legs.items()], unit)


@dataclass(frozen=True, kw_only=True)
class Caveats:
    """What θ alone says about a value's faults. Every run asks, so it must cost next to nothing."""

    #: Such as a cap that binds from the start.
    warnings: Sequence[str] = ()
    #: The likely size of the step bias. It is measured where it may come near 1% of the value.
    step_bias: float = 0.0
    #: A smaller value is next to nothing, and its bias is judged against this instead.
    least_value: float = 0.0
    #: Why nothing is random at θ, if that is so.
    certain: str = ""


@dataclass(frozen=True)
class Problem:
    """A mean to estimate, as a function of parameters θ.

    At nearby θ, a sampler should turn the same random numbers into nearby payoffs. Greeks and
    sweeps stay right without that, but owe their precision to it.
    """

    name: str
    parameters: Sequence[Parameter]
    #: Plain payoffs at θ.
    simulate: Callable[[Theta], Sampler[Array]]
    recipes: Mapping[str, Recipe] = field(default_factory=dict)
    _: KW_ONLY
    doc: str = ""
    #: What the mean is, for labels.
    output: str = "value"
    #: Checks between parameters. Raises `InputError`.
    validate: Callable[[Theta], None] | None = None
    #: The classical control variate at θ, or None where there is none.
    control: Callable[[Theta], Control | None] | None = None
    #: Differences of coupled coarse and fine paths, scaled so that their mean is the step bias.
    step_bias: Callable[[Theta], Sampler[Array]] | None = None
    greeks: Callable[[Theta], Mapping[str, Greek]] | None = None
    #: The size of the trade at θ, against which a book judges a value to be next to nothing.
    notional: Callable[[Theta], float] | None = None
    caveats: Callable[[Theta], Caveats] | None = None
    #: For a payoff that jumps: a smoother one of the same mean, which every method but mc takes.
    smoothed: Callable[[Theta], Sampler[Array]] | None = None
    #: Rewrites a user's values before they are read, as dates into years. It leaves θ as it is.
    prepare: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None
    #: The volatility that a value implies at θ, or None where there is none.
    implied_vol: Callable[[Theta, float], float | None] | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(parameter, Parameter) for parameter in self.parameters):
            raise InputError(f"The parameters of {self.name} must be a list of Parameter.")
        names = [parameter.name for parameter in self.parameters]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two parameters of {self.name} are named {twice[0]}. Rename one.")

    def parameter(self, name: str) -> Parameter:
        for parameter in self.parameters:
            if parameter.name == name:
                return parameter
        raise unknown(f"{self.name} parameter", name, (p.name for p in self.parameters))

    def recipe(self, name: str) -> Recipe:
        if name not in self.recipes:
            raise unknown(f"{self.name} recipe", name, self.recipes)
        return self.recipes[name]

    def read(self, values: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return `values` in their proper types. Raises `InputError` if one alone is wrong."""
        if not isinstance(values, Mapping | None):
            raise InputError(f"Give parameters as a dict of names and values, not {values!r}.")
        values = self.prepare(values) if self.prepare and values else values
        return {name: self.parameter(name).read(value) for name, value in (values or {}).items()}

    def theta(self, values: Mapping[str, Any] | None = None) -> Theta:
        """Return `values` with the defaults filled in. Raises `InputError` if one is wrong."""
        theta = {p.name: p.default for p in self.parameters} | self.read(values)
        if self.validate:
            self.validate(MappingProxyType(theta))
        return theta


@dataclass(frozen=True, kw_only=True)
class WithOutputs(Problem):
    """A problem whose simulator may give several outputs."""

    #: Their names at θ, which may take a short simulation to learn.
    names: Callable[[Theta], Sequence[str]]
    #: The problem of one output alone. Its samplers use random numbers just as the others' do.
    only: Callable[[str], Problem]
    #: Whether the problem as it stands is that of its `output` alone.
    is_chosen: bool = False


def recipe_name(problem: Problem, name: str | None) -> str:
    """A term sheet lacks the default recipe, for which its own then stands."""
    own = next(iter(problem.recipes), None)
    stands_in = name in (None, DEFAULT_RECIPE) and DEFAULT_RECIPE not in problem.recipes
    return own if stands_in and own in ("hedge", "exercise") else name or DEFAULT_RECIPE


def select_output(problem: Problem, output: str | None) -> Problem:
    """The problem of one output, under the name that its models have in a store."""
    if output is None or (output == problem.output and getattr(problem, "is_chosen", True)):
        return problem
    if not isinstance(problem, WithOutputs):
        raise unknown(f"{problem.name} output", output, [problem.output])
    if not isinstance(output, str):
        raise InputError(f"output must be one name, not {output!r}. See `estimate_outputs`.")
    safe = re.sub(r"[^\w.-]", "_", output)[:48]
    name = safe if safe == output else f"{safe}-{zlib.crc32(output.encode()):08x}"
    name = problem.name if output == problem.output else f"{problem.name}.{name}"
    return dataclasses.replace(problem.only(output), name=name, output=output)
