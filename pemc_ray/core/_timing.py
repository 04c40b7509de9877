"""Timing a sampler that states no cost."""

import timeit
from collections.abc import Callable


def seconds_a_sample(run: Callable[[int], object], n: int, enough: Callable[[int], float]) -> float:
    """From batches that grow from n until one takes `enough(n)` seconds, to hide a call's cost.

    The better of two turns counts, since the first may compile and the machine may pause.
    """

    def seconds(count: int) -> float:
        return min(timeit.repeat(lambda: run(count), number=1, repeat=2))

    while (spent := seconds(n)) < enough(n) and n < 4096:
        n *= 4
    return max(spent / n, 1e-10)
