"""Sensitivities under HJM, as central differences in zero rates and in volatility."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import Array, Greek, Theta
from pemc_ray.market import Curve
from pemc_ray.problems._bumps import Axis
from pemc_ray.processes import MOST_SIGMA, as_tuple, surfaces

KEY_TENORS = (1, 2, 3, 5, 7, 10, 15, 20, 30)
_BASIS_POINT = 1e-4


@dataclass(frozen=True, kw_only=True)
class RateRisk:
    """A trade as its bumps see it. `width`, `height` and `size` are an `Axis`'s, for all rates."""

    theta: Theta
    #: From 0, and by the name of each curve the logs of its discount factors at those times.
    times: Array
    curves: Mapping[str, Array]
    #: The terms that stay put as the curves move.
    held: Mapping[str, Any]
    width: float
    height: float
    size: float
    #: How far the trade's rate moves, for a unit bump of zero rates in this shape.
    leverage: Callable[[Array], float]
    #: The most that the deviation of that rate moves, for a unit of volatility.
    deviation: float

    def greeks(self) -> dict[str, Greek]:
        parallel = self._rates(np.ones_like(self.times))
        found = {
            "dv01": parallel.slope("per basis point rise in all zero rates", _BASIS_POINT),
            "delta": parallel.slope("per unit rise in all zero rates"),
            "gamma": parallel.curvature("delta per unit rise"),
            "vega": self._volatility().slope("per unit of sigma0, or of the whole surface"),
        }
        for tenor, peak in zip(KEY_TENORS, np.eye(len(KEY_TENORS)), strict=True):
            # The triangles sum to one, so these sum to the parallel DV01.
            shape = np.interp(self.times, KEY_TENORS, peak)
            unit = f"per basis point rise in zero rates around {tenor} years"
            reached = shape[1:].any()
            found[f"dv01_{tenor}y"] = (
                self._rates(shape).slope(unit, _BASIS_POINT) if reached else Greek([], unit)
            )
        return found

    def _rates(self, shape: Array) -> Axis:
        def move(by: float) -> dict[str, Any]:
            moved = {k: np.exp(logs - by * shape * self.times) for k, logs in self.curves.items()}
            changes = {name: Curve(self.times[1:], factors[1:]) for name, factors in moved.items()}
            return {**changes, **self.held}

        # A bump to a few zero rates can move a distant swap by several times as much.
        return Axis(move, self.width / max(self.leverage(shape), 1.0), self.height, self.size)

    def _volatility(self) -> Axis:
        """Several factors all rise together."""
        given, sigmas = surfaces(self.theta), np.array(as_tuple(self.theta["sigma0"]))
        width = min(self.width / self.deviation, MOST_SIGMA) if self.deviation else MOST_SIGMA
        if not given:
            room = float(sigmas.min()), MOST_SIGMA - float(sigmas.max())
            return Axis(lambda by: {"sigma0": sigmas + by}, width, self.height, self.size, room)

        def move(by: float) -> dict[str, Any]:
            return {"surface": [surface.with_vols(surface.vols + by) for surface in given]}

        # Loadings may have either sign, but the value has a kink where they all vanish.
        room = max(np.abs(surface.vols).max() for surface in given), math.inf
        return Axis(move, width, self.height, self.size, room)
