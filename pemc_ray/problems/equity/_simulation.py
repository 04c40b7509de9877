"""A contract under a process at one θ: its grid, its samplers and its caveats."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pemc_ray.core import Array, Caveats, Control, Rng, Sampler, Theta, transformed
from pemc_ray.kernels import Rotation, kernel_for, orthonormal, seed_lanes
from pemc_ray.problems._steps import step_bias, subdivide
from pemc_ray.problems._tails import reweighted
from pemc_ray.problems.equity._increments import Hedger
from pemc_ray.problems.equity._odds import Odds
from pemc_ray.problems.equity._parts import (
    Contract,
    Grid,
    Ledger,
    Process,
    carry,
    rough_sketch,
    rough_summary,
    with_derived,
)
from pemc_ray.problems.equity._walk import Layout, Statistics, walk

_NORMAL_COST, _FEATURE_COST, _ROTATION_COST = 7.5e-10, 5e-11, 5e-10
_INCREMENT_COST, _BLOCK_COST, _CONDITIONING_COST = 9e-10, 2e-8, 5e-9
_NEGLIGIBLE = 3e-3
_NO_SHOCKS = np.empty((0, 0), dtype=np.float32)

#: The contract's last state (rows, n), and the statistics (d, n).
Walked: TypeAlias = tuple[Array, Array]


def direction_factors(factors: int) -> list[int]:
    """The factor of each direction, in order of importance: 8 for the price, 4 for each other."""
    others = range(1, factors)
    return [0, *others, 0, 0, *others, 0, *others, 0, 0, *others, 0, 0]


class Simulation:
    """With `smooth`, a payoff that jumps is conditioned. It then has the same mean."""

    def __init__(
        self,
        process: Process,
        contract: Contract,
        theta: Theta,
        refine: int = 1,
        smooth: bool = True,
    ) -> None:
        self.process, self.contract = process, contract
        self.theta = theta = with_derived(process, theta)
        self.exact = process.lognormal or process.exact(theta)
        per_year = 0 if self.exact else theta["steps_per_year"]
        self.times, places = subdivide(contract.dates(theta), per_year, refine)
        self.steps = len(self.times) - 1
        self.factors = len(process.assets(theta) if process.assets else process.shocks)
        variances, never = process.variances(theta, self.times), np.zeros(self.steps, bool)
        self.grid = Grid(self.times, places, variances, never)
        if smooth and contract.conditioned:
            self.grid = self.grid._replace(conditioned=contract.conditioned(theta, self.grid))
        self.discount = math.exp(-theta["rate"] * theta["maturity"]) if theta["discount"] else 1.0
        sketch = contract.sketch or functools.partial(rough_sketch, contract)
        self.sketch, self._settle = sketch(theta, self.grid), contract.settle(theta)
        averaged = bool(self.grid.conditioned[-1]) and not contract.bridged(theta)
        self.odds = Odds(self.sketch, self.grid, self.discount, process.lognormal, averaged)
        self._no_statistics = Statistics(np.empty((0, self.steps))).compact()

    @property
    def summary(self) -> list[float]:
        """θ as a network sees it, in scale-free numbers."""
        process, theta = self.process, self.theta
        horizon, deviation = float(self.times[-1]), math.sqrt(self.grid.variances.sum())
        drift = math.asinh(carry(theta) * horizon / deviation) if deviation else 0.0
        rough = rough_summary(process.parameters, theta)
        own = process.summary(theta, horizon) if process.summary else rough
        return [deviation, drift, self.steps**-0.5, *own, *self.sketch.summary]

    def directions(self, wanted: list[int]) -> list[tuple[int, int, Array]]:
        """Given each direction's factor, those that exist: number, factor and unit vector."""
        times, variances, sketch = self.times, self.grid.variances, self.sketch
        moves = [row * np.sqrt(variances) for row in (sketch.exposure, *sketch.other_exposures)]
        rows, reversions = [], self.process.reversions
        for reversion in reversions(self.theta) if reversions else [0.0] * (self.factors - 1):
            # A shock to volatility lingers, so it bears on all the variance that follows it.
            fading = np.exp(-min(reversion, 100 / times[-1]) * times[:-1])
            later = np.cumsum((sketch.variance_exposure * variances * fading)[::-1])[::-1]
            rows.append(later / fading * np.sqrt(np.diff(times)))
        # The price's shocks move volatility too, so they follow every row.
        by_factor = [moves + rows, *([row] for row in rows)]
        if self.process.assets:
            by_factor = [moves] * self.factors
        bases = {
            factor: list(orthonormal(np.array(own), wanted.count(factor)))
            for factor, own in enumerate(by_factor)
        }
        return [(i, k, bases[k].pop(0)) for i, k in enumerate(wanted) if bases.get(k)]

    def payoffs(self, state: Array) -> Array:
        return self.discount * self._settle(state)

    def walker(
        self,
        statistics: Statistics | None = None,
        ledger: Ledger | None = None,
        hedger: Hedger | None = None,
    ) -> Sampler[Walked]:
        """Paths with their `statistics`, in the contract's own ledger unless another is given."""
        statistics = statistics.compact() if statistics else self._no_statistics
        parts = self._parts if ledger is None else (self._parts[0], ledger, self._parts[2])
        run = functools.partial(_walk, parts, statistics, hedger)
        gathered = np.count_nonzero(statistics.weights) / self.steps + statistics.squares
        process, sketch = self.process, self.sketch
        work = process.cost(self.theta) if callable(process.cost) else process.cost
        work = work + self.contract.cost + _FEATURE_COST * gathered
        work += _CONDITIONING_COST * self.grid.conditioned.mean()
        work += _INCREMENT_COST + _BLOCK_COST * len(hedger.scales) / self.steps if hedger else 0.0
        # Sums do not drift in float32. But a step's drift may round one way beside its shock.
        share = math.hypot(process.rounding, 2e-8 * math.sqrt(self.steps))
        resolution = share * self.discount * (abs(sketch.scale) + abs(sketch.rounded))
        resolution += process.rounding_of_x * self.discount * sketch.level
        rounded = tuple(np.asarray(number).tobytes() for part in parts for number in part)
        return Sampler(
            lambda rng, n: run(_NO_SHOCKS, rng, n),
            cost=5e-9 + self.steps * (work + _NORMAL_COST * self.factors),
            from_normals=lambda z, rng: run(self._rotation(z), rng, len(z)),
            normals=self.steps * self.factors,
            normals_cost=5e-9 + self.steps * (work + _ROTATION_COST * self.factors),
            resolution=resolution,
            rounding=(rounded, resolution),
            rare=self.odds.rare(),
        )

    def sampler(self) -> Sampler[Array]:
        payoffs = transformed(self.walker(), lambda walked: self.payoffs(walked[0]))
        if (spread := self.odds.spread) == 1:
            return payoffs
        return reweighted(payoffs, np.zeros(1), np.array([spread]), self.odds.rare(spread))

    def given_shocks(self, shocks: Array, rng: Rng) -> Array:
        """Payoffs, from shocks of shape (steps × factors, n)."""
        state, _ = _walk(self._parts, self._no_statistics, None, shocks, rng, shocks.shape[1])
        return self.payoffs(state)

    def controlled(self, statistics: Statistics | None) -> tuple[Sampler[tuple[Array, ...]], float]:
        """A sampler of the classical control, the payoff and the statistics; the control's mean."""
        assert self.contract.control
        ledger, settle, mean = self.contract.control(self.theta, self.grid)

        def finish(walked: Walked) -> tuple[Array, ...]:
            return self.discount * settle(walked[0]), self.payoffs(walked[0]), walked[1]

        return transformed(self.walker(statistics, ledger), finish), self.discount * mean

    def control(self) -> Control:
        sampler, mean = self.controlled(None)
        return Control(transformed(sampler, lambda triple: (triple[0], triple[1])), mean)

    def step_bias(self) -> Sampler[Array]:
        if self.exact:
            return Sampler(lambda _, n: np.zeros(n), cost=1e-9)
        fine = Simulation(self.process, self.contract, self.theta, refine=2)
        cost = 4 * (self.walker().cost or 0.0)
        return step_bias(self.given_shocks, fine.given_shocks, self.steps, self.factors, cost)

    def caveats(self) -> Caveats:
        process, contract, theta, sketch = self.process, self.contract, self.theta, self.sketch
        warnings = tuple(process.warnings(theta, self.times)) if sketch.level else ()
        share = 0.0 if self.exact else process.step_bias(theta, self.times)
        if contract.hinged and sketch.scale:
            share /= 1 + (sketch.gap * sketch.level / sketch.scale) ** 2 / 2
        bias = share * contract.step_sensitivity * self.discount * abs(sketch.scale)
        # A swap is worth nothing at a fair strike, so it is judged against its floating leg.
        least = _NEGLIGIBLE * contract.notional(theta) if sketch.exposure.any() else sketch.level
        return Caveats(
            warnings=warnings,
            step_bias=bias,
            least_value=self.discount * least,
            certain=self.odds.certain,
        )

    @functools.cached_property
    def _parts(self) -> tuple[Any, ...]:
        """The kernel's first arguments: the dynamics, the ledger and their layout."""
        process, contract, theta = self.process, self.contract, self.theta
        starts = [np.array(part.start(theta), np.float64) for part in (process, contract)]
        conditioned = self.grid.conditioned
        bridged = contract.bridged(theta) and not conditioned.any()
        layout = Layout(starts[0], starts[1], self.factors, contract.sums, bridged, conditioned)
        return process.dynamics(theta, self.times), contract.ledger(theta, self.grid), layout

    @functools.cached_property
    def _rotation(self) -> Rotation:
        """Sobol points follow a few directions, and then a Brownian bridge, which costs less."""
        count = max(self.factors + 2, 4) + len(self.sketch.other_exposures)
        axes, first = np.eye(self.factors), self.directions(direction_factors(self.factors)[:count])
        leading = [np.kron(vector, axes[factor]) for _, factor, vector in first]
        return Rotation.of(np.diff(self.times), self.factors, np.array(leading))


def _walk(
    parts: Any, statistics: Statistics, hedger: Hedger | None, shocks: Array, rng: Rng, n: int
) -> Walked:
    compiled: Callable[..., Walked] = kernel_for(
        walk, *map(type, (*parts, hedger.summary) if hedger else parts)
    )
    return compiled(
        *parts, statistics, hedger, np.ascontiguousarray(shocks), seed_lanes(rng), int(n)
    )
