"""Running a job's chunks on Ray: paths on CPU actors, and draws on a GPU where there is one."""

import functools
import logging
import math
from collections.abc import Iterator, Sequence

import ray

from pemc_ray.cluster._placement import has_cuda
from pemc_ray.cluster._spread import open_pool
from pemc_ray.core._moments import Moments
from pemc_ray.core._tally import Tally
from pemc_ray.core._threads import one_thread
from pemc_ray.core._types import Array
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._terms import Term
from pemc_ray.evaluation._worker import Worker

_logger = logging.getLogger(__name__)

#: The most that a GPU's g may differ from the CPUs' on average, as a share of the standard error.
_TOLERATED_GAP = 0.05


class _Chunks:
    """The task of each actor. It returns moments, never paths."""

    def __init__(self, job: Job, seed: int) -> None:
        self._job, self._seed = job, seed

    @functools.cached_property
    def _worker(self) -> Worker:
        return Worker(self._job, "cuda" if has_cuda() else "cpu")

    @functools.cached_property
    def _probe(self) -> Array | None:
        return self._worker.probe(self._seed) if ray.get_gpu_ids() else None

    def __call__(self, item: tuple[Term, int]) -> tuple[Tally, Array | None]:
        with one_thread():
            return self._worker.run(*item), self._probe


class RayExecutor:
    def __init__(self, local: Worker, request: Request, seconds: float, *, draws: bool) -> None:
        self._local, self._seed = local, request.seed
        task = _Chunks(local.sources.job, request.seed)
        self._pool = open_pool(task, request.workers, request.address, seconds, gpu=draws)

    def width(self) -> int:
        return self._pool.width()

    def run(self, terms: Sequence[Term]) -> list[Tally]:
        draws = [term for term in terms if term.kind == "draws"]
        tallies, probe = self._tally([term for term in terms if term not in draws], draws)
        if probe is not None and not self._negligible(probe, tallies):
            _logger.warning("The GPU's predictions differ from the CPUs'. Drawing again on CPUs.")
            tallies |= self._tally(draws, [])[0]
        return [tallies[term] for term in terms]

    def close(self) -> None:
        self._pool.close()

    def _tally(
        self, on_cpus: Sequence[Term], on_gpu: Sequence[Term]
    ) -> tuple[dict[Term, Tally], Array | None]:
        tallies, probe = dict.fromkeys([*on_cpus, *on_gpu], Tally()), None
        for (term, _), (tally, probed) in self._pool.map(_chunks(on_cpus), _chunks(on_gpu)):
            tallies[term] += tally
            probe = probe if probed is None else probed
        return tallies, probe

    def _negligible(self, probe: Array, tallies: dict[Term, Tally]) -> bool:
        """Any gap between the g of the two terms is a bias, so it must be far below the error."""
        gap = Moments.of(probe - self._local.probe(self._seed))
        bias = abs(gap.mean) + 3 * gap.deviation / math.sqrt(gap.count)
        error = math.hypot(*(term.mean(tally).std_error for term, tally in tallies.items()))
        return bias <= _TOLERATED_GAP * error


def _chunks(terms: Sequence[Term]) -> Iterator[tuple[Term, int]]:
    return ((term, chunk) for term in terms for chunk in range(term.chunks))
