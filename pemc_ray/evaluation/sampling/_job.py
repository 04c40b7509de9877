"""What is to be estimated."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from pemc_ray.core import Array, Hedge, Problem, Recipe, Theta
from pemc_ray.fitting import Refinement
from pemc_ray.problems import has_rights
from pemc_ray.store import Model

#: Any g(θ, X), from features (n, d) to predictions (n,). It must treat each row alone.
Function: TypeAlias = Callable[[Theta, Array], Array]


@dataclass(frozen=True, eq=False)
class Job:
    """The sum over legs of weight × mean payoff at θ. It travels to each actor once.

    A price has one leg. A Greek's draws on a GPU have several, on common random numbers.
    """

    problem: Problem
    recipe: str
    model: Model | Function | None = None
    legs: tuple[tuple[float, Theta], ...] = ()
    #: A fit at this one θ, on top of the model's g or in place of one.
    refinement: Refinement | None = None
    #: The models of other recipes, which the run may take instead.
    rivals: Mapping[str, Model | None] = field(default_factory=dict)
    #: The code of a hedge that was fitted at this one θ, in place of its model's.
    code: Array | None = None
    #: Whether the user chose the recipe, so that no other may join it.
    named: bool = False
    #: Whether it shares its random numbers with no other job, nor between legs.
    alone: bool = False
    #: About a model that the store has, and that the job leaves out.
    warnings: tuple[str, ...] = ()
    #: What errors call it, among others.
    label: str = ""

    def at(self, theta: Theta) -> "Job":
        """The job of the mean payoff at θ."""
        return dataclasses.replace(self, legs=((1.0, theta),))

    def with_hedge(self, recipe: str, code: Array) -> "Job":
        joined = {} if recipe == self.recipe else {recipe: None}
        return dataclasses.replace(self, code=code, rivals={**joined, **self.rivals})

    def under(self, recipe: str | None) -> "Job":
        """The job with the model of one of its recipes, and no rivals."""
        if recipe is None:
            return self
        model = self.rivals.get(recipe, self.model)
        return dataclasses.replace(self, recipe=recipe, model=model, rivals={})

    def without_policy(self) -> "Job":
        """For a θ at which no right is left. A term sheet's own recipe is then its hedge."""
        if "exercise" not in (self.recipe, *self.rivals):
            return self
        job = dataclasses.replace(
            self, rivals={k: v for k, v in self.rivals.items() if k != "exercise"}
        )
        return (
            dataclasses.replace(job, recipe="hedge", model=None)
            if self.recipe == "exercise"
            else job
        )

    @property
    def has_rights(self) -> bool:
        return bool(self.legs) and has_rights(self.problem, self.legs[0][1])

    @property
    def theta(self) -> Theta:
        """Of a job with one leg."""
        ((_, theta),) = self.legs
        return theta

    @property
    def features(self) -> Recipe:
        """The version of the recipe that g takes. A user's function was written for the first."""
        recipe = self.problem.recipe(self.recipe)
        if isinstance(self.model, Model):
            return recipe.versions[self.model.manifest.features.definition]
        return recipe if self.model else recipe.newest

    @property
    def recipes(self) -> list[str]:
        """Those that have a predictor."""
        fitted = self.refinement or (self.code is not None and self.hedges(self.recipe))
        return [self.recipe] * bool(self.model or fitted) + list(self.rivals)

    def hedges(self, recipe: str) -> bool:
        known = self.problem.recipes.get(recipe)
        return bool(known and isinstance(known.predictor, Hedge))
