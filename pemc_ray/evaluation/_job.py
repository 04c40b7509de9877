"""What is to be estimated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from pemc_ray.core._problem import DEFAULT_RECIPE, Problem
from pemc_ray.core._types import Array, Theta
from pemc_ray.predictors._refinement import Refinement
from pemc_ray.store._model import Model

#: Any g(θ, X), from features (n, d) to predictions (n,). It must treat each row alone.
Function: TypeAlias = Callable[[Theta, Array], Array]


@dataclass(frozen=True, eq=False)
class Job:
    """The sum over legs of weight × mean payoff at θ. It travels to each actor once.

    A price has one leg. A Greek has several, which run on common random numbers.
    """

    problem: Problem
    legs: tuple[tuple[float, Theta], ...]
    recipe: str = DEFAULT_RECIPE
    model: Model | Function | None = None
    #: A fit at this one θ, on top of the model's g or in place of one.
    refinement: Refinement | None = None

    @property
    def has_predictor(self) -> bool:
        return self.model is not None or self.refinement is not None
