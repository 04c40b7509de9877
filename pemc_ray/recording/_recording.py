"""The recording of one replication: its generators, how each was seeded, and what they drew.

A generator with a fresh seed is *tapped*: its draws are made from the uniforms of our sources,
which changes their values and not their law. That would be wrong for a generator whose numbers are
not fresh, so each seed is watched, and a generator that is left alone makes its own draws.
"""

import collections
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from types import FrameType
from typing import NamedTuple

from pemc_ray.core import is_installed
from pemc_ray.recording._sources import Sites, Source, Uniforms, is_go_between, is_ours, place

# One line's generators are told apart up to this many. One replication taps at most this many.
_ORDINALS, _MOST_TAPS = 16, 4096
# The seeds of this many go back to the run, which looks for repeats.
_REPORTED = 64


class Origin(NamedTuple):
    """Where a generator was made or seeded."""

    name: str
    where: str


@dataclass(frozen=True)
class Trace:
    """All that is kept of a replication's randomness. Its uniforms can be made again."""

    #: For each source that drew, its place in the code and its number of draws.
    sources: Mapping[str, tuple[str, int]]
    #: The generators that drew, each with a digest of its first state if the model seeded it.
    seeds: tuple[tuple[Origin, int | None], ...]
    #: The generators that cannot be tapped, each with the reason.
    traps: Mapping[Origin, str]


class Tap(Sites):
    """A generator, from one seeding to the next. `digest()` stands for its present state."""

    def __init__(
        self, recording: "Recording", origin: Origin, digest: Callable[[], int], label: str
    ) -> None:
        super().__init__(recording.source, label)
        self.origin, self.label, self.first = origin, label, digest()
        self.on, self.used, self.models_seed = False, False, False
        self._recording = recording
        self._digest: Callable[[], int] | None = digest

    def has_drawn(self) -> bool:
        if self._digest is None:
            return self.used
        return bool(self._routes) or self._digest() != self.first

    def close(self) -> None:
        self.used, self.on, self._digest = self.has_drawn(), False, None

    def handled(self) -> None:
        """The model has read or set the state, and so may replay draws."""
        if self.on:
            self._recording.traps[self.origin] = "has its state read, set or copied"
            self.on = False


class Recording:
    """`alone` holds the origins of the generators that are not to be tapped."""

    #: The one in progress.
    current: "Recording | None" = None

    def __init__(self, uniforms: Uniforms, replication: int, alone: Container[Origin]) -> None:
        self._uniforms, self._replication, self._alone = uniforms, replication, alone
        self._sources: dict[str, Source] = {}
        self._taps: list[Tap] = []
        self._made: collections.Counter[str] = collections.Counter()
        self.traps: dict[Origin, str] = {}
        self._entropies = 0

    def source(self, name: str, where: str) -> Source:
        if name not in self._sources:
            self._sources[name] = Source(name, where, self._uniforms, self._replication)
        return self._sources[name]

    def entropy(self, name: str = "") -> int:
        """Bits that stand in for the system's. Without a `name`, each call gives new ones."""
        self._entropies += not name
        return self._uniforms.entropy(name or f"#{self._entropies}", self._replication)

    def tap(self, origin: Origin, digest: Callable[[], int], label: str) -> Tap:
        """For a generator that has just been seeded. `label` begins its sources' names."""
        tap = Tap(self, origin, digest, label)
        if len(self._taps) < _MOST_TAPS:
            tap.on = origin not in self._alone
            self._taps.append(tap)
        return tap

    def tap_seeded(self, frame: FrameType, digest: Callable[[], int], before: Tap | None) -> Tap:
        """For one that the model seeds, in `frame`. With `before`, it is seeded again."""
        while is_go_between(frame):
            frame = frame.f_back or frame
        site, where = place(frame.f_code, frame.f_lasti)
        # Where a library does the seeding, the line to mend is the user's call of it.
        own: FrameType | None = frame
        while own and is_installed(own.f_code.co_filename) and not is_ours(own):
            own = own.f_back
        if own and own is not frame and not is_ours(own):
            where = f"{place(own.f_code, own.f_lasti)[1]} (through {where})"
        # A line that makes many generators makes one for each entity. The later ones share sources.
        self._made[site] = ordinal = min(self._made[site] + 1, _ORDINALS)
        origin = Origin(f"{site} #{ordinal}", where)
        tap = self.tap(origin, digest, before.label if before else origin.name)
        tap.models_seed = True
        return tap

    def finish(self) -> Trace:
        by_seed = collections.defaultdict(list)
        for tap in self._taps:
            tap.close()
            if tap.used:
                by_seed[tap.first].append(tap.origin)
        for origins in (origins for origins in by_seed.values() if len(origins) > 1):
            self.traps |= dict.fromkeys(origins, "repeats a seed within one replication")
        used = [tap for tap in self._taps if tap.used][:_REPORTED]
        self._uniforms.usual = counts = {name: s.count for name, s in self._sources.items()}
        return Trace(
            {name: (self._sources[name].where, count) for name, count in counts.items() if count},
            tuple((tap.origin, tap.first if tap.models_seed else None) for tap in used),
            self.traps,
        )
