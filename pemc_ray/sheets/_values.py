"""The stand-in for a random value, which a payoff function computes with as it would with numpy."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from pemc_ray.core import InputError
from pemc_ray.sheets import _graph as graph
from pemc_ray.sheets._graph import ONE, ZERO, Term, constant

_TAKES = (
    "Random values take arithmetic, comparisons, &, |, ~, abs, and numpy's where, maximum, "
    "minimum, clip, exp, log and sqrt."
)
_BRANCH = (
    "A random value is true on some paths and false on others, so `if`, `and`, `or`, `not`, `max`, "
    "`min` and `a < b < c` cannot take one. Write np.where(condition, a, b), &, |, ~, np.maximum "
    "and np.minimum. For the least of several, write functools.reduce(np.minimum, values). To end "
    "the trade, write m.stop(t, condition)."
)


def term_of(value: Any) -> Term:
    if type(value) is Value:
        return value.term
    if type(value) in (float, int) or isinstance(value, numbers.Real | np.bool_):
        return Term(None, 0.0, float(value))
    if isinstance(value, np.ndarray) and not value.ndim:
        return term_of(value.item())
    hint = " Take its items one at a time." * isinstance(value, tuple | list | np.ndarray)
    raise InputError(f"A number or one random value is needed here, not {value!r:.60}.{hint}")


def _truth(term: Term) -> Term:
    if not term.node and term.shift.is_integer():  # Python's ~True is -2, and its ~False is -1.
        return constant(term.shift % 2)
    if term.is_truth:
        return term
    raise InputError(
        "&, | and ~ take comparisons, and bind more tightly than they do. Put each comparison in "
        "brackets, as in (a > 1) & (b > 1)."
    )


def _clip(value: Term, low: Term, high: Term) -> Term:
    return graph.minimum(graph.maximum(value, low), high)


def _not_equal(one: Term, other: Term) -> Term:
    return graph.negation(graph.equal(one, other))


_FUNCTIONS: dict[Any, Callable[..., Term]] = {
    np.add: graph.add,
    np.subtract: graph.subtract,
    np.multiply: graph.multiply,
    np.divide: graph.divide,
    np.power: graph.raised,
    np.negative: graph.negative,
    np.positive: lambda a: a,
    np.square: lambda a: graph.multiply(a, a),
    np.absolute: lambda a: graph.maximum(a, graph.negative(a)),
    np.sign: lambda a: graph.subtract(graph.above(a, ZERO), graph.above(ZERO, a)),
    np.maximum: graph.maximum,
    np.minimum: graph.minimum,
    np.clip: _clip,
    np.where: graph.where,
    np.exp: lambda a: graph.exponential(1.0, a),
    np.expm1: lambda a: graph.subtract(graph.exponential(1.0, a), ONE),
    np.log: graph.logarithm,
    np.log1p: lambda a: graph.logarithm(graph.add(a, ONE)),
    np.sqrt: lambda a: graph.raised(a, constant(0.5)),
    np.greater_equal: graph.at_least,
    np.less_equal: lambda a, b: graph.at_least(b, a),
    np.greater: graph.above,
    np.less: lambda a, b: graph.above(b, a),
    np.equal: graph.equal,
    np.not_equal: _not_equal,
    np.bitwise_and: lambda a, b: graph.multiply(_truth(a), _truth(b)),
    np.bitwise_or: lambda a, b: graph.either(_truth(a), _truth(b)),
    np.bitwise_xor: lambda a, b: _not_equal(_truth(a), _truth(b)),
    np.invert: lambda a: graph.negation(_truth(a)),
    np.logical_and: lambda a, b: graph.multiply(graph.is_not_zero(a), graph.is_not_zero(b)),
    np.logical_or: lambda a, b: graph.either(graph.is_not_zero(a), graph.is_not_zero(b)),
    np.logical_not: lambda a: graph.negation(graph.is_not_zero(a)),
}


def _apply(function: Any, *arguments: Any) -> Any:
    for each in arguments:
        if isinstance(each, np.ndarray) and each.ndim:  # Such as an array of strikes.
            one = np.frompyfunc(functools.partial(_apply, function), len(arguments), 1)
            return one(*(np.array(argument, object) for argument in arguments))
    return Value(_FUNCTIONS[function](*map(term_of, arguments)))


def _operator(function: Any) -> Callable[..., Any]:
    return lambda *arguments: _apply(function, *arguments)


def _both_ways(function: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(function), lambda one, other: _apply(function, other, one)


class Value:
    __slots__ = ("term",)

    def __init__(self, term: Term) -> None:
        self.term = term

    __add__, __radd__ = _both_ways(np.add)
    __sub__, __rsub__ = _both_ways(np.subtract)
    __mul__, __rmul__ = _both_ways(np.multiply)
    __truediv__, __rtruediv__ = _both_ways(np.divide)
    __pow__, __rpow__ = _both_ways(np.power)
    __and__, __rand__ = _both_ways(np.bitwise_and)
    __or__, __ror__ = _both_ways(np.bitwise_or)
    __xor__, __rxor__ = _both_ways(np.bitwise_xor)
    __ge__, __le__ = _both_ways(np.greater_equal)
    __gt__, __lt__ = _both_ways(np.greater)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__ = _operator(np.negative), _operator(np.positive)
    __abs__, __invert__ = _operator(np.absolute), _operator(np.invert)
    # Numpy calls these on each item of a tuple.
    exp, log, sqrt = _operator(np.exp), _operator(np.log), _operator(np.sqrt)

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any, **options: Any) -> Any:
        if function not in _FUNCTIONS or method != "__call__" or options:
            _refuse(f"np.{function.__name__}", function in _FUNCTIONS)
        return _apply(function, *arguments)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function is np.clip:
            value, low, high = (*arguments, None, None)[:3]
            low = options.get("a_min", options.get("min", low))
            high = options.get("a_max", options.get("max", high))
            bounds = -np.inf if low is None else low, np.inf if high is None else high
            return _apply(np.clip, value, *bounds)
        if function is not np.where or len(arguments) != 3:
            _refuse(f"np.{function.__name__}", function is np.where)
        return _apply(function, *arguments)

    def __bool__(self) -> bool:
        if self.term.node:
            raise InputError(_BRANCH)
        return bool(self.term.shift)

    def __float__(self) -> float:
        if self.term.node:
            raise InputError(
                "A random value is no single number, so `float`, the module `math` and an array "
                f"of floats cannot take one. Keep several in a list. {_TAKES}"
            )
        return self.term.shift

    def __repr__(self) -> str:
        term = self.term
        return f"<a random value of time {term.time:g}>" if term.node else repr(term.shift)


def _refuse(name: str, is_known: bool) -> NoReturn:
    raise InputError(f"{name} cannot be traced{' in that form' * is_known}. {_TAKES}")


def explained(error: Exception) -> str:
    """A foreign error from a payoff function, in the user's terms."""
    if isinstance(error, TypeError | AttributeError | IndexError) and "Value" in str(error):
        return f"This cannot be traced ({str(error).replace('Value', 'random value')}). {_TAKES}"
    return f"The term sheet raised {type(error).__name__}: {error}"
