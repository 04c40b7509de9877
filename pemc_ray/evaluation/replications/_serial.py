"""Noticing replications that are not independent, from the order of their outputs.

The tests are of behaviour, since a model may rightly keep a cache or a counter. If the replications
are independent then every order is as likely as any other, whatever their law.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from pemc_ray.core import Array

# A sound model earns either warning less often than this.
_CHANCE = 1e-6
# The tests read this many outputs, and look for copies of a stretch of this many.
_MOST, _STRETCH = 2**16, 32

_CARRIED = (
    "Each replication's output is correlated with the one before, so the interval may be far too "
    "narrow and the value biased. The usual cause is a model that keeps state between calls, such "
    "as a list on a class or in a module. Clear it at the start of the function."
)
_COPIED = (
    "Stretches of replications repeat each other exactly, so the interval may be far too narrow. "
    "The usual cause is a generator of the model's own, which starts from one state on every "
    "worker. Seed it from an argument named seed, or give --workers 0."
)


def about_order(outputs: Array) -> Iterator[str]:
    outputs = outputs[:_MOST]
    # An output may rest at its least value or at its greatest, so ties go to each side in turn.
    if any(_has_streaks(side(outputs, np.median(outputs))) for side in (np.greater, np.less)):
        yield _CARRIED
    elif _has_copies(outputs):
        yield _COPIED


def _has_streaks(marked: Array) -> bool:
    """Wald and Wolfowitz's test for too few runs, with its exact hypergeometric law."""
    n, k = len(marked), int(marked.sum())
    if not 0 < k < n:
        return False
    runs = np.arange(int(marked[0]) + np.count_nonzero(marked[1:] > marked[:-1])) + 1
    ways = special.logsumexp(_log_choose(k - 1, runs - 1) + _log_choose(n - k + 1, runs))
    return bool(ways - _log_choose(n, k) < math.log(_CHANCE / 2))


def _log_choose(n: int, k: Array | int) -> Array:
    return np.asarray(-math.log(n + 1) - special.betaln(n - k + 1, k + 1))


def _has_copies(outputs: Array) -> bool:
    """Whether a stretch occurs twice, and its values are too rare for that to be chance."""
    if (n := len(outputs)) < 2 * _STRETCH:
        return False
    _, codes, counts = np.unique(outputs, return_inverse=True, return_counts=True)
    if len(counts) == n:
        return False
    # A stretch is known by a random sum of its values' codes.
    weights = np.random.default_rng(0).integers(2**62, size=_STRETCH)
    sums = np.correlate(codes.astype(np.int64), weights)
    _, starts, copies = np.unique(sums, return_index=True, return_counts=True)
    chances = np.correlate(np.log(counts[codes] / n), np.ones(_STRETCH))[starts[copies > 1]]
    return bool(chances.min(initial=0) < math.log(_CHANCE / n**2))
