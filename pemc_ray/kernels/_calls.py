"""Calls from one kernel to another by address, so that each is compiled alone, and once.

`bind` is `functools.partial` for compiled code. It lists where each argument lies in memory, and
the caller passes that list on without knowing what is in it.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from pemc_ray.core import Array, InputError
from pemc_ray.kernels._compile import helper, is_ours, kernel


@dataclass(frozen=True, eq=False)
class Call:
    #: Of the code, and of its list of arguments. `invoke` takes them while this object lives.
    addresses: tuple[int, int]
    memory: list[Array]
    #: If the function is from outside pemc-ray: its name, and code that checks each index.
    checked: tuple[str, int] | None


def bind(function: Callable[..., None], first: Any, *others: Any) -> Call:
    """The call `function(first, index, *others)`, in which the caller gives the index.

    An argument is a number, an array or a tuple of such. A contiguous array is shared, not copied.
    """
    memory: list[Array] = []
    kind, checked = _kind_of((first, others), memory), None
    if not is_ours(function):
        try:
            checked = function.__qualname__, _code(function, kind, boundscheck=True)[0]
        except numba.errors.NumbaError as error:
            raise InputError(
                f"{function.__qualname__} cannot be compiled. It may use numbers, arrays, and "
                f"functions that are marked with `pemc_ray.kernels.inline`.\n{error}"
            ) from None
    frame = np.array([word for part in memory for word in (part.ctypes.data, *part.shape)], np.intp)
    return Call((_code(function, kind)[0], frame.ctypes.data), [frame, *memory], checked)


def _kind_of(value: Any, memory: list[Array]) -> Any:
    """A key for its type. Each array and number is added to `memory` on the way."""
    if isinstance(value, tuple):
        return type(value), tuple(_kind_of(item, memory) for item in value)
    memory.append(array := np.asarray(value, order="C"))
    return array.dtype, array.ndim


def _type_of(kind: Any) -> Any:
    if isinstance(kind[1], tuple):
        return types.BaseTuple.from_types(list(map(_type_of, kind[1])), kind[0])
    number = numba.from_dtype(kind[0])
    return types.Array(number, kind[1], "C") if kind[1] else number


@functools.cache
def _code(function: Any, kind: Any, **options: Any) -> tuple[int, Any]:
    """Its address, and what must stay alive for that."""
    # A function from outside pemc-ray may be defined again under its name, so it is never kept.
    ours = is_ours(function)
    body = helper(function) if ours else kernel(function, kept=False, **options)

    def entry(index: int, frame: Any) -> None:
        first, others = _unpack(frame)
        body(first, index, *others)

    # Machine code is found by name.
    entry.__qualname__ = f"{function.__module__}.{function.__qualname__}"
    compiled: Any = kernel(entry, kept=ours, no_cpython_wrapper=True, _nrt=not ours)
    compiled.compile((types.intp, types.CPointer(_type_of(kind))))
    (result,) = compiled.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name), result


@intrinsic  # type: ignore[untyped-decorator]
def _unpack(_: Any, frame: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        word = context.get_value_type(types.intp)
        start = builder.bitcast(given[0], word.as_pointer())
        words: Iterator[Any] = (builder.load(builder.gep(start, [word(k)])) for k in range(2**16))

        def value(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, list(map(value, kind)))
            number = getattr(kind, "dtype", kind)
            data = builder.inttoptr(next(words), context.get_data_type(number).as_pointer())
            if number is kind:
                return context.unpack_value(builder, kind, data)
            shape = [next(words) for _ in range(kind.ndim)]
            strides = [word(context.get_abi_sizeof(context.get_data_type(number)))]
            for size in shape[:0:-1]:
                strides.insert(0, builder.mul(size, strides[0]))
            array = context.make_array(kind)(context, builder)
            populate_array(array, data, shape, strides, strides[-1], meminfo=None)
            return array._getvalue()

        return value(frame.dtype)

    return frame.dtype(frame), generate


def _invoke(_: Any, code: Any, frame: Any, index: Any) -> Any:
    """Make a `Call`, from its addresses. An exception passes through to the caller."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> None:
        convention, kinds = context.call_conv, (types.intp, types.voidptr)
        kind = convention.get_function_type(types.none, kinds).as_pointer()
        callee = builder.inttoptr(given[0], kind)
        arguments = given[2], builder.inttoptr(given[1], ir.IntType(8).as_pointer())
        status, _ = convention.call_function(builder, callee, types.none, kinds, arguments)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)

    return types.void(types.intp, types.intp, types.intp), generate


invoke: Any = intrinsic(_invoke)
