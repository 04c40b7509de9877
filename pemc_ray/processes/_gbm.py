"""Geometric Brownian motion: dS/S = (r - q) dt + σ dW. Steps of any length are exact."""

from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Parameter, Theta
from pemc_ray.kernels import LANES, f32
from pemc_ray.paths import (
    Bumps,
    Paper,
    Paths,
    Process,
    ProcessHints,
    ProcessTraining,
    Shift,
    split_price_shock,
)
from pemc_ray.processes._diffusion import Diffusion
from pemc_ray.processes._lognormal_tape import Lognormals

_MOST_VOL = 5


class Gbm(NamedTuple):
    deviations: Array

    def advance(self, step: int, paths: Paths, state: Array) -> None:
        z, move, variance = paths.shocks, paths.move, paths.variance
        deviation = self.deviations[step]
        for lane in range(LANES):
            move[lane] = deviation * z[0, lane] - f32(0.5) * deviation * deviation
            variance[lane] = deviation * deviation

    def split(self, step: int, paths: Paths, state: Array) -> None:
        split_price_shock(paths, f32(0))


def _variances(theta: Theta, times: Array) -> Array:
    return np.asarray(theta["vol"] ** 2 * np.diff(times))


def _shift_volatility(theta: Theta) -> Shift:
    return lambda size: {"vol": theta["vol"] + size}, (theta["vol"], _MOST_VOL - theta["vol"])


GBM = Process(
    name="gbm",
    title="geometric Brownian motion",
    parameters=(Parameter("vol", 0.2, at_least=0, at_most=_MOST_VOL, unit="decimal/√year"),),
    still={"vol": 0.0},
    law=Diffusion(
        dynamics=lambda theta, times: Gbm(np.sqrt(_variances(theta, times)).astype(np.float32)),
        variances=_variances,
        lognormal=True,
        lognormals=lambda theta: Lognormals(np.array([theta["vol"]]), np.eye(1), np.ones(1), 1.0),
        predictable=lambda theta: True,
    ),
    bumps=Bumps(shift_volatility=_shift_volatility),
    hints=ProcessHints(cost=lambda theta: 1.5e-10),
    training=ProcessTraining(
        summary=lambda theta, horizon: (),
        ranges={"vol": (0.05, 0.6)},
        paper=Paper(ranges={"rate": (0.01, 0.03), "spot": (80.0, 120.0), "vol": (0.05, 0.25)}),
    ),
)
