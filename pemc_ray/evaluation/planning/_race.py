"""The rules of the race between methods, as pure functions of their pilots.

Pilots grow, in stages, to a small share of the run that they predict, and methods that fall far
behind drop out.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from pemc_ray.core import MAX_SAMPLES, InputError, power_of_two
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import Trial
from pemc_ray.evaluation.methods import Estimator
from pemc_ray.evaluation.planning._sizing import Forecast

# A pilot's share of its run. A tolerance needs a better forecast, from the chosen method alone.
_SHARE, _TOLERANCE_SHARE = 1 / 32, 1 / 8
_MAX_GROWTH = 16
_RATE_NOISE = 0.45
# A pilot may miss an event of a smaller chance than this.
_RARE = 0.01
# A variance across scrambles is rough, so it must win by this much. A run that fits its hedge is
# long, and a wrong choice would cost it most.
_SOBOL_DOUBTS = {False: 1.2, True: 1.6}
# A hedged path costs at most four plain ones, so a cut in variance of this much settles the race.
_OUT_OF_REACH = 12
# Independent samples forecast well enough once this many carry the variance.
_ENOUGH_EFFECTIVE = 2000
# A run of this many nominal seconds tries a hedge that has no model, unless it gains this already.
LONG, _SMOOTH = 4.0, 1000
# More fitting can make up this factor in a hedge's score.
_BEHIND = 5.0


def entrants(estimators: Sequence[Estimator]) -> list[Estimator]:
    """A pilot that misses a rare event looks better than it is, so it may not race a safer one."""
    safest = min(max(estimator.rarest for estimator in estimators), _RARE)
    return [estimator for estimator in estimators if estimator.rarest >= safest]


def with_pooled_rates(pilots: Sequence[Trial]) -> list[Trial]:
    """Rates that agree within their noise are replaced by their mean.

    A forecast reaches far beyond its pilot, so that noise would otherwise decide close races.
    """
    own = [dataclasses.replace(pilot, rate=None) for pilot in pilots]
    rates = [pilot.noise(0)[1] for pilot in own if pilot.terms[0].sobol]
    if not rates or max(rates) - min(rates) > _RATE_NOISE:
        return own
    return [dataclasses.replace(pilot, rate=sum(rates) / len(rates)) for pilot in own]


def sobol_pays(pilot: Trial, plain_cost: float, fitted: bool) -> bool:
    """Whether a pilot's Sobol points beat independent ones by more than their extra cost."""
    term, (error, _) = pilot.terms[0], pilot.noise(0)
    cost = _SOBOL_DOUBTS[fitted] * term.assumed_cost / plain_cost
    return error * math.sqrt(term.count * cost) < pilot.tallies[0].residual.deviation


def outclasses_plain(pilot: Trial) -> bool:
    """Whether a control leaves so little of f's own error that methods with none need no pilot."""
    if pilot.blind or not pilot.estimator.paths.controlled:
        return False
    errors = (trial.noise(0)[0] for trial in (pilot, dataclasses.replace(pilot, coefficient=0.0)))
    return next(errors) * math.sqrt(_OUT_OF_REACH) < next(errors)


def leader(forecasts: Sequence[Forecast]) -> Forecast:
    """The best forecast. Raises `InputError` if even that is beyond the limit on samples."""
    best = min(forecasts, key=lambda each: (each.pilot.blind, each.pilot.blind or each.score))
    for term, count in zip(best.pilot.terms, best.counts, strict=True):
        # A small Sobol pilot may understate its rate by a long way.
        doubt = max(2**22 / term.count, 1) if term.sobol else 1
        if count > doubt * MAX_SAMPLES:
            raise InputError(
                f"That tolerance needs about {count:.0e} samples, and the limit is "
                f"{MAX_SAMPLES:.0e}. Give a looser one, or a budget."
            )
    return best


def may_catch_up(forecast: Forecast, best: Forecast) -> bool:
    """The further a forecast reaches beyond its pilot, the larger the lead that it can lose."""
    if forecast.pilot.blind:
        return not forecast.pilot.estimator.plain
    reach = min(each.counts[0] / each.pilot.terms[0].count for each in (forecast, best))
    return bool(forecast.score <= best.score * math.sqrt(max(reach**0.3, 1.5)))


def is_long(best: Forecast, budget: float | None) -> bool:
    return (budget or best.seconds) >= LONG


def invites_a_hedge(best: Forecast, forecasts: Sequence[Forecast], budget: float | None) -> bool:
    """Whether a run with no model is long enough, and gains little enough, to try fitting one."""
    plain = max([best.score, *(each.score for each in forecasts if each.pilot.estimator.plain)])
    is_rough = plain**2 < _SMOOTH * best.score**2
    return is_rough and not best.pilot.blind and is_long(best, budget)


def is_hopeless(hedge: Forecast, best: Forecast) -> bool:
    return hedge.score > _BEHIND * best.score


def to_see(forecast: Forecast, best: Forecast) -> list[int]:
    """More paths for a pilot that is blind only because it has had fewer than the leader's.

    Its forecast may be so small that it would never grow, and it would then lose unseen.
    """
    own, leading = (each.pilot.terms[0].count for each in (forecast, best))
    behind = forecast.pilot.blind and not best.pilot.blind and own < leading
    return [min(4 * own, leading)] if behind else []


def next_counts(forecast: Forecast, options: Options, *, alone: bool) -> Iterator[int]:
    """The size of each term in a pilot's next stage. One that is large enough keeps its size."""
    pilot = forecast.pilot
    share = _TOLERANCE_SHARE if options.to_tolerance and alone else _SHARE
    given = alone and options.paths and (len(pilot.terms) == 1 or options.draws)
    for index, (term, tally) in enumerate(zip(pilot.terms, pilot.tallies, strict=True)):
        count = min(power_of_two(share * forecast.counts[index]), _MAX_GROWTH * term.count)
        # A budget needs timings from a batch long enough to hide the fixed costs.
        timed = not options.budget or tally.seconds > 0.02
        settled = not term.sobol and pilot.effective(index) >= _ENOUGH_EFFECTIVE and timed
        settled = settled and not (options.rel_tolerance and _vague(pilot))
        yield count if count >= 2 * term.count and not (settled or given) else term.count


def _vague(pilot: Trial) -> bool:
    """Whether the mean is too poorly known to turn a relative tolerance into a half-width."""
    mean = pilot.mean()
    return mean.std_error > 0.02 * abs(mean.value)
