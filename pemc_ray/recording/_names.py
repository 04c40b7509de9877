"""The names of places in a model's code. Stored networks know their sources by them.

A name is the same under any Python, and edits outside its function leave it as it is. Python 3.11
gives a comprehension a frame of its own, and later versions inline it, so each imitates the other.
"""

import dis
import functools
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import CodeType, FrameType
from typing import NamedTuple

#: It marks the source of the objects that one line makes, draws from and throws away.
THROWAWAY = "(throwaway)"
_KINDS = {"BUILD_LIST": "<listcomp>", "BUILD_SET": "<setcomp>", "BUILD_MAP": "<dictcomp>"}
_COMPREHENSIONS = frozenset(_KINDS.values())
# Only Python 3.11 puts a comprehension in the names of what it encloses.
_ENCLOSING = re.compile(r"<(list|set|dict)comp>\.")


class Place(NamedTuple):
    name: str
    #: The file and the line.
    where: str


@dataclass(frozen=True)
class Naming:
    """Today's rules, or with other values those that an earlier network was trained by."""

    #: Whether a comprehension counts as a function.
    framed: bool = False
    #: Whether throwaway objects get a source for each line that uses them.
    parts_throwaways: bool = True
    #: Pairs of a source's name and the network's spelling of it.
    spellings: tuple[tuple[str, str], ...] = ()

    @staticmethod
    def of(sources: Sequence[str]) -> "Naming":
        """The rules that give a network its `sources`, whose names show what those were."""
        return Naming(
            any(kind in name for name in sources for kind in _COMPREHENSIONS),
            any(THROWAWAY in name for name in sources),
            tuple((own, name) for name in sources if (own := _ENCLOSING.sub("", name)) != name),
        )

    def agrees_with_today(self, sources: Iterable[str]) -> bool:
        """Whether a replication that had `sources` by today's rules has them by these too."""
        same = self.parts_throwaways or not any(THROWAWAY in name for name in sources)
        return same and not self.framed

    def places(self, frame: FrameType) -> tuple[Place, ...]:
        """Of the frame's call, and then of any callers that have no frame in this Python."""
        if self.framed:
            return _framed(frame.f_code, frame.f_lasti)
        return (_place(frame.f_code, frame.f_lasti, function_of(frame).f_code),)


def function_of(frame: FrameType) -> FrameType:
    """The frame itself, or for a comprehension that of the function which holds it."""
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back:
        frame = frame.f_back
    return frame


def where_is(frame: FrameType) -> str:
    return _place(frame.f_code, frame.f_lasti, frame.f_code).where


@functools.lru_cache(maxsize=4096)
def _place(code: CodeType, instruction: int, function: CodeType) -> Place:
    line, column = _position(code, instruction)
    return _named(function.co_qualname, function.co_firstlineno, line, column, code)


@functools.lru_cache(maxsize=4096)
def _framed(code: CodeType, instruction: int) -> tuple[Place, ...]:
    scope, first, places = code.co_qualname, code.co_firstlineno, []
    prefix = f"{scope}." if code.co_name == "<genexpr>" else f"{scope}.<locals>."
    for kind, line, column in _inlined(code, instruction):
        places.append(_named(scope, first, line, column, code))
        scope, first = prefix + kind, line
    return _named(scope, first, *_position(code, instruction), code), *reversed(places)


def _inlined(code: CodeType, instruction: int) -> list[tuple[str, int, int]]:
    """The kind, line and column of each inlined comprehension around it, from the outermost."""
    steps, found = list(dis.get_instructions(code)), []
    for index, (step, following) in enumerate(itertools.pairwise(steps)):
        # It begins by putting an empty result under the iterator, and then loops.
        if step.opname in _KINDS and not step.arg and following.opname == "SWAP":
            loop = next((s for s in steps[index + 2 : index + 5] if s.opname == "FOR_ITER"), None)
            if loop and loop.offset <= instruction < loop.argval:
                found.append((_KINDS[step.opname], *_position(code, step.offset)))
    return found


def _position(code: CodeType, instruction: int) -> tuple[int, int]:
    line, _, column, _ = next(itertools.islice(code.co_positions(), instruction // 2, None))
    return line or code.co_firstlineno, column or 0


def _named(scope: str, first: int, line: int, column: int, code: CodeType) -> Place:
    """Stored networks hold these names, so their form must never change."""
    file = code.co_filename.replace("\\", "/").rpartition("/")[2]
    return Place(f"{_ENCLOSING.sub('', scope)}+{line - first}:{column}", f"{file}, line {line}")
