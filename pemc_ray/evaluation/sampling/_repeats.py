"""Noticing a simulator that seeds a generator of its own, and so repeats itself in every batch.

Its estimate converges to the mean of one batch, with an interval that is far too narrow. The tests
are of behaviour, since a fixed seed may rightly build a constant, such as a portfolio.
"""

import collections
import contextvars
import math
from collections.abc import Callable, Sequence

import numpy as np

from pemc_ray.core import Array, Purpose, Rng, SimulationError, stream
from pemc_ray.evaluation.sampling._legs import Leg
from pemc_ray.problems import has_our_paths

#: A run keeps this many values from the start of each of this many batches.
HEAD, BATCHES = 256, 128
# Evidence must have a chance of about exp(-this) under a sound simulator.
_SURPRISE = 20

CAUSE = (
    "repeats its own random numbers in every batch, as if it had a fixed seed. Remove the seed, "
    "and use only the generator or the normals that it is given"
)
ECHO = (
    "Samples at the same place in different batches are correlated, so the interval may be far "
    "too narrow and the value biased. The usual cause is a simulator that takes some of its random "
    "numbers from a fixed seed: use only the generator that it is given."
)


def refuse_repeats(heads: Sequence[Array]) -> None:
    """Raise if two batches begin with the same values, and that cannot be chance."""
    copies = collections.defaultdict(list)
    for head in heads:
        copies[head.tobytes()].append(head)
    for first, *others in copies.values():
        if others:
            counts = np.unique(first, return_counts=True)[1]
            orders = math.lgamma(len(first) + 1) - sum(math.lgamma(n + 1) for n in counts)
            if len(others) * (orders - math.log(len(heads))) > _SURPRISE + math.log(len(heads)):
                raise SimulationError(f"The simulator {CAUSE}.")


def echoes(heads: Sequence[Array]) -> bool:
    """Whether values at one place in different batches are correlated, as a partial repeat is."""
    rows = [head for head in heads if len(head) == len(heads[0])]
    if len(rows) < 2:
        return False
    deviations = np.array(rows, dtype=np.float64)
    deviations -= deviations[0, 0]  # Equal values then leave nothing, however their mean rounds.
    deviations -= deviations.mean()
    deviations /= max(deviations.max(), -deviations.min()) or 1.0
    squares = deviations * deviations
    sums, sizes = deviations.sum(axis=0), squares.sum(axis=0)
    # The products of all pairs at each place, against their own size. It is about a scaled χ².
    products = sums @ sums - sizes.sum()
    noise = math.sqrt(2 * max(sizes @ sizes - np.einsum("ij,ij", squares, squares), 1e-6))
    limit = math.sqrt(2 * _SURPRISE) + _SURPRISE * math.sqrt(2 / len(sums))
    return bool(products > limit * noise)


def refuse_own_noise(leg: Leg, paths: int) -> None:
    """Probe a user's simulator of normals, on under a hundredth of the run's paths."""
    if not has_our_paths(leg.job.problem) and (payoffs := leg.payoffs.from_normals):
        rows = min(max(paths // 256, 4), 1024)
        rng = stream(0, Purpose.PROBE)
        # In a new context a batch is simulated again, and not kept for a simulator's other outputs.
        if contextvars.Context().run(has_own_noise, payoffs, leg.payoffs.normals, rng, rows):
            raise SimulationError(f"The simulator {CAUSE}.")


def has_own_noise(
    payoffs: Callable[[Array, Rng], Array], normals: int, rng: Rng, rows: int
) -> bool:
    """Whether equal normals give unequal payoffs, and the same ones from any generator.

    Sobol points at one place in different batches are related by design, so they need this test.
    """

    def twins(count: int) -> tuple[Array, Array]:
        # Twins are two rows apart, so that a simulator may mirror its odd rows.
        z = rng.standard_normal((normals, -(-count // 4)), dtype=np.float32).repeat(4, axis=1).T
        return z, payoffs(z.copy(order="F"), rng).astype(np.float64)

    def gap(values: Array) -> float:
        return float(np.abs(values[0::4] - values[2::4]).max())

    try:
        with np.errstate(all="ignore"):
            # Rounding alone may part twins, so a gap is confirmed on a larger batch.
            if gap(few := twins(rows)[1]) <= 1e-4 * np.ptp(few):
                return False
            z, values = twins(HEAD)
            return gap(values) > 1e-2 * np.ptp(values) and np.array_equal(values, payoffs(z, rng))
    except SimulationError:  # Such batches are odd. The run will meet any real fault itself.
        return False
