"""Comparing two models on the same fresh θ and paths."""

import math
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Mean, Moments
from pemc_ray.predictors import Block, read_architecture
from pemc_ray.store import Model
from pemc_ray.training._validation import predictions

# A residual below this share of the payoff's variance is float32 rounding, which is no one's fault.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Duel:
    #: The champion's residual variance over the challenger's: its geometric mean over θ, with a
    #: 95% interval.
    improvement: float
    ci_low: float
    ci_high: float
    thetas: int

    @property
    def won(self) -> bool:
        """A challenger must be better beyond chance, so that noise never churns the model."""
        return self.ci_low > 1


def duel(champion: Model, challenger: Model, fresh: Block) -> Duel:
    spreads = fresh.targets.var(axis=1)
    fresh, floor = fresh[spreads > 0], _ROUNDING * spreads[spreads > 0]
    if len(fresh) < 2:
        return Duel(1.0, 1.0, 1.0, len(fresh))
    logs = []
    for model in (champion, challenger):
        outputs = predictions(read_architecture(model.manifest.predictor), model.weights, fresh)
        logs.append(np.log((fresh.targets - outputs).var(axis=1) + floor))
    mean = Mean.of_samples(Moments.of(logs[0] - logs[1]))
    margin = mean.half_width(0.95)
    low, middle, high = (math.exp(mean.value + side * margin) for side in (-1, 0, 1))
    return Duel(middle, low, high, len(fresh))
