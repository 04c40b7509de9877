"""Finding what a model refers to: through its globals, closures and defaults, and their parts."""

import collections
import contextlib
import functools
import itertools
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import is_installed

_DEEPEST, _MOST_OBJECTS, _MOST_ITEMS = 10, 20_000, 1000
# The objects of these packages lead to thousands of others, and hold no generator of a model.
_VAST = ("numba", "torch", "pandas", "matplotlib", "logging", "ray", "_pytest")
_ATOMS = (int, float, str, bytes, type(None), np.ndarray, np.generic)


class Slot(NamedTuple):
    """A reference to a value. `put` replaces it, where that can be."""

    path: str
    value: Any
    put: Callable[[Any], None] | None


def reachable(roots: Mapping[str, Any], wanted: Callable[[Any], bool]) -> Iterator[Slot]:
    """The nearest first. Their paths are the same in any process that has the model."""
    queue = collections.deque((Slot(name, value, None), 0) for name, value in roots.items())
    seen: dict[int, Any] = {}  # It keeps them alive, so that no id is used again.
    while queue and len(seen) < _MOST_OBJECTS:
        slot, depth = queue.popleft()
        if wanted(slot.value):
            yield slot
        elif not (id(slot.value) in seen or issubclass(type(slot.value), _ATOMS)):
            seen[id(slot.value)] = slot.value
            parts = list(itertools.islice(_parts(slot), _MOST_ITEMS)) if depth < _DEEPEST else []
            queue.extend((part, depth + 1) for part in parts)


def _parts(slot: Slot) -> Iterator[Slot]:
    """What an object refers to. The code of libraries is not followed."""
    path, value, _ = slot
    kind = type(value)
    if kind is types.FunctionType:
        yield from _parts_of_function(path, value)
    elif kind is types.MethodType:
        yield from (Slot(path, part, None) for part in (value.__func__, value.__self__))
    elif issubclass(kind, functools.partial):
        yield from (Slot(path, part, None) for part in (value.func, value.args, value.keywords))
    elif issubclass(kind, dict):
        for index, (key, item) in enumerate(value.items()):
            name = key if isinstance(key, str) else index
            yield Slot(f"{path}.{name}", item, setter(value, key))
    elif issubclass(kind, list | tuple):
        for index, item in enumerate(value):
            yield Slot(f"{path}[{index}]", item, setter(value, index) if kind is list else None)
    elif issubclass(kind, type):
        if _is_authors(sys.modules.get(value.__module__)):
            for name, item in vars(value).items():
                is_bound = hasattr(item, "__get__")
                put = None if is_bound else functools.partial(setattr, value, name)
                yield Slot(f"{value.__name__}.{name}", getattr(item, "__func__", item), put)
            yield Slot(path, value.__bases__, None)
    elif str(kind.__module__).partition(".")[0] in _VAST:
        return
    elif not issubclass(kind, types.ModuleType) or _is_authors(value):
        yield Slot(path, kind, None)
        with contextlib.suppress(TypeError):
            yield Slot(path, vars(value), None)


def _parts_of_function(path: str, function: Any) -> Iterator[Slot]:
    code, namespace = function.__code__, function.__globals__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # An empty cell.
            yield Slot(name, cell.cell_contents, functools.partial(setattr, cell, "cell_contents"))
    if not is_installed(code.co_filename):
        yield Slot(path, (function.__defaults__, function.__kwdefaults__), None)
        for name in dict.fromkeys(_global_names(code)):
            if name in namespace:
                yield Slot(name, namespace[name], setter(namespace, name))


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _is_authors(module: types.ModuleType | None) -> bool:
    """A module that came by value, or a notebook's, has no file."""
    if module is None or module.__name__ == "__main__":
        return True
    own = module.__name__.partition(".")[0] not in sys.stdlib_module_names
    return own and not is_installed(vars(module).get("__file__"))


def setter(holder: Any, key: Any) -> Callable[[Any], None]:
    return functools.partial(holder.__setitem__, key)
