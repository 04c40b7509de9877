"""What both HJM models offer, and the samplers that follow from it."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from pemc_ray.core import Array, Sampler, Theta, transformed
from pemc_ray.problems._steps import step_bias
from pemc_ray.problems.rates._swaption import Swaption


class Model(Protocol):
    @property
    def cost(self) -> float:
        """Nominal seconds of `swap_values` for a path."""

    def swap_values(self, shocks: Array) -> Array: ...

    def paths(self, leading: Array) -> Sampler[tuple[Array, Array]]: ...


ModelType: TypeAlias = Callable[[Swaption], Model]


def plain(model: ModelType, theta: Theta) -> Sampler[Array]:
    swaption = Swaption.of(theta)
    return transformed(model(swaption).paths(np.empty((0, swaption.steps))), lambda pair: pair[1])


def bias(model: ModelType, theta: Theta) -> Sampler[Array]:
    swaption = Swaption.of(theta)
    coarse, fine = model(swaption), model(Swaption.of(theta, refine=2))
    return step_bias(
        lambda shocks, _: np.maximum(coarse.swap_values(shocks), 0),
        lambda shocks, _: np.maximum(fine.swap_values(shocks), 0),
        swaption.steps,
        1,
        coarse.cost + fine.cost + 3e-9 * swaption.steps,
    )
