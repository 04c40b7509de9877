"""One run's means of getting samples: it makes terms, and sends them to the right executor."""

import dataclasses
from collections.abc import Sequence

from pemc_ray.cluster._spread import wants_ray
from pemc_ray.core._streams import Purpose
from pemc_ray.core._tally import Tally
from pemc_ray.evaluation._costs import nominal_cost
from pemc_ray.evaluation._executor import Executor, LocalExecutor
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._terms import Kind, Term
from pemc_ray.kernels._sobol import MAX_DIMENSION

# Only ratios of costs matter, so one guess serves all the samplers of a problem that states none.
_ASSUMED_COST = 1e-5
# Shorter pilots stay in this process even when the run goes to Ray.
_REMOTE_PILOT_SECONDS = 1.0


class Runner:
    """A context manager, which lets go of any Ray actors at the end."""

    def __init__(self, job: Job, request: Request) -> None:
        self.job, self.request = job, request
        self._local = LocalExecutor(job)
        self._remote: Executor | None = None
        self._remote_seconds = 0.0
        self.sources = self._local.worker.sources
        #: Nominal seconds of all the samples so far.
        self.work = 0.0

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        if self._remote:
            self._remote.close()

    @property
    def literal(self) -> bool:
        """Whether PEMC must follow the paper to the letter."""
        return self.job.problem.recipe(self.job.recipe).literal

    def takes_sobol(self, kind: Kind) -> bool:
        source = self.sources[kind]
        return source.from_normals is not None and 0 < source.normals <= MAX_DIMENSION

    def term(self, kind: Kind, count: int, purpose: Purpose, *, sobol: bool = False) -> Term:
        cost = nominal_cost(self.sources, kind, sobol)
        seed, interpreted = self.request.seed, self.sources[kind].cost is None
        return Term(kind, count, seed, purpose, sobol=sobol, cost=cost, interpreted=interpreted)

    def cost(self, term: Term, tally: Tally) -> float:
        """Seconds a sample for planning. Only a g of unknown cost is timed."""
        if self.job.is_timed:
            return tally.seconds / term.count
        return term.cost or _ASSUMED_COST

    def time_a_few(self, term: Term, seconds: float) -> float:
        """Clock seconds a sample, once compiled, from batches that grow for about `seconds`."""
        term = dataclasses.replace(term, count=2, purpose=Purpose.PROBE)
        self._local.run([term])
        while (spent := self._local.run([term])[0].seconds) < seconds / 4 and term.count < 512:
            term = dataclasses.replace(term, count=4 * term.count)
        return spent / term.count

    def executor(self, seconds: float) -> Executor:
        """The executor for work that takes one core this long."""
        request = self.request
        if not wants_ray(request.workers, request.address, seconds):
            return self._local
        # A pilot may have asked for far fewer cores than its run wants.
        if self._remote is None or seconds > 2 * self._remote_seconds:
            from pemc_ray.evaluation._ray import RayExecutor

            self.__exit__()
            draws = self.job.has_predictor and request.method in ("auto", "pemc")
            self._remote = RayExecutor(self._local.worker, request, seconds, draws=draws)
            self._remote_seconds = seconds
        return self._remote

    def run(self, terms: Sequence[Term], seconds: float) -> list[Tally]:
        return self._counted(terms, self.executor(seconds).run(terms))

    def run_pilot(self, terms: Sequence[Term], seconds: float = 0.0) -> list[Tally]:
        if seconds >= _REMOTE_PILOT_SECONDS:
            return self.run(terms, seconds)
        return self._counted(terms, self._local.run(terms))

    def _counted(self, terms: Sequence[Term], tallies: list[Tally]) -> list[Tally]:
        self.work += sum(t.count * self.cost(t, y) for t, y in zip(terms, tallies, strict=True))
        return tallies
