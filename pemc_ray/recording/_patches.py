"""Putting the stand-ins in a model's way, and putting everything back afterwards.

Each generator that a model holds from before the call is seeded anew for every replication.
Otherwise it would give the same numbers on every worker. One that takes no seed is left to run on.
"""

import contextlib
import random
import sys
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
from numba.core import event

from pemc_ray.core import InputError
from pemc_ray.recording import (
    _numpy_random as numpy_random,
    _python_random as python_random,
    _simopt_random as simopt_random,
)
from pemc_ray.recording._generators import METHODS, STAND_INS, generator_of, names_in, slots_of
from pemc_ray.recording._reach import Slot
from pemc_ray.recording._recording import ALL, FLOATS, Origin, Recording


class Patches(event.Listener):  # type: ignore[misc]
    """For a model that is made of `roots`. Inside `with`, call `begin` before each replication.

    Without `swap`, generators are still seeded, but numpy's stay the real ones. Python's methods
    for the `idle` laws stay the real ones too.
    """

    def __init__(self, roots: Mapping[str, Any], idle: Container[str], *, swap: bool) -> None:
        self._idle = idle
        self._roots, self._swap, self._compiling = roots, swap, 0
        #: Each numpy generator's stand-in, by the id of the real one.
        self._twins: dict[int, Any] = {id(numpy_random.REAL_GLOBAL): numpy_random.GLOBAL}
        #: Each generator to seed, with its path and the name of its seed.
        self._keyed: dict[int, tuple[Any, str, str]] = {}
        self._originals: list[Any] = []
        #: Each generator that takes no seed, with its path and its state.
        self._unseedable: dict[int, tuple[Any, str, Any]] = {}
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> "Patches":
        with self._undo as undo:
            self._modules, slots = set(sys.modules), slots_of(self._roots)
            self._adopt_all(slots)
            for name, method in python_random.methods(self._idle).items():
                self._set(random.Random, name, method)
            if ALL not in self._idle and (simopt := simopt_random.kind()):
                for name, method in simopt_random.methods(simopt).items():
                    if name != "random" or FLOATS not in self._idle:
                        self._set(simopt, name, method)
            self._set(np.random.bit_generator, "randbits", _randbits)
            self._swaps = []
            for slot in slots if self._swap else ():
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
            try:
                _keying(generator)(
                    generator, recording, Origin(path, path), recording.entropy(seed_name)
                )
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

    def unseeded(self) -> tuple[str, ...]:
        """The paths of the generators that take no seed, and that the model has drawn from."""
        found = self._unseedable.values()
        return tuple(path for each, path, was in found if repr(python_random.state_of(each)) != was)

    def are_stale(self) -> bool:
        """Whether the model has since imported something that draws."""
        if len(sys.modules) == len(self._modules):
            return False
        new, self._modules = sys.modules.keys() - self._modules, set(sys.modules)
        return bool(new & {"scipy.stats", simopt_random.MODULE}) or any(map(names_in, new))

    def _adopt_all(self, slots: list[Slot]) -> None:
        self._adopt(python_random.GLOBAL, "the random module", {}, ())
        self._adopt(numpy_random.REAL_GLOBAL, "numpy.random", {}, ())
        found = [(g, slot.path) for slot in slots if (g := generator_of(slot.value))]
        own = [(g, path) for g, path in found if not isinstance(g, random.Random)]
        found += [(s, f"{path}.seed_seq") for g, path in own if (s := numpy_random.sequence_of(g))]
        # A twin would part from these, and so from any generator that shares their numbers.
        alone = {numpy_random.digest(g) for g, _ in own if not numpy_random.can_twin(g)}
        seeds: dict[int, str] = {}
        for generator, path in found:
            self._adopt(generator, path, seeds, alone)

    def _adopt(
        self, generator: Any, path: str, seeds: dict[int, str], alone: Container[int]
    ) -> None:
        """Generators that are in one state get one seed, as the model meant them to."""
        key, own = id(generator), generator
        if key in self._keyed or key in self._unseedable or generator is numpy_random.GLOBAL:
            return
        self._originals.append(generator)
        digest: int | None
        if type(generator) is simopt_random.kind():
            digest = simopt_random.digest(generator)
            self._undo.callback(vars(generator).update, dict(vars(generator)))
        elif isinstance(generator, random.Random):
            digest, state = python_random.signature(generator), python_random.state_of(generator)
            if digest is None:
                self._unseedable[key] = generator, path, repr(state)
                return
            self._undo.callback(python_random.restore, generator, state)
        else:
            self._undo.callback(numpy_random.restorer(generator))
            digest = numpy_random.digest(generator)
            if digest not in alone and numpy_random.can_twin(generator):
                own = self._twins.setdefault(key, numpy_random.twin(generator))
        self._keyed[key] = own, path, seeds.setdefault(digest, path)

    def _stand_in(self, value: Any) -> Any:
        if isinstance(value, METHODS):
            return getattr(self._stand_in(value.__self__), value.__name__, value)
        return self._twins.get(id(value)) or STAND_INS.get(id(value), value)

    def _set(self, owner: Any, name: str, value: Any) -> None:
        if name in vars(owner):
            self._undo.callback(setattr, owner, name, vars(owner)[name])
        else:
            self._undo.callback(delattr, owner, name)
        setattr(owner, name, value)


def _keying(generator: Any) -> Callable[[Any, Recording, Origin, int], None]:
    if not isinstance(generator, random.Random):
        return numpy_random.key
    return simopt_random.key if type(generator) is simopt_random.kind() else python_random.key


def _randbits(bits: int, real: Callable[[int], int] = np.random.bit_generator.randbits) -> int:  # type: ignore[attr-defined]
    """numpy's entropy, for a generator that is made without a seed."""
    return Recording.current.entropy() if Recording.current else real(bits)
