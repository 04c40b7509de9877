"""A quantile of the items of many paths, with Woodruff's interval.

The share of the items that lie below a threshold is a mean over paths, each of which may give many
items. So it takes a control as any mean does, and its error allows for dependence within a path.
The quantile and its interval's ends are the items at that share, and at the ends of its interval.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from pemc_ray.core import Array, Mean, SimulationError
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference._means import Part, Point
from pemc_ray.evaluation.inference._result import Result
from pemc_ray.evaluation.inference._warnings import too_few

#: A run keeps this many items at most, which is 400 MB. It needs twice that again to order them.
MOST_ITEMS = 50_000_000
# An interval needs this many paths that reach past the quantile.
_FEW_BEYOND = 20
# With fewer different values in its interval, a quantile moves in jumps.
_FEW_VALUES = 8


@dataclass(frozen=True, eq=False)
class Pool:
    items: Array
    #: How many each path gave.
    counts: Array
    #: Which quantile is wanted.
    level: float

    @staticmethod
    def of(outputs: Sequence[Any] | Array, level: float) -> "Pool":
        """From each path's number, or its array of them."""
        if isinstance(outputs, np.ndarray) or all(type(each) is float for each in outputs):
            return Pool(np.asarray(outputs, float), np.ones(len(outputs), int), level)
        lists = [np.ravel(each) for each in outputs]
        if not len(items := np.concatenate(lists)):
            raise SimulationError(
                f"The lists of all {len(lists):,} replications are empty, so they have no quantile."
            )
        return Pool(items, np.array([len(each) for each in lists]), level)

    def at(self, *levels: float) -> list[float]:
        found = np.quantile(self.items, np.clip(levels, 0, 1), method="inverted_cdf")
        return [float(each) for each in found]

    @functools.cached_property
    def threshold(self) -> float:
        """The quantile with no control."""
        return self.at(self.level)[0]

    @functools.cached_property
    def excess(self) -> Array:
        """Each path's part in the share of items below the threshold, less that share."""
        # Where many items tie, the doubt lies at the end of their block that is nearer the level.
        sides = (self._count(side(self.items, self.threshold)) for side in (np.less_equal, np.less))
        below = min(sides, key=lambda each: abs(each.sum() / len(self.items) - self.level))
        return np.asarray(
            (below - below.sum() / len(self.items) * self.counts) / self.counts.mean()
        )

    def _count(self, marked: Array) -> Array:
        counts, filled = np.zeros(len(self.counts)), self.counts > 0
        counts[filled] = np.add.reduceat(
            marked, (self.counts.cumsum() - self.counts)[filled], dtype=int
        )
        return counts

    def doubts(self) -> Iterator[str]:
        paths, side = len(self.counts), np.greater_equal if self.level > 0.5 else np.less_equal
        if few := too_few(paths, paths):
            yield few
        # Paths that give very unequal numbers of far items count as fewer.
        beyond = self._count(side(self.items, self.threshold))
        if (reaching := beyond.sum() ** 2 / (beyond @ beyond)) < _FEW_BEYOND:
            yield (
                f"The {self.level:g} quantile is too far out for this run, in which about "
                f"{reaching:.0f} of {paths:,} paths reach it: the interval may be too narrow. Use "
                f"{int(float(f'{2 * paths * _FEW_BEYOND / reaching:.1g}')):,} paths or more."
            )


def quantile_of(
    pool: Pool, noise: Mean, parts: Sequence[Part], options: Options, **fields: Any
) -> Point:
    """`noise` is the mean of the pool's `excess` less its control, and `parts` add up to it."""
    level, margin = pool.level - noise.value, noise.half_width(options.confidence)
    low, value, high = pool.at(level - margin, level, level + margin)
    slope = (high - low) / (2 * margin) if margin else 0.0
    mean = dataclasses.replace(-slope * noise, value=value)
    if len(np.unique(pool.items[(low <= pool.items) & (pool.items <= high)])) < _FEW_VALUES:
        # No line describes its error, so a difference is not to count on any cancelling.
        z = float(ndtri((1 + options.confidence) / 2))
        own = [Part("jumps", mean := Mean(value, max(high - value, value - low) / z))]
    else:
        own = [Part("level", Mean(value + slope * noise.value)), *(-slope * part for part in parts)]
    warnings = [*fields.pop("warnings", ()), *pool.doubts()]
    result = Result(
        value=value,
        std_error=mean.std_error,
        ci_low=low,
        ci_high=high,
        confidence=options.confidence,
        quantile=pool.level,
        paths=len(pool.counts),
        seconds=0.0,
        seed=options.seed,
        warnings=tuple(warnings),
        **fields,
    )
    return Point(result, own)
