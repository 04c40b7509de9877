"""Stand-ins for the methods of `random.Random`. Outside a recording they are the real ones.

Most of its laws are monotone functions of one call of `random`. The others draw by rejection, which
hides what they drew, so they are inverted here.
"""

import contextlib
import functools
import os
import random
from collections.abc import Callable
from math import log
from sys import _getframe
from typing import Any

from pemc_ray.recording._quantiles import MOST_INTEGERS, QUANTILES, OneNumber
from pemc_ray.recording._recording import Origin, Recording, Tap

GLOBAL: random.Random = random.random.__self__  # type: ignore[attr-defined]
#: By the id of its generator. It is emptied after each replication.
TAPS: dict[int, Tap] = {}

_REAL = {
    name: getattr(random.Random, name)
    for name in ("random", "seed", "getstate", "setstate", "__reduce__", "_randbelow")
}
_real_random = _REAL["random"]
_gammas, _betas = QUANTILES["gamma"], QUANTILES["beta"]


def _random(self: random.Random) -> float:
    if (tap := TAPS.get(id(self))) and tap.on:
        return next(tap.source(_getframe(1)).uniforms)
    return _real_random(self)  # type: ignore[no-any-return]


def _randbelow(self: random.Random, n: int) -> int:
    if (tap := TAPS.get(id(self))) and tap.on and 0 < n <= MOST_INTEGERS:
        return int(n * next(tap.source(_getframe(1)).uniforms))
    return _REAL["_randbelow"](self, n)  # type: ignore[no-any-return]


def _inverted(name: str, quantile: Callable[..., float | None]) -> Callable[..., float]:
    """`quantile` gives None for arguments that the real method is to take, or to refuse."""
    real = getattr(random.Random, name)

    @functools.wraps(real)
    def method(self: random.Random, *arguments: Any, **keywords: Any) -> float:
        if (tap := TAPS.get(id(self))) and tap.on:
            value = quantile(next(tap.source(_getframe(1)).uniforms), *arguments, **keywords)
            if value is not None:
                return value
        return real(self, *arguments, **keywords)  # type: ignore[no-any-return]

    return method


def _expovariate(self: random.Random, lambd: float = 1.0) -> float:
    """The commonest draw of all, so it is spared the way through the module's own method."""
    if (tap := TAPS.get(id(self))) and tap.on:
        return -log(1.0 - next(tap.source(_getframe(1)).uniforms)) / lambd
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
    if recording and is_plain(self):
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


METHODS: dict[str, Callable[..., Any]] = {
    "random": _random,
    "_randbelow": _randbelow,
    "expovariate": _expovariate,
    "normalvariate": _inverted("normalvariate", _normal),
    "gauss": _inverted("gauss", _normal),
    "gammavariate": _inverted("gammavariate", _gamma),
    "betavariate": _inverted("betavariate", _beta),
    "seed": _seed,
    "getstate": _getstate,
    "setstate": _watched("setstate"),
    "__reduce__": _watched("__reduce__"),
}
for _name, _method in METHODS.items():
    _method.__name__ = _name  # A method that a model has kept is found again by its name.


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
