"""Heston with a second variance: three state variables, and three shocks a step.

dS/S = (r - q) dt + √(v₁ + v₂) dW, and dvᵢ = κᵢ(v̄ - vᵢ) dt + ξ √vᵢ dBᵢ, where only B₁ is correlated
with W. The third variable is the variance realised so far, which `feedback` adds to v̄.
"""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray import Parameter
from pemc_ray.kernels import LANES, f32
from pemc_ray.paths import Bumps, Process
from pemc_ray.processes import Diffusion


class DoubleHeston(NamedTuple):
    steps: np.ndarray
    fast: float
    slow: float
    mean: float
    feedback: float
    size: float
    along: float
    across: float

    def advance(self, step, paths, state):
        dt, z, move, variance = self.steps[step], paths.shocks, paths.move, paths.variance
        for lane in range(LANES):
            first, second = max(state[0, lane], f32(0)), max(state[1, lane], f32(0))
            variance[lane] = (first + second) * dt
            move[lane] = np.sqrt(variance[lane]) * z[0, lane] - f32(0.5) * variance[lane]
            mean = self.mean + self.feedback * state[2, lane]
            mixed = self.along * z[0, lane] + self.across * z[1, lane]
            state[0, lane] += self.fast * (mean - first) * dt
            state[0, lane] += self.size * np.sqrt(first * dt) * mixed
            state[1, lane] += self.slow * (mean - second) * dt
            state[1, lane] += self.size * np.sqrt(second * dt) * z[2, lane]
            state[2, lane] += variance[lane]


def dynamics(theta, times):
    rho, mean = theta["correlation"], theta["level"] ** 2 / 2
    numbers = 4, 0.5, mean, theta["feedback"], theta["wildness"], rho, math.sqrt(1 - rho**2)
    return DoubleHeston(np.diff(times).astype(np.float32), *map(f32, numbers))


DOUBLE_HESTON = Process(
    name="double-heston",
    title="two stochastic variances",
    parameters=(
        Parameter("level", 0.2, above=0, range=(0.1, 0.4), doc="Today's volatility."),
        Parameter("wildness", 0.2, at_least=0),
        Parameter("correlation", -0.6, at_least=-1, at_most=1),
        Parameter("feedback", 0.3, at_least=0),
    ),
    law=Diffusion(
        shocks=("price", "fast variance", "slow variance"),
        start=lambda theta: (theta["level"] ** 2 / 2, theta["level"] ** 2 / 2, 0.0),
        dynamics=dynamics,
        variances=lambda theta, times: theta["level"] ** 2 * np.diff(times),
    ),
    bumps=Bumps(
        shift_volatility=lambda theta: (
            lambda size: {"level": theta["level"] + size},
            (theta["level"], math.inf),
        )
    ),
)
