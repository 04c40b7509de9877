"""Many means from one run, and the error of any weighted sum of them."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pemc_ray.core import Array, Mean
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference._result import Result


class Interval(NamedTuple):
    value: float
    std_error: float
    ci_low: float
    ci_high: float

    @property
    def half_width(self) -> float:
        return (self.ci_high - self.ci_low) / 2

    @staticmethod
    def of(mean: Mean, confidence: float) -> "Interval":
        margin = mean.half_width(confidence)
        return Interval(mean.value, mean.std_error, mean.value - margin, mean.value + margin)


@dataclass(frozen=True, eq=False)
class Part:
    """What one term adds to an estimate."""

    #: Names its random numbers. Under one seed, parts with other names are independent of it.
    streams: Hashable
    mean: Mean
    #: The sum over each group, and the groups' sizes, if every group has streams of its own. It is
    #: then independent of all the other groups, also of those of other jobs.
    groups: tuple[Array, Array] | None = None

    def __rmul__(self, a: float) -> "Part":
        return Part(
            self.streams, a * self.mean, self.groups and (a * self.groups[0], self.groups[1])
        )


@dataclass(frozen=True, eq=False)
class Point:
    """One job's outcome."""

    result: Result
    parts: Sequence[Part]
    #: A bound on the bias from rounding.
    resolution: float = 0.0
    #: With a right of exercise: how far the true price may lie from the estimate's mean.
    gap: float = 0.0
    #: Of a quantile: how many times the paths it needs, before its interval can decide anything.
    shortfall: float = 0.0

    def times_needed(self, options: Options) -> float:
        """How many times as many independent paths the options' tolerance seems to need."""
        target = options.half_width(self.result.value) or 1e-300
        return max(min(self.result.half_width / target, 1e40) ** 2, self.shortfall)


@dataclass(frozen=True, eq=False)
class Means:
    """The outcome of one run, under the keys that its jobs had."""

    points: Mapping[Any, Point]
    #: For some pairs of keys: the first's mean less the second's, under a control of its own.
    differences: Mapping[tuple[Any, Any], Mean] = field(default_factory=dict)

    def __getitem__(self, key: Hashable) -> Result:
        return self.points[key].result

    def sum(self, weights: Mapping[Any, float]) -> Mean:
        """Σ weight × mean, with its sampling error."""
        return weighted_sum((weight, self.points[key].parts) for key, weight in weights.items())

    def difference(self, first: Hashable, second: Hashable, confidence: float) -> Interval:
        """Among many, each has a high level, where skewness calls for much room on one side."""
        weights = {} if first == second else {first: 1, second: -1}
        if (first, second) in self.differences:
            mean = self.differences[first, second]
        elif (second, first) in self.differences:
            mean = -1 * self.differences[second, first]
        else:
            mean = self.sum(weights)
        sides = (replace(mean, skewness=side(mean.skewness, 0.0)) for side in (min, max))
        low, high = (self._margin(each, weights, confidence) for each in sides)
        return Interval(mean.value, mean.std_error, mean.value - low, mean.value + high)

    def interval(self, weights: Mapping[Any, float], confidence: float) -> Interval:
        """Of that sum."""
        margin = self._margin(mean := self.sum(weights), weights, confidence)
        return Interval(mean.value, mean.std_error, mean.value - margin, mean.value + margin)

    def _margin(self, mean: Mean, weights: Mapping[Any, float], confidence: float) -> float:
        """Jobs may round alike, so roundings of one sign add up in full."""
        biases = [weight * self.points[key].resolution for key, weight in weights.items()]
        sides = (sum(max(side * bias, 0.0) for bias in biases) for side in (1, -1))
        gaps = sum(abs(weight) * self.points[key].gap for key, weight in weights.items())
        return math.hypot(mean.half_width(confidence), *sides) + gaps


def weighted_sum(estimates: Iterable[tuple[float, Sequence[Part]]]) -> Mean:
    """Of estimates that one seed made, each given as its weight and its parts."""
    sharing: dict[Hashable, list[Part]] = {}
    for weight, parts in estimates:
        for part in parts:
            sharing.setdefault(part.streams, []).append(weight * part)
    return sum(map(_on_the_same_streams, sharing.values()), Mean(0.0))


def _on_the_same_streams(parts: Sequence[Part]) -> Mean:
    groups = [part.groups for part in parts if part.groups]
    if len(groups) == len(parts) > 1:
        (first, *others), sizes = zip(*groups, strict=True)
        return Mean.of_scrambles(sum(others, first), sizes[0])
    # Nothing shows how these errors are correlated, so the worst is assumed: that they add up.
    means = [part.mean for part in parts]
    return Mean(
        sum(mean.value for mean in means),
        sum(mean.std_error for mean in means),
        max((mean.skewness for mean in means), key=abs),
        min(mean.freedom for mean in means),
        max(mean.unseen for mean in means),
    )
