"""What a problem hands over at one θ: samplers of payoffs, of features, and of both together."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Generic, TypeVar, cast

from pemc_ray.core._errors import InputError
from pemc_ray.core._types import Array, Rng

T = TypeVar("T", covariant=True)
S = TypeVar("S")
U = TypeVar("U")


@dataclass(frozen=True)
class Sampler(Generic[T]):
    """A source of independent samples. Rows are samples: payoffs (n,), features (n, d).

    A sampler keeps no state between calls and takes all its randomness from its arguments.
    """

    #: `draw(rng, n)` gives n samples.
    draw: Callable[[Rng, int], T]
    _: KW_ONLY
    #: Nominal seconds a sample, as a formula in θ. Plans use it in place of the clock.
    cost: float | None = None
    #: `from_normals(z, rng)` gives samples of the same law from float32 standard normals z of
    #: shape (n, normals), most important column first. It opens the sampler to Sobol points.
    #: `rng` supplies any randomness that z does not. z is column-major, and may be overwritten.
    from_normals: Callable[[Array, Rng], T] | None = None
    normals: int = 0
    #: Nominal seconds a sample of `from_normals`, without making z, where that is not `cost`.
    normals_cost: float | None = None
    #: Bound on the bias that rounding leaves in a mean. No interval is narrower.
    resolution: float = 0.0
    #: A key for the numbers that were rounded, and the part of `resolution` that they cause.
    #: Samplers with equal keys err alike, so that part cancels in a Greek.
    rounding: tuple[Hashable, float] = (None, 0.0)
    #: The rare events that θ foretells: the chance that a sample meets each, and how much of the
    #: mean is at stake. A run that is too small to meet one often carries a warning.
    rare: tuple[tuple[float, float], ...] = ()


def transformed(sampler: Sampler[S], function: Callable[[S], U]) -> Sampler[U]:
    """The sampler of `function` of each batch."""
    from_normals = sampler.from_normals
    return dataclasses.replace(
        cast(Sampler[U], sampler),
        draw=lambda rng, n: function(sampler.draw(rng, n)),
        from_normals=(lambda z, rng: function(from_normals(z, rng))) if from_normals else None,
    )


@dataclass(frozen=True)
class Coupling:
    """Payoffs with their features, and the same features without the payoff.

    The control variate is g(X) = offset + scale × predictor(context, inputs(X)). It is unbiased
    for any predictor, provided that X has the same law in `paths` and in `features`.
    """

    #: Gives (X, f(Y)).
    paths: Sampler[tuple[Array, Array]]
    #: Gives X alone, cheaply.
    features: Sampler[Array]
    _: KW_ONLY
    #: θ as the predictor sees it, in arrays whose shapes do not depend on θ. "vector" is
    #: one-dimensional, and convolutional branches name any others.
    context: Mapping[str, Array] = field(default_factory=dict)
    #: A fixed map from X (n, d) to the predictor's columns (n, k). None passes X itself.
    inputs: Callable[[Array], Array] | None = None
    offset: float = 0.0
    scale: float = 1.0
    #: Whether f shares only its mean with the plain payoff, as when Boost PEMC subtracts a control.
    controlled: bool = False


def _no_draws(_rng: Rng, _n: int) -> Array:
    raise InputError("A hedge makes no draws, so there are none to check. Use another recipe.")


@dataclass(frozen=True)
class HedgeCoupling(Coupling):
    """For a `Hedge`. Its increments are martingales, so g has mean 0 and needs no draws."""

    features: Sampler[Array] = Sampler(_no_draws)
    _: KW_ONLY
    #: From the layers of each block's network, the sampler of (g, f(Y)), which never stores X.
    hedged: Callable[[Array], Sampler[tuple[Array, Array]]]
    #: The same trade, with each time step cut in two.
    finer: Callable[[], "HedgeCoupling"]


@dataclass(frozen=True)
class Control:
    """A classical control variate: `paths` gives (c, f(Y)), and the mean of c is known."""

    paths: Sampler[tuple[Array, Array]]
    mean: float
