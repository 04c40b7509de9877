"""A classical control variate, whose mean the problem knows."""

from pemc_ray.core import Sampler, transformed
from pemc_ray.evaluation.methods._method import Estimator, Method, rare_in
from pemc_ray.evaluation.sampling import Integrand, Leg, Samplers, Samples


def _paths(leg: Leg) -> Sampler[Samples]:
    assert leg.control
    return transformed(leg.control.paths, lambda pair: (pair[1], pair[0]))


def _estimators(samplers: Samplers) -> list[Estimator] | str:
    means = [leg.control.mean for leg in samplers.legs if leg.control]
    if len(means) < len(samplers.legs):
        return "has no classical control variate here"
    mean = sum(weight * mean for weight, mean in zip(samplers.weights, means, strict=True))
    paths = Integrand("controlled", _paths, controlled=True)
    return [Estimator(CV, paths, control_mean=mean, rare=rare_in(samplers, paths))]


CV = Method("cv", _estimators)
