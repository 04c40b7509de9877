"""A job at one θ: the problem's samplers there, checked at every call, and the predictor g."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from pemc_ray import core
from pemc_ray.core import (
    Array,
    Control,
    Coupling,
    Hedge,
    HedgeCoupling,
    Rng,
    Sampler,
    Theta,
    blame,
    checked,
)
from pemc_ray.evaluation.sampling._job import Job
from pemc_ray.predictors import bind, hedge_code, hedge_layers, read_architecture
from pemc_ray.problems import SheetProblem
from pemc_ray.store import Model, require_shapes


@dataclass(frozen=True, eq=False)
class Leg:
    """Each part is built when it is first wanted."""

    job: Job
    theta: Theta

    @functools.cached_property
    def payoffs(self) -> Sampler[Array]:
        return core.guard_payoffs(self.job.problem.simulate, self.theta)

    @functools.cached_property
    def smoothed(self) -> Sampler[Array]:
        problem = self.job.problem
        if self.job.alone and isinstance(problem, SheetProblem):
            return core.guard_payoffs(lambda theta: problem.simulation(theta).turned(), self.theta)
        assert problem.smoothed
        return core.guard_payoffs(problem.smoothed, self.theta)

    @functools.cached_property
    def control(self) -> Control | None:
        control = self.job.problem.control
        return core.guard_control(control, self.theta) if control else None

    @functools.cached_property
    def coupling(self) -> Coupling:
        recipe = self.job.features
        return core.guard_coupling(recipe.couple, self.theta, len(recipe.features))

    @property
    def architecture(self) -> Hedge:
        """Of a hedge."""
        if isinstance(model := self.job.model, Model):
            return cast(Hedge, read_architecture(model.manifest.predictor))
        return cast(Hedge, self.job.features.predictor)

    @functools.cached_property
    def code(self) -> Array:
        """Of each block of a hedge."""
        if self.job.code is not None:
            return self.job.code
        require_shapes(model := cast(Model, self.job.model), self.coupling.context)
        return hedge_code(self.architecture, model.weights, self.coupling.context)

    @functools.cached_property
    def hedge(self) -> Control | None:
        """A learned hedge is a control whose mean is known to be 0."""
        coupling = cast(HedgeCoupling, self.coupling)
        layers = hedge_layers(self.architecture, self.code)
        return core.guard_control(lambda _: Control(coupling.hedged(layers), 0.0), self.theta)

    def hedged_step_bias(self) -> Sampler[Array]:
        """As the problem's own, from hedged paths at each step size in place of coupled ones."""
        weights, coarse = cast(Model, self.job.model).weights, cast(HedgeCoupling, self.coupling)
        hedge = self.architecture
        both = [
            each.hedged(hedge_layers(hedge, hedge_code(hedge, weights, each.context)))
            for each in (coarse, coarse.finer())
        ]

        def draw(rng: Rng, n: int) -> Array:
            (g, f), (fine_g, fine_f) = (sampler.draw(rng, n) for sampler in both)
            return np.asarray(2 * ((f - g) - (fine_f - fine_g)))

        return Sampler(draw, cost=sum(sampler.cost or 0.0 for sampler in both))

    def inputs(self, x: Array) -> Array:
        """What the predictor sees of the features. A user's function sees them as they are."""
        inputs = self.coupling.inputs
        return inputs(x) if inputs and not callable(self.job.model) else x

    @functools.cached_property
    def g(self) -> Callable[[Array], Array]:
        """A checked function of X. Paths and draws share it, so both terms have the same g."""
        model, refinement = self.job.model, self.job.refinement
        coupling, theta = self.coupling, self.theta
        if isinstance(model, Model):
            require_shapes(model, coupling.context)
            architecture = read_architecture(model.manifest.predictor)
            head = bind(architecture, model.weights, coupling.context)
        elif model:
            function = core.unedited(functools.partial(model, own := core.lend(theta)), own)

        def g(x: Array) -> Array:
            with blame(theta, "The predictor"):
                inputs, values = self.inputs(x), None
                if isinstance(model, Model):
                    values = np.multiply(head(inputs), coupling.scale, dtype=np.float64)
                    values += coupling.offset
                elif model:
                    values = checked(function(x), (len(x),), "predictions", model, theta)
                if refinement:
                    values = refinement(inputs, values)
                return checked(values, (len(x),), "predictions", model, theta)

        return g
