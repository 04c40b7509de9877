"""The three ways to size a run. Each is a pure function from a pilot to a `Forecast`."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pemc_ray.core import (
    MAX_SAMPLES,
    Decay,
    InputError,
    Mean,
    RoundingError,
    error_of,
    for_error,
    for_seconds,
    power_of_two,
    seconds_of,
)
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import Trial
from pemc_ray.evaluation.sampling import SCRAMBLES, Term, net_size

# With no size given: about this many seconds of plain paths, within these counts.
_DEFAULT_SECONDS, _DEFAULT_PATHS, _UNKNOWN_COST_PATHS = 0.5, (1024, 2**18), 2**14
# A first pilot takes about this long, within these counts, and never much over a second.
_PILOT_SECONDS, _PILOT_COUNTS, _SLOW_PILOT_COUNT = 2e-3, (256, 4096), 32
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
class Forecast:
    """The run that a pilot calls for."""

    pilot: Trial
    #: n, and N if there are draws.
    counts: tuple[int, ...]
    #: The root of variance × seconds. Of two methods, the one with less is better.
    score: float = 0.0

    @property
    def seconds(self) -> float:
        """Nominal ones."""
        pairs = zip(self.counts, self.pilot.terms, strict=True)
        return sum(count * term.assumed_cost for count, term in pairs)


def default_paths(cost: float | None) -> int:
    fewest, most = _DEFAULT_PATHS
    if not cost:
        return _UNKNOWN_COST_PATHS
    return min(max(power_of_two(_DEFAULT_SECONDS / cost), fewest), most)


def first_pilot_count(cost: float | None, paths: float = math.inf) -> int:
    """A simulator of unknown cost may be slow, so its pilot is small beside a run of `paths`."""
    fewest, most = _PILOT_COUNTS
    if cost is None:
        return max(power_of_two(min(paths / 8, fewest)), 8)
    fewest = min(fewest, max(power_of_two(1 / cost), _SLOW_PILOT_COUNT))
    return min(max(power_of_two(_PILOT_SECONDS / cost), fewest), most)


def for_paths(pilot: Trial, paths: int, draws: int | None) -> Forecast:
    """n is given, and N follows from it unless that is given too."""
    decays, ratio = _decays(pilot), pilot.estimator.draws_per_path
    if len(decays) == 1:
        return _forecast(pilot, decays, [paths])
    limit = max(_DRAWS_SHARE * paths * decays[0].cost, _DRAWS_SECONDS) / decays[1].cost
    best = min(decays[1].size(decays[0].price(paths)), max(limit, paths), MAX_SAMPLES)
    chosen = ratio * paths if ratio else _round_down(pilot.terms[1], best)
    return _forecast(pilot, decays, [paths, draws or chosen])


def for_budget(pilot: Trial, seconds: float, overhead: Callable[[float], float]) -> Forecast:
    """The most accurate run that ends on time. One of n paths first takes `overhead(n)` more."""
    decays = [
        dataclasses.replace(d, cost=tally.seconds / d.count, least=min(d.least, d.count))
        for d, tally in zip(_decays(pilot), pilot.tallies, strict=True)
    ]
    seconds = max(seconds - overhead(for_seconds(decays, seconds)[0]) * decays[0].cost, seconds / 2)
    if ratio := pilot.estimator.draws_per_path:
        paths = max(int(seconds / seconds_of(decays, (1, ratio))), decays[0].least)
        return _forecast(pilot, decays, (paths, ratio * paths))
    sizes = [min(size, MAX_SAMPLES) for size in for_seconds(decays, 0.98 * seconds)]
    return _forecast(pilot, decays, list(map(_round_down, pilot.terms, sizes)))


def for_tolerance(pilot: Trial, options: Options, work: float) -> Forecast:
    """The quickest run that should reach the tolerance, after `work` nominal seconds of pilots."""
    decays = [_cautious(pilot, index, decay) for index, decay in enumerate(_decays(pilot))]
    error = _target_error(pilot, options, work)
    if ratio := pilot.estimator.draws_per_path:
        paths = max(math.ceil((error_of(decays, (1, ratio)) / error) ** 2), decays[0].least)
        return _forecast(pilot, decays, (paths, ratio * paths))
    counts = tuple(map(_round_up, pilot.terms, decays, for_error(decays, error)))
    # Accuracy beyond the tolerance is worth nothing, so only the time counts.
    return Forecast(pilot, counts, math.sqrt(seconds_of(decays, counts)))


def beyond(run: Trial, counts: Sequence[int]) -> tuple[int, ...]:
    """`counts`, raised until each exceeds the run's, since a count keys its term's streams."""
    larger = tuple(
        max(count, term.count + (term.net if term.sobol else math.ceil(term.count / 16)))
        for count, term in zip(counts, run.terms, strict=True)
    )
    ratio = run.estimator.draws_per_path
    return (larger[0], ratio * larger[0]) if ratio else larger


def _target_error(pilot: Trial, options: Options, work: float) -> float:
    mean, resolution = pilot.mean(), pilot.resolution
    if not mean.std_error:
        return math.inf
    # A low guess at the size of the mean, so that a relative tolerance is met.
    size = max(abs(mean.value) - 2 * mean.std_error, mean.std_error)
    half_width = options.half_width(size)
    if size == mean.std_error and not options.tolerance and work > _SEARCH_SECONDS:
        raise InputError(
            f"The mean, {mean.value:.2g} ± {mean.std_error:.2g}, cannot be told from zero, so "
            "rel_tolerance cannot be reached. Give an absolute tolerance as well."
        )
    if half_width <= 1.25 * resolution:
        raise RoundingError(half_width, 2 * resolution)
    freedom = SCRAMBLES - 1 if any(term.sobol for term in pilot.terms) else mean.freedom
    quantile = Mean(0.0, 1.0, freedom=freedom).half_width(options.confidence)
    return half_width * math.sqrt(1 - (resolution / half_width) ** 2) / quantile


def _decays(pilot: Trial) -> list[Decay]:
    noises = map(pilot.noise, range(len(pilot.terms)))
    return [
        Decay(error, term.count, term.assumed_cost, rate, first_pilot_count(term.cost))
        for term, (error, rate) in zip(pilot.terms, noises, strict=True)
    ]


def _cautious(pilot: Trial, index: int, decay: Decay) -> Decay:
    """`decay`, with a margin for the pilot's own error."""
    effective, varied = max(pilot.effective(index), 1.0), max(pilot.tallies[index].varied, 0.1)
    growth = max(_LEAST_EFFECTIVE / effective, _LEAST_VARIED / varied)
    least = max(decay.least, int(min(growth * decay.count, _LEAST_SECONDS / decay.cost)))
    margin = 1 + 3 / math.sqrt(effective)
    if pilot.terms[index].sobol:
        margin = max(margin, _SOBOL_MARGIN)
    rate = 1 + 0.75 * (decay.rate - 1)
    return dataclasses.replace(decay, error=math.sqrt(margin) * decay.error, rate=rate, least=least)


def _forecast(pilot: Trial, decays: Sequence[Decay], counts: Sequence[int]) -> Forecast:
    score = error_of(decays, counts) * math.sqrt(seconds_of(decays, counts))
    return Forecast(pilot, tuple(counts), score)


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
