"""A quantile of the items of many paths, with Woodruff's interval.

The share of the items that lie below a threshold is a mean over paths, each of which may give many
items. So it takes a control as any mean does, and its error allows for dependence within a path.
The quantile and its interval's ends are the items at that share, and at the ends of its interval.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from pemc_ray.core import Array, InputError, Mean, Moments, SimulationError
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


class TooManyItemsError(InputError):
    """A run would pass `MOST_ITEMS`."""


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
        return _at(self.items, *levels)

    @functools.cached_property
    def threshold(self) -> float:
        """The quantile with no control."""
        return self.at(self.level)[0]

    def excess(self, threshold: float) -> Array:
        """Each path's part in the share of items below the threshold, less that share."""
        # Where items tie, the doubt lies at the end of their block that is nearer the level.
        sides = [self._count(side(self.items, threshold)) for side in (np.less_equal, np.less)]
        shares = np.array([below.sum() for below in sides]) / len(self.items)
        nearer = np.argmin(np.abs(shares - self.level) + np.isin(shares, (0, 1)))
        return np.asarray((sides[nearer] - shares[nearer] * self.counts) / self.counts.mean())

    def excess_by_fold(self, folds: int) -> Array:
        """A row for each fold, at a threshold that owes nothing to that fold's own paths."""
        owners = (np.arange(len(self.counts)) % folds).astype(np.uint8).repeat(self.counts)
        others = (self.items[owners != fold] for fold in range(folds))
        return np.array([self.excess(_at(x, self.level)[0] if len(x) else 0.0) for x in others])

    def _count(self, marked: Array) -> Array:
        counts, filled = np.zeros(len(self.counts)), self.counts > 0
        counts[filled] = np.add.reduceat(
            marked, (self.counts.cumsum() - self.counts)[filled], dtype=int
        )
        return counts

    @functools.cached_property
    def shortfall(self) -> float:
        """How many times as many paths its interval needs. Below 1, it has enough."""
        side = np.greater_equal if self.level > 0.5 else np.less_equal
        beyond = self._count(side(self.items, self.threshold))
        # Paths that give very unequal numbers of far items count as fewer.
        reaching = beyond.sum() ** 2 / (beyond @ beyond)
        if beyond.sum() == 1:  # The quantile may lie far past the last item.
            reaching = min(self.level, 1 - self.level) * len(self.items)
        return float(_FEW_BEYOND / reaching)

    def doubts(self) -> Iterator[str]:
        if few := too_few(paths := len(self.counts), paths):
            yield few
        if self.shortfall > 1:
            yield (
                f"The {self.level:g} quantile is too far out for {paths:,} paths, since few of "
                "them reach it. Its value may be far off, and its interval too narrow. Use "
                f"{int(float(f'{1.5 * paths * self.shortfall:.1g}')):,} paths or more."
            )


def _at(items: Array, *levels: float) -> list[float]:
    return list(map(float, np.quantile(items, np.clip(levels, 0, 1), method="inverted_cdf")))


def quantile_of(
    pool: Pool, controlled: Callable[[Array], Sequence[Part]], options: Options, **fields: Any
) -> Point:
    """`controlled` gives the parts of the mean of an `excess` less its control, which is fixed.

    The `fields` are the result's, and the run's `cost` over that of its paths alone.
    """

    def noise_at(threshold: float) -> tuple[Mean, Sequence[Part]]:
        parts = controlled(pool.excess(threshold))
        return sum((part.mean for part in parts), Mean(0.0)), parts

    def reach(noise: Mean) -> float:
        """As in Wilson's interval, the ends' own noise allows for skewness."""
        return Mean(0.0, noise.std_error, freedom=noise.freedom).half_width(options.confidence)

    (value,) = pool.at(level := pool.level - noise_at(pool.threshold)[0].value)
    noise, parts = noise_at(value)
    low, high = pool.at(level - (margin := reach(noise)), level + margin)
    # A control serves its own threshold best, so each end is judged by the noise left at it.
    for _ in range(2):
        low, high = pool.at(level - reach(noise_at(low)[0]), level + reach(noise_at(high)[0]))
    slope = (high - low) / (2 * margin) if margin else 0.0
    error = slope * noise.std_error
    if len(np.unique(pool.items[(low <= pool.items) & (pool.items <= high)])) < _FEW_VALUES:
        # No line describes its error, so a difference is not to count on any cancelling.
        error = max(high - value, value - low) / float(ndtri((1 + options.confidence) / 2))
        own = [Part("jumps", Mean(value, error))]
    else:
        own = [Part("level", Mean(value + slope * noise.value)), *(-slope * part for part in parts)]
    plain, cost = Mean.of_samples(Moments.of(pool.excess(value))), fields.pop("cost", 1.0)
    result = Result(
        value=value,
        std_error=error,
        ci_low=low,
        ci_high=high,
        confidence=options.confidence,
        quantile=pool.level,
        paths=len(pool.counts),
        seconds=0.0,
        seed=options.seed,
        gain=(plain.std_error / noise.std_error) ** 2 / cost if noise.std_error else None,
        warnings=(*fields.pop("warnings", ()), *pool.doubts()),
        **fields,
    )
    return Point(result, own, shortfall=pool.shortfall)
