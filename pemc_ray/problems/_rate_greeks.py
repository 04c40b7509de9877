"""The Greeks of any trade under HJM, in zero rates, in volatility and in time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import Array, Greek, Theta, counted
from pemc_ray.market import Curve
from pemc_ray.problems._bumps import BASIS_POINT, Axis, Bump, Changes, Risks, time_decay
from pemc_ray.processes import MOST_SIGMA, factor_count, surfaces
from pemc_ray.sheets import Sheet

KEY_TENORS = (1, 2, 3, 5, 7, 10, 15, 20, 30)


@dataclass(frozen=True, kw_only=True)
class RateRisk:
    """A trade as its bumps see it. `width` and `size` are an `Axis`'s, for all rates."""

    theta: Theta
    #: From 0, and by the name of each curve the logs of its discount factors at those times.
    times: Array
    curves: Mapping[str, Array]
    #: The terms that stay put as the curves move.
    held: Changes
    width: float
    size: float
    #: How far the trade's rate moves, for a unit bump of zero rates in this shape.
    leverage: Callable[[Array], float]
    #: The most that the deviation of that rate moves, for a unit of volatility.
    deviation: float
    #: Its first date that is random, and its last date.
    dates: tuple[float, float]
    sheet: Callable[[Theta], Sheet | None]

    def greeks(self) -> Risks:
        parallel, keys = self._rates(np.ones_like(self.times)), dict[str, Greek]()
        for tenor, peak in zip(KEY_TENORS, np.eye(len(KEY_TENORS)), strict=True):
            # The triangles sum to one, so these sum to the parallel DV01.
            shape = np.interp(self.times, KEY_TENORS, peak)
            unit = f"per basis point rise in zero rates around {counted(tenor, 'year')}"
            reached = shape[1:].any()
            keys[f"dv01_{tenor}y"] = (
                self._rates(shape).slope(unit, BASIS_POINT) if reached else Greek([], unit)
            )
        parts, count = (
            [k for k, greek in keys.items() if isinstance(greek, Bump)],
            factor_count(self.theta),
        )
        factors = {
            f"vega_{k}": self._volatility(own).slope(f"per unit of factor {k}'s sigma0 or surface")
            for k, own in enumerate(np.eye(count) if count > 1 else (), 1)
        }
        found = Risks(
            held=self.held, rates=parallel, horizon=float(self.times[-1]), sheet=self.sheet
        )
        found |= {
            "dv01": parallel.slope(
                "per basis point rise in all zero rates", BASIS_POINT, dict.fromkeys(parts, 1.0)
            ),
            "delta": parallel.slope(
                "per unit rise in all zero rates", 1.0, dict.fromkeys(parts, 1 / BASIS_POINT)
            ),
            "gamma": parallel.curvature("delta per unit rise"),
            "vega": self._volatility(np.ones(count)).slope(
                "per unit of sigma0, or of the whole surface", 1.0, dict.fromkeys(factors, 1.0)
            ),
        }
        found |= (
            keys | factors | {"theta": time_decay(self.theta, self.held, *self.dates, self.size)}
        )
        return found

    def _rates(self, shape: Array) -> Axis:
        def move(by: float) -> dict[str, Any]:
            moved = {k: np.exp(logs - by * shape * self.times) for k, logs in self.curves.items()}
            changes = {name: Curve(self.times[1:], factors[1:]) for name, factors in moved.items()}
            return {**changes, **self.held}

        # A bump to a few zero rates can move a distant swap by several times as much.
        return Axis(move, self.width / max(self.leverage(shape), 1.0), self.size)

    def _volatility(self, shares: Array) -> Axis:
        """Each factor rises by its share of the move."""
        given, sigmas = surfaces(self.theta), np.resize(self.theta["sigma0"], len(shares))
        width = min(self.width / self.deviation, MOST_SIGMA) if self.deviation else MOST_SIGMA

        def move(by: float) -> Changes:
            if not given:
                return {"sigma0": tuple((sigmas + by * shares).tolist())}
            pairs = zip(given, shares, strict=True)
            return {"surface": tuple(s.with_vols(s.vols + by * share) for s, share in pairs)}

        room = float(sigmas[shares > 0].min()), MOST_SIGMA - float(sigmas.max())
        if given:  # Loadings may have either sign, but the value has a kink where they all vanish.
            room = max(np.abs(surface.vols).max() for surface in given), math.inf
        return Axis(move, width, self.size, room, 0.1)
