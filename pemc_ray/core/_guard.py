"""Calling a simulator so that its faults name the user's own line and θ.

No sample is ever dropped: a non-finite number ends the run, since leaving it out would bias it.
"""

import dataclasses
import functools
import inspect
import site
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pemc_ray.core._errors import PemcError, SimulationError
from pemc_ray.core._parameters import describe
from pemc_ray.core._sampler import Control, Coupling, Sampler
from pemc_ray.core._types import Array, Rng, Theta

T = TypeVar("T")

_INSTALLED = (
    str(Path(__file__).parents[1]),
    *sysconfig.get_paths().values(),
    *site.getsitepackages(),
    site.getusersitepackages(),
    "<frozen",
)


def is_installed(file: object) -> bool:
    """Whether a file of code is ours, Python's or a library's, and so not the user's own."""
    return not isinstance(file, str) or file.startswith(_INSTALLED)


@contextmanager
def blame(theta: Theta, culprit: str = "The simulator") -> Iterator[None]:
    """Turn any foreign exception into a `SimulationError`."""
    try:
        yield
    except PemcError:
        raise
    except Exception as error:
        raise SimulationError(
            f"{culprit} raised {type(error).__name__}: {error}\n"
            f"{failing_line(error)}  at θ: {describe(theta)}"
        ) from error


@contextmanager
def during(place: str) -> Iterator[None]:
    """Add the place, such as a chunk, to any `SimulationError`. It may be blank."""
    try:
        yield
    except SimulationError as error:
        if not place:
            raise
        raise SimulationError(f"{error}\n  in {place}") from error.__cause__


def failing_line(error: BaseException) -> str:
    """The deepest line of the traceback that is the user's, or failing that the deepest."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame
        for frame in frames
        # Compiled extensions report a relative name for a source file that is not there.
        if not is_installed(frame.filename) and not frame.filename.endswith(".pyx")
    ]
    frame = (own or frames)[-1]
    return f"  {frame.filename}, line {frame.lineno}, in {frame.name}\n    {frame.line}\n"


def checked(values: Any, shape: tuple[int, ...], what: str, source: Any, theta: Theta) -> Array:
    """`values` as a finite array of `shape`. `source` is the function that returned them."""
    array = np.asarray(values)
    if len(shape) == 2 and shape[1] == 1 and array.shape == shape[:1]:
        array = array[:, None]
    if _is_masked(values):
        fault = (
            "are masked in places, and leaving those samples out would bias the mean. Give each "
            "a value, as with `.filled(0)`"
        )
    elif array.dtype.kind not in "fiub":
        fault = f"must be real numbers, but have type {array.dtype}"
    elif array.shape != shape:
        fault = f"must have shape {shape}, but have shape {array.shape}"
    elif not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0]
        fault = f"must be finite, but hold {array[tuple(index)]} at {index.tolist()}"
    else:
        return array if array.dtype.kind == "f" else array.astype(np.float64)
    raise SimulationError(f"The {what} {fault}.\n{_definition(source)}  at θ: {describe(theta)}")


def _is_masked(values: Any) -> bool:
    return isinstance(values, np.ma.MaskedArray) and bool(np.ma.is_masked(values))


def lend(theta: Theta) -> dict[str, Any]:
    """A copy of θ, so that a user's function cannot change it for the rest of the run."""
    return {name: _copy(value) for name, value in theta.items()}


def _copy(value: Any) -> Any:
    """Containers are copied, and other objects are shared."""
    if type(value) is dict:
        return lend(value)
    if type(value) is list:
        return list(map(_copy, value))
    return value.copy() if isinstance(value, np.ndarray | set) else value


def unedited(function: Callable[..., T], theta: dict[str, Any]) -> Callable[..., T]:
    """`function`, which holds `theta` and is refused if it edits it. Names that it adds are
    forgotten, so each call starts from the same θ."""
    before = lend(theta)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        result = function(*arguments)
        for name, was in before.items():
            if not _equal(theta.get(name), was):
                raise SimulationError(
                    f"The simulator edits theta[{name!r}], so later batches would not see the θ "
                    f"that was given. Copy the value to a variable, and change that.\n"
                    f"{_definition(function)}  at θ: {describe(before)}"
                )
        for name in theta.keys() - before.keys():
            del theta[name]
        return result

    return call


def _equal(value: Any, was: Any) -> bool:
    if value is was:
        return True
    if isinstance(value, np.ndarray) or isinstance(was, np.ndarray):
        return np.array_equal(value, was, equal_nan=np.asarray(was).dtype.kind == "f")
    if isinstance(value, dict) and isinstance(was, dict):
        return _equal(list(value.items()), list(was.items()))
    if isinstance(value, list | tuple) and isinstance(was, list | tuple):
        return len(value) == len(was) and all(map(_equal, value, was))
    return bool(value == was)


def guard_payoffs(simulate: Callable[[Theta], Sampler[Array]], theta: Theta) -> Sampler[Array]:
    """`simulate(theta)`, with every call of its sampler checked."""
    with blame(theta):
        sampler = simulate(own := lend(theta))
    return _guard(sampler, own, lambda f, n, source: checked(f, (n,), "payoffs", source, theta))


def guard_control(make: Callable[[Theta], Control | None], theta: Theta) -> Control | None:
    """`make(theta)`, checked likewise."""
    with blame(theta):
        control = make(own := lend(theta))
    return control and Control(_guard_pairs(control.paths, own, ()), control.mean)


def _guard_pairs(
    sampler: Sampler[tuple[Array, Array]], theta: dict[str, Any], columns: tuple[int, ...]
) -> Sampler[tuple[Array, Array]]:
    return _guard(sampler, theta, lambda pair, n, f: checked_pair(pair, n, columns, f, theta))


def checked_pair(
    pair: Any, n: int, columns: tuple[int, ...], source: Any, theta: Theta
) -> tuple[Array, Array]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise SimulationError(
            f"The simulator must return the pair (features, payoffs), not "
            f"{type(pair).__name__}.\n{_definition(source)}  at θ: {describe(theta)}"
        )
    x = checked(pair[0], (n, *columns), "features", source, theta)
    return x, checked(pair[1], (n,), "payoffs", source, theta)


def guard_coupling(couple: Callable[[Theta], Coupling], theta: Theta, features: int) -> Coupling:
    """`couple(theta)`, with every call of its two samplers checked."""
    with blame(theta):
        coupling = couple(own := lend(theta))
    return dataclasses.replace(
        coupling,
        paths=_guard_pairs(coupling.paths, own, (features,)),
        features=_guard(
            coupling.features,
            own,
            lambda x, n, source: checked(x, (n, features), "cheap features", source, theta),
        ),
    )


def _guard(
    sampler: Sampler[T], theta: dict[str, Any], check: Callable[[Any, int, Any], T]
) -> Sampler[T]:
    draws = unedited(sampler.draw, theta)
    maps = sampler.from_normals and unedited(sampler.from_normals, theta)

    def draw(rng: Rng, n: int) -> T:
        with blame(theta):
            return check(draws(rng, n), n, draws)

    def from_normals(z: Array, rng: Rng) -> T:
        assert maps
        with blame(theta):
            return check(maps(z, rng), len(z), maps)

    return dataclasses.replace(sampler, draw=draw, from_normals=from_normals if maps else None)


def innermost(function: Any) -> Any:
    """A function, seen through partials and `functools.wraps`."""
    while isinstance(function := inspect.unwrap(function), functools.partial):
        function = function.func
    return function


def _definition(function: Any) -> str:
    if (code := getattr(innermost(function), "__code__", None)) is None:
        return ""
    return f"  {code.co_filename}, line {code.co_firstlineno}, in {code.co_name}\n"


def named_values(returned: Any) -> dict[str, Any]:
    """The parts of a dict, a named tuple, a series or a data frame. Anything else has none."""
    if hasattr(returned, "_asdict"):
        returned = returned._asdict()
    return {str(k): v for k, v in returned.items()} if hasattr(returned, "items") else {}
