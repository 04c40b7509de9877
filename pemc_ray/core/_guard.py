"""Calling a simulator so that its faults name the user's own line and θ.

No sample is ever dropped: a non-finite number ends the run, since leaving it out would bias it.
"""

import dataclasses
import functools
import inspect
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pemc_ray.core._errors import PemcError, SimulationError
from pemc_ray.core._parameters import describe
from pemc_ray.core._sampler import Coupling, Sampler
from pemc_ray.core._types import Array, Rng, Theta

T = TypeVar("T")

_NOT_THE_USERS = (str(Path(__file__).parents[1]), *sysconfig.get_paths().values(), "<frozen")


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
    """Add the place, such as a chunk, to any `SimulationError`."""
    try:
        yield
    except SimulationError as error:
        raise SimulationError(f"{error}\n  in {place}") from error.__cause__


def failing_line(error: BaseException) -> str:
    """The deepest line of the traceback that is the user's, or failing that the deepest."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame
        for frame in frames
        # Compiled extensions report a relative name for a source file that is not there.
        if not frame.filename.startswith(_NOT_THE_USERS) and not frame.filename.endswith(".pyx")
    ]
    frame = (own or frames)[-1]
    return f"  {frame.filename}, line {frame.lineno}, in {frame.name}\n    {frame.line}\n"


def checked(values: Any, shape: tuple[int, ...], what: str, source: Any, theta: Theta) -> Array:
    """`values` as a finite array of `shape`. `source` is the function that returned them."""
    array = np.asarray(values)
    if len(shape) == 2 and shape[1] == 1 and array.shape == shape[:1]:
        array = array[:, None]
    if array.dtype.kind not in "fiub":
        fault = f"must be real numbers, but have type {array.dtype}"
    elif array.shape != shape:
        fault = f"must have shape {shape}, but have shape {array.shape}"
    elif not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0]
        fault = f"must be finite, but hold {array[tuple(index)]} at {index.tolist()}"
    else:
        return array if array.dtype.kind == "f" else array.astype(np.float64)
    raise SimulationError(f"The {what} {fault}.\n{_definition(source)}  at θ: {describe(theta)}")


def guard_payoffs(sampler: Sampler[Array], theta: Theta) -> Sampler[Array]:
    """The same sampler of payoffs, with every call checked."""
    return _guard(sampler, theta, lambda f, n, source: checked(f, (n,), "payoffs", source, theta))


def guard_pairs(
    sampler: Sampler[tuple[Array, Array]], theta: Theta, columns: tuple[int, ...]
) -> Sampler[tuple[Array, Array]]:
    """The same sampler of (X, f), checked. A row of X has the shape `columns`."""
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
        coupling = couple(theta)
    return dataclasses.replace(
        coupling,
        paths=guard_pairs(coupling.paths, theta, (features,)),
        features=_guard(
            coupling.features,
            theta,
            lambda x, n, source: checked(x, (n, features), "cheap features", source, theta),
        ),
    )


def _guard(sampler: Sampler[T], theta: Theta, check: Callable[[Any, int, Any], T]) -> Sampler[T]:
    def draw(rng: Rng, n: int) -> T:
        with blame(theta):
            return check(sampler.draw(rng, n), n, sampler.draw)

    def from_normals(z: Array, rng: Rng) -> T:
        assert sampler.from_normals
        with blame(theta):
            return check(sampler.from_normals(z, rng), len(z), sampler.from_normals)

    return dataclasses.replace(
        sampler, draw=draw, from_normals=from_normals if sampler.from_normals else None
    )


def _definition(function: Any) -> str:
    """Where a function is written, seen through partials and `functools.wraps`."""
    while isinstance(function := inspect.unwrap(function), functools.partial):
        function = function.func
    if (code := getattr(function, "__code__", None)) is None:
        return ""
    return f"  {code.co_filename}, line {code.co_firstlineno}, in {code.co_name}\n"
