"""Finding the source of a draw from the frame that asked for it.

Any rule that ignores the uniform itself would keep the law. A good rule parts the draws as the
model does: by line, then by the caller of a helper, or by the object whose method draws.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from pemc_ray.core import is_installed
from pemc_ray.recording._names import THROWAWAY, Naming, Place, function_of
from pemc_ray.recording._sources import Source

# Frames of these packages only pass a draw on.
_GO_BETWEENS = ("random", "numpy", "scipy", "copy", "mrg32k3a")
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE
# One line may draw for this many lasting objects, and we look for them among this many.
_OWNERS, _WATCHED = 8, 64
_STAND_INS = ("_python_random.py", "_numpy_random.py", "_simopt_random.py")
_OURS = str(Path(__file__).parent)

#: From a source's name and its place in the code, to the source.
Opener = Callable[[str, str], Source]


class Sites:
    """The calls that draw from one generator, or that call one helper which does."""

    def __init__(self, opener: Opener, naming: Naming, name: str = "", where: str = "") -> None:
        self._open, self._naming, self._name, self._where = opener, naming, name, where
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
            if route.in_comprehension:
                frame = function_of(frame)
            if route.callers is None:
                owner = frame.f_locals.get("self")
                return route.owned.get(id(owner)) or route.meet(frame, owner)
            self, frame = route.callers, frame.f_back

    def _find(self, frame: FrameType) -> "_Route":
        taken = frame.f_lasti in self._routes
        key = (id(frame.f_code), frame.f_lasti) if taken else frame.f_lasti
        return self._routes.get(key) or self._routes.setdefault(key, self._route(frame))

    def _route(self, frame: FrameType) -> "_Route":
        route = _Route(frame.f_code, self._open, self._naming, self._name, self._where)
        if is_go_between(frame):
            route.callers = self
            return route
        if is_ours(frame) or not frame.f_back:
            return route.ended()
        *inlined, last = self._naming.places(frame)
        for place in inlined:  # Each stands for a helper.
            if route.through(place):
                return route.ended()
        is_caller = route.through(last)
        function = frame if self._naming.framed else function_of(frame)
        route.in_comprehension, code = function is not frame, function.f_code
        # A process is most likely one of a crowd, and its caller is the event loop.
        if code.co_flags & _SUSPENDS or (is_caller and not _is_method(code)):
            return route.ended()
        if not _is_method(code):
            route.callers = Sites(self._open, self._naming, route.name, route.where)
        return route


@dataclass(slots=True)
class _Route:
    """Where one call's draws go: to a source, by its callers, or else by the object that draws."""

    code: CodeType
    opener: Opener
    naming: Naming
    name: str
    where: str
    in_comprehension: bool = False
    source: Source | None = None
    shared: Source | None = None
    callers: Sites | None = None
    owned: dict[int, Source] = field(default_factory=dict)
    #: It keeps the objects alive, so that no id is used again.
    seen: dict[int, object] = field(default_factory=dict)
    #: The lines that have used a new object, each with the source for its later ones.
    users: dict[Place | None, Source | None] = field(default_factory=dict)
    #: Those that have their source, by the id of the code, which is kept, and the call's offset.
    settled: dict[tuple[int, int], tuple[Source, CodeType]] = field(default_factory=dict)
    #: Whether any but the first has a source of its own.
    parted: bool = False

    def through(self, place: Place) -> bool:
        """Add a place to the name. It tells whether that is a caller's."""
        is_caller = bool(self.where)
        self.name = f"{self.name} {place.name}".strip()
        self.where = f"{self.where}, from {place.where}" if is_caller else place.where
        return is_caller

    def ended(self) -> "_Route":
        self.source = self.opener(self.name, self.where)
        return self

    def meet(self, frame: FrameType, owner: object) -> Source:
        """An object that draws a second time, such as a server's distribution, gets its own source.

        The first object's source also takes the draws of the others that its line uses.
        """
        key, index = id(owner), len(self.owned) + 1
        if key in self.seen and index <= _OWNERS:
            source = self.opener(f"{self.name} #{index}", f"{self.where}, object {index}")
            return self.owned.setdefault(key, source)
        self.shared = shared = self.shared or self.opener(self.name, self.where)
        if not self.seen:
            self.owned[key] = shared
        if len(self.seen) < _WATCHED:
            self.seen[key] = owner
        elif not self.parted:
            self.source = shared if len(self.owned) == 1 else None
            return shared
        return self._by_user(frame, owner, shared) if self.naming.parts_throwaways else shared

    def _by_user(self, frame: FrameType, owner: object, shared: Source) -> Source:
        """A line's first new object may last. If it uses another, they are throwaways."""
        user = frame.f_back
        # It is the nearest caller that is the model's own code, and was not itself handed `owner`.
        while user and not is_ours(user):
            if known := self.settled.get((id(user.f_code), user.f_lasti)):
                return known[0]
            if not (is_installed(user.f_code.co_filename) or _was_handed(function_of(user), owner)):
                return self._of_user(user, shared)
            user = user.f_back
        self.users.setdefault(None, None if self.users else shared)
        return shared

    def _of_user(self, user: FrameType, shared: Source) -> Source:
        place = self.naming.places(user)[0]
        if place not in self.users:
            self.users[place] = None if self.users else shared
        elif self.users[place] is None:
            name = f"{self.name} {THROWAWAY} {place.name}"
            self.users[place] = self.opener(name, f"{self.where}, from {place.where}")
            self.parted = True
        if source := self.users[place]:
            self.settled[id(user.f_code), user.f_lasti] = source, user.f_code
        return source or shared


def _was_handed(frame: FrameType, value: object) -> bool:
    code, given = frame.f_code, frame.f_locals
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return any(given.get(name) is value for name in arguments)


def _is_method(code: CodeType) -> bool:
    return bool(code.co_argcount) and code.co_varnames[0] == "self"


def is_ours(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith(_OURS)


def is_go_between(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    stand_in = frame.f_code.co_filename.endswith(_STAND_INS)
    return (package in _GO_BETWEENS or stand_in) and frame.f_back is not None
