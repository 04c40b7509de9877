"""How we compile: cached kernels, helpers inlined into them, and methods of named tuples."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload_method

from pemc_ray.kernels._cache import METHODS, Cache, warn_of_no_cache

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds only. Full fastmath would assume away the NaNs that we must report, and
# Python's error model puts a branch in every division, which stops loops from vectorising.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile `function` on first use, and keep the machine code on disk."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        dispatcher._cache = Cache(function, __file__)
    except RuntimeError:
        warn_of_no_cache("neither the package's folder nor your home can be written")
    return cast(F, dispatcher)


@functools.cache
def kernel_for(compiled: F, *parts: Any) -> F:
    """The kernel to call with named tuples of these classes.

    A class from outside pemc-ray may be defined again, and numba can mistake it for another of its
    name. So it gets a kernel of its own, which is never kept on disk.
    """
    if all(part.__module__.startswith("pemc_ray.") for part in parts):
        return compiled
    if empty := [part.__name__ for part in parts if not part._fields]:
        raise TypeError(f"Numba cannot call a method of an empty tuple. Give {empty[0]} a field.")
    return cast(F, numba.njit(nogil=True, **_OPTIONS)(cast(Any, compiled).py_func))


def inline(function: F) -> F:
    """Compile `function` into its callers, so that their loops over lanes still vectorise."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def uncounted(function: F) -> F:
    """Compile a helper that allocates nothing, without the reference counts that branches incur."""
    return cast(F, numba.njit(_nrt=False, **_OPTIONS)(function))


def compile_method(prototype: F, default: F | None = None) -> F:
    """Let kernels call a protocol's method on any named tuple that has it.

    A kernel is then compiled once for each combination of the classes that it is given. That
    fuses independent parts, and unlike passing functions it can be cached.
    """

    @functools.wraps(prototype)
    def implementation(self: Any, *_arguments: Any) -> Any:
        return getattr(self.instance_class, prototype.__name__, default)

    options = _OPTIONS | {"forceinline": True}
    name, owner = prototype.__name__, numba.types.BaseNamedTuple
    overload_method(owner, name, jit_options=options, strict=False)(implementation)
    METHODS[name] = default
    return prototype


def optional_method(prototype: F) -> F:
    """As `compile_method`, but a tuple that lacks the method gets the protocol's own body."""
    return compile_method(prototype, prototype)
