"""Swaptions under Heath-Jarrow-Morton dynamics of the forward curve, with up to five factors.

`Swaption` lays the contract on a grid. `Gaussian` and `Shifted` simulate it, with deterministic
volatility and with volatility that follows the forwards.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from pemc_ray.core import Array, Ranges, Recipe, Rng, Sampler, Theta, transformed
from pemc_ray.exercise import exercise_recipe
from pemc_ray.hedge import hedge_of
from pemc_ray.paths import step_bias
from pemc_ray.problems._sheet_problem import WithSheet
from pemc_ray.problems.swaption._caveats import gaussian_caveats, shifted_caveats
from pemc_ray.problems.swaption._greeks import greeks
from pemc_ray.problems.swaption._hedged import simulation
from pemc_ray.problems.swaption._measure import with_light_tail
from pemc_ray.problems.swaption._paper import PAPER
from pemc_ray.problems.swaption._sheet import sheet_of, with_rights
from pemc_ray.problems.swaption._shifted import dynamics_of
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.problems.swaption._terms import GAUSSIAN, SHIFTED, in_years, validate
from pemc_ray.problems.swaption._tuned import TUNED_GAUSSIAN, TUNED_SHIFTED
from pemc_ray.processes import MOST_DECAY, MOST_FACTORS, MOST_SIGMA
from pemc_ray.sheets import Sheet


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


def _implied_vol(theta: Theta, price: float) -> float | None:
    return Swaption(theta).implied_vol(price) if theta["exercise"] == "european" else None


def _exercise(tuned: Recipe) -> Recipe:
    def draw(rng: Rng, ranges: Ranges, fixed: Theta) -> Mapping[str, Any]:
        assert tuned.draw
        return {**tuned.draw(rng, ranges, fixed), "exercise": "bermudan", "discount": True}

    ranges = {**tuned.ranges, "expiry": (0.25, 5.0), "tenor": (2.0, 12.0)}
    usual = dataclasses.replace(tuned, ranges=ranges, draw=draw)
    return exercise_recipe(usual, lambda theta: sheet_of({**theta, "exercise": "bermudan"}), "1")


PROBLEMS = tuple(
    WithSheet(
        name,
        parameters,
        _plain,
        {
            "tuned": tuned,
            "hedge": hedge_of(tuned, simulation),
            "paper": PAPER,
            "exercise": _exercise(tuned),
        },
        doc=f"A swaption under HJM with {volatility} volatility.",
        output="price",
        validate=validate,
        step_bias=_step_bias,
        greeks=greeks,
        notional=lambda theta: theta["notional"],
        caveats=caveats,
        prepare=in_years,
        implied_vol=_implied_vol,
        sheet=with_rights,
    )
    for name, volatility, parameters, tuned, caveats in (
        ("hjm-swaption", "deterministic", GAUSSIAN, TUNED_GAUSSIAN, gaussian_caveats),
        ("shifted-hjm-swaption", "level-dependent", SHIFTED, TUNED_SHIFTED, shifted_caveats),
    )
)
