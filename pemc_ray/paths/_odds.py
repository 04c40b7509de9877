"""What θ says of a payoff's odds: that it is certain, or that it turns on a rare event."""

import functools
import math
from dataclasses import dataclass

from pemc_ray.paths._sketch import Sketch
from pemc_ray.paths._steps import Grid
from pemc_ray.paths._tails import FURTHEST, NO_VOLATILITY, SKEW, chance_beyond, lognormal_tail

# Ordinary paths reach this many deviations often enough. Wider ones are spread up to this much.
_REACHED, _WIDEST = 2.5, 3.0


@dataclass(frozen=True)
class Odds:
    sketch: Sketch
    grid: Grid
    discount: float
    #: Whether x is a Brownian motion. For another process, no formula gives far chances.
    lognormal: bool
    #: Whether smoothing takes the last step in expectation.
    averaged: bool

    @property
    def certain(self) -> str:
        """Why every path gives the same value, if that is so."""
        if not self.grid.variances.any():
            return NO_VOLATILITY
        if self.sketch.certain:
            return "The terms leave the payoff nothing to depend on, so it is certain."
        return ""

    @property
    def spread(self) -> float:
        """How much wider to draw a path of one step, so that it meets its tail and thresholds."""
        variances = self.grid.variances
        if len(variances) > 1 or self.averaged or not self.lognormal or variances[0] > FURTHEST**2:
            return 1.0
        smoothed = self._thresholds if self.grid.conditioned.any() else []
        furthest = max([SKEW * self.sketch.tail, *(far for far, stake in smoothed if stake)])
        return min(max(furthest / _REACHED, 1.0), _WIDEST)

    def rare(self, spread: float = 1.0) -> tuple[tuple[float, float], ...]:
        """As a `Sampler` states them."""
        variances, size = self.grid.variances, self.discount * self.sketch.level
        sampled = variances[:-1].sum() / (variances.sum() or 1.0) if self.averaged else 1.0
        scale = math.sqrt(sampled) / spread
        events = ((chance_beyond(scale * distance), stake) for distance, stake in self._thresholds)
        return lognormal_tail(self.sketch.tail / spread, size), *events

    @functools.cached_property
    def _thresholds(self) -> list[tuple[float, float]]:
        """How many deviations off each lies, and its stake."""
        if self.certain or not self.lognormal:
            return []
        variance, found = float(self.grid.variances.sum()), []
        for x, size in self.sketch.thresholds:
            distance = abs(x + variance / 2) / math.sqrt(variance)
            found.append((distance, self.discount * size * chance_beyond(distance)))
        return found
