"""Stand-ins for the methods of MRG32k3a, which is SimOpt's generator. We never import it.

It is a `random.Random` whose state is six integers. A jump to another of its streams counts as a
seeding, so the usual watch sees any numbers that are made twice.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

from pemc_ray.recording._recording import FLOATS, TAPS, Origin, Recording

MODULE = "mrg32k3a.python"
_STREAMS = ("stream", "substream", "subsubstream")
_JUMPS = (
    *(f"{verb}_{stream}" for verb in ("advance", "reset") for stream in _STREAMS),
    "start_fixed_s_ss_sss",
    "seed",
)
# Each half of the state is three numbers below a modulus, which is at least this.
_MODULUS = 4_294_944_443


def kind() -> Any:
    """The class, if the model has imported it."""
    return getattr(sys.modules.get(MODULE), "MRG32k3a", None)


def digest(generator: Any) -> int:
    return hash(generator._current_state)


def key(generator: Any, recording: Recording, origin: Origin, seed: int) -> None:
    """Put a generator that was made before the replication at the start of a stream of its own."""
    bits = seed**2 + seed  # Its 128 bits are too few for six numbers.
    state = tuple(1 + (bits >> 32 * place) % (_MODULUS - 1) for place in range(6))
    vars(generator).update({f"{stream}_start": state for stream in _STREAMS}, _current_state=state)
    generator.s_ss_sss_index, generator.gauss_next = [0, 0, 0], None
    TAPS[id(generator)] = recording.tap(origin, lambda: digest(generator), origin.name)


@functools.cache
def methods(of: Any) -> dict[str, Callable[..., Any]]:
    """Its other laws all draw through `random`."""
    real, caller = of.random, sys._getframe

    def random(self: Any) -> float:
        if (tap := TAPS.get(id(self))) and tap.on:
            return next(tap.source(caller(1)).uniforms[FLOATS])
        return real(self)  # type: ignore[no-any-return]

    def jumping(jump: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(jump)
        def method(self: Any, *arguments: Any, **keywords: Any) -> None:
            if before := TAPS.get(id(self)):
                before.close()
            jump(self, *arguments, **keywords)
            if (recording := Recording.current) and type(self) is of:
                TAPS[id(self)] = recording.tap_seeded(caller(1), lambda: digest(self), before)

        return method

    def watching(real: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(real)
        def method(self: Any, *arguments: Any) -> Any:
            Recording.handled(TAPS.get(id(self)))
            return real(self, *arguments)

        return method

    watched = ("get_current_state", "setstate", "__deepcopy__")
    return {
        "random": random,
        **{name: jumping(getattr(of, name)) for name in _JUMPS},
        **{name: watching(getattr(of, name)) for name in watched},
    }
