"""A contract under a process at one θ, and its samplers."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np

from pemc_ray.core import Array, Caveats, Control, Rng, Sampler, Theta, transformed
from pemc_ray.kernels import Rotation, orthonormal, seed_lanes
from pemc_ray.problems._steps import step_bias, subdivide
from pemc_ray.problems.equity._parts import Contract, Dynamics, Ledger, Process, Sketch
from pemc_ray.problems.equity._walk import Features, walk

#: The factor of each direction, in order of importance.
DIRECTIONS = {1: (0,) * 8, 2: (0, 1, 0, 0, 1, 0, 1, 0, 0, 1, 0, 0)}
# Sobol points follow this many directions, and then a Brownian bridge, which costs less.
_LEADING = 4
_NORMAL_COST, _FEATURE_COST, _ROTATION_COST = 7.5e-10, 5e-11, 5e-10
_NEXT_TO_NOTHING = 3e-3
_NO_SHOCKS = np.empty((0, 0), dtype=np.float32)

#: The ledger's memory (2, n), and the features (d, n).
Walked: TypeAlias = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Trade:
    process: Process
    contract: Contract
    theta: Theta
    times: Array
    #: Where the contract's dates lie among `times`.
    places: Array

    @staticmethod
    def of(process: Process, contract: Contract, theta: Theta, refine: int = 1) -> "Trade":
        per_year = 0 if process.lognormal else theta["steps_per_year"]
        return Trade(process, contract, theta, *subdivide(contract.dates(theta), per_year, refine))

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def discount(self) -> float:
        theta = self.theta
        return math.exp(-theta["rate"] * theta["maturity"]) if theta["discount"] else 1.0

    @functools.cached_property
    def variances(self) -> Array:
        return self.process.variances(self.theta, self.times)

    @functools.cached_property
    def sketch(self) -> Sketch:
        return self.contract.sketch(self.theta, self.times, self.places, self.variances)

    @property
    def resolution(self) -> float:
        """A bound on the bias from float32."""
        # Sums do not drift. But a step's drift may round one way beside its far larger shock.
        share = math.hypot(self.process.rounding, 2e-8 * math.sqrt(self.steps))
        return share * self.discount * (abs(self.sketch.scale) + abs(self.sketch.rounded))

    def directions(self, count: int) -> list[tuple[int, int, Array]]:
        """Of the first `count` directions, those that exist: number, factor and unit vector."""
        factors, deviations = DIRECTIONS[self.process.factors][:count], np.sqrt(self.variances)
        price, volatility = self.sketch.exposure * deviations, np.empty((0, self.steps))
        if self.process.factors == 2:
            # A shock to volatility lingers, so it bears on all the variance that follows it.
            fading = np.exp(-min(self.theta["kappa"], 100 / self.times[-1]) * self.times[:-1])
            later = np.cumsum((self.sketch.variance_exposure * self.variances * fading)[::-1])[::-1]
            volatility = (later / fading * np.sqrt(np.diff(self.times)))[None]
        bases = [
            list(orthonormal(rows, factors.count(factor)))
            for factor, rows in enumerate((np.vstack([price, volatility]), volatility))
        ]
        return [
            (i, factor, bases[factor].pop(0)) for i, factor in enumerate(factors) if bases[factor]
        ]

    def payoffs(self, memory: Array) -> Array:
        return self.discount * self._settle(memory)

    def walker(
        self, features: Features | None = None, ledger: Ledger | None = None
    ) -> Sampler[Walked]:
        factors = self.process.factors
        features = features or Features.of(np.empty((0, self.steps)))
        run = functools.partial(self._walk, ledger or self._ledger, features)
        gathered = np.count_nonzero(features.weights) / self.steps + features.squares
        work = self.process.cost + self.contract.cost + _FEATURE_COST * gathered
        rounded = (*cast(Any, self._dynamics), *cast(Any, ledger or self._ledger))
        return Sampler(
            lambda rng, n: run(_NO_SHOCKS, rng, n),
            cost=5e-9 + self.steps * (work + _NORMAL_COST * factors),
            from_normals=lambda z, rng: run(self._rotation(z), rng, len(z)),
            normals=self.steps * factors,
            normals_cost=5e-9 + self.steps * (work + _ROTATION_COST * factors),
            resolution=self.resolution,
            rounding=(tuple(np.asarray(part).tobytes() for part in rounded), self.resolution),
        )

    def plain(self) -> Sampler[Array]:
        return transformed(self.walker(), lambda walked: self.payoffs(walked[0]))

    def control(self, features: Features | None = None) -> tuple[Sampler[tuple[Array, ...]], float]:
        """A sampler of the classical control, the payoff and the features, and the first's mean."""
        assert self.contract.control
        ledger, settle, mean = self.contract.control(self.theta, self.times, self.places)

        def finish(walked: Walked) -> tuple[Array, ...]:
            return self.discount * settle(walked[0]), self.payoffs(walked[0]), walked[1]

        return transformed(self.walker(features, ledger), finish), self.discount * mean

    def given_shocks(self, shocks: Array, rng: Rng) -> Array:
        """Payoffs, from shocks of shape (steps × factors, n)."""
        features, n = Features.of(np.empty((0, self.steps))), shocks.shape[1]
        return self.payoffs(self._walk(self._ledger, features, shocks, rng, n)[0])

    def _walk(self, ledger: Ledger, features: Features, shocks: Array, rng: Rng, n: int) -> Walked:
        factors, shocks = self.process.factors, np.ascontiguousarray(shocks)
        return walk(self._dynamics, ledger, features, factors, shocks, seed_lanes(rng), int(n))

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        return self.process.dynamics(self.theta, self.times)

    @functools.cached_property
    def _ledger(self) -> Ledger:
        return self.contract.ledger(self.theta, self.times, self.places)

    @functools.cached_property
    def _settle(self) -> Callable[[Array], Array]:
        return self.contract.settle(self.theta)

    @functools.cached_property
    def _rotation(self) -> Rotation:
        axes = np.eye(self.process.factors)
        leading = [np.kron(vector, axes[factor]) for _, factor, vector in self.directions(_LEADING)]
        return Rotation.of(np.diff(self.times), self.process.factors, np.array(leading))


def plain(process: Process, contract: Contract, theta: Theta) -> Sampler[Array]:
    return Trade.of(process, contract, theta).plain()


def control(process: Process, contract: Contract, theta: Theta) -> Control:
    sampler, mean = Trade.of(process, contract, theta).control()
    return Control(transformed(sampler, lambda triple: (triple[0], triple[1])), mean)


def caveats(process: Process, contract: Contract, theta: Theta) -> Caveats:
    if not (process.step_bias or process.warnings):
        return Caveats()
    trade = Trade.of(process, contract, theta)
    sketch, times = trade.sketch, trade.times
    share = process.step_bias(theta, times) if process.step_bias else 0.0
    if contract.hinged and sketch.scale:
        share /= 1 + (sketch.gap * sketch.level / sketch.scale) ** 2 / 2
    # A swap is worth nothing at a fair strike, so it is judged against its floating leg.
    least = _NEXT_TO_NOTHING * contract.notional(theta) if sketch.exposure.any() else sketch.level
    return Caveats(
        warnings=tuple(process.warnings(theta, times) if process.warnings and sketch.level else ()),
        step_bias=share * contract.step_sensitivity * trade.discount * abs(sketch.scale),
        least_value=trade.discount * least,
    )


def bias(process: Process, contract: Contract, theta: Theta) -> Sampler[Array]:
    if process.lognormal:  # Its steps are exact.
        return Sampler(lambda _, n: np.zeros(n), cost=1e-9)
    coarse, fine = (Trade.of(process, contract, theta, refine) for refine in (1, 2))
    cost = 4 * (coarse.walker().cost or 0.0)
    return step_bias(coarse.given_shocks, fine.given_shocks, coarse.steps, process.factors, cost)
