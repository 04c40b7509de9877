"""The replications of each θ, numbered from 0, with no gap."""

import contextlib
import dataclasses
import functools
import itertools
import operator
import pickle
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pemc_ray.cluster import map_in_order
from pemc_ray.core import SimulationError, Theta
from pemc_ray.evaluation._options import Options
from pemc_ray.problems import FunctionProblem
from pemc_ray.recording import (
    SURVEYED,
    Naming,
    Order,
    Replication,
    Request,
    Simulator,
    Watch,
    noticing_strays,
)

# A chunk takes about this long, or is one replication. It hides the cost of patching and sending.
_CHUNK_SECONDS, _LEAST_CHUNKS = 0.5, 32
# About what an order takes beside its marks.
_ORDER_BYTES = 1000
#: The sizes at which a run may stop recording sources.
REVIEWS = (128, 384)
# How a model fails when it can take only numpy's own generators.
_MISFITS = (TypeError, AttributeError, pickle.PicklingError)
_STRAY = (
    "The model draws from {}, which cannot be seeded for each replication. So it ran in one "
    "process, and the seed does not repeat it. Make the generator inside the function, from an "
    "argument named seed."
)


class Run:
    """Replications are taken in order, so the ones that end soonest are never favoured."""

    def __init__(
        self, problem: FunctionProblem, theta: Theta, options: Options, label: str = ""
    ) -> None:
        self.simulator, self.options, self._watch = problem.simulator, options, Watch()
        lists, timeout = bool(options.quantile), options.timeout
        self.request = Request(
            theta=theta, seed=options.seed, lists=lists, timeout=timeout, label=label
        )
        self._unrecorded: list[str] = []
        self._stray: str | None = None
        #: How many times it has started again.
        self.starts = -1
        #: Seconds of one core for a replication, in the latest chunk.
        self.pace = 0.0
        #: At each of `REVIEWS` it is asked for the laws that are no longer to be recorded.
        self.review: Callable[[], frozenset[str]] | None = None
        self._forgotten = 0
        self._start_again()

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def names(self) -> list[str]:
        return list(self.survey[0].outputs)

    def output(self, name: str) -> list[Any]:
        """Of each replication."""
        return list(map(operator.itemgetter(self.names.index(name)), self._rows))

    @property
    def warnings(self) -> list[str]:
        stray = [_STRAY.format(self._stray)] if self._stray else []
        return [*self._watch.warnings(), *self._unrecorded, *stray]

    def orders(self, start: int, stop: int) -> list[Order]:
        """Of the draws of those replications."""
        assert start >= self._forgotten
        return self._orders[start - self._forgotten : stop - self._forgotten]

    def forget_orders(self, before: int) -> None:
        del self._orders[: before - self._forgotten]
        self._forgotten, self.bytes_held = before, 0

    def adopt(self, naming: Naming) -> None:
        """Name the sources as a stored network does. Call it once the survey is made."""
        if naming != self.request.naming:
            self.request = dataclasses.replace(self.request, naming=naming)
            if not all(naming.agrees_with_today(each.trace.sources) for each in self.survey):
                self._start_again()

    def begin(self, count: int) -> None:
        """Make the first few here, where a generator that we cannot seed will show."""
        if not self.pace:
            with contextlib.ExitStack() as stack:
                strays = [] if self.options.workers == 0 else stack.enter_context(noticing_strays())
                first = self._first()
            if strays and not first[0].unseeded:
                self._stay_here("a generator")
            self.take(first)
        # The first timing is mostly warm-up, and could send a quick run to Ray.
        if self.options.workers is None and self.pace < _CHUNK_SECONDS:
            while len(self) < (stop := min(SURVEYED, count)):
                self.take(self.simulator.replicate(self.request, range(len(self), stop)))

    def ranges(self, count: int) -> Iterator[range]:
        start = len(self)
        while start < count:
            # Chunks shrink towards the end, so that no worker is left with a long last one.
            least, most = (seconds / self.pace for seconds in (_CHUNK_SECONDS / 2, _CHUNK_SECONDS))
            size = int(min(max((count - start) / _LEAST_CHUNKS, least), most)) or 1
            ends = (end for end in REVIEWS if self.review and end > start)
            yield (numbers := range(start, min(start + size, count, *ends)))
            start = numbers.stop

    def take(self, replications: Sequence[Replication]) -> bool:
        """False if those that were asked for after these are no longer the ones to make."""
        self.pace = statistics.fmean(each.seconds for each in replications)
        if not all(map(self._take, replications)):
            return False
        if self.review and len(self) in REVIEWS and (idle := self.review()) != self.request.idle:
            self.request = dataclasses.replace(self.request, idle=idle)
            return False
        return True

    def refuse_a_fixed_model(self) -> None:
        self._watch.refuse_a_fixed_model(self.survey)

    def _first(self) -> list[Replication]:
        try:
            return self.simulator.replicate(self.request, range(1))
        except SimulationError as error:
            cause = error.__cause__
            if not isinstance(cause, _MISFITS):
                raise
            plain = dataclasses.replace(self.request, alone=None)
            try:
                first = self.simulator.replicate(plain, range(1))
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
        self.options = dataclasses.replace(self.options, workers=0, address=None)
        self._stray = stray

    def _start_again(self) -> None:
        self._rows: list[tuple[Any, ...]] = []
        self._orders: list[Order] = []
        #: The first few, whole.
        self.survey: list[Replication] = []
        #: The numbers in its outputs, and about the size of the orders since any were forgotten.
        self.items = self.bytes_held = self._forgotten = 0
        self.request = dataclasses.replace(self.request, idle=frozenset())
        self.starts += 1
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
                self.refuse_a_fixed_model()
        names, outputs = self.survey[0].outputs.keys(), replication.outputs
        if odd := names ^ outputs.keys():
            lacks = replication.number if min(odd) in names else 0
            raise SimulationError(
                f"The model's output {min(odd)!r} is missing from replication {lacks}. Give it in "
                f"every replication, or choose another with --output.\n  "
                f"{self.request.place}\n  (seed {self.request.seed})"
            )
        self._rows.append(tuple(outputs[name] for name in names))
        self._orders.append(replication.trace.order)
        self.items += sum(getattr(each, "size", 1) for each in outputs.values())
        self.bytes_held += len(replication.trace.order.marks) + _ORDER_BYTES
        return True


def extend(runs: Sequence[Run], count: int, tick: Callable[[Run], None] = lambda _: None) -> None:
    """Each up to `count` replications, on one pool of workers. `tick` is called as they come in."""
    for run in runs:
        run.begin(count)
    while short := [run for run in runs if len(run) < count]:
        options = next((run.options for run in runs if run.options.workers == 0), runs[0].options)
        seconds = sum((count - len(run)) * run.pace for run in short)
        # They advance together, so that a θ which fails does so early.
        turns = itertools.zip_longest(
            *(zip(itertools.repeat(k), run.ranges(count)) for k, run in enumerate(short))
        )
        done = map_in_order(
            functools.partial(_replicate, runs[0].simulator, [run.request for run in short]),
            filter(None, itertools.chain.from_iterable(turns)),
            workers=options.workers,
            address=options.address,
            seconds=max(seconds, options.budget or 0) if count > SURVEYED else seconds,
        )
        with contextlib.closing(done):
            for (index, _), replications in done:
                if not short[index].take(replications):
                    break
                tick(short[index])
    for run in runs:
        run.refuse_a_fixed_model()


def _replicate(
    simulator: Simulator, requests: Sequence[Request], item: tuple[int, range]
) -> list[Replication]:
    return simulator.replicate(requests[item[0]], item[1])
