"""Choosing how to take Greeks: by adjoints or by bumps, and with which control."""

import math
from collections.abc import Sequence
from typing import cast

from pemc_ray.core import Greek
from pemc_ray.evaluation import bounds
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import Result, Trial
from pemc_ray.evaluation.planning import LONG, entrants, for_paths, hedge_fitter
from pemc_ray.evaluation.risk._adjoint import adjoints_for, is_learned
from pemc_ray.evaluation.risk._bumps import Bumped, candidates
from pemc_ray.evaluation.risk._rows import Run, Source
from pemc_ray.evaluation.sampling import (
    PAYOFFS,
    Job,
    Samplers,
)
from pemc_ray.problems import Bump, Risks

# So few Greeks may be taken sooner by bumps.
_FEW = 4


def sources_for(
    job: Job,
    risks: Risks | None,
    greeks: Sequence[Greek],
    options: Options,
    policy: bounds.Sampler | None,
    price: Result | None,
    paths: int,
) -> list[Source]:
    """Those that are to race. Slopes have their `risks`, and so may have an adjoint."""
    adjoint: list[Source] = []
    # A few bumps with a control may beat an adjoint that has none. With a policy on prices they
    # always do, since a poor boundary matters less to them. On rates they are four times as noisy.
    is_sure = len(greeks) > _FEW or bool(risks and is_learned(job, risks, options))
    is_sure |= bool(policy and not policy.course.sheet.today.forwards)
    is_beaten = policy.hedged if policy else job.named or (price and price.coefficient is not None)
    if risks and options.device != "cuda" and (is_sure or not is_beaten):
        found = adjoints_for(job, risks, cast(list[Bump], greeks), options, policy, paths)
        if found and (is_sure or price or not options.automatic):
            return [found]
        adjoint = [found] if found else []
    job = job if policy else _with_hedge(job, 2 * len(greeks) * paths, options, price)
    bumped = _like(candidates(job, greeks, options, policy), price)
    return [*adjoint, *(each for each in bumped if not adjoint or each.estimator.paths.controlled)]


def _with_hedge(job: Job, paths: int, options: Options, price: Result | None) -> Job:
    """With no model, a long run fits a hedge at θ, which then serves every leg."""
    if job.recipes or not (fitter := hedge_fitter(job, {}, options)):
        return job
    is_long = (options.budget or paths * (Samplers(job)[PAYOFFS].cost or 0.0)) >= LONG
    if job.named or (price.recipe if price else is_long):
        return fitter.fit(
            fitter.size_for(options.budget / fitter.cost if options.budget else paths / 4)
        )
    return job


def _like(sources: list[Bumped], price: Result | None) -> list[Bumped]:
    """A control that won the price's race needs no other. Plain paths may have won by default."""
    safe = entrants([source.estimator for source in sources])
    sources = [source for source in sources if source.estimator in safe]
    if not price or price.method == "mc":
        return sources
    run = price.method, price.recipe
    return [
        s for s in sources if (s.estimator.method.name, s.estimator.paths.recipe) == run
    ] or sources


def winner(
    runs: Sequence[tuple[Run, list[Trial]]], paths: int, options: Options
) -> tuple[Run, list[Trial]]:
    """By the product of variance × time over the Greeks. A pilot that has seen too little loses."""

    def is_blind(pilot: Trial) -> bool:
        return pilot.blind and bool(pilot.tallies[0].f.rms or not pilot.tallies[0].f.mean)

    def score(pair: tuple[Run, list[Trial]]) -> tuple[int, float]:
        total = 0.0
        for pilot in (pilot for pilot, seen in zip(pair[1], visible, strict=True) if seen):
            forecast = for_paths(pilot, paths, options.draws)
            total += math.log(
                math.hypot(forecast.score, pilot.resolution / 2 * forecast.seconds**0.5, 1e-300)
            )
        return sum(map(is_blind, pair[1])), total

    visible = [
        not any(map(is_blind, row)) for row in zip(*(pilots for _, pilots in runs), strict=True)
    ]
    return min(runs, key=score) if len(runs) > 1 else runs[0]
