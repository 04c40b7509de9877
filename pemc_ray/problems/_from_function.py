"""A `Problem` from a plain function that makes one replication."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pemc_ray.core import (
    DEFAULT_RECIPE,
    Array,
    Coupling,
    InputError,
    Parameter,
    Problem,
    Recipe,
    Recurrent,
    Rng,
    Sampler,
    Theta,
    WithOutputs,
    innermost,
    is_installed,
    unknown,
)
from pemc_ray.problems._arguments import declared, label_of, parameter_of, randomness_of, says
from pemc_ray.problems._columns import no_such_output
from pemc_ray.problems._define import context_of, definition_of, title_of
from pemc_ray.recording import (
    Home,
    Layout,
    Naming,
    Replication,
    Request,
    Simulator,
    Uniforms,
    Watch,
)

_SEED_NAMES = ("seed", "rng")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_SAMPLES, _PATHS_PER_THETA = 16_000, 8


@dataclass(frozen=True, kw_only=True)
class FunctionProblem(WithOutputs):
    """Its recipe has no features until `surveyed` has seen what the function draws."""

    simulator: Simulator


def define_from_function(
    function: Callable[..., Any],
    parameters: Sequence[Parameter] | None = None,
    *,
    name: str | None = None,
    seed_argument: str | None = None,
) -> Problem:
    """A problem from a function that makes one replication, such as a run of a SimPy model.

    The function's keyword defaults are the parameters. It returns a number, a dict, a pandas series
    or a data frame of one row. It may draw from `random`, numpy or `scipy.stats`, and its draws are
    recorded as they are made.

    >>> import random
    >>> import pemc_ray as pemc
    >>> def longest(mean=2):
    ...     return max(random.expovariate(1 / mean) for _ in range(3))
    >>> result = pemc.estimate(define_from_function(longest), paths=2000, seed=1)
    >>> abs(result.value - 11 / 3) < 4 * result.std_error
    True

    Args:
        parameters: `Parameter`s for some of its arguments, to give them ranges and limits.
        name: For the store. By default it is the names of the function's file and of the function.
        seed_argument: One more argument that gets the replication's seed, beside any named `seed`
            or `rng`.

    Returns:
        A `Problem`, for `estimate`, `estimate_outputs`, `train` and the rest.

    Raises:
        InputError: An argument has no default, or `parameters` names one that the function lacks.
    """
    try:
        signature = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise InputError(f"Give a Python function of one replication, not {function!r}.") from None
    arguments = {k: p for k, p in signature.items() if p.kind not in _VARIADIC}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.values())
    given = declared(parameters, None if takes_any else arguments)
    if seed_argument and seed_argument not in arguments:
        raise unknown("argument", seed_argument, arguments)
    seeded = {
        key: randomness_of(argument)
        for key, argument in arguments.items()
        if key == seed_argument or (key in _SEED_NAMES and key not in given)
    }
    own = {k: given.get(k) or parameter_of(p) for k, p in arguments.items() if k not in seeded}
    whole = frozenset(
        key
        for key in own
        if not isinstance(arguments[key].default, float) and not says(arguments[key], "float")
    )
    source = getattr(inner := innermost(function), "__globals__", {}).get("__file__")
    file = Path(source).resolve() if source else None
    home = Home(file.parent) if file and not is_installed(str(file)) else None
    name = name or label_of(inner)
    simulator = Simulator(function, seeded, whole, home)
    return _problem(name, tuple((own | given).values()), simulator, title_of(inner))


def _problem(
    name: str, parameters: Sequence[Parameter], simulator: Simulator, doc: str
) -> FunctionProblem:
    def plain(theta: Theta) -> Sampler[Array]:
        def values(rng: Rng, n: int) -> Array:
            request = Request(theta=theta, seed=int(rng.integers(2**63)), alone=None)
            return _values(simulator, request, n)

        return Sampler(values)

    def names(theta: Theta) -> list[str]:
        return list(
            simulator.replicate(Request(theta=theta, seed=0, alone=None), range(1))[0].outputs
        )

    def only(output: str) -> Problem:
        return _problem(name, parameters, dataclasses.replace(simulator, output=output), doc)

    recipe = Recipe(
        _unsurveyed,
        (),
        definition=definition_of("recorded 1", parameters),
        predictor=Recurrent(),
        samples=_SAMPLES,
        paths_per_theta=_PATHS_PER_THETA,
    )
    recipes = {DEFAULT_RECIPE: recipe}
    return FunctionProblem(
        name,
        parameters,
        plain,
        recipes,
        doc=doc,
        names=names,
        only=only,
        is_chosen=simulator.output is not None,
        simulator=simulator,
    )


def _unsurveyed(_: Theta) -> Coupling:
    raise InputError("A function's features come from its recording, so it takes no other g.")


def surveyed(
    problem: FunctionProblem, thetas: Iterable[Theta], earlier: Sequence[str]
) -> FunctionProblem:
    """The problem, with the features of the sources that its function draws from at `thetas`.

    To go on training a network, give its sources as `earlier`, so that they keep their names.
    """
    thetas, naming = list(thetas), Naming.of(earlier) if earlier else Naming()
    simulator, watch, seen = problem.simulator, Watch(), list[Replication]()
    while len(seen) < len(thetas):
        request = Request(
            theta=thetas[len(seen)], seed=0, alone=frozenset(watch.caught), naming=naming
        )
        seen += simulator.replicate(request, range(len(seen), len(seen) + 1))
        seen = [] if watch.catches(seen[-1]) else seen
    traces = [each.trace.as_seen_by(earlier) if earlier else each.trace for each in seen]
    layout = Layout.of(traces, reach=True)
    if not layout.sources:
        watch.refuse_a_fixed_model(simulator.replicate(request, range(2)))
        raise InputError(
            f"{problem.name} makes no draws that can be recorded, so none to learn from."
        )

    def couple(theta: Theta) -> Coupling:
        def features(seed: int, n: int) -> Array:
            return layout.features(Uniforms(seed), range(n)).reshape(n, -1)

        def paths(rng: Rng, n: int) -> tuple[Array, Array]:
            own = dataclasses.replace(request, theta=theta, seed=int(rng.integers(2**63)))
            return features(own.seed, n), _values(simulator, own, n)

        cheap = Sampler(lambda rng, n: features(int(rng.integers(2**63)), n))
        return Coupling(Sampler(paths), cheap, context=context_of(problem.parameters, theta))

    recipe = dataclasses.replace(
        problem.recipe(DEFAULT_RECIPE),
        couple=couple,
        features=layout.names,
        predictor=Recurrent(**dataclasses.asdict(layout)),
    )
    return dataclasses.replace(problem, recipes={DEFAULT_RECIPE: recipe})


def _values(simulator: Simulator, request: Request, n: int) -> Array:
    rows = [replication.outputs for replication in simulator.replicate(request, range(n))]
    if several := [list(row) for row in rows if len(row) > 1]:
        raise no_such_output(None, several[0])
    return np.array([value for row in rows for value in row.values()])
