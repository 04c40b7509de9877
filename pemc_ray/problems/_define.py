"""Two short ways to make a `Problem` from a user's own simulator."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from pemc_ray.core import (
    DEFAULT_RECIPE,
    Architecture,
    Array,
    Coupling,
    Forest,
    InputError,
    Network,
    Parameter,
    Problem,
    Recipe,
    Rng,
    Sampler,
    Theta,
    checked_pair,
)
from pemc_ray.kernels import Rotation, normals as standard_normals, orthonormal
from pemc_ray.problems._projections import leftover, projection_law

T = TypeVar("T")

_SAMPLES = 500_000
_PROJECTIONS = 12


def define(
    name: str,
    parameters: Sequence[Parameter],
    simulate: Callable[[Theta, Rng, int], tuple[Array, Array]],
    *,
    features: Sequence[str],
    law: Sampler[Array] | Callable[[Theta], Sampler[Array]] | None = None,
    draw: Callable[[Theta, Rng, int], Array] | None = None,
    predictor: Architecture | None = None,
    samples: int = _SAMPLES,
    definition: str = "1",
    output: str = "value",
) -> Problem:
    """A problem from a simulator of features and payoffs.

    Args:
        simulate: `simulate(theta, rng, n)` gives features X (n, d) and payoffs (n,).
        features: A name for each column of X.
        law: The law of X, from `standard_normal` or `independent`, or a function of θ giving it.
        draw: In place of `law`, `draw(theta, rng, n)` gives X alone.
        predictor: `Network()`, the default, `Forest()` or `Linear()`.
        samples: The default number of training paths.
        definition: Change it when the meaning of X changes, so that old models are refused.
        output: What the mean is, for labels.

    Returns:
        A `Problem` with one recipe, for `estimate`, `train` and the rest. Nothing is simulated yet.

    Raises:
        InputError: Unless just one of `law` and `draw` is given, or if `features`, `parameters` or
            `predictor` is malformed. A `law` of the wrong kind is refused when it is first used.
    """
    if (law is None) == (draw is None):
        raise InputError(f"Give {name} either the law of its features or a draw of them.")
    if isinstance(features, str) or not isinstance(features, Sequence) or not features:
        raise InputError(f"features must be a list with a name for each column, not {features!r}.")

    def plain(theta: Theta) -> Sampler[Array]:
        @functools.wraps(simulate)
        def payoffs(rng: Rng, n: int) -> Array:
            pair = simulate(theta, rng, n)
            return checked_pair(pair, n, (len(features),), simulate, theta)[1]

        return Sampler(payoffs)

    def couple(theta: Theta) -> Coupling:
        cheap = Sampler(functools.partial(draw, theta)) if draw else law
        cheap = cheap(theta) if callable(cheap) else cheap
        if not isinstance(cheap, Sampler):
            raise InputError(f"law must come from standard_normal or independent, not {cheap!r}.")
        paths = Sampler(functools.partial(simulate, theta))
        # A stated cost for the draws means nothing beside paths of unknown cost.
        cheap = dataclasses.replace(cheap, cost=None, normals_cost=None)
        return Coupling(paths, cheap, context={"vector": _vector(parameters, theta)})

    recipes = _recipes(couple, features, parameters, predictor, samples, definition)
    return Problem(name, tuple(parameters), plain, recipes, doc=_title(simulate), output=output)


def define_from_normals(
    name: str,
    parameters: Sequence[Parameter],
    payoff: Callable[[Theta, Array], Array],
    *,
    shape: int | tuple[int, int],
    predictor: Architecture | None = None,
    samples: int = _SAMPLES,
    output: str = "value",
) -> Problem:
    """A problem from a function of standard normals. We choose X, so its law cannot be wrong.

    X holds each factor's slowest principal components in time, and the sum of squares that they
    leave. The arguments not listed here are those of `define`.

    Args:
        payoff: `payoff(theta, z)` gives payoffs (n,) from normals z of shape (n, *shape).
        shape: The number of time steps, or (steps, factors).

    Returns:
        A `Problem` with one recipe, which also takes Sobol points.

    Raises:
        InputError: If `shape`, `parameters` or `predictor` is malformed.
    """
    sizes = (shape,) if isinstance(shape, int) else tuple(shape)
    if len(sizes) not in (1, 2) or not all(isinstance(n, int) and n > 0 for n in sizes):
        raise InputError(f"shape must be a number of steps, or (steps, factors), not {shape!r}.")
    steps, factors, size = sizes[0], math.prod(sizes[1:]), math.prod(sizes)
    waves = orthonormal(np.empty((0, steps)), max(_PROJECTIONS // factors, 1))
    basis = np.kron(np.eye(steps) if size <= _PROJECTIONS else waves, np.eye(factors))
    rotation, freedom = Rotation.of(np.ones(steps), factors, basis), size - len(basis)
    names = [f"component {index + 1}" for index in range(len(basis))] + ["leftover"]

    def sampler(function: Callable[[Array], T]) -> Sampler[T]:
        return Sampler(
            functools.wraps(payoff)(lambda rng, n: function(standard_normals(rng, n, size))),
            from_normals=functools.wraps(payoff)(lambda z, _: function(rotation(z).T)),
            normals=size,
        )

    def payoffs(theta: Theta, z: Array) -> Array:
        # Column-major order makes each step of all the paths contiguous.
        return payoff(theta, np.moveaxis(z.T.astype(np.float64).reshape(*sizes, -1), -1, 0))

    def pair(theta: Theta, z: Array) -> tuple[Array, Array]:
        x = basis.astype(np.float32) @ z.T
        squares = np.einsum("ij,ij->i", z, z) - np.einsum("ij,ij->j", x, x)
        return np.vstack([x, leftover(squares, freedom)]).T, payoffs(theta, z)

    def couple(theta: Theta) -> Coupling:
        law = projection_law(len(names), np.arange(len(basis)), freedom)
        return Coupling(
            sampler(functools.partial(pair, theta)),
            dataclasses.replace(law, cost=None, normals_cost=None),
            context={"vector": _vector(parameters, theta)},
        )

    def plain(theta: Theta) -> Sampler[Array]:
        return sampler(functools.partial(payoffs, theta))

    recipes = _recipes(couple, names, parameters, predictor, samples, f"normals {steps}×{factors}")
    return Problem(name, tuple(parameters), plain, recipes, doc=_title(payoff), output=output)


def _recipes(
    couple: Callable[[Theta], Coupling],
    features: Sequence[str],
    parameters: Sequence[Parameter],
    predictor: Architecture | None,
    samples: int,
    definition: str,
) -> dict[str, Recipe]:
    if not isinstance(predictor, Architecture | None):
        raise InputError(f"predictor must be Network(), Forest() or Linear(), not {predictor!r}.")
    # The predictor reads θ in this order, so the order is part of the definition.
    seen = ", ".join(parameter.name for parameter in parameters if _is_seen(parameter))
    recipe = Recipe(
        couple,
        tuple(features),
        definition=f"{definition} ({seen})",
        predictor=predictor or Network(),
        samples=samples,
        paths_per_theta=8 if isinstance(predictor, Forest) else 64,
    )
    return {DEFAULT_RECIPE: recipe}


def _title(function: object) -> str:
    return (function.__doc__ or "").strip().partition("\n")[0]


def _is_seen(parameter: Parameter) -> bool:
    return parameter.is_number and parameter.default is not None


def _vector(parameters: Sequence[Parameter], theta: Theta) -> Array:
    return np.array([theta[parameter.name] for parameter in parameters if _is_seen(parameter)])
