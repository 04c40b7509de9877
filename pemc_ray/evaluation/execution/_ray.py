"""Running a job's chunks on Ray: on CPU actors, which a GPU actor may relieve of draws."""

import functools
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import ray

from pemc_ray.cluster import Pool, reach
from pemc_ray.core import InputError, PemcError, Tally, one_thread
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.sampling import Job, Term, Worker, why_not_on_a_device

_logger = logging.getLogger(__name__)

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
    """The task of each actor. It returns moments, never paths, and whether a GPU made them."""

    def __init__(self, job: Job, options: Options) -> None:
        self._job, self._seed, self._device = job, options.seed, _DEVICE
        self._keeps_any_gpu = options.device == "cuda"
        self._on_device: dict[str | None, Any] = {}

    def why_no_gpu(self) -> str | None:
        """The pool asks this of its GPU actor, once."""
        from pemc_ray.device import why_no_cuda

        return why_no_cuda() if self._device == "cuda" else None

    @functools.cached_property
    def _worker(self) -> Worker:
        return Worker(self._job, self._seed)

    def __call__(self, item: tuple[Term, range]) -> tuple[list[Tally], bool]:
        (term, chunks), on_gpu = item, bool(ray.get_gpu_ids())
        with one_thread():
            worker = self._device_worker(term) if on_gpu else self._worker
            return [worker.run(term, chunk) for chunk in chunks], on_gpu

    def _device_worker(self, term: Term) -> Any:
        from pemc_ray.evaluation.sampling import DeviceWorker

        if (recipe := term.integrand.recipe) not in self._on_device:
            worker = DeviceWorker(self._job.under(recipe), self._seed, self._device)
            # Its host thread keeps a core busy, which could make the draws itself.
            if not self._keeps_any_gpu and worker.cores(term) < 1:
                raise PemcError("it makes these draws more slowly than one CPU core")
            self._on_device[recipe] = worker
        return self._on_device[recipe]


class Actors:
    """Enough actors for `seconds` of one core's work."""

    def __init__(self, job: Job, options: Options, seconds: float) -> None:
        self._job, self._options, self.seconds = job, options, seconds
        self.pool = Pool(_Chunks(job, options), options.workers, options.address, seconds)
        #: Whether a GPU has made any of the draws of the latest run.
        self.used_gpu = False

    def run(self, terms: Sequence[Term], *, is_pilot: bool) -> list[Tally]:
        """Each term's tally, with its chunks added in order. Pilots stay on CPUs, to repeat."""
        draws = [term for term in terms if term.integrand.cheap and not is_pilot]
        if not (draws and self._wants_a_gpu() and self._ask_for_a_gpu(draws[0])):
            draws = []
        paths = [term for term in terms if term not in draws]
        tallies, self.used_gpu = dict.fromkeys(terms, Tally()), False
        for (term, _), (some, on_gpu) in self.pool.map(self._calls(paths), self._calls(draws)):
            tallies[term] = sum(some, tallies[term])
            self.used_gpu |= on_gpu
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
        needed = self._options.device == "cuda"
        if reason := why_not_on_a_device(self._job.under(term.integrand.recipe), term):
            if needed:
                raise InputError(f"This estimate cannot use a GPU: {reason}. Use device auto.")
            _logger.info("No GPU is used: %s.", reason)
            return False
        self.pool.add_gpu(needed=needed)
        return True

    def _calls(self, terms: Sequence[Term]) -> Iterator[tuple[Term, range]]:
        """How chunks are grouped never changes a sum, since each has its own tally."""
        for term in terms:
            start = 0
            while left := term.chunks - start:
                size = min(max(int(_SHARE * left / self.pool.size), 1), _MOST_CHUNKS)
                yield term, range(start, start := start + size)
