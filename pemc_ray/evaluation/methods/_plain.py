"""The mean of the payoffs themselves, on independent paths or on scrambled Sobol points."""

from pemc_ray.evaluation.methods._method import Estimator, Method, rare_in
from pemc_ray.evaluation.sampling import PAYOFFS, Integrand, Samplers, uncontrolled

_SMOOTHED = Integrand("smoothed", lambda leg: uncontrolled(leg.smoothed))


def _on_sobol_points(samplers: Samplers) -> list[Estimator] | str:
    paths = _SMOOTHED if samplers.job.problem.smoothed else PAYOFFS
    if not samplers.takes_sobol(paths):
        return "needs paths made from normals"
    return [Estimator(SOBOL, paths, sees_payoffs=paths is PAYOFFS, rare=rare_in(samplers, paths))]


def _independent(samplers: Samplers) -> list[Estimator]:
    return [Estimator(MC, PAYOFFS, sobol=False, rare=rare_in(samplers, PAYOFFS))]


MC: Method = Method("mc", _independent)
SOBOL: Method = Method("sobol", _on_sobol_points)
