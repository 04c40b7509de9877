"""Sources of randomness: the places where a model draws, each with its own stream of uniforms.

A source's stream is keyed by the seed, the replication and the source's name, and by nothing that
the model does. So its uniforms are independent however many the model takes, and in whatever order.
"""

import functools
import hashlib
import inspect
import itertools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

import numpy as np

from pemc_ray.core import Array

#: A source holds from this many uniforms in advance to this many, however many it gives.
_AHEAD = (32, 4096)
# Frames of these packages only pass a draw on.
_GO_BETWEENS = ("random", "numpy", "scipy", "copy")
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE
# One line may draw for this many lasting objects, and we look for them among this many.
_OWNERS, _WATCHED = 8, 64
_REAL_GENERATOR, _OURS = np.random.Generator, str(Path(__file__).parent)


class Uniforms:
    """Every stream of one seed. Philox is counter-based, so any part can be had at once."""

    def __init__(self, seed: int) -> None:
        self.seed, self._bits = seed, np.random.Philox(0)
        self._generator, self._state = _REAL_GENERATOR(self._bits), dict(self._bits.state)
        self._state["buffer"] = [0] * 4
        #: How many each source gave in the latest replication, and so is likely to give again.
        self.usual: dict[str, int] = {}

    def entropy(self, name: str, replication: int) -> int:
        """128 bits, for seeding a generator."""
        text = f"{self.seed} {replication} {name}"
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest())

    def of(self, source: str, replication: int, count: int, start: int = 0) -> Array:
        block, skip = divmod(start, 4)
        self._state["state"] = {
            "counter": [block, replication, 0, 0],
            "key": [self.seed, _digest(source)],
        }
        self._bits.state = self._state  # type: ignore[assignment]
        return self._generator.random(skip + count)[skip:]


@functools.lru_cache(maxsize=4096)
def _digest(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])


class Source:
    """One source in one replication. `next(uniforms)` and `take(n)` read the same stream."""

    def __init__(self, name: str, where: str, uniforms: Uniforms, replication: int) -> None:
        self.where, self._made = where, 0
        self._first = uniforms.usual.get(name, 0) * 9 // 8
        self._stream = functools.partial(uniforms.of, name, replication)
        self._ready: Iterator[float] = iter(())
        # Made of built-ins, so that a draw runs no Python code of ours.
        self.uniforms: Iterator[float] = itertools.chain.from_iterable(iter(self._refill, None))

    @property
    def count(self) -> int:
        return self._made - operator.length_hint(self._ready)

    def take(self, n: int) -> Array:
        ready = list(itertools.islice(self._ready, n))
        return np.concatenate([ready, self._more(n - len(ready))])

    def _refill(self) -> Iterator[float]:
        count = min(max(self._made // 2 or self._first, _AHEAD[0]), _AHEAD[1])
        ready: list[float] = self._more(count).tolist()
        self._ready = iter(ready)
        return self._ready

    def _more(self, n: int) -> Array:
        self._made += n
        return self._stream(n, self._made - n)


#: From a source's name and its place in the code, to the source.
Opener = Callable[[str, str], Source]


class Sites:
    """Finds the source of a draw from the frame that asked for it.

    Any rule that ignores the uniform itself would keep the law. A good rule parts the draws as the
    model does: by line, then by the caller of a helper, or by the object whose method draws.
    """

    def __init__(self, opener: Opener, name: str = "", where: str = "") -> None:
        self._open, self._name, self._where = opener, name, where
        #: By the offset of the call in its code. The rare second code with that offset is by id.
        self._routes: dict[int | tuple[int, int], _Route] = {}

    def source(self, frame: Any) -> Source:
        """It runs at every draw, so it calls nothing once the site is known."""
        while True:
            try:
                route = self._routes[frame.f_lasti]
            except KeyError:
                route = self._find(frame)
            if route.code is not frame.f_code:
                route = self._find(frame)
            if route.source is not None:
                return route.source
            if route.callers is None:
                try:
                    return route.owned[id(frame.f_locals["self"])]
                except KeyError:
                    return route.meet(frame.f_locals.get("self"))
            self, frame = route.callers, frame.f_back

    def _find(self, frame: FrameType) -> "_Route":
        taken = frame.f_lasti in self._routes
        key = (id(frame.f_code), frame.f_lasti) if taken else frame.f_lasti
        return self._routes.get(key) or self._routes.setdefault(key, self._route(frame))

    def _route(self, frame: FrameType) -> "_Route":
        route = _Route(code := frame.f_code, self._open, self._name, self._where)
        if is_go_between(frame):
            route.callers = self
        elif is_ours(frame) or not frame.f_back:
            route.source = self._open(self._name, self._where)
        else:
            site, line = place(code, frame.f_lasti)
            route.name = f"{self._name} {site}".strip()
            route.where = f"{self._where}, from {line}" if self._where else line
            is_method = code.co_argcount and code.co_varnames[0] == "self"
            # A process is most likely one of a crowd, and its caller is the event loop.
            if code.co_flags & _SUSPENDS or (self._where and not is_method):
                route.source = self._open(route.name, route.where)
            elif not is_method:
                route.callers = Sites(self._open, route.name, route.where)
        return route


@dataclass(slots=True)
class _Route:
    """Where one call's draws go: to a source, by its callers, or else by the object that draws."""

    code: CodeType
    opener: Opener
    name: str
    where: str
    source: Source | None = None
    callers: Sites | None = None
    owned: dict[int, Source] = field(default_factory=dict)
    #: It keeps the objects alive, so that no id is used again.
    seen: dict[int, object] = field(default_factory=dict)

    def meet(self, owner: object) -> Source:
        """An object that draws a second time, such as a server's distribution, gets its own source.

        The first object's source also takes the draws of those that pass by only once.
        """
        key, index = id(owner), len(self.owned) + 1
        if key in self.seen and index <= _OWNERS:
            source = self.opener(f"{self.name} #{index}", f"{self.where}, object {index}")
            return self.owned.setdefault(key, source)
        shared = self.opener(self.name, self.where)
        if not self.seen:
            self.owned[key] = shared
        if len(self.seen) < _WATCHED:
            self.seen[key] = owner
        elif len(self.owned) == 1:
            self.source = shared
        return shared


def is_ours(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith(_OURS)


def is_go_between(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    stand_in = frame.f_code.co_filename.endswith(("_python_random.py", "_numpy_random.py"))
    return (package in _GO_BETWEENS or stand_in) and frame.f_back is not None


@functools.lru_cache(maxsize=4096)
def place(code: CodeType, instruction: int) -> tuple[str, str]:
    """A call's name, which edits outside its function leave as it is, and its file and line.

    Stored models know their sources by these names, so their form must never change.
    """
    line, _, column, _ = next(itertools.islice(code.co_positions(), instruction // 2, None))
    line = line or code.co_firstlineno
    file = code.co_filename.replace("\\", "/").rpartition("/")[2]
    return f"{code.co_qualname}+{line - code.co_firstlineno}:{column or 0}", f"{file}, line {line}"
