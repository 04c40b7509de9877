"""Several outputs of a vectorised simulator: picking one, and simulating once for them all."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from pemc_ray.core import SimulationError, named_values

T = TypeVar("T")

# A wider array is more likely a path that its author forgot to sum.
_MOST_COLUMNS = 64
_MOST_BYTES = 256 * 2**20


def columns_of(payoffs: Any, names: Sequence[str]) -> dict[str, Any]:
    """By name. `names` are for the columns of an array. A single column gives none."""
    if getattr(payoffs, "ndim", 2) != 2:
        return {}
    if named := named_values(payoffs):
        return named
    if not isinstance(payoffs, np.ndarray) or not (names or 1 < payoffs.shape[1] <= _MOST_COLUMNS):
        return {}
    if names and len(names) != payoffs.shape[1]:
        raise SimulationError(
            f"The simulator gives {payoffs.shape[1]} columns, but output names {len(names)}."
        )
    names = names or [f"value_{index + 1}" for index in range(payoffs.shape[1])]
    return dict(zip(names, payoffs.T, strict=True))


def column(payoffs: Any, names: Sequence[str], output: str | None) -> Any:
    """The one named, or else the only one."""
    columns = columns_of(payoffs, names)
    if output is None and len(columns) <= 1:
        return next(iter(columns.values()), payoffs)
    if output not in columns:
        raise no_such_output(output, columns)
    return columns[output]


def no_such_output(output: str | None, names: Sequence[str] | dict[str, Any]) -> SimulationError:
    listed = ", ".join(names) or "one, with no name"
    if output is not None:
        return SimulationError(f"The simulator gave no output {output!r}. It gave: {listed}.")
    return SimulationError(
        f"The simulator gives several outputs: {listed}. Name one with output= or --output. For "
        "all of them at one θ, use `estimate_outputs`."
    )


class _Batches(dict[Hashable, Any]):
    bytes = 0


_batches: contextvars.ContextVar[_Batches | None] = contextvars.ContextVar("batches", default=None)


@contextlib.contextmanager
def simulating_once() -> Iterator[None]:
    """Within it, at one θ, a batch that one output has simulated serves the others too."""
    token = _batches.set(_Batches())
    try:
        yield
    finally:
        _batches.reset(token)


def once(key: Callable[[], Hashable], simulate: Callable[[], T], numbers: Callable[[T], int]) -> T:
    """Past the limit on memory, batches are simulated again, which gives the same numbers."""
    if (batches := _batches.get()) is None:
        return simulate()
    if (name := key()) in batches:
        return batches[name]  # type: ignore[no-any-return]
    made = simulate()
    if batches.bytes < _MOST_BYTES:
        batches[name], batches.bytes = made, batches.bytes + 8 * numbers(made)
    return made
