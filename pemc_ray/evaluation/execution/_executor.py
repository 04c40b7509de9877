"""Running terms, in this process or on Ray. The place never changes a result."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pemc_ray.cluster import wants_ray
from pemc_ray.core import InputError, Purpose, Tally
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.sampling import Job, Term, Worker, refuse_repeats

if TYPE_CHECKING:
    from pemc_ray.evaluation.execution._ray import Actors

# Shorter pilots stay in this process even when the run goes to Ray.
_REMOTE_PILOT_SECONDS = 1.0


class Executor:
    """Runs one job's terms, and remembers their tallies. Leaving its context frees any actors."""

    def __init__(self, job: Job, options: Options) -> None:
        self._options = options
        self._actors: Actors | None = None
        #: Nominal seconds of all the samples so far.
        self.work = 0.0
        self.load(job)

    def load(self, job: Job) -> None:
        """Go on with `job`, which has another g."""
        self.__exit__()
        self._worker = Worker(job, self._options.seed)
        self.samplers = self._worker.samplers
        #: Every term that has been run with this g.
        self.tallies: dict[Term, Tally] = {}

    def __enter__(self) -> "Executor":
        return self

    def __exit__(self, *_: object) -> None:
        if self._actors:
            self._actors.pool.close()
        self._actors = None

    def run(self, terms: Sequence[Term], seconds: float) -> tuple[Tally, ...]:
        """The terms' tallies, from wherever `seconds` of one core's work is best done."""
        if self._options.device == "cuda" and not any(term.integrand.cheap for term in terms):
            raise InputError("This estimate makes no draws for a GPU to take. Use device auto.")
        return self._run(terms, self._actors_for(seconds), is_pilot=False)

    @property
    def used_gpu(self) -> bool:
        return bool(self._actors and self._actors.used_gpu)

    def run_pilot(self, terms: Sequence[Term], seconds: float = 0.0) -> tuple[Tally, ...]:
        """The same, except that no term runs twice and short work stays here."""
        if new := [term for term in terms if term not in self.tallies]:
            self._run(new, self._actors_for(seconds) if seconds >= _REMOTE_PILOT_SECONDS else None)
        return tuple(self.tallies[term] for term in terms)

    def width(self, seconds: float) -> int:
        """How many chunks of such work run at once. It returns when they are ready to."""
        actors = self._actors_for(seconds)
        return actors.pool.width() if actors else 1

    def time_a_few(self, term: Term, seconds: float) -> float:
        """Clock seconds a sample, once compiled, from batches that grow for about `seconds`."""
        term = dataclasses.replace(term, count=2, purpose=Purpose.PROBE)
        self._here(term)
        while (spent := self._here(term).seconds) < seconds / 4 and term.count < 512:
            term = dataclasses.replace(term, count=4 * term.count)
        return spent / term.count

    def _run(
        self, terms: Sequence[Term], actors: "Actors | None", *, is_pilot: bool = True
    ) -> tuple[Tally, ...]:
        tallies = tuple(actors.run(terms, is_pilot=is_pilot) if actors else map(self._here, terms))
        for term, tally in zip(terms, tallies, strict=True):
            refuse_repeats(tally.heads)
            self.work += term.count * term.assumed_cost
            self.tallies[term] = tally
        return tallies

    def _here(self, term: Term) -> Tally:
        return sum((self._worker.run(term, chunk) for chunk in range(term.chunks)), Tally())

    def _actors_for(self, seconds: float) -> "Actors | None":
        options = self._options
        if not (wants_ray(options.workers, options.address, seconds) or options.device == "cuda"):
            return None
        # A pilot may have asked for far fewer cores than its run wants.
        if self._actors is None or seconds > 2 * self._actors.seconds:
            from pemc_ray.evaluation.execution._ray import Actors

            self.__exit__()
            self._actors = Actors(self.samplers.job, options, seconds)
        return self._actors
