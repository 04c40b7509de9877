"""Tracing numpy code into the arithmetic of one draw, so that a recipe is written only once.

The code runs on a batch of one row, whose entries are `Value`s. Numpy itself does the indexing,
broadcasting and matrix products, so only operations on single numbers are left. Anything else
raises `TypeError`, and code that meets such an error keeps its draws on CPU actors.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pemc_ray.core import Array, Sampler

#: Numpy's operations that a program may hold, each with its form in C.
OPERATIONS = {
    **{name: name + "({})" for name in ("sqrt", "exp", "expm1", "log", "log1p", "tanh")},
    "absolute": "fabs({})",
    "negative": "-{}",
    "square": "{0} * {0}",
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "power": "pow({}, {})",
    # C's own would drop a NaN, which we must report.
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "greater": "{} > {}",
    "greater_equal": "{} >= {}",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "where": "{} ? {} : {}",
    # A copy, which is how a value changes its precision.
    "positive": "{}",
}
# A longer program would take minutes to compile.
_MOST_STEPS = 2**17


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Value:
    """A number in a draw: one of `OPERATIONS` on values and constants, or a random number.

    The first argument of a random number says which it is. Equal arguments give an equal number.
    """

    operation: str
    arguments: tuple["Value | float", ...]
    double: bool = False
    #: A value comes after those that it is made from.
    order: int = field(default_factory=itertools.count().__next__)

    def __add__(self, other: "Value | float") -> "Value | float":
        return _apply("add", self, other)

    def __mul__(self, other: "Value | float") -> "Value | float":
        return _apply("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__


def _apply(operation: str, *arguments: Value | float) -> Value | float:
    """Constants take the precision of the values that they meet, and zeros cost nothing."""
    values = [each for each in arguments if isinstance(each, Value)]
    if not values:
        return float(getattr(np, operation)(*arguments))
    if operation == "multiply" and 0 in arguments:
        return 0.0
    if {"add": 0, "multiply": 1}.get(operation) in arguments:
        return values[0]
    return Value(operation, arguments, any(value.double for value in values))


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """An array of values and constants. With a `dtype`, what is put into it is rounded to that."""

    def __init__(self, cells: Any, dtype: Any = None) -> None:
        self.cells, self._dtype = np.asarray(cells, object), dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    @property
    def T(self) -> "Traced":
        return Traced(self.cells.T, self._dtype)

    def astype(self, dtype: Any) -> "Traced":
        if (dtype := np.dtype(dtype)) not in (np.float32, np.float64):
            raise TypeError(f"it needs numbers of type {dtype}")

        def cast(cell: Value | float) -> Value | float:
            differs = isinstance(cell, Value) and cell.double != (dtype == np.float64)
            return Value("positive", (cell,), dtype == np.float64) if differs else cell

        return Traced(np.frompyfunc(cast, 1, 1)(self.cells), dtype)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.cells[index], self._dtype)

    def __setitem__(self, index: Any, values: Any) -> None:
        own = Traced(_cells(values))
        self.cells[index] = (own if self._dtype is None else own.astype(self._dtype)).cells[()]

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("it needs the values on the host")

    def __bool__(self) -> bool:
        raise TypeError("it branches on the values")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (out,), name = options.pop("out", (None,)), ufunc.__name__
        if method != "__call__" or options or not (name in OPERATIONS or ufunc is np.matmul):
            return NotImplemented
        result = Traced(ufunc(*map(_cells, inputs)) if ufunc is np.matmul else _each(name, *inputs))
        if out is not None:
            out[...] = result
        return result if out is None else out

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        twin = _FUNCTIONS.get(function)
        return twin(*arguments, **options) if twin else NotImplemented


def _cells(values: Any) -> Array:
    return values.cells if isinstance(values, Traced) else np.asarray(values, float).astype(object)


def _each(operation: str, *arrays: Any) -> Any:
    apply = np.frompyfunc(functools.partial(_apply, operation), len(arrays), 1)
    return apply(*map(_cells, arrays))


def _zeros(shape: Any, dtype: Any = None) -> Traced:
    return Traced(np.full(shape, 0.0, object), dtype)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.empty: _zeros,
    np.zeros: _zeros,
    np.zeros_like: lambda x: _zeros(x.shape),
    np.concatenate: lambda arrays, axis=0: Traced(np.concatenate([*map(_cells, arrays)], axis)),
    np.column_stack: lambda arrays: Traced(np.column_stack([*map(_cells, arrays)])),
    np.einsum: lambda form, *arrays: Traced(np.einsum(form, *map(_cells, arrays))),
    np.polyval: lambda factors, x: functools.reduce(lambda total, c: total * x + c, factors, 0),
    np.where: lambda when, then, otherwise: Traced(_each("where", when, then, otherwise)),
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
}


class _TracedRng:
    """The methods of numpy's generator that the built-in laws call."""

    def __init__(self, first: int) -> None:
        self._slots = itertools.count(first)

    def standard_normal(self, size: Any, dtype: Any = None) -> Traced:
        return self._draw("normal", size)

    def standard_exponential(self, size: Any) -> Traced:
        return self.standard_gamma(1.0, size)

    def standard_gamma(self, shape: Any, size: Any, dtype: Any = None) -> Traced:
        return self._draw("gamma", size, shape)

    def chisquare(self, df: float, size: Any) -> Any:
        return 2 * self.standard_gamma(df / 2, size)

    def _draw(self, law: str, size: Any, *parameters: Any) -> Traced:
        def one(_: float, *own: float) -> Value:
            return Value(law, (next(self._slots), *own))

        arrays = (np.broadcast_to(np.asarray(p, float), size) for p in parameters)
        return Traced(np.frompyfunc(one, 1 + len(parameters), 1)(np.zeros(size), *arrays))


def traced_draw(law: Sampler[Array]) -> Any:
    """One row of X. Two laws get common random numbers."""
    rng: Any = _TracedRng(law.normals)
    if not law.from_normals:
        return law.draw(rng, 1)
    points: Any = Traced([[Value("point", (axis,)) for axis in range(law.normals)]], np.float32)
    return law.from_normals(points, rng)


@dataclass(frozen=True, eq=False)
class Program:
    """The steps of one draw, in order. Each may use the values of those before it."""

    steps: tuple[Value, ...]
    outputs: tuple[Value | float, ...]

    @staticmethod
    def of(arrays: Sequence[Any]) -> "Program":
        """The program whose outputs are the entries of these arrays, laid end to end."""
        outputs = tuple(cell for array in arrays for cell in _cells(array).flat)
        needed, pending = set(), list(outputs)
        while pending:
            if isinstance(value := pending.pop(), Value) and value not in needed:
                needed.add(value)
                pending += value.arguments
        if len(needed) > _MOST_STEPS:
            raise TypeError(f"a draw takes over {_MOST_STEPS:,} operations")
        return Program(tuple(sorted(needed, key=lambda value: value.order)), outputs)
