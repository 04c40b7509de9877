"""Sources of randomness: the places where a model draws, each with its own stream of uniforms.

A source's stream is keyed by the seed, the replication and the source's name, and by nothing that
the model does. So its uniforms are independent however many the model takes, and in whatever order.
"""

import functools
import hashlib
import itertools
import operator
import threading
from collections.abc import Iterator

import numpy as np

from pemc_ray.core import Array

#: A source holds from this many uniforms in advance to this many, however many it gives.
_AHEAD = (32, 4096)
_REAL_GENERATOR = np.random.Generator


class Uniforms:
    """Every stream of one seed. Philox is counter-based, so any part can be had at once."""

    def __init__(self, seed: int) -> None:
        self.seed, self._bits = seed, np.random.Philox(0)
        self._generator, self._state = _REAL_GENERATOR(self._bits), dict(self._bits.state)
        self._state["buffer"] = [0] * 4
        #: A model's threads all draw through the one generator.
        self.lock = threading.Lock()
        #: How many each source gave in the latest replication, and so is likely to give again.
        self.usual: dict[str, int] = {}

    def entropy(self, name: str, replication: int) -> int:
        """128 bits, for seeding a generator."""
        text = f"{self.seed} {replication} {name}"
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest())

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
    """One source in one replication. `next(uniforms)` and `take(n)` read the same stream."""

    def __init__(self, name: str, where: str, uniforms: Uniforms, replication: int) -> None:
        self.where, self._made, self._lock = where, 0, uniforms.lock
        self._first = uniforms.usual.get(name, 0) * 9 // 8
        self._stream = functools.partial(uniforms.of, name, replication)
        self._ready: Iterator[float] = iter(())
        # Made of built-ins, so that a draw runs no Python code of ours.
        self.uniforms: Iterator[float] = itertools.chain.from_iterable(iter(self._refill, None))

    @property
    def count(self) -> int:
        return self._made - operator.length_hint(self._ready)

    def take(self, n: int) -> Array:
        ready = list(itertools.islice(self._ready, n))
        return np.concatenate([ready, self._more(n - len(ready))])

    def _refill(self) -> Iterator[float]:
        count = min(max(self._made // 2 or self._first, _AHEAD[0]), _AHEAD[1])
        ready: list[float] = self._more(count).tolist()
        self._ready = iter(ready)
        return self._ready

    def _more(self, n: int) -> Array:
        with self._lock:
            self._made += n
            return self._stream(n, self._made - n)
