"""Random streams keyed by (seed, purpose, chunk).

A key never names a worker, so a retried chunk gives the same numbers. Purposes never share a
stream, so nothing that trained g or sized a run can reach the estimate.
"""

import enum
import numbers
import secrets

import numpy as np

from pemc_ray.core._errors import InputError
from pemc_ray.core._types import Rng

_SEED_LIMIT = 2**64


@enum.unique
class Purpose(enum.IntEnum):
    """What a stream is for. The values decide every seeded result: never renumber them."""

    PATHS = 0
    DRAWS = 1
    PILOT_PATHS = 2
    PILOT_DRAWS = 3
    PROBE = 4
    TRAIN = 5
    VALIDATE = 6
    WEIGHTS = 7
    ADAPT = 8
    CHECK = 9
    STEP_BIAS = 10
    COMPARE = 11
    DERIVE = 12
    RECORD = 13
    SKETCH = 14


def stream(seed: int, purpose: Purpose, *chunk: int) -> Rng:
    """The generator of one chunk, which any number of non-negative integers may name."""
    # Two words an index: numpy would spell (2**32,) and (0, 1) alike.
    words = [word for index in chunk for word in divmod(index, 2**32)]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), *words)))


def resolve_seed(seed: int | None) -> int:
    """The user's seed (0 included), or a fresh one short enough for a spreadsheet to keep."""
    if seed is None:
        return secrets.randbits(48)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise InputError(f"seed must be a whole number, not {seed!r}.")
    if not 0 <= seed < _SEED_LIMIT:
        raise InputError(f"seed must be from 0 to 2**64 - 1, not {seed}.")
    return int(seed)


def derive_seed(seed: int, label: str) -> int:
    """An independent seed for a named part of a job, such as one trade of a book."""
    return int(stream(seed, Purpose.DERIVE, *label.encode()).integers(2**48))
