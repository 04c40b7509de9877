"""Testing whether two samples have the same joint law, with a bound on false alarms.

Rows are paired, one from each sample. If the laws agree, swapping a pair changes nothing, so for
any statistic h of the pooled data the differences d = h(first) - h(second) have random signs.
Hoeffding's inequality then gives P(|Σd| > t √Σd²) ≤ 2 exp(-t²/2), for any law and sample size.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core._types import Array

_LEVELS = (0.001, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999)
_ASPECTS = (*["lower tail"] * 3, *["distribution"] * 5, *["upper tail"] * 3)


@dataclass(frozen=True)
class Difference:
    aspect: str
    names: tuple[str, ...]
    #: In standard errors.
    size: float


def differences(first: Array, second: Array, names: Sequence[str], risk: float) -> list[Difference]:
    """The largest first. With one law, the list is empty with probability 1 - `risk` or more."""
    found = list(_statistics(first.astype(np.float64), second.astype(np.float64), names))
    threshold = math.sqrt(2 * math.log(2 * len(found) / risk))
    return sorted((d for d in found if d.size > threshold), key=lambda d: -d.size)


def _statistics(first: Array, second: Array, names: Sequence[str]) -> Iterator[Difference]:
    from scipy.special import ndtri

    n, scores = len(first), np.empty((len(names), 2, len(first)))
    for column, name in enumerate(names):
        pooled = np.concatenate([first[:, column], second[:, column]])
        values, where, counts = np.unique(pooled, return_inverse=True, return_counts=True)
        # Normal scores of ranks give heavy-tailed features as much power as any.
        score = ndtri(((ranks := np.cumsum(counts)) - counts / 2) / (2 * n))[where]
        scores[column], raw = score.reshape(2, n), pooled - pooled.mean()
        tests = [("mean", score), ("mean", raw), ("variance", score**2), ("variance", raw**2)]
        for aspect, h in (*tests, ("skewness", score * (score**2 - 3))):
            gap = h[:n] - h[n:]
            yield Difference(aspect, (name,), float(_size(gap.sum(), np.einsum("i,i", gap, gap))))
        edges = values[np.searchsorted(ranks, (2 * n - 1) * np.array(_LEVELS), "right")]
        events = [(aspect, pooled <= edge) for aspect, edge in zip(_ASPECTS, edges, strict=True)]
        for aspect, h in (*events, *(("extremes", pooled == end) for end in values[[0, -1]])):
            one, other, both = map(np.count_nonzero, (h[:n], h[n:], h[:n] & h[n:]))
            yield Difference(aspect, (name,), float(_size(one - other, one + other - 2 * both)))
    scores = scores.transpose(1, 2, 0)
    squares, far = scores**2 - 1, np.sign(scores) * (np.abs(scores) > 1.5)
    for aspect, u, v in (
        ("correlation", scores, scores),
        ("dependence", scores, squares),
        ("dependence", squares, squares),
        ("joint tails", far, far),
    ):
        total = u[0].T @ v[0] - u[1].T @ v[1]
        squared = sum((u[i] ** 2).T @ v[i] ** 2 for i in (0, 1))
        variance = squared - 2 * (u[0] * u[1]).T @ (v[0] * v[1])
        # The floor keeps rounding in that difference from passing for evidence.
        sizes = _size(total, np.maximum(variance, 1e-9 * squared))
        for i, j in np.argwhere(
            np.triu(sizes >= 0, 1) if u is v else ~np.eye(len(names), dtype=bool)
        ):
            yield Difference(aspect, (names[i], names[j]), float(sizes[i, j]))


def _size(total: Any, squares: Any) -> Array:
    return np.asarray(np.abs(total) / np.sqrt(np.maximum(squares, 1e-300)))
