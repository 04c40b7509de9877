"""Running a job's chunks on Ray: on CPU actors, which a GPU actor may relieve of draws."""

import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ray

from pemc_ray.cluster import Pool, reach
from pemc_ray.core import Array, InputError, Moments, PemcError, Tally, one_thread
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.sampling import Job, Term, Worker

_logger = logging.getLogger(__name__)

#: The most that a GPU's g may differ from the CPUs' on average, as a share of the standard error.
_TOLERATED_GAP = 0.05
# A call to an actor carries up to this many chunks, and at most this share of an actor's part of
# those that are left. So the driver makes few calls, and all the actors still end together.
_MOST_CHUNKS, _SHARE = 16, 1 / 4
# A GPU actor takes about this long to load torch and a job, even on a node that is up.
_GPU_START_SECONDS = 10.0
# That start takes a core from the CPU actors. A job must have this many times as much work.
_WORK_OVER_START = 6
#: Tests put "cpu" here, to stand in for a GPU.
_DEVICE = "cuda"


class _Chunks:
    """The task of each actor. It returns moments, never paths, and from a GPU the gaps in its g."""

    def __init__(self, job: Job, options: Options) -> None:
        self._job, self._seed, self._device = job, options.seed, _DEVICE
        self._keeps_any_gpu = options.device == "cuda"
        self._on_device: dict[str | None, tuple[Any, Array]] = {}

    def why_no_gpu(self) -> str | None:
        """The pool asks this of its GPU actor, once."""
        from pemc_ray.device import why_no_cuda

        return why_no_cuda() if self._device == "cuda" else None

    @functools.cached_property
    def _worker(self) -> Worker:
        return Worker(self._job, self._seed)

    def __call__(self, item: tuple[Term, range]) -> tuple[list[Tally], Array | None]:
        term, chunks = item
        with one_thread():
            worker, gaps = self._device_worker(term) if ray.get_gpu_ids() else (self._worker, None)
            return [worker.run(term, chunk) for chunk in chunks], gaps

    def _device_worker(self, term: Term) -> tuple[Any, Array]:
        from pemc_ray.evaluation.sampling import DeviceWorker

        if (recipe := term.integrand.recipe) not in self._on_device:
            worker = DeviceWorker(self._job.under(recipe), self._seed, self._device)
            # Its host thread keeps a core busy, which could make the draws itself.
            if not self._keeps_any_gpu and worker.cores(term) < 1:
                raise PemcError("it makes these draws more slowly than one CPU core")
            self._on_device[recipe] = worker, worker.gaps()
        return self._on_device[recipe]


class Actors:
    """Enough actors for `seconds` of one core's work."""

    def __init__(self, job: Job, options: Options, seconds: float) -> None:
        self._job, self._options, self.seconds = job, options, seconds
        self.pool = Pool(_Chunks(job, options), options.workers, options.address, seconds)
        #: Whether a GPU has made any of the draws of the latest run.
        self.used_gpu = False
        self._asked = False

    def run(self, terms: Sequence[Term], *, is_pilot: bool) -> list[Tally]:
        """Each term's tally, with its chunks added in order. Pilots stay on CPUs, to repeat."""
        draws = [term for term in terms if term.integrand.cheap and not is_pilot]
        ask = None
        if not (draws and self._wants_a_gpu()):
            draws = []
        elif self._asked or self._options.device == "cuda":
            draws = draws if self._ask_for_a_gpu(draws[0]) else []
        else:  # Loading torch takes seconds, which the CPU actors need not wait for.
            ask = functools.partial(self._ask_for_a_gpu, draws[0])
        tallies, gaps = self._tally([term for term in terms if term not in draws], draws, ask)
        self.used_gpu = gaps is not None
        if gaps is not None and not _negligible(gaps, tallies):
            _logger.warning("The GPU's predictions differ from the CPUs'. Drawing again on CPUs.")
            tallies, self.used_gpu = tallies | self._tally(draws, [])[0], False
        return [tallies[term] for term in terms]

    def _wants_a_gpu(self) -> bool:
        options, needed = self._options, self._options.device == "cuda"
        if options.device == "cpu":
            return False
        if not reach(options.address, options.workers).max_gpus:
            if needed:
                raise InputError("The cluster has no GPU, and can start none. Use device auto.")
            return False
        seconds = options.budget or self.seconds / self.pool.size
        least = _GPU_START_SECONDS * max(_WORK_OVER_START / self.pool.size, 1)
        if is_short := not needed and seconds < least:
            _logger.info("No GPU is used: the run is too short to repay its start.")
        return not is_short

    def _ask_for_a_gpu(self, term: Term) -> bool:
        from pemc_ray.evaluation.sampling import why_not_on_a_device

        needed, self._asked = self._options.device == "cuda", True
        if reason := why_not_on_a_device(self._job.under(term.integrand.recipe), term):
            if needed:
                raise InputError(f"This estimate cannot use a GPU: {reason}. Use device auto.")
            _logger.info("No GPU is used: %s.", reason)
            return False
        self.pool.add_gpu(needed=needed)
        return True

    def _tally(
        self,
        on_cpus: Sequence[Term],
        anywhere: Sequence[Term],
        meanwhile: Callable[[], object] | None = None,
    ) -> tuple[dict[Term, Tally], Array | None]:
        tallies, gaps = dict.fromkeys([*on_cpus, *anywhere], Tally()), None
        done = self.pool.map(self._calls(on_cpus), self._calls(anywhere), meanwhile)
        for (term, _), (some, probed) in done:
            tallies[term] = sum(some, tallies[term])
            gaps = gaps if probed is None else probed
        return tallies, gaps

    def _calls(self, terms: Sequence[Term]) -> Iterator[tuple[Term, range]]:
        """How chunks are grouped never changes a sum, since each has its own tally."""
        for term in terms:
            start = 0
            while left := term.chunks - start:
                size = min(max(int(_SHARE * left / self.pool.size), 1), _MOST_CHUNKS)
                yield term, range(start, start := start + size)


def _negligible(gaps: Array, tallies: dict[Term, Tally]) -> bool:
    """Any gap between the g of the two terms is a bias, so it must be far below the error."""
    gap = Moments.of(gaps)
    bias = abs(gap.mean) + 3 * gap.deviation / math.sqrt(gap.count)
    error = math.hypot(*(term.mean(tally).std_error for term, tally in tallies.items()))
    return bias <= _TOLERATED_GAP * error
