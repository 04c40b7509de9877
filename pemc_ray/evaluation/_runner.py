"""One run's means of getting samples: it makes terms, and sends them to the right executor."""

import dataclasses
import math
from collections.abc import Sequence

from pemc_ray.cluster._spread import wants_ray
from pemc_ray.core._errors import SimulationError
from pemc_ray.core._guard import guard_payoffs
from pemc_ray.core._streams import Purpose, stream
from pemc_ray.core._tally import Tally
from pemc_ray.evaluation._adapt import Adapter, rows_for
from pemc_ray.evaluation._costs import nominal_cost
from pemc_ray.evaluation._executor import Executor, LocalExecutor
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._repeats import CAUSE, has_own_noise, refuse_repeats
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._terms import Kind, Term, power_of_two
from pemc_ray.evaluation._trial import Trial
from pemc_ray.kernels._sobol import MAX_DIMENSION
from pemc_ray.problems._registry import is_built_in

# Only ratios of costs matter, so these guesses serve a problem that states none.
_ASSUMED_PATH, _ASSUMED_DRAW = 1e-5, 2e-7
# Shorter pilots stay in this process even when the run goes to Ray.
_REMOTE_PILOT_SECONDS = 1.0
# A first pilot takes about this long, within these counts, and never much over a second.
_PILOT_SECONDS = 2e-3
_PILOT_COUNTS = (256, 4096)
_SLOW_PILOT_COUNT = 32


def first_pilot_count(cost: float | None, paths: float = math.inf) -> int:
    """A simulator of unknown cost may be slow, so its pilot is small beside a run of `paths`."""
    fewest, most = _PILOT_COUNTS
    if cost is None:
        return max(power_of_two(min(paths / 8, fewest)), 8)
    fewest = min(fewest, max(power_of_two(1 / cost), _SLOW_PILOT_COUNT))
    return min(max(power_of_two(_PILOT_SECONDS / cost), fewest), most)


class Runner:
    """A context manager, which lets go of any Ray actors at the end."""

    def __init__(self, job: Job, request: Request, *, adapt: bool = False) -> None:
        self.request = request
        self.adapter = Adapter(job, request.seed) if adapt else None
        self._remote: Executor | None = None
        self._remote_seconds = 0.0
        #: Nominal seconds of all the samples so far.
        self.work = 0.0
        self._take(job)

    def _take(self, job: Job) -> None:
        self.__exit__()
        self.job, self._local, self._remote = job, LocalExecutor(job), None
        self.sources = self._local.worker.sources
        #: Every term that has been run with this g.
        self.seen: dict[Term, Tally] = {}

    def adapt_to(self, paths: float) -> None:
        if self.adapter and self.adapter.rows != rows_for(paths):
            self._take(self.adapter.fit(rows_for(paths)))

    def paths_to_settle(self, pilot: Trial, paths: float) -> int:
        """How many more paths will fit g and a, for a run of `paths`."""
        term = pilot.terms[0]
        more = max(rows_for(paths) - self.adapter.rows, 0) if self.adapter else 0
        first = dataclasses.replace(term, count=first_pilot_count(term.cost, paths))
        return more + first.count * bool(pilot.tallies[0].g.count and first not in self.seen)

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

    def cost(self, term: Term) -> float:
        """Nominal seconds a sample. Only a budget reads the clock."""
        return term.cost or (_ASSUMED_DRAW if term.kind == "draws" else _ASSUMED_PATH)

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
        if new := [term for term in terms if term not in self.seen]:
            remote = seconds >= _REMOTE_PILOT_SECONDS
            self._counted(new, (self.executor(seconds) if remote else self._local).run(new))
        return [self.seen[term] for term in terms]

    def _counted(self, terms: Sequence[Term], tallies: list[Tally]) -> list[Tally]:
        for term, tally in zip(terms, tallies, strict=True):
            refuse_repeats(tally.heads)
            self.work += term.count * self.cost(term)
            self.seen[term] = tally
        return tallies

    def refuse_own_noise(self, paths: int) -> None:
        """Probe a user's simulator of normals, on under a hundredth of the run's paths."""
        problem, (_, theta) = self.job.problem, self.job.legs[0]
        if not is_built_in(problem):
            plain, rng = guard_payoffs(problem.simulate, theta), stream(0, Purpose.PROBE)
            rows = min(max(paths // 256, 4), 1024)
            if plain.from_normals and has_own_noise(plain.from_normals, plain.normals, rng, rows):
                raise SimulationError(f"The simulator {CAUSE}.")
