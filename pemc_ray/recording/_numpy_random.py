"""Stand-ins for numpy's generators. Outside a recording they are the real ones.

The methods of the common laws come from `_numpy_laws`. The other laws are left as drawn.
"""

import copy
import dis
import functools
import sys
import zlib
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

from pemc_ray.recording._numpy_laws import inverted
from pemc_ray.recording._quantiles import QUANTILES
from pemc_ray.recording._recording import Origin, Recording, Tap

REAL_GENERATOR, REAL_STATE = np.random.Generator, np.random.RandomState
REAL_GLOBAL: Any = np.random.mtrand._rand
#: What a model may hold from before it is called, and get other numbers from at each call.
KINDS = REAL_GENERATOR, REAL_STATE, np.random.BitGenerator, np.random.SeedSequence
_Sequence, _real_default_rng = np.random.SeedSequence, np.random.default_rng
#: They check a law's arguments, so that no generator of the model moves.
SPARES = _real_default_rng(0), REAL_STATE(0)
_LEGACY_NAMES = {"random": "random_sample", "integers": "randint"}


class _PassesForReal(type):
    """So that `isinstance(x, np.random.Generator)` holds for real ones while we stand in."""

    def __instancecheck__(cls, value: object) -> bool:
        if cls in (Generator, RandomState):
            return isinstance(value, cls.__bases__[-1])
        return super().__instancecheck__(value)


class _Tapped:
    _tap: Tap | None = None
    #: Whether the model gave us the bit generator, and we have yet to see if it kept it.
    _unchecked = False
    _bit_generator: Any
    #: For a twin, the generator that it stands for. scipy may draw from that, and a `RandomState`
    #: keeps a normal in hand, so the twin leaves to it the draws that are not recorded.
    _original: Any = None

    def _seeded(self, before: Tap | None = None) -> None:
        if recording := Recording.current:
            # The digest holds no reference to the bit generator, for the sake of `_is_held`.
            self._tap = recording.tap_seeded(sys._getframe(1), lambda: digest(self), before)

    def _handled(self) -> None:
        Recording.handled(self._tap)

    def _noted(self) -> None:
        if self._tap:
            self._tap.note(digest(self))

    def _is_held(self) -> bool:
        """A model that keeps the bit generator could rewind it without our seeing."""
        self._unchecked = False
        if held := sys.getrefcount(self._bit_generator) > _OWN_REFERENCES:
            assert self._tap
            self._tap.on = False
            Recording.handled(None)
        return held

    def __deepcopy__(self, _: Any) -> Any:
        """A copy shares its seed with the original, which matters only if both draw."""
        if self._tap and self._tap.has_drawn():
            self._handled()
            return _real_copy(self)
        made = twin(_real_copy(self))
        made._seeded(self._tap)
        return made

    def __reduce__(self) -> Any:
        self._handled()
        return super().__reduce__()


class Generator(_Tapped, REAL_GENERATOR, metaclass=_PassesForReal):  # type: ignore[misc, valid-type]
    def __init__(self, bit_generator: Any) -> None:
        REAL_GENERATOR.__init__(self, bit_generator)
        self._unchecked = True
        self._seeded()

    @property
    def bit_generator(self) -> Any:
        frame = sys._getframe(1)
        if _only_reads_state(frame.f_code, frame.f_lasti):
            self._noted()
        else:
            self._handled()
        return self._bit_generator


@functools.lru_cache(maxsize=256)
def _only_reads_state(code: CodeType, instruction: int) -> bool:
    """Whether the code there is `.bit_generator.state`, as a value and not as a target."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    # Once Python has specialised an instruction, the frame may point into its cache.
    at = sum(step.offset <= instruction for step in steps) - 1
    names = [(step.opname, step.argval) for step in steps[at : at + 2]]
    return names == [("LOAD_ATTR", "bit_generator"), ("LOAD_ATTR", "state")]


class RandomState(_Tapped, REAL_STATE, metaclass=_PassesForReal):  # type: ignore[misc, valid-type]
    def __init__(self, seed: Any = None) -> None:
        REAL_STATE.__init__(self, seed)
        self._unchecked = True
        self._seeded()

    def seed(self, seed: Any = None) -> None:
        if self._tap:
            self._tap.close()
        REAL_STATE.seed(self, seed)
        _drop_normal(self._original)
        self._seeded(self._tap)

    def get_state(self, legacy: bool = True) -> Any:
        self._noted()
        return REAL_STATE.get_state(self._original or self, legacy)  # type: ignore[call-overload]

    def set_state(self, state: Any) -> None:
        self._handled()
        _drop_normal(self)
        REAL_STATE.set_state(self._original or self, state)


for _law in QUANTILES:
    _name = _LEGACY_NAMES.get(_law, _law)
    setattr(Generator, _law, inverted(SPARES[0], _law, _law))
    setattr(RandomState, _name, inverted(SPARES[1], _name, _law))


def default_rng(seed: Any = None) -> Any:
    if isinstance(seed, REAL_STATE) and isinstance(seed, _Tapped):
        seed._handled()
    made: Any = _real_default_rng(seed)
    return made if made is seed else Generator(made._bit_generator)


def diverted(rvs: Callable[..., Any]) -> Callable[..., Any]:
    """scipy's `rvs`. Each of its distributions keeps a reference to numpy's global generator."""

    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if keywords.get("random_state") is None and self.random_state is REAL_GLOBAL:
            keywords["random_state"] = GLOBAL
        return rvs(self, *arguments, **keywords)

    return method


def can_twin(generator: Any) -> bool:
    """A subclass may have laws of its own, and what draws from bare bits is out of our sight."""
    return type(generator) in (REAL_GENERATOR, REAL_STATE, Generator, RandomState)


def twin(real: Any) -> Any:
    """A stand-in with the same bit generator, and no tap yet."""
    kind: Any = Generator if isinstance(real, REAL_GENERATOR) else RandomState
    made = kind.__new__(kind)
    kind.__bases__[-1].__init__(made, real._bit_generator)
    made._original = real
    return made


def _real_copy(generator: Any) -> Any:
    kind = REAL_GENERATOR if isinstance(generator, REAL_GENERATOR) else REAL_STATE
    return kind(copy.deepcopy(generator._bit_generator))


def _bits(generator: Any) -> Any:
    return getattr(generator, "_bit_generator", generator)


def _drop_normal(generator: Any) -> None:
    if isinstance(generator, REAL_STATE):
        REAL_STATE.__init__(generator, generator._bit_generator)


def digest(generator: Any) -> int:
    if isinstance(generator, _Sequence):
        return hash((generator.pool.tobytes(), generator.n_children_spawned))
    parts = _bits(generator).state["state"].values()
    return hash(tuple(part if isinstance(part, int) else zlib.crc32(part) for part in parts))


def sequence_of(generator: Any) -> Any:
    """The seed sequence that it spawns from, if it has one."""
    found = getattr(_bits(generator), "seed_seq", None)
    return found if isinstance(found, _Sequence) else None


def restorer(generator: Any) -> Callable[[], None]:
    """A function that puts it back as it is now."""
    if isinstance(generator, _Sequence):
        return functools.partial(_spawn_from, generator, generator.n_children_spawned)
    if isinstance(generator, REAL_STATE):
        state = REAL_STATE.get_state(generator, legacy=False)
        return functools.partial(REAL_STATE.set_state, generator, state)
    return functools.partial(setattr, bits := _bits(generator), "state", bits.state)


def _spawn_from(sequence: Any, child: int) -> None:
    _Sequence.__init__(
        sequence,
        sequence.entropy,
        spawn_key=sequence.spawn_key,
        pool_size=sequence.pool_size,
        n_children_spawned=child,
    )


def reseed(generator: Any, seed: int) -> None:
    """A seed sequence gets new children. As a seed it is a constant, and so it stays one."""
    if isinstance(generator, _Sequence):
        _spawn_from(generator, seed % 2**31)
        return
    bits = _bits(generator)
    if isinstance(generator, REAL_STATE) and isinstance(bits, np.random.MT19937):
        REAL_STATE.seed(generator, seed % 2**32)
    elif isinstance(bits, np.random.PCG64):  # The usual one, and this way is ten times as quick.
        state = {"state": seed, "inc": seed >> 1 | 1}
        bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}  # type: ignore[typeddict-item]
    else:
        bits.state = type(bits)(seed).state
    _drop_normal(generator)


def key(generator: Any, recording: Recording, origin: Origin, seed: int) -> None:
    """Seed a generator that was made before the replication, and tap it if it is a twin."""
    reseed(generator, seed)
    if (original := getattr(generator, "_original", None)) is None:
        return
    _drop_normal(original)
    if generator is GLOBAL:  # Its state is slow to read, and no other generator has its seed.
        generator._tap = recording.tap(origin, lambda: seed, "")
    else:
        generator._tap = recording.tap(origin, lambda: digest(generator), origin.name)


GLOBAL = twin(REAL_GLOBAL)
_OWN_REFERENCES = sys.getrefcount(SPARES[0]._bit_generator)  # type: ignore[attr-defined]
