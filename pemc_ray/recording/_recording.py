"""The recording of one replication: its generators, how each was seeded, and what they drew.

A generator with a fresh seed is *tapped*: its draws are made from the uniforms of our sources,
which changes their values and not their law. That would be wrong for a generator whose numbers are
not fresh, so each seed is watched, and a generator that is left alone makes its own draws.
"""

import collections
import itertools
from collections.abc import Callable, Collection, Container, Mapping
from dataclasses import dataclass, replace
from types import FrameType
from typing import NamedTuple, TypeAlias

from pemc_ray.core import is_installed
from pemc_ray.recording._names import Naming, Place, where_is
from pemc_ray.recording._sites import Sites, is_go_between, is_ours
from pemc_ray.recording._sources import MOST_UNIFORMS, Source, Uniforms

# One line's generators are told apart up to this many. One replication taps at most this many.
_ORDINALS, _MOST_TAPS = 16, 4096
# The seeds of this many go back to the run, which looks for repeats. So does each origin's first.
_REPORTED = 64
# In the order of a replication's draws, any further sources share this byte.
_UNMARKED = 255
_REPLAYED = "has its state set or copied, or its bit generator taken"
_REPEATED = "repeats a seed within one replication"

#: The laws of Python's `random()`, and of its integers. Any other law has its method's name.
FLOATS, INTEGERS = "random", "integers"
#: It stands for every law.
ALL = "all"

#: Where a generator was made or seeded.
Origin: TypeAlias = Place


class Order(NamedTuple):
    """A replication's first draws, in the order that they were made."""

    #: A byte for each draw, and the sources that the bytes stand for.
    marks: bytes
    sources: Mapping[str, int]


@dataclass(frozen=True)
class Trace:
    """All that is kept of a replication's randomness. Its uniforms can be made again."""

    #: For each source that drew, its place in the code and its number of draws.
    sources: Mapping[str, tuple[str, int]]
    #: The generators that drew, each with a digest of its first state if the model seeded it.
    seeds: tuple[tuple[Origin, int | None], ...]
    #: The generators that cannot be tapped, each with the model's fault if there is one.
    traps: Mapping[Origin, str]
    #: The sources of the generators whose state the model has read.
    noted: frozenset[str]
    order: Order
    #: Those that each source drew from.
    laws: Mapping[str, tuple[str, ...]]

    def as_seen_by(self, network: Collection[str]) -> "Trace":
        """For a network with those sources. Earlier releases did not record the noted ones."""
        unseen = self.noted.difference(network)
        return replace(self, sources={k: v for k, v in self.sources.items() if k not in unseen})


class Tap(Sites):
    """A generator, from one seeding to the next. `digest()` stands for its present state."""

    def __init__(
        self, recording: "Recording", origin: Origin, digest: Callable[[], int], label: str
    ) -> None:
        super().__init__(self._source, recording.naming, label)
        self.origin, self.label, self.first = origin, label, digest()
        self.on, self.used, self.models_seed = False, False, False
        self.idle = recording.idle
        self.sources: set[str] = set()
        #: Digests of the states that the model has read. That is harmless unless it uses one.
        self.noted: set[int] = set()
        self._recording = recording
        self._digest: Callable[[], int] | None = digest

    def _source(self, name: str, where: str) -> Source:
        self.sources.add(name := self._recording.spellings.get(name, name))
        return self._recording.source(name, where)

    def has_drawn(self) -> bool:
        if self._digest is None:
            return self.used
        return bool(self._routes) or self._digest() != self.first

    def close(self) -> None:
        self.used, self.on, self._digest = self.has_drawn(), False, None
        self._routes.clear()  # They hold the model's objects in a cycle, which is slow to collect.

    def note(self, state: int) -> None:
        if self.on:
            self.noted.add(state)


#: Of Python's generators, by their ids. It is emptied after each replication.
TAPS: dict[int, Tap] = {}


class Recording:
    """`alone` holds the origins of the generators that are not to be tapped. None is for all."""

    #: The one in progress.
    current: "Recording | None" = None

    def __init__(
        self,
        uniforms: Uniforms,
        replication: int,
        alone: Container[Origin] | None,
        naming: Naming,
        idle: Container[str],
    ) -> None:
        #: The laws that are not recorded.
        self.idle = idle
        self._uniforms, self._replication, self._alone = uniforms, replication, alone
        self.naming, self.spellings = naming, dict(naming.spellings)
        self._sources: dict[str, Source] = {}
        self._order, self._marks = bytearray(), itertools.count()
        self._taps: list[Tap] = []
        self._seeds: dict[int, Origin] = {}
        self._made: collections.Counter[str] = collections.Counter()
        self._traps: dict[Origin, str] = {}
        #: Whether a state that the model has read may have been given to a generator.
        self.may_replay = False
        self._branch, self._entropies, self._forks = "", itertools.count(1), 0

    def source(self, name: str, where: str) -> Source:
        # Threads that come here together must leave with one source.
        if source := self._sources.get(name):
            return source
        mark = min(next(self._marks), _UNMARKED)
        made = Source(name, where, self._uniforms, self._replication, self._order, mark)
        return self._sources.setdefault(name, made)

    def entropy(self, name: str = "") -> int:
        """Bits that stand in for the system's. Without a `name`, each call gives new ones."""
        name = name or f"{self._branch}#{next(self._entropies)}"
        return self._uniforms.entropy(name, self._replication)

    def tap(self, origin: Origin, digest: Callable[[], int], label: str) -> Tap:
        """For a generator that has just been seeded. `label` begins its sources' names."""
        tap = Tap(self, origin, digest, label)
        if len(self._taps) < _MOST_TAPS:
            tap.on = self._alone is not None and origin not in self._alone
            self._taps.append(tap)
            self._seeds[tap.first] = origin
        elif tap.first in self._seeds:
            self._traps[self._seeds[tap.first]] = _REPEATED
        return tap

    def tap_seeded(self, frame: FrameType, digest: Callable[[], int], before: Tap | None) -> Tap:
        """For one that the model seeds, in `frame`. With `before`, it is seeded again."""
        while is_go_between(frame):
            frame = frame.f_back or frame
        site, where = self.naming.places(frame)[0]
        # Where a library does the seeding, the line to mend is the user's call of it.
        own: FrameType | None = frame
        while own and is_installed(own.f_code.co_filename) and not is_ours(own):
            own = own.f_back
        if own and own is not frame and not is_ours(own):
            where = f"{where_is(own)} (through {where})"
        # A line that makes many generators makes one for each entity. The later ones share sources.
        self._made[site] = ordinal = min(self._made[site] + 1, _ORDINALS)
        origin = Origin(f"{site} #{ordinal}", where)
        tap = self.tap(origin, digest, before.label if before else origin.name)
        tap.models_seed = True
        return tap

    @staticmethod
    def handled(tap: Tap | None) -> None:
        """The model has set or copied a generator's state, or may do so unseen."""
        if recording := Recording.current:
            recording.may_replay = True
            if tap and tap.on:
                recording._traps[tap.origin], tap.on = _REPLAYED, False

    def fork(self, reseeded: Tap | None) -> None:
        """A child is about to get a copy of every generator, and to seed only one of them anew.

        It goes on from the real states, and so must the parent. It may also use a seed or a state
        that the model knows, where we cannot see it.
        """
        self._forks, self._alone = self._forks + 1, None
        for tap in self._taps:
            if tap.models_seed or tap.noted:
                self._traps.setdefault(tap.origin, "")
            tap.on &= tap is reseeded

    def become_child(self) -> None:
        """Nothing that a child draws is recorded, and its entropy is its own."""
        self._branch += f"fork {self._forks} "
        for tap in self._taps:
            tap.on = False

    def finish(self) -> Trace:
        for tap in self._taps:
            tap.close()
        used = [tap for tap in self._taps if tap.used]
        firsts = {tap.origin: tap for tap in reversed(used)}.values()
        reported = dict.fromkeys([*used[:_REPORTED], *firsts])
        self._uniforms.usual = counts = {name: s.count for name, s in self._sources.items()}
        marks = {name: s.mark for name, s in self._sources.items() if s.mark != _UNMARKED}
        return Trace(
            {name: (self._sources[name].where, count) for name, count in counts.items() if count},
            tuple((tap.origin, tap.first if tap.models_seed else None) for tap in reported),
            self._traps | self._replays(used),
            frozenset(name for tap in used if tap.noted for name in tap.sources),
            Order(bytes(self._order[:MOST_UNIFORMS]), marks),
            {name: tuple(source.uniforms) for name, source in self._sources.items()},
        )

    def _replays(self, used: list[Tap]) -> dict[Origin, str]:
        """The generators whose numbers another may have made again."""
        by_state = collections.defaultdict(list)
        for tap in used:
            for state in {tap.first, *tap.noted}:
                by_state[state].append(tap.origin)
        repeats = [origin for same in by_state.values() if len(same) > 1 for origin in same]
        noted = [tap.origin for tap in used if tap.noted and (self.may_replay or repeats)]
        return dict.fromkeys(noted, _REPLAYED) | dict.fromkeys(repeats, _REPEATED)
