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
    """How a term's error falls as it grows, extrapolated from a pilot."""

    #: The standard error of the term's mean at `count` samples.
    error: float
    count: int
    #: Seconds a sample.
    cost: float
    #: α: 1 for independent samples, and more for Sobol points.
    rate: float = 1.0
    #: The fewest samples whose interval can be trusted.
    least: int = 2

    def at(self, n: float) -> float:
        """The standard error at n samples."""
        return self.error * math.pow(self.count / n, self.rate / 2)

    def price(self, n: float) -> float:
        """As a logarithm, which serves payoffs of any scale."""
        return 2 * math.log(self.at(n) or math.ulp(0)) + math.log(self.rate / (self.cost * n))

    def size(self, price: float) -> float:
        """The inverse of `price`, but at least `least`."""
        growth = (self.price(self.count) - price) / (self.rate + 1)
        return max(self.count * math.exp(min(growth, 100)), self.least)


def for_error(terms: Sequence[Decay], error: float) -> list[float]:
    """The cheapest sizes that reach this standard error."""
    return _sizes(terms, lambda sizes: error_of(terms, sizes) <= error)


def for_seconds(terms: Sequence[Decay], seconds: float) -> list[float]:
    """The most accurate sizes that `seconds` pays for."""
    return _sizes(terms, lambda sizes: seconds_of(terms, sizes) >= seconds)


def error_of(terms: Sequence[Decay], sizes: Sequence[float]) -> float:
    return math.hypot(*map(Decay.at, terms, sizes))


def seconds_of(terms: Sequence[Decay], sizes: Sequence[float]) -> float:
    return sum(term.cost * n for term, n in zip(terms, sizes, strict=True))


def _sizes(terms: Sequence[Decay], enough: Callable[[list[float]], bool]) -> list[float]:
    """Bisect for the highest price at which the sizes are enough."""
    reference = max(term.price(term.count) for term in terms)
    low, high = reference - 150.0, reference + 50.0
    for _ in range(20):
        middle = (low + high) / 2
        if enough([term.size(middle) for term in terms]):
            low = middle
        else:
            high = middle
    return [term.size(low) for term in terms]
