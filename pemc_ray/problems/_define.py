"""Two short ways to make a `Problem` from a user's own simulator."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from pemc_ray.core import (
    DEFAULT_RECIPE,
    Architecture,
    Array,
    Coupling,
    InputError,
    Network,
    Parameter,
    Problem,
    Recipe,
    Rng,
    Sampler,
    Theta,
    WithOutputs,
    blame,
    checked_pair,
    lend,
)
from pemc_ray.kernels import Rotation, normals as standard_normals, orthonormal
from pemc_ray.problems._columns import column, columns_of, once
from pemc_ray.problems._projections import leftover, projection_law

T = TypeVar("T")

_SAMPLES = 500_000
_PROJECTIONS = 12
# The paths that show a simulator's outputs.
_PROBE = 128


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
    output: str | Sequence[str] = "value",
) -> Problem:
    """A problem from a simulator of features and payoffs.

    Args:
        simulate: `simulate(theta, rng, n)` gives features X (n, d) and payoffs (n,). For several
            outputs, the payoffs are a dict of columns, a data frame or an array (n, k).
        features: A name for each column of X.
        law: The law of X, from `standard_normal` or `independent`, or a function of θ giving it.
        draw: In place of `law`, `draw(theta, rng, n)` gives X alone.
        predictor: `Network()`, the default, `Forest()` or `Linear()`.
        samples: The default number of training paths.
        definition: Change it when the meaning of X changes, so that old models are refused.
        output: What the mean is, for labels. A list names the columns of an array of payoffs.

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

    names = [] if isinstance(output, str) else list(output)

    def batch(theta: Theta, rng: Rng, n: int) -> Any:
        """A batch that is used again must leave the generator where it left it before."""
        pair, rng.bit_generator.state = once(
            lambda: (repr(rng.bit_generator.state), n),
            lambda: (simulate(theta, rng, n), rng.bit_generator.state),
            lambda made: n * (len(features) + _width(made[0], names)),
        )
        return pair

    def of(chosen: str | None) -> Problem:
        @functools.wraps(simulate)
        def pair(theta: Theta, rng: Rng, n: int) -> tuple[Array, Array]:
            made = batch(theta, rng, n)
            if isinstance(made, tuple | list) and len(made) == 2:
                made = made[0], column(made[1], names, chosen)
            return checked_pair(made, n, (len(features),), simulate, theta)

        def plain(theta: Theta) -> Sampler[Array]:
            return Sampler(functools.wraps(simulate)(lambda rng, n: pair(theta, rng, n)[1]))

        def couple(theta: Theta) -> Coupling:
            cheap = Sampler(functools.partial(draw, theta)) if draw else law
            cheap = cheap(theta) if callable(cheap) else cheap
            if not isinstance(cheap, Sampler):
                raise InputError(
                    f"law must come from standard_normal or independent, not {cheap!r}."
                )
            # A stated cost for the draws means nothing beside paths of unknown cost.
            cheap = dataclasses.replace(cheap, cost=None, normals_cost=None)
            paths = Sampler(functools.partial(pair, theta))
            return Coupling(paths, cheap, context=context_of(parameters, theta))

        recipes = _recipes(couple, features, parameters, predictor, samples, definition)
        return Problem(name, tuple(parameters), plain, recipes, doc=title_of(simulate))

    def some_payoffs(theta: Theta) -> Any:
        made = simulate(theta, np.random.default_rng(0), _PROBE)
        return made[-1] if isinstance(made, tuple | list) else None

    return _with_outputs(of, some_payoffs, output)


def define_from_normals(
    name: str,
    parameters: Sequence[Parameter],
    payoff: Callable[[Theta, Array], Array],
    *,
    shape: int | tuple[int, int],
    predictor: Architecture | None = None,
    samples: int = _SAMPLES,
    output: str | Sequence[str] = "value",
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

    columns = [] if isinstance(output, str) else list(output)

    def batch(theta: Theta, z: Array) -> Any:
        # Column-major order makes each step of all the paths contiguous.
        return once(
            lambda: (z[:2].tobytes(), z[-1].tobytes(), len(z)),
            lambda: payoff(theta, np.moveaxis(z.T.astype(np.float64).reshape(*sizes, -1), -1, 0)),
            lambda made: len(z) * _width([made], columns),
        )

    def of(chosen: str | None) -> Problem:
        def payoffs(theta: Theta, z: Array) -> Array:
            return column(batch(theta, z), columns, chosen)  # type: ignore[no-any-return]

        def pair(theta: Theta, z: Array) -> tuple[Array, Array]:
            x = basis.astype(np.float32) @ z.T
            squares = np.einsum("ij,ij->i", z, z) - np.einsum("ij,ij->j", x, x)
            return np.vstack([x, leftover(squares, freedom)]).T, payoffs(theta, z)

        def couple(theta: Theta) -> Coupling:
            law = projection_law(len(names), np.arange(len(basis)), freedom)
            return Coupling(
                sampler(functools.partial(pair, theta)),
                dataclasses.replace(law, cost=None, normals_cost=None),
                context=context_of(parameters, theta),
            )

        def plain(theta: Theta) -> Sampler[Array]:
            return sampler(functools.partial(payoffs, theta))

        definition = f"normals {steps}×{factors}"
        recipes = _recipes(couple, names, parameters, predictor, samples, definition)
        return Problem(name, tuple(parameters), plain, recipes, doc=title_of(payoff))

    def some_payoffs(theta: Theta) -> Any:
        return batch(theta, standard_normals(np.random.default_rng(0), _PROBE, size))

    return _with_outputs(of, some_payoffs, output)


def _with_outputs(
    of: Callable[[str | None], Problem],
    some_payoffs: Callable[[Theta], Any],
    output: str | Sequence[str],
) -> Problem:
    label, listed = (output, []) if isinstance(output, str) else ("value", list(output))

    def names(theta: Theta) -> list[str]:
        with blame(theta):
            return listed or list(columns_of(some_payoffs(lend(theta)), ())) or [label]

    whole = dataclasses.replace(of(None), output=label)

    def only(chosen: str) -> Problem:
        is_label = chosen == label and names(whole.theta()) == [label]
        return of(None if is_label else chosen)

    return WithOutputs(**vars(whole), names=names, only=only)


def _width(made: Any, names: Sequence[str]) -> int:
    return max(len(columns_of(made[-1], names)), 1) if isinstance(made, tuple | list) else 1


def _recipes(
    couple: Callable[[Theta], Coupling],
    features: Sequence[str],
    parameters: Sequence[Parameter],
    predictor: Architecture | None,
    samples: int,
    definition: str,
) -> dict[str, Recipe]:
    if not isinstance(predictor := Network() if predictor is None else predictor, Architecture):
        raise InputError(f"predictor must be Network(), Forest() or Linear(), not {predictor!r}.")
    recipe = Recipe(
        couple,
        tuple(features),
        definition=definition_of(definition, parameters),
        predictor=predictor,
        samples=samples,
        paths_per_theta=predictor.needs.usual_paths,
    )
    return {DEFAULT_RECIPE: recipe}


def definition_of(features: str, parameters: Sequence[Parameter]) -> str:
    """The predictor reads θ in this order, so the order is part of the definition."""
    return f"{features} ({', '.join(p.name for p in parameters if _is_seen(p))})"


def title_of(function: object) -> str:
    return (function.__doc__ or "").strip().partition("\n")[0]


def _is_seen(parameter: Parameter) -> bool:
    return parameter.is_number and parameter.default is not None


def context_of(parameters: Sequence[Parameter], theta: Theta) -> dict[str, Array]:
    return {"vector": np.array([theta[p.name] for p in parameters if _is_seen(p)])}
