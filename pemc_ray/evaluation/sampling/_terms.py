"""A term of the estimator, and its division into scrambles, chunks and tiles.

The division depends on the term alone, never on who computes it. That is why a seed gives one
result on any number of workers.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias

import numpy as np

from pemc_ray.core import Array, Mean, Purpose, Sampler, Tally, power_of_two, transformed
from pemc_ray.evaluation.sampling._legs import Leg

#: A batch of f, and of its control g if it has one.
Samples: TypeAlias = tuple[Array, Array | None]

#: A Sobol term has from this many scrambles to twice as many.
SCRAMBLES = 24
#: Each scramble is summed in this many parts, from which a pilot sees the rate of convergence.
_CELLS = 8
_MAX_NET = 2**32
_MAX_TILE = 8192
_TILE_SECONDS = 1e-3
_TILE_NORMALS = 2**17
# A run has about this many chunks, each within these seconds. Long chunks keep the driver idle
# on a large cluster, and the cap bounds the work that a lost actor takes with it.
_CHUNKS = 128
_CHUNK_SECONDS = (0.02, 4.0)
_FAST = 1e-6
_INTERPRETED_BATCH, _INTERPRETED_NORMALS = 2048, 2**22
# Only ratios of costs matter, so these guesses serve a problem that states none.
_ASSUMED_PATH, _ASSUMED_DRAW = 1e-5, 2e-7


@dataclass(frozen=True)
class Integrand:
    """What a term averages. Its name identifies it, in this process and in the actors."""

    name: str
    sampler: Callable[[Leg], Sampler[Samples]] = field(compare=False)
    _: KW_ONLY
    #: Whether each f comes with a control g. The term then averages f - a g.
    controlled: bool = False
    #: The recipe whose predictor a sample calls, if it calls one.
    recipe: str | None = None
    #: Whether a sample is a cheap draw and not a path, so that a GPU may make it.
    cheap: bool = False


def uncontrolled(sampler: Sampler[Array]) -> Sampler[Samples]:
    return transformed(sampler, lambda f: (f, None))


def _payoffs(leg: Leg) -> Sampler[Samples]:
    return uncontrolled(leg.payoffs)


PAYOFFS = Integrand("payoffs", _payoffs)


def net_size(count: float) -> int:
    return min(power_of_two(count / SCRAMBLES), _MAX_NET)


@dataclass(frozen=True)
class Term:
    """`count` samples of an integrand. Under one seed, chunk i is named by (term, i) alone."""

    integrand: Integrand
    count: int
    purpose: Purpose
    sobol: bool = False
    #: The a of the residual f - a g.
    coefficient: float = 1.0
    #: Nominal seconds a sample, never read from this run's clock. None where it is unknown.
    cost: float | None = None
    #: Whether the sampler states no cost. It is then likely to be numpy in a loop over time, which
    #: needs large batches to hide the interpreter.
    interpreted: bool = False
    #: Whether independent samples are summed in groups too, as if these were scrambles. A group
    #: has streams of its own, so groups stay independent when two runs share random numbers.
    grouped: bool = False
    #: The sampler's bound on rounding. None where it states none, yet takes float32 normals.
    resolution: float | None = 0.0
    #: The sizes of a chunk and of a tile, where they are to be another term's.
    division: tuple[int, int] | None = None

    @property
    def assumed_cost(self) -> float:
        return self.cost or (_ASSUMED_DRAW if self.integrand.cheap else _ASSUMED_PATH)

    @property
    def net(self) -> int:
        """Points in a scramble. The last scramble may have fewer."""
        return net_size(self.count)

    @property
    def scrambles(self) -> int:
        return -(-self.count // self.net)

    @property
    def sizes(self) -> Array:
        """Of each scramble."""
        return np.asarray(np.minimum(self.net, self.count - self.net * np.arange(self.scrambles)))

    @property
    def cell(self) -> int:
        return max(self.net // _CELLS, 1)

    @property
    def chunk_size(self) -> int:
        if self.division:
            return self.division[0]
        low, high = (seconds / (self.cost or _FAST) for seconds in _CHUNK_SECONDS)
        # Enough to fill a kernel's lanes.
        low = max(low, 256)
        if self.interpreted:
            # A run must still spread over workers, in case each sample is very slow.
            is_run = self.purpose in (Purpose.PATHS, Purpose.DRAWS)
            low = min(self.count / 8, _INTERPRETED_BATCH) if is_run else _INTERPRETED_BATCH
            # Plain paths are divided alike with a model's timings and without them.
            high = high if self.integrand.recipe else _CHUNK_SECONDS[1] / _FAST
        return power_of_two(min(max(self.count / _CHUNKS, low), high))

    @property
    def chunks(self) -> int:
        return -(-self.count // self.chunk_size)

    def tile(self, normals: int) -> int:
        """Samples in one call of the sampler, few enough to stay in the cache."""
        if self.division:
            return self.division[1]
        size = max(_TILE_SECONDS / (self.cost or _FAST), 256)
        if self.interpreted:
            size = min(2 * _INTERPRETED_BATCH, _INTERPRETED_NORMALS / max(normals, 1))
        elif self.sobol:
            size = min(size, max(_TILE_NORMALS / normals, 256))
        group = self.net if self.grouped else _MAX_TILE
        return min(power_of_two(size), group, _MAX_TILE, self.chunk_size)

    def residual_cells(self, tally: Tally, coefficient: float) -> Array:
        """Sums of f - a g, with a row for each scramble and a column for each of its parts."""
        assert isinstance(tally.cells, np.ndarray)
        cells: Array = tally.cells[0] - coefficient * tally.cells[1]
        return cells.reshape(self.scrambles, -1)

    def mean(self, tally: Tally) -> Mean:
        """The mean of the residual, and its error."""
        if self.sobol and tally.residual.rms:
            sums = self.residual_cells(tally, self.coefficient).sum(axis=1)
            # Scrambles that tie by chance say nothing, so the points then count as independent.
            if (mean := Mean.of_scrambles(sums, self.sizes)).std_error:
                return mean
        return Mean.of_samples(tally.residual)
