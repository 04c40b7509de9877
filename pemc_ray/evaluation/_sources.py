"""A job's samplers, in the one shape that a worker needs: samples of (f, g or None)."""

import functools
from collections.abc import Callable

import numpy as np

from pemc_ray.core._guard import (
    blame,
    checked,
    guard_control,
    guard_coupling,
    guard_payoffs,
    lend,
    unedited,
)
from pemc_ray.core._sampler import Control, Coupling, transformed
from pemc_ray.core._types import Array, Theta
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._legs import Source, weighted_sum
from pemc_ray.evaluation._terms import Kind
from pemc_ray.predictors._predictor import bind as bind_predictor
from pemc_ray.predictors._predictor import read_architecture
from pemc_ray.store._model import Model, require_shapes


class Sources:
    """Builds each source when it is first wanted, since set-up at θ counts towards the time."""

    def __init__(self, job: Job, device: str = "cpu") -> None:
        self.job = job
        self._device = device
        self._weights = [weight for weight, _ in job.legs]
        self._thetas = [theta for _, theta in job.legs]
        self._built: dict[Kind, Source] = {}

    def __getitem__(self, kind: Kind) -> Source:
        if kind not in self._built:
            legs = [self._leg(kind, index) for index in range(len(self._thetas))]
            self._built[kind] = weighted_sum(self._weights, legs)
        return self._built[kind]

    @functools.cached_property
    def couplings(self) -> list[Coupling]:
        recipe = self.job.problem.recipe(self.job.recipe)
        return [guard_coupling(recipe.couple, t, len(recipe.features)) for t in self._thetas]

    @functools.cached_property
    def controls(self) -> list[Control]:
        """The classical control of each leg, or nothing unless every leg has one."""
        control = self.job.problem.control
        found = [guard_control(control, theta) for theta in self._thetas] if control else []
        return [c for c in found if c] if all(found) else []

    @property
    def control_mean(self) -> float:
        return sum(w * c.mean for w, c in zip(self._weights, self.controls, strict=True))

    @functools.cached_property
    def _predictors(self) -> list[Callable[[Array], Array]]:
        # Paths and draws share these, which is what makes both terms use the same g.
        return [
            bind(self.job, theta, coupling, self._device)
            for theta, coupling in zip(self._thetas, self.couplings, strict=True)
        ]

    def _leg(self, kind: Kind, index: int) -> Source:
        problem, theta = self.job.problem, self._thetas[index]
        if kind == "control":
            return transformed(self.controls[index].paths, lambda pair: (pair[1], pair[0]))
        if kind in ("plain", "step_bias"):
            make = problem.simulate if kind == "plain" else problem.step_bias
            assert make
            return transformed(guard_payoffs(make, theta), lambda f: (f, None))
        coupling, g = self.couplings[index], self._predictors[index]
        if kind == "coupled":
            return transformed(coupling.paths, lambda pair: (pair[1], g(pair[0])))
        return transformed(coupling.features, lambda x: (g(x), None))


def bind(
    job: Job, theta: Theta, coupling: Coupling, device: str = "cpu"
) -> Callable[[Array], Array]:
    """The job's g at θ, as a checked function of X."""
    model, refinement = job.model, job.refinement
    if isinstance(model, Model):
        require_shapes(model, coupling.context)
        architecture = read_architecture(model.manifest.predictor)
        head = bind_predictor(architecture, model.weights, coupling.context, device)
    elif model:
        function = unedited(functools.partial(model, own := lend(theta)), own)

    def g(x: Array) -> Array:
        with blame(theta, "The predictor"):
            inputs = coupling.inputs(x) if coupling.inputs and not callable(model) else x
            values = None
            if isinstance(model, Model):
                values = np.multiply(head(inputs), coupling.scale, dtype=np.float64)
                values += coupling.offset
            elif model:
                values = checked(function(x), (len(x),), "predictions", model, theta)
            if refinement:
                values = refinement(inputs, values)
            return checked(values, (len(x),), "predictions", model, theta)

    return g
