"""Finite differences on a problem's own scale, each with a bound on its truncation error."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pemc_ray.core import Greek

#: A kink this many widths away no longer bends the value.
FAR = 8
# Bumps, in widths. A second difference sees only the paths that end within its bump of a kink.
_SLOPE, _CURVATURE = 0.007, 0.05
# The most that a third or fourth derivative comes to, in heights and widths.
_WAVINESS = 0.6
_FLOAT64 = 1e-15


@dataclass(frozen=True)
class Axis:
    """A way to move θ. Over a move of `width`, the value strays from a line by about `height`."""

    move: Callable[[float], Mapping[str, Any]]
    width: float
    height: float
    #: The size of the numbers that float64 rounds on the way to a payoff.
    size: float
    #: How far θ can move down, and up.
    room: tuple[float, float] = (math.inf, math.inf)

    def slope(self, unit: str, per: float = 1.0) -> Greek:
        way, move, room = self._open_side()
        greek = Greek.central(move, _SLOPE * self.width, unit=unit, per=way * per, room=room)
        share = _SLOPE**2 / (6 if len(greek.legs) == 2 else 3)
        return self._bounded(greek, share * per / self.width)

    def curvature(self, unit: str, per: float = 1.0) -> Greek:
        _, move, room = self._open_side()
        greek = Greek.second(move, _CURVATURE * self.width, unit=unit, per=per, room=room)
        share = _CURVATURE**2 / 12 * (1 if len(greek.legs) == 3 else 11)
        return self._bounded(greek, share * (per / self.width) ** 2)

    def _open_side(self) -> tuple[float, Callable[[float], Mapping[str, Any]], float]:
        """The axis, turned so that the nearer limit lies below."""
        way = 1.0 if self.room[0] <= self.room[1] else -1.0
        return way, lambda size: self.move(way * size), min(self.room)

    def _bounded(self, greek: Greek, share: float) -> Greek:
        rounding = _FLOAT64 * self.size * sum(abs(weight) for weight, _ in greek.legs)
        return dataclasses.replace(greek, error=_WAVINESS * share * self.height + rounding)
