"""Finding the generators that a model holds before it is called: in modules, closures or θ."""

import contextlib
import functools
import gc
import random
import sys
import tempfile
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pemc_ray.recording import _numpy_random as numpy_random, _python_random as python_random
from pemc_ray.recording._reach import Slot, reachable, setter

_KINDS = (random.Random, *numpy_random.KINDS)
METHODS = (types.MethodType, types.BuiltinMethodType)
STAND_INS = {
    id(np.random.default_rng): numpy_random.default_rng,
    id(np.random.Generator): numpy_random.Generator,
    id(np.random.RandomState): numpy_random.RandomState,
    id(np.random.seed): numpy_random.GLOBAL.seed,
}
# Their generators are no part of a model.
_UNTOUCHED = {*sys.stdlib_module_names, "numpy", "pemc_ray", "ray", "numba", "torch", "hypothesis"}


def slots_of(roots: Mapping[str, Any]) -> list[Slot]:
    """Every reference to a generator, to one of its methods or to a function that makes one."""
    return [*reachable(roots, _draws), *_in_modules()]


def generator_of(value: Any) -> Any:
    value = value.__self__ if type(value) in METHODS else value
    kind = type(value)  # Not isinstance, which would wake lazy proxies.
    found = issubclass(kind, _KINDS) and not issubclass(kind, random.SystemRandom)
    return value if found else None


def _draws(value: Any) -> bool:
    return id(value) in STAND_INS or generator_of(value) is not None


_scanned: dict[str, tuple[tuple[int, int], list[str]]] = {}


def _may_draw(name: str) -> bool:
    """A model's own file is left to `reachable`, since other models' files stay loaded too."""
    skipped = name.partition(".")[0] in _UNTOUCHED or name.startswith("_pemc_user_")
    return not skipped or name in ("random", "numpy.random")


def names_in(name: str) -> list[str]:
    """Of a module's generators and their functions. A module is read again only if it has grown."""
    module = sys.modules.get(name)
    if not (_may_draw(name) and issubclass(type(module), types.ModuleType)):
        return []
    namespace = vars(module)
    if _scanned.get(name, (None,))[0] != (mark := (id(module), len(namespace))):
        _scanned[name] = mark, [key for key, value in list(namespace.items()) if _draws(value)]
    keys = _scanned[name][1]
    return keys and [key for key in keys if _draws(namespace.get(key))]


@functools.lru_cache(maxsize=1)
def _drawing_modules(_loaded: int) -> list[str]:
    """The search is slow beside a quick model, so it is made again only after an import."""
    return sorted(filter(names_in, list(sys.modules)))


def _in_modules() -> Iterator[Slot]:
    for name in _drawing_modules(len(sys.modules)):
        for key in names_in(name):
            namespace = vars(sys.modules[name])
            yield Slot(f"{name}.{key}", namespace[key], setter(namespace, key))


@contextlib.contextmanager
def noticing_strays() -> Iterator[list[Any]]:
    """Gives the generators that were drawn from within it, and that `Patches` did not put back."""

    def state(generator: Any) -> Any:
        if isinstance(generator, random.Random):
            return repr(python_random.state_of(generator)[0])
        return numpy_random.digest(generator)

    found = [each for each in gc.get_objects() if issubclass(type(each), _KINDS)]
    # It names temporary files, and seeds itself in each process.
    temporary = getattr(getattr(tempfile, "_name_sequence", None), "_rng", None)
    spares = (part for each in numpy_random.SPARES for part in (each, each._bit_generator))  # type: ignore[union-attr]
    harmless = set(map(id, (temporary, *spares)))
    before = [(each, state(each)) for each in found if id(each) not in harmless]
    strays: list[Any] = []
    yield strays
    strays += [each for each, was in before if state(each) != was]
