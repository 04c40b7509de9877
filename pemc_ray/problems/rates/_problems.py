"""The two swaption problems."""

import functools
from collections.abc import Callable

from pemc_ray.core import Caveats, Parameter, Problem, Recipe, Theta
from pemc_ray.problems.rates._caveats import gaussian_caveats, shifted_caveats
from pemc_ray.problems.rates._gaussian import Gaussian
from pemc_ray.problems.rates._greeks import greeks
from pemc_ray.problems.rates._model import ModelType, bias, plain
from pemc_ray.problems.rates._paper import paper_recipe
from pemc_ray.problems.rates._parameters import GAUSSIAN, SHIFTED, validate
from pemc_ray.problems.rates._shifted import Shifted
from pemc_ray.problems.rates._tuned import TUNED_GAUSSIAN, TUNED_SHIFTED


def _problem(
    name: str,
    parameters: tuple[Parameter, ...],
    model: ModelType,
    tuned: Recipe,
    volatility: str,
    caveats: Callable[[Theta], Caveats],
) -> Problem:
    return Problem(
        name,
        parameters,
        functools.partial(plain, model),
        {"tuned": tuned, "paper": paper_recipe(model)},
        doc=f"A European swaption under one-factor HJM with {volatility} volatility.",
        output="price",
        validate=validate,
        step_bias=functools.partial(bias, model),
        greeks=greeks,
        notional=lambda theta: theta["notional"],
        caveats=caveats,
    )


PROBLEMS = (
    _problem("hjm-swaption", GAUSSIAN, Gaussian, TUNED_GAUSSIAN, "deterministic", gaussian_caveats),
    _problem(
        "shifted-hjm-swaption", SHIFTED, Shifted, TUNED_SHIFTED, "level-dependent", shifted_caveats
    ),
)
