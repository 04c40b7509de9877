"""Swaptions under Heath-Jarrow-Morton dynamics of the forward curve, with up to five factors.

`Swaption` lays the contract on a grid. `Gaussian` and `Shifted` simulate it, with deterministic
volatility and with volatility that follows the forwards.
"""

import numpy as np

from pemc_ray.core import Array, Problem, Sampler, Theta, transformed
from pemc_ray.hedge import hedge_of
from pemc_ray.paths import step_bias
from pemc_ray.problems.swaption._caveats import gaussian_caveats, shifted_caveats
from pemc_ray.problems.swaption._greeks import greeks
from pemc_ray.problems.swaption._hedged import simulation
from pemc_ray.problems.swaption._measure import with_light_tail
from pemc_ray.problems.swaption._paper import PAPER
from pemc_ray.problems.swaption._shifted import dynamics_of
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.problems.swaption._terms import GAUSSIAN, SHIFTED, in_years, validate
from pemc_ray.problems.swaption._tuned import TUNED_GAUSSIAN, TUNED_SHIFTED
from pemc_ray.processes import MOST_DECAY, MOST_FACTORS, MOST_SIGMA


def _plain(theta: Theta) -> Sampler[Array]:
    swaption = Swaption(theta)
    paths = dynamics_of(swaption).paths(np.empty((0, swaption.curve.shocks)))
    return with_light_tail(swaption, transformed(paths, lambda pair: pair[1]))


def _step_bias(theta: Theta) -> Sampler[Array]:
    coarse, fine = (dynamics_of(Swaption(theta, refine)) for refine in (1, 2))
    return step_bias(
        lambda shocks, _: np.maximum(coarse.swap_values(shocks), 0),
        lambda shocks, _: np.maximum(fine.swap_values(shocks), 0),
        coarse.swaption.curve.steps,
        coarse.swaption.curve.factors,
        coarse.cost + fine.cost + 3e-9 * coarse.swaption.curve.shocks,
    )


PROBLEMS = tuple(
    Problem(
        name,
        parameters,
        _plain,
        {"tuned": tuned, "hedge": hedge_of(tuned, simulation), "paper": PAPER},
        doc=f"A European swaption under HJM with {volatility} volatility.",
        output="price",
        validate=validate,
        step_bias=_step_bias,
        greeks=greeks,
        notional=lambda theta: theta["notional"],
        caveats=caveats,
        prepare=in_years,
        implied_vol=lambda theta, price: Swaption(theta).implied_vol(price),
    )
    for name, volatility, parameters, tuned, caveats in (
        ("hjm-swaption", "deterministic", GAUSSIAN, TUNED_GAUSSIAN, gaussian_caveats),
        ("shifted-hjm-swaption", "level-dependent", SHIFTED, TUNED_SHIFTED, shifted_caveats),
    )
)
