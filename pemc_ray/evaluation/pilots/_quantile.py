"""A quantile of a vectorised simulator's output. It needs the paths themselves, and no pilots.

The control of a path's lying below the quantile is the chance of that, given its prediction g. The
mean of that chance comes from cheap draws.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from pemc_ray.cluster import map_in_order
from pemc_ray.core import Array, InputError, Mean, Moments, Purpose, during, one_thread
from pemc_ray.evaluation._models import fits_its_own
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import (
    MOST_ITEMS,
    Means,
    Part,
    Point,
    Pool,
    TooManyItemsError,
    quantile_of,
)
from pemc_ray.evaluation.methods import MC, PEMC, Estimator, offers
from pemc_ray.evaluation.planning import Refiner, default_paths
from pemc_ray.evaluation.sampling import PAYOFFS, Job, Samplers, Samples, Term, batches
from pemc_ray.problems import has_our_paths
from pemc_ray.store import Model

# A run to a tolerance or a budget starts with this many paths. Each later run is on fresh ones.
_FIRST, _MARGIN, _MOST_GROWTH = 1024, 1.3, 16
# Draws take about this share of the paths' time, within these numbers for each path.
_DRAWS_SHARE, _DRAWS_PER_PATH = 0.5, (2, 64)


def run(
    jobs: Mapping[Any, Job], options: Options, started: float, wanted: Collection[Any]
) -> Means:
    first = next(iter(jobs.values()))
    _require_fitting(first, options)
    count = options.paths or _FIRST
    if not (options.paths or options.budget or options.to_tolerance):
        count = default_paths(Samplers(first)[PAYOFFS].cost)
    pace = 0.0
    while True:
        if count > MOST_ITEMS:
            raise TooManyItemsError(
                f"A quantile keeps every path, and this one needs about {count:.0e}, where the "
                f"limit is {MOST_ITEMS:,}. Use fewer paths, or a looser tolerance."
            )
        began = time.perf_counter()
        points = {key: _point(job, options, count, count * pace) for key, job in jobs.items()}
        pace = (time.perf_counter() - began) / count / len(jobs)
        if options.budget:
            left = started + options.budget - time.perf_counter()
            room = min(0.9 * left / (pace * len(jobs)), MOST_ITEMS) / count
            # A run that is not the last is thrown away, so it stays a small part of the budget.
            growth = room if room < _MOST_GROWTH**2 else _MOST_GROWTH
        elif options.to_tolerance:
            need = max(points[key].times_needed(options) for key in wanted)
            growth = min(_MARGIN * need, _MOST_GROWTH) * (need > 1)
        if not (options.budget or options.to_tolerance) or growth <= 1.2:
            return Means(points)
        count = math.ceil(count * growth)


def _require_fitting(job: Job, options: Options) -> None:
    if job.problem.output == "price" and has_our_paths(job.problem):
        raise InputError(
            f"{job.problem.name} has no quantile. A price's paths are weighted and smoothed, and "
            "keep only the payoff's mean. For what a trade may lose, give a book scenarios."
        )
    if options.method not in ("auto", "pemc", "mc") or options.device == "cuda":
        raise InputError("A quantile takes method auto, pemc or mc, and no device cuda.")


def _point(job: Job, options: Options, count: int, seconds: float) -> Point:
    started = time.perf_counter()
    with one_thread(), during(job.label):
        if options.uses_model and fits_its_own(job.problem, options) and not job.hedges(job.recipe):
            job = (refiner := Refiner(job, options.seed)).fit(refiner.size_for(count))
        estimator = _estimator(samplers := Samplers(job), options)
        paths = samplers.term(estimator.paths, Purpose.PATHS)
        paths = dataclasses.replace(paths, count=count, grouped=True)
        samples = list(_samples(job, paths, options, seconds))
        pool = Pool.of(np.concatenate([f for f, _ in samples]), options.quantile or 0.0)
        control, cheap, draws, cost = np.zeros(count), list[Part](), 0, 1.0
        if estimator.draws:
            term = samplers.term(estimator.draws, Purpose.DRAWS)
            each = np.clip(_DRAWS_SHARE * paths.assumed_cost / term.assumed_cost, *_DRAWS_PER_PATH)
            draws = options.draws or int(each) * count
            term = dataclasses.replace(term, count=draws, grouped=True)
            chance = _chance_below(pool, g := np.concatenate([g for _, g in samples]))
            cheap.append(_part(term, (chance(g) for g, _ in _samples(job, term, options, seconds))))
            control, cost = chance(g), 1 + draws * term.assumed_cost / (count * paths.assumed_cost)
    point = quantile_of(
        pool,
        lambda excess: [_part(paths, [excess - control]), *cheap],
        options,
        cost=cost,
        method=estimator.method.name,
        draws=draws,
        recipe=estimator.paths.recipe,
        model_version=job.model.version or None if draws and isinstance(job.model, Model) else None,
        warnings=job.warnings,
    )
    result = dataclasses.replace(point.result, seconds=time.perf_counter() - started)
    return dataclasses.replace(point, result=result)


def _estimator(samplers: Samplers, options: Options) -> Estimator:
    """One whose paths give the output itself, and not another variable of the same mean."""
    methods = [method for method in (PEMC, MC) if method in options.methods]
    for estimator in offers(methods, samplers):
        if estimator.sees_payoffs and (estimator.draws or estimator.plain):
            return estimator
    raise InputError("This recipe's paths keep only the output's mean. Use method mc.")


def _samples(job: Job, term: Term, options: Options, seconds: float) -> Iterator[Samples]:
    done = map_in_order(
        _Chunks(job, term, options.seed),
        range(term.chunks),
        workers=options.workers,
        address=options.address,
        seconds=term.count * term.cost if term.cost else seconds,
    )
    with contextlib.closing(done):
        yield from (batch for _, chunk in done for batch in chunk)


@dataclasses.dataclass(frozen=True, eq=False)
class _Chunks:
    job: Job
    term: Term
    seed: int

    @functools.cached_property
    def _samplers(self) -> Samplers:
        return Samplers(self.job)

    def __call__(self, chunk: int) -> list[Samples]:
        sampler = self._samplers[self.term.integrand]
        return [batch for _, batch in batches(sampler, self.term, chunk, self.seed)]


def _chance_below(pool: Pool, g: Array) -> Callable[[Array], Array]:
    """As a function of g, from two regressions. Their few coefficients add a bias of order 1/n."""
    slope = _slope(g, pool.items)
    centre, spread = pool.threshold - pool.items.mean(), float(np.std(pool.items - slope * g))

    def chance(predictions: Array) -> Array:
        return np.asarray(ndtr((centre - slope * (predictions - mean)) / max(spread, 1e-300)))

    mean = g.mean(dtype=float)
    a = _slope(chance(g), pool.excess(pool.threshold))
    return lambda predictions: a * chance(predictions)


def _slope(x: Array, y: Array) -> float:
    x = x - x.mean(dtype=float)
    return float(x @ y / (x @ x)) if x.any() else 0.0


def _part(term: Term, values: Iterable[Array]) -> Part:
    """With the sums of the term's groups, through which two θ on the same streams pair up."""
    sums, moments = np.zeros(term.scrambles), Moments()
    for batch in values:
        groups = (moments.count + np.arange(len(batch))) // term.net
        sums, moments = sums + np.bincount(groups, batch, len(sums)), moments + Moments.of(batch)
    return Part((term.purpose, term.count), Mean.of_samples(moments), (sums, term.sizes))
