"""Sizing a run of a trade with rights, and turning its bounds into a result."""

import dataclasses
import logging
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import (
    InputError,
    Mean,
    Moments,
    Purpose,
    during,
    one_thread,
    power_of_two,
    stream,
)
from pemc_ray.evaluation._options import Options, Sharing
from pemc_ray.evaluation._step_bias import with_caveats
from pemc_ray.evaluation.bounds import _effort as effort
from pemc_ray.evaluation.bounds._sampling import ROUNDING, TILE, Chunk, Sampler
from pemc_ray.evaluation.inference import Means, Part, Point, Result
from pemc_ray.evaluation.sampling import Job
from pemc_ray.exercise import Course
from pemc_ray.kernels import normals
from pemc_ray.predictors import Weights
from pemc_ray.store import Model

RECIPE = "exercise"
_DEFAULT_SECONDS, _FEWEST, _FIRST_SECONDS = 2.0, 1024, 0.15
# A run to a tolerance gives up before a rung of this many nominal seconds. From the second on, it
# also gives up once the gap alone is too wide and has stopped shrinking.
_LONGEST, _LONG = 600.0, 8.0
# Such a run looks for a rare event until it has had a rung of this many.
_SEARCH = 0.5
# A trained policy is refined once a run has this many nominal seconds.
_REFINED = 0.4


_logger = logging.getLogger(__name__)


def run(jobs: Mapping[Any, Job], options: Options, sharing: Sharing, started: float) -> Means:
    if sharing is not Sharing.NOTHING and options.budget:
        options = dataclasses.replace(options, budget=options.budget / len(jobs))
    points = dict[Any, Point]()
    with one_thread():
        for key, job in jobs.items():
            with during(job.label):
                points[key] = _price(job, options, started)
            if sharing is not Sharing.NOTHING and not options.to_tolerance:
                options = options.of_size(points[key].result.paths)  # So their paths pair up.
            result = with_caveats(points[key].result, job)
            result = dataclasses.replace(result, seconds=time.perf_counter() - started)
            points[key], started = (
                dataclasses.replace(points[key], result=result),
                time.perf_counter(),
            )
    return Means(points)


def _sampler(job: Job, options: Options) -> Sampler:
    if options.draws or options.method == "cv" or callable(options.model):
        raise InputError(
            "A trade with early exercise takes no draws, no method cv and no function as its model."
        )
    return Sampler(job.problem, job.theta, options.seed, hedged=options.uses_model)


def _model(job: Job) -> Model | None:
    model = job.under(RECIPE).model if RECIPE in job.recipes else None
    return model if isinstance(model, Model) else None


def _trained(job: Job, course: Course) -> Weights | None:
    """The model's, if it has room for this trade."""
    if not (model := _model(job)):
        return None
    record, policy = course.walk(1, stream(0, Purpose.SKETCH))[0], model.manifest.predictor
    fits = (
        record.states.shape[1] <= policy["states"]
        and record.increments.shape[1] <= policy["increments"]
    )
    return model.weights if fits else None


def _fits(job: Job, sampler: Sampler, paths: float, options: Options) -> bool:
    is_long = effort.seconds_for(sampler.course, paths, False) >= _REFINED
    if options.adapt or is_long or not (weights := _trained(job, sampler.course)):
        return True
    return not effort.serves(sampler.but(weights=weights, hedged=True), paths)


def _with_policy(job: Job, sampler: Sampler, paths: int, options: Options) -> Sampler:
    weights = _trained(job, sampler.course)
    if _fits(job, sampler, paths, options):
        weights = effort.fit(sampler, paths, weights, options)
    return sampler.but(weights=weights)


def frozen_policy(job: Job, options: Options) -> tuple[Sampler, int]:
    """That which a run with these options would have, and that run's paths."""
    with one_thread():
        paths = _paths(job, sampler := _sampler(job, options), options, time.perf_counter())
        return _with_policy(job, sampler, paths, options), paths


def fitted_policy(job: Job, options: Options) -> Sampler:
    return frozen_policy(job, options)[0]


def _paths(job: Job, sampler: Sampler, options: Options, started: float) -> int:
    """For a tolerance, those of the first rung."""
    each = effort.seconds_for(sampler.course, 1, True)
    if not options.budget:
        seconds = _FIRST_SECONDS if options.to_tolerance else _DEFAULT_SECONDS
        return options.paths or max(power_of_two(seconds / each), _FEWEST)
    # A small run tells the clock's seconds for a nominal one. The first compiles.
    here, pace = dataclasses.replace(options, workers=0, address=None), 1.0
    for share in (0.0, 0.03):
        trial, begun = max(int(share * options.budget / each), 256), time.perf_counter()
        fitted = sampler.but(
            weights=effort.fit(sampler, trial, None, here) if share else effort.unfitted(sampler)
        )
        fitted(Chunk(Purpose.PILOT_PATHS, 2, trial))
        pace = (time.perf_counter() - begun) / (
            trial * effort.path_cost(sampler.course) * (1 + effort.FIT)
        )
    left = max(options.budget - (time.perf_counter() - started), options.budget / 2) * 0.9 / pace
    fits = _fits(job, sampler, left / each, options)
    return max(int(left / effort.seconds_for(sampler.course, 1, fits)), 256)


def _price(job: Job, options: Options, started: float) -> Point:
    sampler, before = _sampler(job, options), math.inf
    paths = _paths(job, sampler, options, started)
    while True:
        point = _bounds(job, _with_policy(job, sampler, paths, options), paths, options)
        result, target = point.result, options.half_width(point.result.value)
        seconds = effort.seconds_for(sampler.course, paths, True)
        # A run that has seen too little of a rare event may meet any tolerance.
        is_blind = len(result.warnings) > len(job.warnings) and seconds < _SEARCH
        if not options.to_tolerance or (result.half_width <= target and not is_blind):
            return point
        # Each rung starts afresh, so that a result's own `paths` repeats it.
        gap, excess = (
            (result.upper or 0) - (result.lower or 0),
            result.half_width / (target or 1e-30),
        )
        growth = 8 if is_blind else min(max(1.3 * excess**1.5, 2), 8)
        is_stuck = seconds > _LONG and gap > max(2 * target, 0.75 * before)
        if is_stuck or seconds * growth > _LONGEST:
            warning = (
                f"The half-width did not reach {target:.2g}, since the gap between the bounds is "
                f"{gap:.2g} and {'has stopped shrinking' if is_stuck else 'shrinks too slowly'}. "
                "The interval still holds. Give a looser tolerance, or a budget."
            )
            result = dataclasses.replace(result, warnings=(*result.warnings, warning))
            return dataclasses.replace(point, result=result)
        paths, before = int(paths * growth), gap
        if seconds * growth > _LONG:
            words = "The half-width is %.2g, and is to be %.2g. The next run takes about %.0f s."
            _logger.info(words, result.half_width, target, seconds * growth)


def _bounds(job: Job, sampler: Sampler, paths: int, options: Options) -> Point:
    course, own = sampler.course, effort.value(sampler, paths, options)
    gap, unseen = effort.gap(sampler, paths, options)
    rounding, other = ROUNDING * course.sheet.size, own.mean + course.sign * gap
    margins = [
        math.hypot(mean.half_width(options.confidence), rounding) for mean in (own.mean, other)
    ]
    ends = np.array([own.mean.value, other.value] * 2)
    ends[2:] += course.sign * np.array([-margins[0], margins[1] + unseen])
    if (now := course.sheet.exercised_today) is not None:
        ends = course.sign * np.maximum(course.sign * ends, course.sign * now)
    lower, upper, low, high = ends.reshape(2, 2)[:, :: course.sign].ravel().tolist()
    middle = own.mean + (course.sign / 2) * gap
    result = _result(job, sampler, own, paths, options, middle, (lower + upper) / 2, low, high)
    result = dataclasses.replace(result, lower=lower, upper=upper)
    parts = [
        _part(own, paths),
        Part(("gap", paths), Mean(result.value - own.mean.value, gap.std_error / 2)),
    ]
    return Point(result, parts, rounding, (upper - lower) / 2)


def _part(own: effort.Value, paths: int) -> Part:
    return Part(("policy", paths), own.mean, (np.array(own.groups[0]), np.array(own.groups[1])))


def _result(
    job: Job,
    sampler: Sampler,
    own: effort.Value,
    paths: int,
    options: Options,
    mean: Mean,
    *numbers: float,
) -> Result:
    model = _model(job) if _trained(job, sampler.course) else None
    left = own.mean.std_error**2 * paths / own.plain.rms**2 if own.plain.rms else 1.0
    notes = ["The policy was fitted to these parameters."] * _fits(job, sampler, paths, options)
    return Result(
        value=numbers[0],
        std_error=mean.std_error,
        ci_low=numbers[1],
        ci_high=numbers[2],
        confidence=options.confidence,
        method="pemc" if sampler.hedged else "mc",
        paths=paths,
        draws=0,
        seconds=0.0,
        seed=options.seed,
        recipe=RECIPE if sampler.hedged else None,
        model_version=model.version if model else None,
        rho=math.sqrt(max(1 - left, 0.0)) if sampler.hedged else None,
        warnings=(*job.warnings, *filter(None, [own.doubt])),
        notes=tuple(notes),
    )


def retrace(jobs: Sequence[Job], options: Options) -> list[Sequence[Part]]:
    """The value of the last job's policy at each, on common random numbers."""
    usual = _DEFAULT_SECONDS / effort.seconds_for(_sampler(jobs[-1], options).course, 1, True)
    paths = max(int(min(options.paths or 0, usual)), _FEWEST)
    frozen = fitted_policy(jobs[-1], options := options.of_size(paths))

    def part(job: Job) -> Part:
        own = _sampler(job, options)
        # Once a date has passed, the trade needs a policy of its own.
        if (
            not np.array_equal(own.course.marks, frozen.course.marks)
            or own.course.blocks != frozen.course.blocks
        ):
            return _part(effort.value(fitted_policy(job, options), paths, options), paths)
        return _part(effort.value(own.but(weights=frozen.weights), paths, options), paths)

    with one_thread():
        return [[part(job)] for job in jobs]


def step_bias(job: Job, options: Options, paths: int) -> Mean:
    """Richardson's estimate for the policy's value, from paths at a step and at half of it."""
    sampler = fitted_policy(job, options.of_size(paths))
    coarse, gaps = sampler.course, Moments()
    if coarse.stepper.exact:
        return Mean(0.0)
    fine, factors = Course(coarse.sheet, coarse, finer=True), coarse.stepper.factors
    rng = stream(options.seed, Purpose.STEP_BIAS)
    for _ in range(min(max(round(1 / (effort.path_cost(coarse) * TILE)), 2), 64)):
        shocks = normals(rng, TILE, fine.steps * factors).T
        merged = shocks.reshape(coarse.steps, 2, -1).sum(axis=1).reshape(-1, TILE) * np.float32(
            0.5**0.5
        )
        rough, exact = (
            sampler.rolled(course, course.walk(TILE, rng, own)[0])[0].held[0]
            for course, own in ((coarse, merged), (fine, shocks))
        )
        gaps += Moments.of(2 * coarse.sign * coarse.units.money * (rough - exact))
    return Mean.of_samples(gaps)
