"""The replications of one θ, numbered from 0, with no gap."""

import contextlib
import dataclasses
import functools
import pickle
import statistics
from collections.abc import Callable, Generator, Iterator

import numpy as np

from pemc_ray.cluster import map_in_order
from pemc_ray.core import Array, InputError, Problem, SimulationError, Theta, describe, whole
from pemc_ray.evaluation._models import model_of_output
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.replications._controls import naming_for
from pemc_ray.problems import FunctionProblem
from pemc_ray.recording import SURVEYED, Naming, Replication, Request, Watch, noticing_strays

# A chunk takes about this long, or is one replication. It hides the cost of patching and sending.
_CHUNK_SECONDS, _LEAST_CHUNKS = 0.5, 32
# How a model fails when it can take only numpy's own generators.
_MISFITS = (TypeError, AttributeError, pickle.PicklingError)
_STRAY = (
    "The model draws from {}, which cannot be seeded for each replication. So it ran in one "
    "process, and the seed does not repeat it. Make the generator inside the function, from an "
    "argument named seed."
)


class Run:
    """Replications are taken in order, so the ones that end soonest are never favoured."""

    def __init__(self, problem: FunctionProblem, theta: Theta, options: Options) -> None:
        self._simulator, self._options, self._watch = problem.simulator, options, Watch()
        self.request = Request(theta=theta, seed=options.seed, timeout=options.timeout)
        self._rows: list[tuple[float, ...]] = []
        self._unrecorded: list[str] = []
        self._stray: str | None = None
        #: How many times it has started again.
        self.starts = 0
        #: The first few, whole.
        self.survey: list[Replication] = []
        #: Seconds of one core for a replication, in the latest chunk.
        self.pace = 0.0

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def outputs(self) -> dict[str, Array]:
        return dict(zip(self.survey[0].outputs, np.array(self._rows).T, strict=True))

    @property
    def warnings(self) -> list[str]:
        stray = [_STRAY.format(self._stray)] if self._stray else []
        return [*self._watch.warnings(), *self._unrecorded, *stray]

    def adopt(self, naming: Naming) -> None:
        """Name the sources as a stored network does. Call it once the survey is made."""
        if naming != self.request.naming:
            self.request = dataclasses.replace(self.request, naming=naming)
            if not all(naming.agrees_with_today(each.trace.sources) for each in self.survey):
                self._start_again()

    def extend(self, count: int, tick: Callable[[], None] = lambda: None) -> None:
        """Up to `count` replications. `tick` is called as they come in."""
        while len(self) < count:
            with contextlib.closing(self._chunks(count)) as chunks:
                for replications in chunks:
                    self.pace = statistics.fmean(each.seconds for each in replications)
                    if not all(map(self._take, replications)):
                        break
                    tick()
        self._watch.refuse_a_fixed_model(self.survey)

    def _chunks(self, count: int) -> Generator[list[Replication], None, None]:
        options, task = self._options, functools.partial(self._simulator.replicate, self.request)
        if not self.pace:
            with contextlib.ExitStack() as stack:
                strays = [] if options.workers == 0 else stack.enter_context(noticing_strays())
                first = self._first()
            if strays and not first[0].unseeded:
                self._stay_here("a generator")
            yield first
        elif options.workers is None and len(self) < SURVEYED and self.pace < _CHUNK_SECONDS:
            # The first timing is mostly warm-up, and could send a quick run to Ray.
            yield task(range(len(self), min(SURVEYED, count)))
        else:
            seconds = max((count - len(self)) * self.pace, options.budget or 0)
            workers, address = options.workers, options.address
            done = map_in_order(
                task, self._ranges(count), workers=workers, address=address, seconds=seconds
            )
            with contextlib.closing(done):
                yield from (replications for _, replications in done)

    def _ranges(self, count: int) -> Iterator[range]:
        start = len(self)
        while start < count:
            # Chunks shrink towards the end, so that no worker is left with a long last one.
            least, most = (seconds / self.pace for seconds in (_CHUNK_SECONDS / 5, _CHUNK_SECONDS))
            size = int(min(max((count - start) / _LEAST_CHUNKS, least), most)) or 1
            yield (numbers := range(start, min(start + size, count)))
            start = numbers.stop

    def _first(self) -> list[Replication]:
        try:
            return self._simulator.replicate(self.request, range(1))
        except SimulationError as error:
            cause = error.__cause__
            if not isinstance(cause, _MISFITS):
                raise
            plain = dataclasses.replace(self.request, alone=None)
            try:
                first = self._simulator.replicate(plain, range(1))
            except SimulationError:
                raise error from cause
        self.request = plain
        self._unrecorded = [
            f"The model raises {type(cause).__name__} when its draws are recorded, so it ran "
            "without a control."
        ]
        return first

    def _stay_here(self, stray: str) -> None:
        """Every worker's copy of such a generator would give the same numbers."""
        self._options = dataclasses.replace(self._options, workers=0, address=None)
        self._stray = stray

    def _start_again(self) -> None:
        self._rows, self.survey, self.starts = [], [], self.starts + 1
        self._watch.forget_seeds()

    def _take(self, replication: Replication) -> bool:
        """False if the run must start again."""
        if replication.unseeded and not self._stray:
            self._stay_here(f"the generator {replication.unseeded[0]}")
            if self._rows:  # They may have come from workers.
                self._start_again()
                return False
        if self._watch.catches(replication):
            if self.request.alone is not None:
                self.request = dataclasses.replace(
                    self.request, alone=frozenset(self._watch.caught)
                )
            self._start_again()
            return False
        if len(self.survey) < SURVEYED:
            self.survey.append(replication)
            if len(self.survey) == SURVEYED:
                self._watch.refuse_a_fixed_model(self.survey)
        names, outputs = self.survey[0].outputs.keys(), replication.outputs
        if odd := names ^ outputs.keys():
            lacks = replication.number if min(odd) in names else 0
            raise SimulationError(
                f"The model's output {min(odd)!r} is missing from replication {lacks}. Give it in "
                f"every replication, or choose another with --output.\n  at θ: "
                f"{describe(self.request.theta)}\n  (seed {self.request.seed})"
            )
        self._rows.append(tuple(outputs[name] for name in names))
        return True


def replay(problem: Problem, theta: Theta, options: Options, number: int) -> dict[str, float]:
    """The outputs of one replication of a run, made here and with the model's printing shown."""
    if not isinstance(problem, FunctionProblem):
        raise InputError(f"{problem.name} is not a function of one replication.")
    number = whole("replication", number, 0)
    run = Run(problem, theta, dataclasses.replace(options, workers=0, address=None))
    with contextlib.suppress(SimulationError):  # These decide which generators are left alone.
        run.extend(SURVEYED)
        names = list(run.outputs) if options.uses_model else []
        run.adopt(
            naming_for([model_of_output(problem, options, k, len(names) == 1) for k in names])
        )
        run.extend(SURVEYED)
    request = dataclasses.replace(run.request, quiet=False)
    return problem.simulator.replicate(request, range(number, number + 1))[0].outputs
