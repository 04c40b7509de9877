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
from pathlib import Path
from types import CodeType, FrameType

import numpy as np

from pemc_ray.core import Array

#: A source holds from this many uniforms in advance to this many, however many it gives.
_AHEAD = (128, 4096)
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
    """One source in one replication. `next()` and `take(n)` read the same stream."""

    def __init__(self, name: str, where: str, uniforms: Uniforms, replication: int) -> None:
        self.where, self._made = where, 0
        self._stream = functools.partial(uniforms.of, name, replication)
        self._ready: Iterator[float] = iter(())
        # Made of built-ins, so that a draw runs no Python code of ours.
        self.next = itertools.chain.from_iterable(iter(self._refill, None)).__next__

    @property
    def count(self) -> int:
        return self._made - operator.length_hint(self._ready)

    def take(self, n: int) -> Array:
        ready = list(itertools.islice(self._ready, n))
        return np.concatenate([ready, self._more(n - len(ready))])

    def _refill(self) -> Iterator[float]:
        ready: list[float] = self._more(min(max(self._made, _AHEAD[0]), _AHEAD[1])).tolist()
        self._ready = iter(ready)
        return self._ready

    def _more(self, n: int) -> Array:
        self._made += n
        return self._stream(n, self._made - n)


#: From a source's name and its place in the code, to the source.
Opener = Callable[[str, str], Source]
_Route = Source | Callable[[FrameType], Source]


class Sites:
    """Finds the source of a draw from the frame that asked for it.

    Any rule that ignores the uniform itself would keep the law. A good rule parts the draws as the
    model does: by line, then by the caller of a helper, or by the object whose method draws.
    """

    def __init__(self, opener: Opener, name: str = "", where: str = "") -> None:
        self._open, self._name, self._where = opener, name, where
        self._routes: dict[tuple[int, int], _Route] = {}

    def source(self, frame: FrameType) -> Source:
        key = id(frame.f_code), frame.f_lasti
        route = self._routes.get(key) or self._routes.setdefault(key, self._route(frame))
        return route if type(route) is Source else route(frame)  # type: ignore[operator]

    def _route(self, frame: FrameType) -> _Route:
        code = frame.f_code
        if is_go_between(frame):
            return lambda frame: self.source(frame.f_back or frame)
        if frame.f_code.co_filename.startswith(_OURS) or not frame.f_back:
            return self._open(self._name, self._where)
        site, line = place(code, frame.f_lasti)
        name = f"{self._name} {site}".strip()
        where = f"{self._where}, from {line}" if self._where else line
        if code.co_flags & _SUSPENDS:  # A process: its object is most likely one of a crowd.
            return self._open(name, where)
        if code.co_argcount and code.co_varnames[0] == "self":
            return _by_owner(self._open, name, where)
        if self._where:
            return self._open(name, where)
        callers = Sites(self._open, name, where)
        return lambda frame: callers.source(frame.f_back or frame)


def _by_owner(opener: Opener, name: str, where: str) -> _Route:
    """An object that draws a second time, such as a server's distribution, gets its own source.

    The first object's source also takes the draws of those that pass by only once.
    """
    shared, owned = opener(name, where), dict[int, Source]()
    seen: dict[int, object] = {}  # It keeps them alive, so that no id is used again.

    def route(frame: FrameType) -> Source:
        if len(seen) >= _WATCHED and len(owned) == 1:
            return shared
        if source := owned.get(key := id(owner := frame.f_locals.get("self"))):
            return source
        if key in seen and len(owned) < _OWNERS:
            index = len(owned) + 1
            return owned.setdefault(key, opener(f"{name} #{index}", f"{where}, object {index}"))
        if not seen:
            owned[key] = shared
        if len(seen) < _WATCHED:
            seen[key] = owner
        return shared

    return route


def is_go_between(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    stand_in = frame.f_code.co_filename.endswith(("_python_random.py", "_numpy_random.py"))
    return (package in _GO_BETWEENS or stand_in) and frame.f_back is not None


@functools.lru_cache(maxsize=4096)
def _position(code: CodeType, instruction: int) -> tuple[int, int]:
    line, _, column, _ = next(itertools.islice(code.co_positions(), instruction // 2, None))
    return line or code.co_firstlineno, column or 0


def place(code: CodeType, instruction: int) -> tuple[str, str]:
    """A call's name, which edits outside its function leave as it is, and its file and line.

    Stored models know their sources by these names, so their form must never change.
    """
    line, column = _position(code, instruction)
    file = code.co_filename.replace("\\", "/").rpartition("/")[2]
    return f"{code.co_qualname}+{line - code.co_firstlineno}:{column}", f"{file}, line {line}"
