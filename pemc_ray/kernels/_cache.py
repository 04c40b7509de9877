"""Machine code on disk, which is used only if it is whole and was compiled from today's code.

Numba's own cache watches a kernel's file and not what it calls. It also writes an index apart from
the code, so a failed write or two compiles at once can leave a new index over old code.

Here each signature has one file, which starts with a digest of the code in it and of all that went
into that code. A file that is stale, cut short or half overwritten fails that one check, so a
write needs no lock.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, sigutils

from pemc_ray.core import is_installed

_SEAL_BYTES = hashlib.sha256().digest_size
_TOOLS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)


class Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba still chooses the folder, and turns its results into data and back."""

    def __init__(self, function: Callable[..., Any], options_file: str) -> None:
        super().__init__(function)
        self._options_file = options_file

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(OSError):
            stored = self._file(signature, context.codegen()).read_bytes()
            seal, code = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
            if seal == self._seal(signature, code):
                return self._impl.rebuild(context, pickle.loads(code))
        _say_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._impl.check_cachable(result):
            code = serialize.dumps(self._impl.reduce(result))
            try:
                self._impl.locator.ensure_cache_path()
                file = self._file(signature, result.codegen)
                file.write_bytes(self._seal(signature, code) + code)
            except OSError as error:
                warn_of_no_cache(f"{error.strerror} in {self.cache_path}")

    def _file(self, signature: Any, machine: Any) -> Path:
        """Its name leaves the sources out, so that new code takes the place of old."""
        key = repr((signature, list(_classes(signature)), machine.magic_tuple(), _TOOLS))
        name = self._py_func.__qualname__.replace("<", "").replace(">", "")
        digest = hashlib.sha256(f"{self._py_func.__module__} {key}".encode()).hexdigest()
        return Path(self.cache_path, f"{name}-{digest[:20]}.kernel")

    def _seal(self, signature: Any, code: bytes) -> bytes:
        parts = _ingredients((self._py_func, *_classes(signature)), set())
        return hashlib.sha256(b"\0".join((_source(self._options_file), *parts, code))).digest()


@functools.cache
def _say_compiling() -> None:
    logging.getLogger(__name__).info("Compiling. This takes some seconds, and is done only once.")


@functools.cache
def warn_of_no_cache(reason: str) -> None:
    logging.getLogger(__name__).warning(
        "Compiled code cannot be kept (%s), so every run compiles again. Set NUMBA_CACHE_DIR to a "
        "folder that you can write to.",
        reason,
    )


def _classes(signature: Any) -> Iterator[type]:
    """Of the named tuples among the arguments, however deep."""
    for kind in sigutils.normalize_signature(signature)[0]:
        if isinstance(kind, numba.types.BaseNamedTuple):
            yield kind.instance_class
        if isinstance(kind, numba.types.BaseTuple):
            yield from _classes(kind.types)
        if isinstance(kind, numba.types.CPointer):
            yield from _classes((kind.dtype,))


def _ingredients(values: Iterable[Any], seen: set[Any]) -> Iterator[bytes]:
    """All that numba can compile in from `values`, found as it finds them, by following names.

    A function counts both as it was loaded, since its file may have changed since, and by its whole
    file, which may teach numba operators that no name leads to.
    """
    for value in map(inspect.unwrap, values):
        if isinstance(value, FunctionType | type) and _is_followed(value):
            if value not in seen:
                seen.add(value)
                yield _source(inspect.getfile(value))
                yield from _ingredients(_parts(value), seen)
        elif isinstance(value, CodeType):
            yield from _ingredients((value.co_code, value.co_names, value.co_consts), seen)
        elif isinstance(value, tuple):
            yield from _ingredients((type(value), len(value), *value), seen)
        elif isinstance(value, np.ndarray):
            yield from _ingredients((value.dtype, value.shape, value.tobytes()), seen)
        else:
            yield repr(getattr(value, "__name__", value)).encode()


def _parts(owner: Any) -> Iterator[Any]:
    """Of a class or a function."""
    if isinstance(owner, type):
        yield from (getattr(owner, "_fields", ()), getattr(owner, "_field_defaults", {}))
        return
    yield from (owner.__code__, owner.__defaults__)
    yield from (cell.cell_contents for cell in owner.__closure__ or ())
    names = list(dict.fromkeys(_names(owner.__code__)))
    found = [owner.__globals__[name] for name in names if name in owner.__globals__]
    for value in found:
        yield value
        if inspect.ismodule(value) and _is_followed(value):
            members = (getattr(value, name) for name in names if hasattr(value, name))
            found += [member for member in members if not any(member is x for x in found)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_followed(value: Any) -> bool:
    """Our code and the user's, but not Python's or a library's."""
    module = inspect.getmodule(value)
    is_ours = getattr(module, "__name__", "").partition(".")[0] == "pemc_ray"
    return is_ours or not is_installed(getattr(module, "__file__", None))


@functools.cache
def _source(file: str) -> bytes:
    return hashlib.sha256(Path(file).read_bytes()).digest()
