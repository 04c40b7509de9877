"""Running jobs together as an earlier result was made, for the changes between them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from pemc_ray.core import Mean, Purpose, one_thread, power_of_two
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import Part, Trial
from pemc_ray.evaluation.methods import MC, SOBOL, Estimator
from pemc_ray.evaluation.sampling import Integrand, Job, Samplers, Term

# The fewest samples for a change's interval, and nominal seconds that its set-up takes anyway.
_LEAST, _LEAST_SECONDS = 256, 2e-3


def retrace(
    jobs: Sequence[Job], options: Options, recipe: str | None, draws: int, a: float | None
) -> list[Sequence[Part]]:
    # That result's model may have gone, and its method may not suit every θ on the way.
    recipe = recipe if recipe in jobs[0].recipes else None
    with one_thread():
        executors = [Executor(job.under(recipe), options) for job in jobs]
        for each in (*options.methods, SOBOL, MC):
            offers = [each.estimators(executor.samplers) for executor in executors]
            if not any(isinstance(offer, str) for offer in offers):
                break
        estimators = [offer[0] for offer in cast(list[list[Estimator]], offers)]
        a = (a or 1.0) if estimators[0].paths.controlled else 1.0
        lead = _shared_terms(executors[-1].samplers, estimators[-1], (options.paths or 0, draws), a)
        found: list[Sequence[Part]] = []
        for executor, estimator in zip(executors, estimators, strict=True):
            parts = zip(lead, (estimator.paths, estimator.draws), strict=False)
            terms = tuple(_like(term, executor.samplers, part) for term, part in parts if part)
            trial = Trial(estimator, terms, executor.run(terms, 0.0), a)
            rounding = Part(("rounding", len(found)), Mean(0.0, trial.resolution / 2))
            found.append([*trial.parts(aligned=True), rounding])
    return found


def _shared_terms(
    samplers: Samplers, estimator: Estimator, counts: tuple[int, int], a: float
) -> list[Term]:
    """Groups cut a kernel's batches short, so only a term that draws from a stream has them."""
    parts, terms = (estimator.paths, estimator.draws), []
    for part, purpose, count in zip(parts, (Purpose.PATHS, Purpose.DRAWS), counts, strict=True):
        if part:
            term = samplers.term(part, purpose, sobol=bool(estimator.sobol))
            grouped = not (term.sobol and samplers.takes_points_alone(part))
            count = max(count, _LEAST, power_of_two(_LEAST_SECONDS / term.assumed_cost))
            terms.append(replace(term, count=count, coefficient=a, grouped=grouped))
    return terms


def _like(lead: Term, samplers: Samplers, integrand: Integrand) -> Term:
    sobol = lead.sobol and samplers.takes_sobol(integrand)
    return replace(lead, integrand=integrand, sobol=sobol, grouped=lead.grouped or not sobol)
