"""Stand-ins for the methods of `random.Random`. Outside a recording they are the real ones.

Most of its laws are monotone functions of one call of `random`. The others draw by rejection, which
hides what they drew, so they are inverted here.
"""

import contextlib
import functools
import os
import random
from collections.abc import Callable, Container
from math import log
from sys import _getframe
from typing import Any

from pemc_ray.recording._quantiles import MOST_INTEGERS, QUANTILES, OneNumber
from pemc_ray.recording._recording import ALL, FLOATS, INTEGERS, TAPS, Origin, Recording

GLOBAL: random.Random = random.random.__self__  # type: ignore[attr-defined]

_REPLACED = ("random", "_randbelow", "choice", "randint", "shuffle")
_REAL = {
    name: getattr(random.Random, name)
    for name in (*_REPLACED, "seed", "getstate", "setstate", "__reduce__")
}
_real_random = _REAL["random"]
_gammas, _betas = QUANTILES["gamma"], QUANTILES["beta"]


def _random(self: random.Random) -> float:
    if (tap := TAPS.get(id(self))) and tap.on:
        return next(tap.source(_getframe(1)).uniforms[FLOATS])
    return _real_random(self)  # type: ignore[no-any-return]


def _randbelow(self: random.Random, n: int) -> int:
    if (tap := TAPS.get(id(self))) and tap.on and 0 < n <= MOST_INTEGERS:
        return int(n * next(tap.source(_getframe(1)).uniforms[INTEGERS]))
    return _REAL["_randbelow"](self, n)  # type: ignore[no-any-return]


# The next three give what the real methods would make of `_randbelow`, with fewer calls.
def _choice(self: random.Random, seq: Any) -> Any:
    tap = TAPS.get(id(self))
    if tap and tap.on and type(self) is random.Random and 0 < (n := len(seq)) <= MOST_INTEGERS:
        return seq[int(n * next(tap.source(_getframe(1)).uniforms[INTEGERS]))]
    return _REAL["choice"](self, seq)


def _randint(self: random.Random, a: int, b: int) -> int:
    tap, is_usual = TAPS.get(id(self)), type(self) is random.Random and type(a) is type(b) is int
    if tap and tap.on and is_usual and 0 < (n := b - a + 1) <= MOST_INTEGERS:
        return a + int(n * next(tap.source(_getframe(1)).uniforms[INTEGERS]))
    return _REAL["randint"](self, a, b)  # type: ignore[no-any-return]


def _shuffle(self: random.Random, x: Any) -> None:
    tap = TAPS.get(id(self))
    if not (tap and tap.on and type(self) is random.Random and 2 < len(x) <= MOST_INTEGERS):
        return _REAL["shuffle"](self, x)  # type: ignore[no-any-return]
    # An object's source is settled by its second draw.
    for places in (range(len(x) - 1, len(x) - 2, -1), range(len(x) - 2, 0, -1)):
        for i, u in zip(places, tap.source(_getframe(1)).uniforms[INTEGERS], strict=False):
            j = int((i + 1) * u)
            x[i], x[j] = x[j], x[i]
    return None


def _inverted(name: str, quantile: Callable[..., float | None]) -> Callable[..., float]:
    """`quantile` gives None for arguments that the real method is to take, or to refuse."""
    real = getattr(random.Random, name)

    @functools.wraps(real)
    def method(self: random.Random, *arguments: Any, **keywords: Any) -> float:
        if (tap := TAPS.get(id(self))) and tap.on:
            u = next(tap.source(_getframe(1)).uniforms[name])
            if (value := quantile(u, *arguments, **keywords)) is not None:
                return value
        return real(self, *arguments, **keywords)  # type: ignore[no-any-return]

    return method


def _expovariate(self: random.Random, lambd: float = 1.0) -> float:
    """The commonest draw of all, so it is spared the way through the module's own method."""
    if (tap := TAPS.get(id(self))) and tap.on:
        return -log(1.0 - next(tap.source(_getframe(1)).uniforms["expovariate"])) / lambd
    return -log(1.0 - self.random()) / lambd


def _normal(u: float, mu: float = 0.0, sigma: float = 1.0) -> float:
    return mu + sigma * OneNumber.ndtri(u)


def _gamma(u: float, alpha: float, beta: float) -> float | None:
    value = _gammas(OneNumber, u, float(alpha)) if min(alpha, beta) > 0 else None
    return None if value is None else float(value) * beta


def _beta(u: float, alpha: float, beta: float) -> float | None:
    value = _betas(OneNumber, u, float(alpha), float(beta)) if min(alpha, beta) > 0 else None
    return None if value is None else float(value)


def _seed(self: random.Random, a: Any = None, version: int = 2) -> None:
    recording = Recording.current
    if before := TAPS.get(id(self)):
        before.close()
    _REAL["seed"](self, recording.entropy() if recording and a is None else a, version)
    if recording and is_plain(self) and ALL not in recording.idle:
        TAPS[id(self)] = recording.tap_seeded(_getframe(1), lambda: digest(self), before)


def _getstate(self: random.Random) -> Any:
    if tap := TAPS.get(id(self)):
        tap.note(digest(self))
    return _REAL["getstate"](self)


def _watched(name: str) -> Callable[..., Any]:
    @functools.wraps(_REAL[name])
    def method(self: random.Random, *arguments: Any, **keywords: Any) -> Any:
        Recording.handled(TAPS.get(id(self)))
        return _REAL[name](self, *arguments, **keywords)

    return method


_INVERTED = {
    "normalvariate": _normal,
    "gauss": _normal,
    "gammavariate": _gamma,
    "betavariate": _beta,
}
#: The stand-ins that record each law.
_LAWS: dict[str, dict[str, Callable[..., Any]]] = {
    FLOATS: {"random": _random},
    INTEGERS: {
        "_randbelow": _randbelow,
        "choice": _choice,
        "randint": _randint,
        "shuffle": _shuffle,
    },
    "expovariate": {"expovariate": _expovariate},
    **{name: {name: _inverted(name, quantile)} for name, quantile in _INVERTED.items()},
}
_WATCHING: dict[str, Callable[..., Any]] = {
    "seed": _seed,
    "getstate": _getstate,
    "setstate": _watched("setstate"),
    "__reduce__": _watched("__reduce__"),
}
for _methods in (_WATCHING, *_LAWS.values()):
    for _name, _method in _methods.items():
        _method.__name__ = _name  # A method that a model has kept is found again by its name.


def methods(idle: Container[str]) -> dict[str, Callable[..., Any]]:
    """The stand-ins, but for those of the laws that are not to be recorded."""
    if ALL in idle:
        return {"seed": _seed}
    # The real methods of the other laws would draw through `random`, and be recorded there.
    laws = (law for law in _LAWS if law not in idle or (law != INTEGERS and FLOATS not in idle))
    return _WATCHING | {name: method for law in laws for name, method in _LAWS[law].items()}


def is_plain(generator: random.Random) -> bool:
    """Whether its numbers are the Mersenne Twister's, and not a subclass's own."""
    return type(generator).random in (_random, _real_random)


def digest(generator: random.Random) -> int:
    return hash(_REAL["getstate"](generator)[1])


def state_of(generator: random.Random) -> Any:
    """A subclass may keep its state in attributes, and `getstate` may not even work for it."""
    with contextlib.suppress(AttributeError, NotImplementedError):
        return generator.getstate(), dict(vars(generator))
    return None, dict(vars(generator))


def restore(generator: random.Random, state: Any) -> None:
    if state[0] is not None:
        generator.setstate(state[0])
    vars(generator).update(state[1])


def signature(generator: random.Random) -> int | None:
    """A digest of what it would draw next, or None if an integer does not seed it."""
    if is_plain(generator):
        return digest(generator)

    def draws(seed: int | None) -> tuple[float, ...]:
        if seed:
            generator.seed(seed)
        return tuple(generator.random() for _ in range(3))

    with contextlib.suppress(Exception), contextlib.ExitStack() as undo:
        undo.callback(restore, generator, state_of(generator))
        own, first, again, other = map(draws, (None, 2**100, 2**100, 2**101))
        if first == again != other:
            return hash(own)
    return None


def key(generator: random.Random, recording: Recording, origin: Origin, seed: int) -> None:
    """Seed a generator that was made before the replication, and tap it."""
    if not is_plain(generator):
        generator.seed(seed)
        return
    _REAL["seed"](generator, seed)
    if generator is GLOBAL:  # No other generator has its seed.
        TAPS[id(generator)] = recording.tap(origin, lambda: seed, "")
    else:
        TAPS[id(generator)] = recording.tap(origin, lambda: digest(generator), origin.name)


def _before_fork() -> None:
    if Recording.current:
        Recording.current.fork(reseeded=TAPS.get(id(GLOBAL)))


def _in_child() -> None:
    """Python has just seeded its global generator from the system, which no seed could repeat."""
    if recording := Recording.current:
        recording.become_child()
        _REAL["seed"](GLOBAL, recording.entropy())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
