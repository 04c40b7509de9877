"""The methods that stand in for numpy's common laws.

For new arguments the real method runs first, which checks them and gives the result its shape and
type. Its values are then replaced by the law's quantiles at our uniforms.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from pemc_ray.recording._quantiles import QUANTILES, SLOW, Arrays, OneNumber

# A larger array is left as drawn, since inverting it would cost more than the model's own work.
_MOST, _MOST_IF_SLOW = 16_384, 256
_MOST_KNOWN = 1024
_FLOATS = frozenset({float})
# Arguments of these types cannot change while we remember them.
_CONSTANTS = frozenset({float, int, bool, str, type, type(None), *np.sctypeDict.values()})


def inverted(spare: Any, name: str, law: str) -> Any:
    """For the method `name` of the class of `spare`, which is a generator of our own."""
    real, quantile = getattr(type(spare), name), QUANTILES[law]
    _, _, *parameters = inspect.signature(quantile).parameters.values()
    options = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
    names, count = {"size", *(p.name for p in parameters)}, len(parameters) - len(options)
    most, caller = _MOST_IF_SLOW if law in SLOW else _MOST, sys._getframe
    law = f"numpy.{law}"
    #: Arguments for which the real method has given one number, each with its quantile function.
    known: dict[Any, Callable[[float], Any]] = {}

    def in_float64(arguments: Any, keywords: Any) -> tuple[Any, dict[str, Any]]:
        if not keywords and _FLOATS.issuperset(map(type, arguments)):
            return arguments, keywords
        named = {k: v if k in options else _float64(v) for k, v in keywords.items() if k != "size"}
        return [v if type(v) is float else _float64(v) for v in arguments[:count]], named

    @functools.wraps(real)
    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        tap = self._tap
        if tap is None or not tap.on or law in tap.idle or (self._unchecked and self._is_held()):
            return real(self._original or self, *arguments, **keywords)
        try:
            one = known.get(call := (arguments, *keywords.items()) if keywords else arguments)
        except TypeError:  # An array or a list.
            one = call = None
        if one is not None:
            return one(next(tap.source(caller(1)).uniforms[law]))
        own = self._original or self
        if len(arguments) > count + 1 or not names.issuperset(keywords):
            return real(own, *arguments, **keywords)
        size = arguments[count] if len(arguments) > count else keywords.get("size")
        # What we remember differs between processes, so it must not show in the model's generator.
        checker = spare if size is None and call is not None else own
        drawn = real(checker, *arguments, **keywords)
        if (kind := type(drawn)) is not np.ndarray:
            given, named = in_float64(arguments, keywords)
            u = next(tap.source(caller(1)).uniforms[law])
            if (value := quantile(OneNumber, u, *given, **named)) is not None:
                if len(known) < _MOST_KNOWN and _are_constants(*arguments, *keywords.values()):
                    known[call] = _bound(quantile, given, named, kind, type(value))
                return kind(value)
        elif drawn.size <= most:
            given, named = in_float64(arguments, keywords)
            uniforms = tap.source(caller(1)).take(drawn.size, law).reshape(drawn.shape)
            if (values := quantile(Arrays, uniforms, *given, **named)) is not None:
                return np.asarray(values, drawn.dtype)
        return drawn if checker is own else real(own, *arguments, **keywords)

    return method


def _float64(value: Any) -> Any:
    """numpy reads a parameter so. In its own type, such as uint8, our arithmetic could wrap."""
    if value is None:
        return None
    if isinstance(value, int | float):
        return float(value)
    array = np.asarray(value, float)
    return array if array.ndim else float(array)


def _are_constants(*values: Any) -> bool:
    return _CONSTANTS.issuperset(map(type, values))


def _bound(
    quantile: Any, arguments: Any, keywords: Any, wanted: type, given: type
) -> Callable[[float], Any]:
    """Python takes several times as long over a call that unpacks its arguments."""
    match arguments if wanted is given and not keywords else None:
        case ():
            return lambda u: quantile(OneNumber, u)
        case (a,):
            return lambda u: quantile(OneNumber, u, a)
        case (a, b):
            return lambda u: quantile(OneNumber, u, a, b)
        case (a, b, c):
            return lambda u: quantile(OneNumber, u, a, b, c)
    return lambda u: wanted(quantile(OneNumber, u, *arguments, **keywords))
