"""A few lanes as one value, which the compiler keeps in vector registers.

A loop over lanes sends every variable through memory. That is too slow where a short body carries
sums from one turn of an outer loop to the next. A `Vector` has +, - and *, also with a float32.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

VECTOR_LANES = 16

_FLOATS = ir.VectorType(ir.FloatType(), VECTOR_LANES)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Vector")


_VECTOR = Vector()
register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, of: Any = _FLOATS
) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), of.as_pointer())


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _FLOATS:
        return value
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), VECTOR_LANES)(None))


def _load(_: Any, array: Any, index: Any) -> Any:
    """From `index` on, in a contiguous float32 array. Nothing checks its bounds."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, *given), align=4)

    return _VECTOR(array, types.intp), generate


def _repeat(_: Any, array: Any, index: Any) -> Any:
    """One entry in every lane. Plain indexing would spend time on a negative index's meaning."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        entry = _address(context, builder, array, given[0], given[1], ir.FloatType())
        return _as_vector(builder, builder.load(entry))

    return _VECTOR(array, types.intp), generate


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, array, *given[:2]), align=4)

    return types.void(array, types.intp, _VECTOR), generate


def _root(_: Any, vector: Any) -> Any:
    def generate(_context: Any, builder: Any, _: Any, given: Any) -> Any:
        kind, name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.sqrt.v{VECTOR_LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

    return _VECTOR(_VECTOR), generate


def _binary(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def typer(_: Any, left: Any, right: Any) -> Any:
        def generate(_context: Any, builder: Any, _: Any, given: Any) -> Any:
            return operation(builder, *(_as_vector(builder, value) for value in given))

        return (
            (_VECTOR(left, right), generate) if {left, right} <= {_VECTOR, types.float32} else None
        )

    return intrinsic(typer)


def _define(symbol: Any, instruction: str) -> None:
    apply = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"]))

    def implementation(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if _VECTOR in (left, right) else None

    overload(symbol, jit_options={"forceinline": True}, strict=False)(implementation)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

load: Any = intrinsic(_load)
repeat: Any = intrinsic(_repeat)
root: Any = intrinsic(_root)
store: Any = intrinsic(_store)
#: Lane by lane. Either side may be a float32, and the result is always a vector.
larger = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
smaller = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))
#: The second where the first is above 0, and 0 elsewhere.
gated = _binary(
    lambda builder, x, y: builder.select(
        builder.fcmp_ordered(">", x, _FLOATS(None)), y, _FLOATS(None)
    )
)
