"""The three ways to size a run. Each turns a pilot into a `Plan`."""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from pemc_ray.core._allocation import Decay, error_of, for_error, for_seconds, seconds_of
from pemc_ray.core._errors import InputError
from pemc_ray.core._estimator import Mean
from pemc_ray.evaluation._request import MAX_SAMPLES
from pemc_ray.evaluation._runner import Runner, first_pilot_count
from pemc_ray.evaluation._terms import SCRAMBLES, Term, net_size
from pemc_ray.evaluation._trial import Trial

#: N / n in the paper.
PAPER_RATIO = 10

# A run to a tolerance is large enough to see this many varied payoffs and this many samples that
# carry the variance, however loose the tolerance, if that takes no longer than this.
_LEAST_VARIED, _LEAST_EFFECTIVE, _LEAST_SECONDS = 400, 50, 0.1
# With `paths` alone, the draws may take this multiple of the paths' time, or this many seconds.
_DRAWS_SHARE, _DRAWS_SECONDS = 10, 0.003
# A variance across scrambles is rough, in the pilot and again in the run. A run that misses is
# replaced, which is a selection, so misses must be rare enough to leave no bias.
_SOBOL_MARGIN = 3.0
# Nominal seconds to spend on telling a mean from zero, for a relative tolerance.
_SEARCH_SECONDS = 10.0


@dataclass(frozen=True)
class Plan:
    pilot: Trial
    counts: tuple[int, ...]
    #: The root of variance × seconds. Of two methods, the one with less is better.
    score: float


def for_paths(runner: Runner, pilot: Trial, paths: int) -> Plan:
    """n is given, and N follows from it unless that is given too."""
    decays = _decays(runner, pilot)
    sizes = [paths]
    if len(decays) == 2:
        limit = max(_DRAWS_SHARE * paths * decays[0].cost, _DRAWS_SECONDS) / decays[1].cost
        draws = min(decays[1].size(decays[0].price(paths)), max(limit, paths), MAX_SAMPLES)
        chosen = PAPER_RATIO * paths if runner.literal else _round_down(pilot.terms[1], draws)
        sizes.append(runner.request.draws or chosen)
    return _plan(pilot, decays, sizes)


def for_budget(runner: Runner, pilot: Trial, budget: float, started: float) -> Plan:
    """The most accurate run that ends on time."""
    width = runner.executor(budget).width()
    # Compiling or starting Ray may have used the budget up. The run still gets half of it.
    seconds = width * max(budget - (time.perf_counter() - started), budget / 2)
    decays = [
        dataclasses.replace(d, cost=tally.seconds / d.count, least=min(d.least, d.count))
        for d, tally in zip(_decays(runner, pilot), pilot.tallies, strict=True)
    ]
    # Fitting g and a at the run's final size takes paths too.
    more = runner.paths_to_settle(pilot, for_seconds(decays, seconds)[0])
    seconds = max(seconds - width * more * decays[0].cost, seconds / 2)
    if _fixed_ratio(runner, pilot):
        paths = max(int(seconds / seconds_of(decays, (1, PAPER_RATIO))), decays[0].least)
        return _plan(pilot, decays, (paths, PAPER_RATIO * paths))
    sizes = [min(size, MAX_SAMPLES) for size in for_seconds(decays, 0.98 * seconds)]
    return _plan(pilot, decays, list(map(_round_down, pilot.terms, sizes)))


def for_tolerance(runner: Runner, pilot: Trial, resolution: float) -> Plan:
    """The quickest run that should reach the tolerance, with a margin for the pilot's error."""
    decays = [_cautious(pilot, i, decay) for i, decay in enumerate(_decays(runner, pilot))]
    error = _target_error(runner, pilot, resolution)
    if _fixed_ratio(runner, pilot):
        needed = (error_of(decays, (1, PAPER_RATIO)) / error) ** 2
        paths = max(math.ceil(needed), decays[0].least)
        return _plan(pilot, decays, (paths, PAPER_RATIO * paths))
    sizes = for_error(decays, error)
    plan = _plan(pilot, decays, list(map(_round_up, pilot.terms, decays, sizes)))
    # Accuracy beyond the tolerance is worth nothing, so only the time counts.
    return dataclasses.replace(plan, score=math.sqrt(seconds_of(decays, plan.counts)))


def _target_error(runner: Runner, pilot: Trial, resolution: float) -> float:
    request, mean = runner.request, pilot.mean()
    if not mean.std_error:
        return math.inf
    # A low guess at the size of the mean, so that a relative tolerance is met.
    size = max(abs(mean.value) - 2 * mean.std_error, mean.std_error)
    half_width = request.half_width(size)
    if size == mean.std_error and not request.tolerance and runner.work > _SEARCH_SECONDS:
        raise InputError(
            f"The mean, {mean.value:.2g} ± {mean.std_error:.2g}, cannot be told from zero, so "
            "rel_tolerance cannot be reached. Give an absolute tolerance as well."
        )
    if half_width <= 1.25 * resolution:
        raise InputError(
            f"A half-width of {half_width:.2g} is below what rounding allows here. "
            f"Give a tolerance of at least {2 * resolution:.1g}."
        )
    freedom = SCRAMBLES - 1 if any(term.sobol for term in pilot.terms) else mean.freedom
    quantile = Mean(0.0, 1.0, freedom=freedom).half_width(request.confidence)
    return half_width * math.sqrt(1 - (resolution / half_width) ** 2) / quantile


def _fixed_ratio(runner: Runner, pilot: Trial) -> bool:
    return pilot.method == "pemc" and runner.literal


def _decays(runner: Runner, pilot: Trial) -> list[Decay]:
    decays = []
    for index, term in enumerate(pilot.terms):
        error, rate = pilot.noise(index)
        cost, least = runner.cost(term), first_pilot_count(term.cost)
        decays.append(Decay(error, term.count, cost, rate, least))
    return decays


def _cautious(pilot: Trial, index: int, decay: Decay) -> Decay:
    effective, varied = max(pilot.effective(index), 1.0), max(pilot.tallies[index].varied, 0.1)
    growth = max(_LEAST_EFFECTIVE / effective, _LEAST_VARIED / varied)
    least = max(decay.least, int(min(growth * decay.count, _LEAST_SECONDS / decay.cost)))
    margin = 1 + 3 / math.sqrt(effective)
    if pilot.terms[index].sobol:
        margin = max(margin, _SOBOL_MARGIN)
    rate = 1 + 0.75 * (decay.rate - 1)
    return dataclasses.replace(decay, error=math.sqrt(margin) * decay.error, rate=rate, least=least)


def _plan(pilot: Trial, decays: Sequence[Decay], counts: Sequence[int]) -> Plan:
    score = error_of(decays, counts) * math.sqrt(seconds_of(decays, counts))
    return Plan(pilot, tuple(counts), score)


def _round_down(term: Term, size: float) -> int:
    """A count in which every scramble is a full net."""
    unit = net_size(size) if term.sobol else 1
    return int(size // unit) * unit


def _round_up(term: Term, decay: Decay, size: float) -> int:
    """Full nets again. More scrambles cut the variance only as 1/n, and larger nets as 1/n^α."""
    if not term.sobol or size > MAX_SAMPLES:
        return math.ceil(size)
    net = net_size(size)
    scrambles = math.ceil(SCRAMBLES * math.pow(size / (SCRAMBLES * net), decay.rate))
    return net * min(scrambles, max(2 * SCRAMBLES, math.ceil(size / net)))
