"""PEMC: the control is a prediction g(X), whose mean comes from cheap draws of the features X.

It is unbiased for any g, provided that X has one law in the paths and in the draws. A learned hedge
is a g whose mean is known to be 0, so it makes no draws.
"""

import dataclasses

from pemc_ray.core import Sampler, transformed
from pemc_ray.evaluation.methods._method import Estimator, Method, rare_in
from pemc_ray.evaluation.sampling import Integrand, Leg, Samplers, Samples, uncontrolled
from pemc_ray.problems import arguments_for


def _paths(leg: Leg) -> Sampler[Samples]:
    g = leg.g
    return transformed(leg.coupling.paths, lambda pair: (pair[1], g(pair[0])))


def _draws(leg: Leg) -> Sampler[Samples]:
    return uncontrolled(transformed(leg.coupling.features, leg.g))


def _hedged(leg: Leg) -> Sampler[Samples]:
    assert leg.hedge
    return transformed(leg.hedge.paths, lambda pair: (pair[1], pair[0]))


def _estimator(leg: Leg) -> Estimator:
    recipe, unsmoothed = leg.job.recipe, leg.job.problem.smoothed is None
    if leg.job.hedges(recipe):
        # Sobol points cost more, and seldom remove much of what a hedge leaves.
        paths = Integrand("hedged", _hedged, controlled=True, recipe=recipe)
        return Estimator(PEMC, paths, sobol=None, sees_payoffs=unsmoothed)
    estimator = Estimator(
        PEMC,
        Integrand("coupled", _paths, controlled=True, recipe=recipe),
        Integrand("draws", _draws, recipe=recipe, cheap=True),
        sees_payoffs=unsmoothed and not leg.coupling.controlled,
    )
    if leg.job.problem.recipe(recipe).literal:  # The paper's own choices.
        return dataclasses.replace(estimator, sobol=False, coefficient=1.0, draws_per_path=10)
    return estimator


def _estimators(samplers: Samplers) -> list[Estimator] | str:
    found = [_estimator(samplers.under[recipe][0]) for recipe in samplers.job.recipes]
    found = [dataclasses.replace(each, rare=rare_in(samplers, each.paths)) for each in found]
    return found or f"needs a model: `pemc train {' '.join(arguments_for(samplers.job.problem))}`"


PEMC = Method("pemc", _estimators, uses_model=True, makes_draws=True)
