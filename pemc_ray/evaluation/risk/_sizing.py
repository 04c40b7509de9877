"""The numbers of paths and draws for a run of Greeks."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from pemc_ray.core import power_of_two
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import Result, Trial
from pemc_ray.evaluation.planning import for_paths
from pemc_ray.evaluation.risk._bumps import Bumped
from pemc_ray.evaluation.risk._rows import Run, Source
from pemc_ray.evaluation.sampling import (
    SCRAMBLES,
    net_size,
)
from pemc_ray.problems import is_built_in

# With a tolerance, the fewest paths: for an adjoint, for other slopes, and where a jump or a
# curvature is seen only by the paths that come near it.
LEAST_PATHS = 2048, 4096, 8192
# A price that needs more paths than this, over its relative tolerance squared, does so because it
# is small. Its Greeks are small too, and need only enough paths on which they are not 0.
_ENOUGH, _LEAST_VARIED = 0.02, 800
# With several Greeks, draws take at most this share of the time that paths do, or these seconds.
_DRAWS_SHARE, _DRAWS_SECONDS = 0.3, 0.005


def limits(source: Source, paths: int, options: Options, price: Result | None) -> tuple[int, int]:
    """The paths to start from, and the most. With a tolerance, `paths` are the price's."""
    if not (price and options.to_tolerance):
        return paths, paths
    precision = abs(price.value) / (options.half_width(price.value) or math.inf)
    least = _least_paths(source)
    return max(min(paths, power_of_two(_ENOUGH * precision**2 + 1)), least), max(paths, least)


def enough_to_vary(pilots: Sequence[Trial], paths: int, most: int) -> int:
    seen = max(max(pilot.tallies[0].varied for pilot in pilots), 0.5) / pilots[0].terms[0].count
    while paths * seen < _LEAST_VARIED and paths < most:
        paths = min(2 * paths, most)
    return paths


def _least_paths(source: Source) -> int:
    if not isinstance(source, Bumped):
        return LEAST_PATHS[2 * any(source.orders)]
    may_jump = source.job.problem.smoothed or not is_built_in(source.job.problem)
    return LEAST_PATHS[1 if set(source.orders) == {1} and not may_jump else 2]


def counts_for(pilots: Sequence[Trial], paths: int, draws: int | None) -> list[int]:
    if len(pilots[0].terms) == 1:
        return [paths]
    wanted = [for_paths(pilot, paths, draws).counts[1] for pilot in pilots if not pilot.blind]
    best = statistics.median_high(wanted) if wanted else max(paths, 256)
    own, cheap = (term.assumed_cost for term in pilots[0].terms)
    if len(pilots) > 1:  # Some Greek always wants more, and the rest should not wait for it.
        best = min(
            best,
            max(
                SCRAMBLES * net_size(max(_DRAWS_SHARE * paths * own, _DRAWS_SECONDS) / cheap), paths
            ),
        )
    return [paths, draws or best]


def paths_in(seconds: float, run: Run, size: int, options: Options) -> int:
    """By the clock. The first pilot may have had to compile, so another is timed."""
    pilots = run.fitted(size)[1]
    each = [tally.seconds / size for tally in pilots[0].tallies]
    left = max(seconds, (options.budget or 0) * len(pilots) / 2) * (options.workers or 1)
    left *= 0.65 if any(run.source.orders) else 0.95
    paths = left / each[0]
    for _ in range(3):
        paths *= left / np.dot(each, counts_for(pilots, max(int(paths), size), None))
    return max(int(paths // net_size(paths) * net_size(paths)), size)
