"""Sharing work between the estimator's terms.

A term of n samples costs c n and has variance K / n^α. The best sizes give every term the same
fall in variance for its last second of work, the `price`. With α = 1 on both terms that is the
paper's allocation lemma, n / N = (σ_{f-g} / σ_g) √(c_g / c_{f-g}).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Decay:
    """How a term's variance falls as it grows, extrapolated from a pilot."""

    #: The variance of the term's mean at `count` samples.
    variance: float
    count: int
    #: Seconds a sample.
    cost: float
    #: α: 1 for independent samples, and more for Sobol points.
    rate: float = 1.0
    #: The fewest samples whose interval can be trusted.
    least: int = 2

    def at(self, n: float) -> float:
        """The variance at n samples."""
        return float(self.variance * (self.count / n) ** self.rate)

    def price(self, n: float) -> float:
        return self.rate * self.at(n) / (self.cost * n)

    def size(self, price: float) -> float:
        """The inverse of `price`, but at least `least`."""
        return max(
            self.count * (self.price(self.count) / price) ** (1 / (self.rate + 1)), self.least
        )


def for_variance(terms: Sequence[Decay], variance: float) -> list[float]:
    """The cheapest sizes that reach `variance`."""
    return _sizes(terms, lambda sizes: sum(map(Decay.at, terms, sizes)) <= variance)


def for_seconds(terms: Sequence[Decay], seconds: float) -> list[float]:
    """The most accurate sizes that `seconds` pays for."""
    return _sizes(terms, lambda sizes: seconds_of(terms, sizes) >= seconds)


def seconds_of(terms: Sequence[Decay], sizes: Sequence[float]) -> float:
    return sum(term.cost * n for term, n in zip(terms, sizes, strict=True))


def _sizes(terms: Sequence[Decay], enough: Callable[[list[float]], bool]) -> list[float]:
    """Bisect on the logarithm of the price, for the highest at which the sizes are enough."""
    reference = max(term.price(term.count) for term in terms) or 1.0
    low, high = -150.0, 50.0
    for _ in range(20):
        middle = (low + high) / 2
        if enough([term.size(reference * math.exp(middle)) for term in terms]):
            low = middle
        else:
            high = middle
    return [term.size(reference * math.exp(low)) for term in terms]
