"""One run at a given effort: the fit, and then the two bounds. Its sizes follow from `paths`."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pemc_ray.cluster import map_in_order
from pemc_ray.core import Mean, Moments, Policy, Purpose, power_of_two, stream
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.bounds._sampling import TILE, Chunk, Sampled, Sampler
from pemc_ray.evaluation.inference import HANDFUL, too_few
from pemc_ray.exercise import Course, Record, Stages
from pemc_ray.fitting import fit_policy
from pemc_ray.predictors import Weights, first_weights

POLICY = Policy()
#: Nominal seconds for the network, on one block of one path.
NETWORK = 1.5e-7
# The work of the fit and of the gap, each over that of the policy's value.
FIT, _GAP = 2.2, 1.6
# A step of descent costs this many passes of the network, and these nominal seconds besides.
_BACKWARD, _STEP = 2.6, 8e-4
_FEWEST_STEPS, _MANY_STEPS, _BATCH = 24, 3000, 128
# A larger batch goes through in pieces of this many paths, or it would leave the cache.
_PIECE = 256
_CHUNKS, _FEWEST_OUTER, _HANDFUL = 24, 256, 5


def path_cost(course: Course) -> float:
    return course.cost + NETWORK * course.blocks


def seconds_for(course: Course, paths: float, fits: bool) -> float:
    """Nominal ones, for the whole run."""
    return paths * path_cost(course) * (1 + _GAP + FIT * fits)


def _spread(sampler: Sampler, chunks: Sequence[Chunk], options: Options, seconds: float) -> Any:
    workers, address = options.workers, options.address
    return contextlib.closing(
        map_in_order(sampler, chunks, workers=workers, address=address, seconds=seconds)
    )


def unfitted(sampler: Sampler) -> Weights:
    states, increments = (array.shape[1] for array in sampler(Chunk(Purpose.ADAPT, 0, 1))[:2])
    return first_weights(POLICY, stream(sampler.seed, Purpose.WEIGHTS), states, increments)


def fit(sampler: Sampler, paths: int, start: Weights | None, options: Options) -> Weights:
    """Actors make its paths while it descends. Costly paths are used more than once."""
    course = sampler.course
    passes = min(max(round(course.cost / (NETWORK * course.blocks)), 1), 6)
    seconds, each = (
        FIT * paths * path_cost(course),
        course.cost / passes + _BACKWARD * NETWORK * course.blocks,
    )
    batch = min(max(power_of_two(seconds / each / _MANY_STEPS), _BATCH), TILE)
    steps = max(int(seconds / (_STEP + batch * each)), _FEWEST_STEPS)
    size, piece = TILE * (4 if passes > 1 else 1), min(batch, _PIECE)
    chunks = [
        Chunk(Purpose.ADAPT, k, size) for k in range(math.ceil(steps * batch / passes / size))
    ]

    def batches(made: Any) -> Iterator[list[tuple[Stages, Record]]]:
        for _, record in made:
            for first in [*range(0, size, batch)] * passes:
                starts = range(first, first + batch, piece)
                yield [(course.stages, record.part(slice(k, k + piece))) for k in starts]

    with _spread(sampler, chunks, options, len(chunks) * size * course.cost) as made:
        return fit_policy(start or unfitted(sampler), batches(made), steps, 0.3 if start else 1)


@dataclass(frozen=True)
class Value:
    """Of the policy."""

    mean: Mean
    plain: Moments
    #: The sum and the size of each chunk, for the errors of differences.
    groups: tuple[list[float], list[int]]
    #: Why its interval may be too narrow.
    doubt: str | None


def value(sampler: Sampler, paths: int, options: Options) -> Value:
    size = min(math.ceil(paths / _CHUNKS), 16 * TILE)
    size = size if size < 256 else size // 256 * 256
    chunks = [
        Chunk(Purpose.PATHS, k, min(size, paths - first))
        for k, first in enumerate(range(0, paths, size))
    ]
    with _spread(sampler, chunks, options, paths * path_cost(sampler.course)) as made:
        found: list[Sampled] = [each for _, each in made]
    hedged = sum((each.hedged for each in found), Moments())
    plain = sum((each.plain for each in found), Moments())
    sizes = [each.hedged.count for each in found]
    groups = [each.hedged.mean * each.hedged.count for each in found], sizes
    doubt = too_few(paths, sum(each.varied for each in found))
    doubt = doubt or (HANDFUL if hedged.rms and hedged.effective < _HANDFUL else None)
    return Value(Mean.of_samples(hedged), plain, groups, doubt)


def serves(sampler: Sampler, paths: float) -> bool:
    """Whether a policy's gap, on a few paths, is within the error that plain paths would have."""
    gap: Sampled = sampler(Chunk(Purpose.PILOT_DRAWS, 1, 64, 2, sampler.noises()))
    return gap.hedged.mean < sampler.course.units.money / math.sqrt(paths)


def gap(sampler: Sampler, paths: int, options: Options) -> tuple[Mean, float]:
    """With what one more sample as large as the largest would add to it."""
    course, noises = sampler.course, sampler.noises()
    inner = int(min(max((paths / 8) ** (1 / 3), 4), 256))
    pilot: Sampled = sampler(
        Chunk(Purpose.PILOT_DRAWS, 0, 256 if paths > 2**15 else 32, inner, noises)
    )
    outer = max(int(_GAP * paths * course.blocks * pilot.hedged.count / pilot.work), _FEWEST_OUTER)
    # Saved paths take memory.
    size = min(
        max(outer // _CHUNKS, _FEWEST_OUTER),
        2 * TILE,
        max(2**22 // ((len(course.marks) + 1) * course.state_rows), 32),
    )
    chunks = [Chunk(Purpose.DRAWS, k, size, inner, noises) for k in range(round(outer / size))]
    with _spread(sampler, chunks, options, _GAP * paths * path_cost(course)) as made:
        found: list[Sampled] = [each for _, each in made]
    moments = sum((each.hedged for each in found), Moments())
    return Mean.of_samples(moments), max(each.largest for each in found) / moments.count
