"""Running a job's chunks on Ray: paths on CPU actors, and draws on a GPU where there is one."""

import functools
import logging
import math
from collections.abc import Iterator, Sequence

import ray

from pemc_ray.cluster import Pool, has_cuda
from pemc_ray.core import Array, Moments, Tally, one_thread
from pemc_ray.evaluation.sampling import Job, Term, Worker

_logger = logging.getLogger(__name__)

#: The most that a GPU's g may differ from the CPUs' on average, as a share of the standard error.
_TOLERATED_GAP = 0.05


class _Chunks:
    """The task of each actor. It returns moments, never paths, and from a GPU a probe of its g."""

    def __init__(self, job: Job, seed: int) -> None:
        self._job, self._seed = job, seed
        self._probe: Array | None = None

    @functools.cached_property
    def _worker(self) -> Worker:
        return Worker(self._job, self._seed, "cuda" if has_cuda() else "cpu")

    def __call__(self, item: tuple[Term, int]) -> tuple[Tally, Array | None]:
        integrand = item[0].integrand
        with one_thread():
            if self._probe is None and integrand.cheap and ray.get_gpu_ids():
                self._probe = self._worker.probe(integrand)
            return self._worker.run(*item), self._probe


class Actors:
    """Enough actors for `seconds` of one core's work, each with a copy of the `local` worker."""

    def __init__(
        self, local: Worker, workers: int | None, address: str | None, seconds: float, *, gpu: bool
    ) -> None:
        self._local, self.seconds = local, seconds
        task = _Chunks(local.samplers.job, local.seed)
        self.pool = Pool(task, workers, address, seconds, gpu=gpu)

    def run(self, terms: Sequence[Term]) -> list[Tally]:
        """Each term's tally, with its chunks added in order."""
        draws = [term for term in terms if term.integrand.cheap]
        tallies, probe = self._tally([term for term in terms if term not in draws], draws)
        if draws and probe is not None and not self._negligible(draws[0], probe, tallies):
            _logger.warning("The GPU's predictions differ from the CPUs'. Drawing again on CPUs.")
            tallies |= self._tally(draws, [])[0]
        return [tallies[term] for term in terms]

    def _tally(
        self, on_cpus: Sequence[Term], on_gpu: Sequence[Term]
    ) -> tuple[dict[Term, Tally], Array | None]:
        tallies, probe = dict.fromkeys([*on_cpus, *on_gpu], Tally()), None
        for (term, _), (tally, probed) in self.pool.map(_chunks(on_cpus), _chunks(on_gpu)):
            tallies[term] += tally
            probe = probe if probed is None else probed
        return tallies, probe

    def _negligible(self, draws: Term, probe: Array, tallies: dict[Term, Tally]) -> bool:
        """Any gap between the g of the two terms is a bias, so it must be far below the error."""
        gap = Moments.of(probe - self._local.probe(draws.integrand))
        bias = abs(gap.mean) + 3 * gap.deviation / math.sqrt(gap.count)
        error = math.hypot(*(term.mean(tally).std_error for term, tally in tallies.items()))
        return bias <= _TOLERATED_GAP * error


def _chunks(terms: Sequence[Term]) -> Iterator[tuple[Term, int]]:
    return ((term, chunk) for term in terms for chunk in range(term.chunks))
