"""Stand-ins for numpy's generators. Outside a recording they are the real ones.

For new arguments the real method runs first, which checks them and gives the result its shape and
type. Its values are then replaced by the law's quantiles at our uniforms. Other laws are left as
drawn.
"""

import copy
import functools
import inspect
import sys
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from pemc_ray.recording._quantiles import QUANTILES, SLOW, Arrays, OneNumber
from pemc_ray.recording._recording import Origin, Recording, Tap

REAL_GENERATOR, REAL_STATE = np.random.Generator, np.random.RandomState
REAL_GLOBAL: Any = np.random.mtrand._rand
_real_default_rng = np.random.default_rng

# A larger array is left as drawn, since inverting it would cost more than the model's own work.
_MOST, _MOST_IF_SLOW = 16_384, 256
_MOST_KNOWN = 1024
_LEGACY_NAMES = {"random": "random_sample", "integers": "randint"}


def _inverted(real: Callable[..., Any], law: str) -> Any:
    quantile, most = QUANTILES[law], _MOST_IF_SLOW if law in SLOW else _MOST
    _, _, *parameters = inspect.signature(quantile).parameters.values()
    names = {parameter.name for parameter in parameters}
    count = sum(parameter.kind is not parameter.KEYWORD_ONLY for parameter in parameters)
    caller = sys._getframe
    #: Arguments for which the real method has given one number, each with its quantile function.
    known: dict[Any, Callable[[float], Any]] = {}

    @functools.wraps(real)
    def method(self: "_Tapped", *arguments: Any, **keywords: Any) -> Any:
        tap = self._tap
        if tap is None or not tap.on or (self._unchecked and self._is_held()):
            return real(self, *arguments, **keywords)
        try:
            one = known.get(call := (arguments, *keywords.items()) if keywords else arguments)
        except TypeError:  # An array or a list.
            one = call = None
        if one is not None:
            return one(next(tap.source(caller(1)).uniforms))
        drawn = real(self, *arguments, **keywords)
        keywords.pop("size", None)
        if len(arguments) > count + 1 or not names.issuperset(keywords):
            return drawn
        arguments = arguments[:count]
        if (kind := type(drawn)) is not np.ndarray:
            u = next(tap.source(caller(1)).uniforms)
            if (value := quantile(OneNumber, u, *arguments, **keywords)) is None:
                return drawn
            if call is not None and len(known) < _MOST_KNOWN:
                known[call] = _bound(quantile, arguments, keywords, kind, type(value))
            return kind(value)
        if drawn.size > most:
            return drawn
        uniforms = tap.source(caller(1)).take(drawn.size).reshape(drawn.shape)
        named = {name: _array(value) for name, value in keywords.items()}
        values = quantile(Arrays, uniforms, *map(_array, arguments), **named)
        return drawn if values is None else np.asarray(values, drawn.dtype)

    return method


def _bound(
    quantile: Any, arguments: Any, keywords: Any, wanted: type, given: type
) -> Callable[[float], Any]:
    """Python takes several times as long over a call that unpacks its arguments."""
    match arguments if wanted is given and not keywords else None:
        case ():
            return lambda u: quantile(OneNumber, u)
        case (a,):
            return lambda u: quantile(OneNumber, u, a)
        case (a, b):
            return lambda u: quantile(OneNumber, u, a, b)
        case (a, b, c):
            return lambda u: quantile(OneNumber, u, a, b, c)
    return lambda u: wanted(quantile(OneNumber, u, *arguments, **keywords))


def _array(value: Any) -> Any:
    return np.asarray(value, float) if not isinstance(value, type) and np.ndim(value) else value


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

    def _seeded(self, before: Tap | None = None) -> None:
        if recording := Recording.current:
            # The digest holds no reference to the bit generator, for the sake of `_is_held`.
            self._tap = recording.tap_seeded(sys._getframe(1), lambda: digest(self), before)

    def _handled(self) -> None:
        if self._tap:
            self._tap.handled()

    def _is_held(self) -> bool:
        """A model that keeps the bit generator could rewind it without our seeing."""
        self._unchecked = False
        if held := sys.getrefcount(self._bit_generator) > _OWN_REFERENCES:
            assert self._tap
            self._tap.on = False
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
        self._handled()
        return self._bit_generator

    def spawn(self, n_children: int) -> list[Any]:
        if (recording := Recording.current) and self._tap and not self._tap.models_seed:
            # Its own seed sequence dates from before the replication.
            return [default_rng(recording.entropy()) for _ in range(n_children)]
        return REAL_GENERATOR.spawn(self, n_children)


class RandomState(_Tapped, REAL_STATE, metaclass=_PassesForReal):  # type: ignore[misc, valid-type]
    def __init__(self, seed: Any = None) -> None:
        REAL_STATE.__init__(self, seed)
        self._unchecked = True
        self._seeded()

    def seed(self, seed: Any = None) -> None:
        if self._tap:
            self._tap.close()
        REAL_STATE.seed(self, seed)
        self._seeded(self._tap)

    def get_state(self, legacy: bool = True) -> Any:
        self._handled()
        return REAL_STATE.get_state(self, legacy)  # type: ignore[call-overload]

    def set_state(self, state: Any) -> None:
        self._handled()
        REAL_STATE.set_state(self, state)


for _law in QUANTILES:
    _name = _LEGACY_NAMES.get(_law, _law)
    setattr(Generator, _law, _inverted(getattr(REAL_GENERATOR, _law), _law))
    setattr(RandomState, _name, _inverted(getattr(REAL_STATE, _name), _law))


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


def twin(real: Any) -> Any:
    """A stand-in with the same bit generator, and no tap yet."""
    kind: Any = Generator if isinstance(real, REAL_GENERATOR) else RandomState
    made = kind.__new__(kind)
    kind.__bases__[-1].__init__(made, real._bit_generator)
    return made


def _real_copy(generator: Any) -> Any:
    kind = REAL_GENERATOR if isinstance(generator, REAL_GENERATOR) else REAL_STATE
    return kind(copy.deepcopy(generator._bit_generator))


def digest(generator: Any) -> int:
    parts = generator._bit_generator.state["state"].values()
    return hash(tuple(part if isinstance(part, int) else zlib.crc32(part) for part in parts))


def key(generator: Any, recording: Recording, origin: Origin, seed: int) -> None:
    """Seed the twin of a generator that was made before the replication, and tap it."""
    bits = generator._bit_generator
    if isinstance(generator, REAL_STATE) and isinstance(bits, np.random.MT19937):
        REAL_STATE.seed(generator, seed % 2**32)
    elif isinstance(bits, np.random.PCG64):  # The usual one, and this way is ten times as quick.
        state = {"state": seed, "inc": seed >> 1 | 1}
        bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}  # type: ignore[typeddict-item]
    else:
        bits.state = type(bits)(seed).state
    if generator is GLOBAL:  # Its state is slow to read, and no other generator has its seed.
        generator._tap = recording.tap(origin, lambda: seed, "")
    else:
        generator._tap = recording.tap(origin, lambda: digest(generator), origin.name)


GLOBAL = twin(REAL_GLOBAL)
_spare: Any = _real_default_rng(0)
_OWN_REFERENCES = sys.getrefcount(_spare._bit_generator)
