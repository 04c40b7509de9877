"""A contract under a process at one θ: its grid, its samplers and its caveats."""

import functools
import math
from dataclasses import replace

import numpy as np

from pemc_ray.core import Array, Caveats, Control, Purpose, Rng, Sampler, Theta, stream, transformed
from pemc_ray.kernels import Rotation, orthonormal
from pemc_ray.paths._contract import Contract
from pemc_ray.paths._growth import carry
from pemc_ray.paths._odds import Odds
from pemc_ray.paths._process import Process
from pemc_ray.paths._sketch import rough_sketch, rough_summary
from pemc_ray.paths._steps import step_bias
from pemc_ray.paths._tails import reweighted
from pemc_ray.paths._trades import Trade, lay
from pemc_ray.paths._turning import steepest
from pemc_ray.paths._walk import Walk, Walked, Watcher

_NORMAL_COST, _ROTATION_COST, _CONDITIONING_COST = 7.5e-10, 5e-10, 5e-9
_NEGLIGIBLE = 3e-3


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
        #: θ as it came. `theta` also has what the process and the contract derive.
        self.given = theta
        theta = contract.derive(process, theta, False)
        self.stepper, (trade,) = lay(process, theta, [(contract, {})], refine)
        self.trade = trade = trade.smoothed() if smooth else trade
        self.theta, self.grid, self.discount = trade.theta, trade.grid, trade.discount
        self.times, self.factors = self.stepper.times, self.stepper.factors
        self.steps, theta = len(self.times) - 1, trade.theta
        if contract.hints.sketch:
            self.sketch = contract.hints.sketch(theta, self.grid)
        else:
            summary = rough_summary(contract.parameters, theta)
            self.sketch = rough_sketch(contract.notional(theta), summary, self.grid)
        averaged = bool(self.grid.conditioned[-1]) and not contract.bridged(theta)
        self.odds = Odds(self.sketch, self.grid, self.discount, process.law.lognormal, averaged)

    @property
    def summary(self) -> list[float]:
        """θ as a network sees it, in scale-free numbers."""
        process, theta, moves = self.process, self.theta, self.process.law.moves
        horizon, deviation = float(self.times[-1]), math.sqrt(self.grid.variances.sum())
        drift = math.asinh(carry(theta) * horizon / deviation) if deviation and moves else 0.0
        rough = rough_summary(process.parameters, theta)
        own = process.training.summary(theta, horizon) if process.training.summary else rough
        return [deviation, drift, self.steps**-0.5, *own, *self.sketch.summary]

    def directions(self, wanted: list[int]) -> list[tuple[int, int, Array]]:
        """Given each direction's factor, those that exist: number, factor and unit vector."""
        times, variances, sketch = self.times, self.grid.variances, self.sketch
        moves = [row * np.sqrt(variances) for row in (sketch.exposure, *sketch.other_exposures)]
        rows, reversions = [], self.process.hints.reversions
        for reversion in reversions(self.theta) if reversions else [0.0] * (self.factors - 1):
            # A shock to volatility lingers, so it bears on all the variance that follows it.
            fading = np.exp(-min(reversion, 100 / times[-1]) * times[:-1])
            later = np.cumsum((sketch.variance_exposure * variances * fading)[::-1])[::-1]
            rows.append(later / fading * np.sqrt(np.diff(times)))
        # The price's shocks move volatility too, so they follow every row.
        by_factor = [moves + rows, *([row] for row in rows)]
        if self.process.law.factors:
            by_factor = [moves] * self.factors
        bases = {
            factor: list(orthonormal(np.array(own), wanted.count(factor)))
            for factor, own in enumerate(by_factor)
        }
        return [(i, k, bases[k].pop(0)) for i, k in enumerate(wanted) if bases.get(k)]

    def payoffs(self, walked: Walked) -> Array:
        return self.trade.payoffs(walked.states[0])

    def walker(self, watcher: Watcher | None = None, trade: Trade | None = None) -> Sampler[Walked]:
        """Paths with the watcher's output, for its own trade unless another is given."""
        trade, errors, sketch = trade or self.trade, self.process.errors, self.sketch
        walk = functools.cache(lambda: Walk(self.stepper, [trade], watcher))
        own = trade.script.cost / self.steps if trade.script else self.contract.hints.cost
        work = self.process.hints.cost(self.theta) + own
        work += watcher.cost if watcher else 0.0
        work += 0.0 if trade.script else _CONDITIONING_COST * self.grid.conditioned.mean()
        # Sums do not drift in float32. But a step's drift may round one way beside its shock.
        share = math.hypot(errors.rounding, 2e-8 * math.sqrt(self.steps))
        resolution = share * self.discount * (abs(sketch.scale) + abs(sketch.rounded))
        resolution += errors.rounding_of_x * self.discount * sketch.level
        dynamics, start = self.stepper.dynamics()
        ledger = trade.script.code if trade.script else trade.ledger
        numbers = *dynamics, start, *ledger, trade.start  # type: ignore[misc]
        rounded = tuple(np.asarray(x).tobytes() for x in (*numbers, self.grid.conditioned))
        return Sampler(
            lambda rng, n: walk()(n, rng),
            cost=5e-9 + self.steps * (work + _NORMAL_COST * self.factors),
            from_normals=lambda z, rng: walk()(len(z), rng, self._rotation(z)),
            normals=self.steps * self.factors,
            normals_cost=5e-9 + self.steps * (work + _ROTATION_COST * self.factors),
            resolution=resolution,
            rounding=(rounded, resolution),
            rare=self.odds.rare(),
        )

    def sampler(self) -> Sampler[Array]:
        payoffs = transformed(self.walker(), self.payoffs)
        if (spread := self.odds.spread) == 1:
            return payoffs
        return reweighted(payoffs, np.zeros(1), np.array([spread]), self.odds.rare(spread))

    def turned(self) -> Sampler[Array]:
        """The same, with Sobol points along the directions that a pilot finds."""
        size, cost = self.steps * self.factors, self.walker().normals_cost or 0.0
        found = steepest(
            self.given_shocks, self._rotation, size, cost, stream(0, Purpose.SKETCH, 2)
        )
        if len(found):
            self._rotation = Rotation.of(np.diff(self.times), self.factors, orthonormal(found))
        return self.sampler()

    def given_shocks(self, shocks: Array, rng: Rng) -> Array:
        """Payoffs, from shocks of shape (steps × factors, n)."""
        return self.payoffs(self._plain(shocks.shape[1], rng, shocks))

    def controlled(self, watcher: Watcher | None) -> tuple[Sampler[tuple[Array, ...]], float]:
        """A sampler of the classical control, the payoff and any features; the control's mean."""
        assert self.contract.hints.control
        ledger, settle, mean = self.contract.hints.control(self.theta, self.grid)
        both = replace(self.trade, contract=replace(self.contract, ledger=lambda *_: ledger))

        def finish(walked: Walked) -> tuple[Array, ...]:
            return self.discount * settle(walked.states[0]), self.payoffs(walked), walked.watched

        return transformed(self.walker(watcher, both), finish), self.discount * mean

    def control(self) -> Control:
        sampler, mean = self.controlled(None)
        return Control(transformed(sampler, lambda triple: (triple[0], triple[1])), mean)

    def step_bias(self) -> Sampler[Array]:
        if self.stepper.exact:
            return Sampler(lambda _, n: np.zeros(n), cost=1e-9)
        cost = 4 * (self.walker().cost or 0.0)
        return step_bias(self.given_shocks, self.finer.given_shocks, self.steps, self.factors, cost)

    def caveats(self) -> Caveats:
        process, contract, theta, sketch = self.process, self.contract, self.theta, self.sketch
        warnings = tuple(process.errors.warnings(theta, self.times)) if sketch.level else ()
        share = 0.0 if self.stepper.exact else process.errors.step_bias(theta, self.times)
        if contract.hints.hinged and sketch.scale:
            share /= 1 + (sketch.gap * sketch.level / sketch.scale) ** 2 / 2
        bias = share * contract.hints.step_sensitivity * self.discount * abs(sketch.scale)
        # A swap is worth nothing at a fair strike, so it is judged against its floating leg.
        least = _NEGLIGIBLE * contract.notional(theta) if sketch.exposure.any() else sketch.level
        return Caveats(
            warnings=warnings,
            step_bias=bias,
            least_value=self.discount * least,
            certain=self.odds.certain,
        )

    @functools.cached_property
    def finer(self) -> "Simulation":
        return Simulation(self.process, self.contract, self.theta, refine=2)

    @functools.cached_property
    def _plain(self) -> Walk:
        return Walk(self.stepper, [self.trade])

    @functools.cached_property
    def _rotation(self) -> Rotation:
        """Sobol points follow a few directions, and then a Brownian bridge, which costs less."""
        count = max(self.factors + 2, 4) + len(self.sketch.other_exposures)
        axes, first = np.eye(self.factors), self.directions(direction_factors(self.factors)[:count])
        leading = [np.kron(vector, axes[factor]) for _, factor, vector in first]
        return Rotation.of(np.diff(self.times), self.factors, np.array(leading))
