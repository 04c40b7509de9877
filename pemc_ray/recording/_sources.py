"""Sources of randomness: the places where a model draws, each with its own stream of uniforms.

A source's stream is keyed by the seed, the replication and the source's name, and by nothing that
the model does. So its uniforms are independent however many the model takes, and in whatever order.
"""

import collections
import functools
import hashlib
import itertools
import operator
import threading
from collections.abc import Iterator

import numpy as np

from pemc_ray.core import Array

#: A control reads this many of a replication's uniforms at most.
MOST_UNIFORMS = 2**20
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
    """One source in one replication. `next(uniforms[law])` and `take` read the same stream.

    Each draw adds the source's `mark` to `order`, which a replication's sources share.
    """

    def __init__(
        self,
        name: str,
        where: str,
        uniforms: Uniforms,
        replication: int,
        order: bytearray,
        mark: int,
    ) -> None:
        self.where, self._made, self._lock = where, 0, uniforms.lock
        self._order, self.mark = order, mark
        self._first = uniforms.usual.get(name, 0) * 9 // 8
        self._stream = functools.partial(uniforms.of, name, replication)
        self._ready: Iterator[float] = iter(())
        # Made of built-ins, so that a draw runs no Python code of ours.
        marking = map(operator.not_, map(order.append, itertools.repeat(mark)))
        stream = itertools.chain.from_iterable(iter(self._refill, None))
        marked = itertools.compress(stream, marking)
        #: The one stream, under the name of each law that has asked for it.
        self.uniforms: dict[str, Iterator[float]] = collections.defaultdict(lambda: marked)

    @property
    def count(self) -> int:
        return self._made - operator.length_hint(self._ready)

    def take(self, n: int, law: str) -> Array:
        self.uniforms[law]  # Asking for it notes the law.
        ready = list(itertools.islice(self._ready, n))
        self._order += bytes([self.mark]) * n
        return np.concatenate([ready, self._more(n - len(ready))])

    def _refill(self) -> Iterator[float]:
        count = min(max(self._made // 2 or self._first, _AHEAD[0]), _AHEAD[1])
        ready: list[float] = self._more(count).tolist()
        self._ready = iter(ready)
        return self._ready

    def _more(self, n: int) -> Array:
        with self._lock:
            self._made += n
            del self._order[MOST_UNIFORMS:]
            return self._stream(n, self._made - n)
