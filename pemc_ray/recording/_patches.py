"""Putting the stand-ins in a model's way, and putting everything back afterwards.

A model may hold a generator, or one of its methods, from before the call: in a module, a closure or
a parameter. Each is found, and seeded anew for every replication. Otherwise it would give the same
numbers on every worker.
"""

import contextlib
import functools
import gc
import random
import sys
import tempfile
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numba.core import event

from pemc_ray.core import InputError
from pemc_ray.recording import _numpy_random as numpy_random, _python_random as python_random
from pemc_ray.recording._reach import Slot, reachable, setter
from pemc_ray.recording._recording import Origin, Recording

_NUMPY = (numpy_random.REAL_GENERATOR, numpy_random.REAL_STATE)
_METHODS = (types.MethodType, types.BuiltinMethodType)
_STAND_INS = {
    id(np.random.default_rng): numpy_random.default_rng,
    id(np.random.Generator): numpy_random.Generator,
    id(np.random.RandomState): numpy_random.RandomState,
    id(np.random.seed): numpy_random.GLOBAL.seed,
}
# Their generators are no part of a model.
_UNTOUCHED = {*sys.stdlib_module_names, "numpy", "pemc_ray", "ray", "numba", "torch", "hypothesis"}


class Patches(event.Listener):  # type: ignore[misc]
    """For a model that is made of `roots`. Inside `with`, call `begin` before each replication.

    Without `swap`, generators are still seeded, but numpy's stay the real ones.
    """

    def __init__(self, roots: Mapping[str, Any], *, swap: bool) -> None:
        self._roots, self._swap, self._compiling = roots, swap, 0
        #: Each numpy generator's stand-in, by the id of the real one.
        self._twins: dict[int, Any] = {id(numpy_random.REAL_GLOBAL): numpy_random.GLOBAL}
        #: Each generator to seed, with its path and the name of its seed.
        self._keyed: dict[int, tuple[Any, str, str]] = {}
        self._originals: list[Any] = []
        self._slots: list[Slot] = []
        self._modules: set[str] = set()
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> "Patches":
        with self._undo as undo:
            self._adopt_all()
            for name, method in python_random.METHODS.items():
                self._set(random.Random, name, method)
            self._set(np.random.bit_generator, "randbits", _randbits)
            self._swaps = []
            for slot in self._slots if self._swap else ():
                if slot.put:
                    undo.callback(slot.put, slot.value)
                    self._swaps.append((slot.put, slot.value, self._stand_in(slot.value)))
            if self._swap and (stats := sys.modules.get("scipy.stats")):
                base = stats.rv_continuous.__base__
                self._set(base, "rvs", numpy_random.diverted(base.rvs))
            undo.enter_context(event.install_listener("numba:compiler_lock", self))
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def begin(self, recording: Recording) -> None:
        for put, _, stand_in in self._swaps:
            put(stand_in)
        for generator, path, seed_name in self._keyed.values():
            family = python_random if isinstance(generator, random.Random) else numpy_random
            try:
                family.key(generator, recording, Origin(path, path), recording.entropy(seed_name))
            except Exception as error:
                raise InputError(
                    f"The generator {path} cannot be seeded for each replication ({error!r}). "
                    "Make it inside the function, from an argument named seed."
                ) from error

    def on_start(self, _: object) -> None:
        """Numba knows only the real functions, so it gets those while it compiles."""
        self._compiling += 1
        for put, real, _ in self._swaps if self._compiling == 1 else ():
            put(real)

    def on_end(self, _: object) -> None:
        self._compiling -= 1
        for put, _, stand_in in self._swaps if not self._compiling else ():
            put(stand_in)

    def kept(self) -> dict[int, Any]:
        """What a copy of a parameter is to hold in place of each generator, by the latter's id."""
        own = {id(generator): generator for generator, _, _ in self._keyed.values()}
        return own | {id(g): self._stand_in(g) if self._swap else g for g in self._originals}

    def are_stale(self) -> bool:
        """Whether the model has since imported something that draws."""
        if len(sys.modules) == len(self._modules):
            return False
        new, self._modules = sys.modules.keys() - self._modules, set(sys.modules)
        return "scipy.stats" in new or any(map(_names_in, new))

    def _adopt_all(self) -> None:
        self._modules = set(sys.modules)
        self._slots = [*reachable(self._roots, _draws), *_in_modules()]
        self._adopt(python_random.GLOBAL, "the random module", {})
        self._adopt(numpy_random.REAL_GLOBAL, "numpy.random", {})
        seeds: dict[int, str] = {}
        for slot in self._slots:
            if (generator := _generator_of(slot.value)) is not None:
                self._adopt(generator, slot.path, seeds)

    def _adopt(self, generator: Any, path: str, seeds: dict[int, str]) -> None:
        """Generators that are in one state get one seed, as the model meant them to."""
        if id(generator) in self._keyed or generator is numpy_random.GLOBAL:
            return
        if isinstance(generator, random.Random):
            self._undo.callback(generator.setstate, generator.getstate())
            own, digest = generator, hash(repr(generator.getstate()))
        else:
            if isinstance(generator, numpy_random.REAL_STATE):
                self._undo.callback(generator.set_state, generator.get_state(legacy=False))
            else:
                bits = generator._bit_generator
                self._undo.callback(setattr, bits, "state", bits.state)
            own = self._twins.setdefault(id(generator), numpy_random.twin(generator))
            digest = numpy_random.digest(generator)
        self._originals.append(generator)
        self._keyed[id(generator)] = own, path, seeds.setdefault(digest, path)

    def _stand_in(self, value: Any) -> Any:
        if isinstance(value, _METHODS):
            return getattr(self._stand_in(value.__self__), value.__name__, value)
        return self._twins.get(id(value)) or _STAND_INS.get(id(value), value)

    def _set(self, owner: Any, name: str, value: Any) -> None:
        if name in vars(owner):
            self._undo.callback(setattr, owner, name, vars(owner)[name])
        else:
            self._undo.callback(delattr, owner, name)
        setattr(owner, name, value)


def _randbits(bits: int, real: Callable[[int], int] = np.random.bit_generator.randbits) -> int:  # type: ignore[attr-defined]
    """numpy's entropy, for a generator that is made without a seed."""
    return Recording.current.entropy() if Recording.current else real(bits)


def _generator_of(value: Any) -> Any:
    value = value.__self__ if type(value) in _METHODS else value
    kind = type(value)  # Not isinstance, which would wake lazy proxies.
    found = issubclass(kind, (random.Random, *_NUMPY)) and kind is not random.SystemRandom
    return value if found else None


def _draws(value: Any) -> bool:
    return id(value) in _STAND_INS or _generator_of(value) is not None


_scanned: dict[str, tuple[tuple[int, int], list[str]]] = {}


def _may_draw(name: str) -> bool:
    """A model's own file is left to `reachable`, since other models' files stay loaded too."""
    skipped = name.partition(".")[0] in _UNTOUCHED or name.startswith("_pemc_user_")
    return not skipped or name in ("random", "numpy.random")


def _names_in(name: str) -> list[str]:
    """Of a module's generators and their functions. A module is read again only if it has grown."""
    if not (
        _may_draw(name) and issubclass(type(module := sys.modules.get(name)), types.ModuleType)
    ):
        return []
    namespace = vars(module)
    if _scanned.get(name, (None,))[0] != (mark := (id(module), len(namespace))):
        _scanned[name] = mark, [key for key, value in list(namespace.items()) if _draws(value)]
    keys = _scanned[name][1]
    return keys and [key for key in keys if _draws(namespace.get(key))]


@functools.lru_cache(maxsize=1)
def _drawing_modules(_loaded: int) -> list[str]:
    """The search is slow beside a quick model, so it is made again only after an import."""
    return sorted(filter(_names_in, list(sys.modules)))


def _in_modules() -> Iterator[Slot]:
    for name in _drawing_modules(len(sys.modules)):
        for key in _names_in(name):
            namespace = vars(sys.modules[name])
            yield Slot(f"{name}.{key}", namespace[key], setter(namespace, key))


@contextlib.contextmanager
def noticing_strays() -> Iterator[list[Any]]:
    """Gives the generators that were drawn from within it, and that `Patches` did not put back."""

    def state(generator: Any) -> Any:
        if isinstance(generator, random.Random):
            return random.Random.getstate(generator)
        return numpy_random.digest(generator)

    kinds = random.Random, *_NUMPY
    found = [each for each in gc.get_objects() if issubclass(type(each), kinds)]
    # It names temporary files, and seeds itself in each process.
    harmless = getattr(getattr(tempfile, "_name_sequence", None), "_rng", None)
    before, strays = [(each, state(each)) for each in found if each is not harmless], list[Any]()
    yield strays
    strays += [each for each, was in before if state(each) != was]
