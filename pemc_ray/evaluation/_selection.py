"""Choosing the best of several jobs, and dropping the clear losers on the way.

It looks at growing numbers of paths, and each look spends a share of the chance of error. A job is
dropped once another is surely better. The leader is chosen once no other can be better by as much
as the indifference amount. Both steps rest on one-sided bounds, and the choice is sound unless one
of the bounds against the truly best job fails. At each look there are k - 1 of those.
"""

import itertools
import logging
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pemc_ray.evaluation._engine import engine_for, rivals
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import FEW_PATHS, Interval, Means, TooManyItemsError
from pemc_ray.evaluation.sampling import Job

_logger = logging.getLogger(__name__)

INTERRUPTED_CHOICE = "It was interrupted"
_FULL = "It had no room for more items"
_MOST_PATHS = 2**32
# Each job is measured against this many of the foremost.
_JUDGES = 12
# Rounding, or the gap between two bounds, may keep an interval from narrowing. It is given up once
# it has not halved in so many times the paths.
_PATIENCE = 250


@dataclass(frozen=True)
class Look:
    means: Means
    #: The chance of error that it may spend.
    risk: float


@dataclass(frozen=True)
class Choice:
    looks: Sequence[Look]
    leader: str
    #: Those that may still be better than it by the indifference amount, and why the looks ended.
    unsettled: Sequence[str]
    ending: str


def select(jobs: Mapping[str, Job], options: Options, sign: int, indifference: float) -> Choice:
    """The job whose mean, times `sign`, is lowest. Any paths or budget is a limit."""
    started, run = time.perf_counter(), rivals(jobs, options.of_size(None))
    count, growth = engine_for(next(iter(jobs.values())).problem).LOOKS
    alive, looks, halved = list(jobs), list[Look](), (count, math.inf)
    for number in itertools.count(1):
        began, count = time.perf_counter(), min(count, options.paths or count)
        try:
            means = run(alive, options.of_size(count))
        except (KeyboardInterrupt, TooManyItemsError) as cause:
            if not looks:
                raise
            ending = INTERRUPTED_CHOICE if isinstance(cause, KeyboardInterrupt) else _FULL
            break
        # These shares add up to 1.
        looks.append(
            look := Look(means, (1 - options.confidence) * 3 / (number + 2) / (number + 3))
        )
        level = 1 - min(2 * look.risk / max(len(jobs) - 1, 1), 0.5)
        leader, *_ = foremost = sorted(alive, key=lambda key: sign * means[key].value)[:_JUDGES]
        above = {
            (one, other): _bounds(means, level, *(one, other)[::sign])
            for one, other in {
                *itertools.product(alive, foremost),
                *itertools.product([leader], alive),
            }
            if one != other
        }
        beaten = {one for (one, _), bounds in above.items() if bounds.ci_low > 0} - {leader}
        alive, before = [key for key in alive if key not in beaten], len(alive)
        unsettled = [k for k in alive if k != leader and above[leader, k].ci_high >= indifference]
        _logger.info(
            "After %s paths, %d of %d scenarios are left.", f"{count:,}", len(alive), len(jobs)
        )
        width = max(
            (above[leader, k].ci_high - above[leader, k].value for k in unsettled), default=0
        )
        halved = (count, width) if width <= halved[1] / 2 else halved
        now, more = time.perf_counter(), growth * len(alive) / before
        is_late = now + more * (now - began) > started + (options.budget or math.inf)
        limits = {
            "": not unsettled,
            "It reached its limit of paths": count >= (options.paths or _MOST_PATHS),
            "It reached its budget": is_late,
            "More paths no longer narrow its intervals": count > _PATIENCE * halved[0],
        }
        if any(limits.values()):
            ending = next(reason for reason, is_met in limits.items() if is_met)
            break
        count = math.ceil(count * growth)
    return Choice(looks, leader, unsettled, ending)


def _bounds(means: Means, level: float, one: str, other: str) -> Interval:
    found = means.difference(one, other, level)
    # A difference that has not yet varied may rest on a rare event, as a far quantile does.
    size = max(abs(means[one].value), abs(means[other].value))
    is_early = found.std_error <= 1e-12 * size and means[one].paths < FEW_PATHS
    if is_early or max(means.points[key].shortfall for key in (one, other)) > 1:
        return found._replace(ci_low=-math.inf, ci_high=math.inf)
    return found
