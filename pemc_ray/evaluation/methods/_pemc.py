"""PEMC: the control is a prediction g(X), whose mean comes from cheap draws of the features X.

It is unbiased for any g, provided that X has one law in the paths and in the draws.
"""

import dataclasses

from pemc_ray.core import Sampler, transformed
from pemc_ray.evaluation.methods._method import Estimator, Method
from pemc_ray.evaluation.sampling import Integrand, Leg, Samplers, Samples, uncontrolled


def _paths(leg: Leg) -> Sampler[Samples]:
    g = leg.g
    return transformed(leg.coupling.paths, lambda pair: (pair[1], g(pair[0])))


def _draws(leg: Leg) -> Sampler[Samples]:
    return uncontrolled(transformed(leg.coupling.features, leg.g))


def _estimator(samplers: Samplers) -> Estimator | str:
    job = samplers.job
    if not job.has_predictor:
        return f"needs a model: `pemc train {job.problem.name}`"
    estimator = Estimator(
        PEMC,
        Integrand("coupled", _paths, controlled=True, predicts=True),
        Integrand("draws", _draws, predicts=True, cheap=True),
        sees_payoffs=not samplers.legs[0].coupling.controlled,
    )
    if job.problem.recipe(job.recipe).literal:  # The paper's own choices.
        return dataclasses.replace(estimator, sobol=False, coefficient=1.0, draws_per_path=10)
    return estimator


PEMC = Method("pemc", _estimator, uses_model=True, makes_draws=True)
