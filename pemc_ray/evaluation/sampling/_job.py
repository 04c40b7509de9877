"""What is to be estimated."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from pemc_ray.core import Array, Problem, Theta
from pemc_ray.predictors import Refinement
from pemc_ray.store import Model

#: Any g(θ, X), from features (n, d) to predictions (n,). It must treat each row alone.
Function: TypeAlias = Callable[[Theta, Array], Array]


@dataclass(frozen=True, eq=False)
class Job:
    """The sum over legs of weight × mean payoff at θ. It travels to each actor once.

    A price has one leg. A Greek has several, which run on common random numbers.
    """

    problem: Problem
    recipe: str
    model: Model | Function | None = None
    legs: tuple[tuple[float, Theta], ...] = ()
    #: A fit at this one θ, on top of the model's g or in place of one.
    refinement: Refinement | None = None

    def at(self, theta: Theta) -> "Job":
        """The job of the mean payoff at θ."""
        return dataclasses.replace(self, legs=((1.0, theta),))

    @property
    def theta(self) -> Theta:
        """Of a job with one leg."""
        ((_, theta),) = self.legs
        return theta

    @property
    def has_predictor(self) -> bool:
        return self.model is not None or self.refinement is not None
