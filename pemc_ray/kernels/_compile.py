"""How we compile: cached kernels, helpers inlined into them, and methods of named tuples."""

import functools
import hashlib
import inspect
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload_method

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds only. Full fastmath would assume away the NaNs that we must report, and
# Python's error model puts a branch in every division, which stops loops from vectorising.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile `function` on first use, and keep the machine code on disk."""
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's home can be written.
        _warn_of_no_cache()
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))
    # Numba watches the kernel's own file only, and would run stale code after an edit to a file
    # that is compiled into it. It reads the version before any class, which may be gone by now.
    index = getattr(dispatcher._cache, "_cache_file", None)
    if index is not None:
        folders = (Path(inspect.getfile(function)).parent, Path(__file__).parent)
        index._version = index._source_stamp = (numba.__version__, *map(_digest, folders))
    return cast(F, dispatcher)


@functools.cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "Compiled code cannot be kept, so every run compiles again. Set NUMBA_CACHE_DIR to a "
        "folder that you can write to."
    )


@functools.cache
def kernel_for(compiled: F, *parts: Any) -> F:
    """The kernel to call with named tuples of these classes.

    A class from outside the kernel's package may change or vanish unseen, and numba can mistake it
    for another of its name. So it gets a kernel of its own, which is never kept on disk.
    """
    package = compiled.__module__.rpartition(".")[0]
    if all(part.__module__.startswith(f"{package}.") for part in parts):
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
    return prototype


def optional_method(prototype: F) -> F:
    """As `compile_method`, but a tuple that lacks the method gets the protocol's own body."""
    return compile_method(prototype, prototype)


@functools.cache
def _digest(folder: Path) -> str:
    sources = (file.read_bytes() for file in sorted(folder.rglob("*.py")))
    compiled = (text for text in sources if b"pemc_ray.kernels" in text or b"NamedTuple" in text)
    return hashlib.sha256(b"".join(compiled)).hexdigest()
