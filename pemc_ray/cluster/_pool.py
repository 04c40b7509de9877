"""Running one task over many items on Ray actors, with the results in order.

Work starts on the actors that are up, and others take a share as they join. A lost actor costs only
its items, which run again elsewhere. The driver holds a bounded window of items, and its cost for
an item does not grow with the number of actors. Actors stay warm for a while, for the next pool.
"""

import contextlib
import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import ray

from pemc_ray.cluster._placement import ADVICE, Waiting, reach
from pemc_ray.cluster._session import job_id
from pemc_ray.cluster._shipping import pack, unpack
from pemc_ray.core import InputError, PemcError

_logger = logging.getLogger(__name__)

#: An item that has been on this many dying actors is taken to be what kills them.
ATTEMPTS = 4
# An actor has one item running and one waiting, so that it never waits for the driver.
_DEPTH = 2
# How long to wait for the last of several actors to start.
_STRAGGLER_SECONDS = 10.0
# Idle actors hold their CPUs, and keep their nodes from scaling down.
_IDLE_SECONDS = 15.0


@dataclass(eq=False)
class _Lane:
    """A sequence of items, and the results that wait for their turn."""

    items: Iterator[Any]
    taken: int = 0
    given: int = 0
    exhausted: bool = False
    again: deque["_Ticket"] = field(default_factory=deque)
    results: dict[int, Any] = field(default_factory=dict)

    def take(self, window: int) -> "_Ticket | None":
        if self.again:
            return self.again.popleft()
        if self.taken - self.given >= window:
            return None
        for item in self.items:
            self.taken += 1
            return _Ticket(self, self.taken - 1, item)
        self.exhausted = True
        return None


@dataclass(eq=False)
class _Ticket:
    lane: _Lane
    index: int
    item: Any
    attempts: int = 0
    raced: bool = False
    done: bool = False


@dataclass(eq=False)
class _Member:
    actor: Any
    gpu: bool
    ready: bool = False
    tickets: list[_Ticket] = field(default_factory=list)


class Pool:
    """Actors for `seconds` of work, that each get `task` once. Close it after use."""

    def __init__(
        self,
        task: Callable[[Any], Any],
        workers: int | None,
        address: str | None,
        seconds: float,
    ) -> None:
        self._capacity = reach(address, workers)
        #: The CPU actors asked for.
        self.size = workers or self._capacity.cpus_for(seconds)
        self._task = ray.put(pack(task))
        self._events: queue.SimpleQueue[tuple[_Member, _Ticket | None, Any]] = queue.SimpleQueue()
        self._members: set[_Member] = set()
        # Ready CPU members by their number of tickets. Dicts serve as ordered sets.
        self._free: list[dict[_Member, None]] = [{} for _ in range(_DEPTH + 1)]
        self._predictor: _Member | None = None
        self._failed_starts, self._last_served = 0, time.monotonic()
        self._gpu_fault, self._needs_gpu = "", False
        self._waiting = Waiting()
        for _ in range(self.size):
            self._add(gpu=False)

    def add_gpu(self, *, needed: bool) -> None:
        """Ask for one more actor, on a GPU. It is waited for only if it is `needed`.

        The task's `why_no_gpu()` runs there first, and may give a reason to send it away again.
        Once a GPU has failed, no other is asked for.
        """
        self._needs_gpu, started = needed, time.monotonic()
        if not (self._gpu_fault or any(member.gpu for member in self._members)):
            self._add(gpu=True)
        while needed and not (self._predictor or self._gpu_fault):
            if (waited := time.monotonic() - started) > self._capacity.patience:
                raise PemcError(f"No GPU came in {waited:.0f} s. {ADVICE} Or use device auto.")
            self._waiting.report("a node with a GPU", waited)
            self._handle_event()

    def width(self) -> int:
        """Wait for the actors that the live nodes can hold, and say how many there are."""
        expected, deadline = min(self.size, max(self._capacity.cpus, 1)), None
        while self._ready() < expected and time.monotonic() < (deadline or float("inf")):
            self._handle_event()
            if self._ready() and not deadline:
                deadline = time.monotonic() + _STRAGGLER_SECONDS
        return max(self._ready(), 1)

    def map(self, items: Iterable[Any], gpu_items: Iterable[Any] = ()) -> Iterator[tuple[Any, Any]]:
        """Each item with its result, in order within each of the two sequences.

        `gpu_items` go to any actor, and the others only to CPU actors.
        """
        lanes = [_Lane(iter(items)), _Lane(iter(gpu_items))]
        self._last_served = time.monotonic()
        while True:
            self._dispatch(lanes)
            if all(lane.exhausted and lane.given == lane.taken for lane in lanes):
                return
            self._handle_event()
            for lane in lanes:
                while lane.given in lane.results:
                    lane.given += 1
                    yield lane.results.pop(lane.given - 1)

    def close(self) -> None:
        if any(member.gpu and not member.ready for member in self._members):
            _logger.info("No GPU is used: none came before the work was done.")
        idle = {member for member in self._members if member.ready and not member.tickets}
        for member in self._members - idle:
            _dismiss(member.actor)
        _keep_warm([(member.gpu, member.actor) for member in idle])
        self._members.clear()

    def _ready(self) -> int:
        return sum(map(len, self._free))

    def _add(self, gpu: bool) -> None:
        member = _Member(_hire(gpu), gpu)
        self._members.add(member)
        self._watch(member, None, member.actor.load.remote(self._task))

    def _watch(self, member: _Member, ticket: _Ticket | None, answer: Any) -> None:
        events = self._events
        answer.future().add_done_callback(lambda future: events.put((member, ticket, future)))

    def _dispatch(self, lanes: list[_Lane]) -> None:
        window = 64 + 8 * len(self._members)
        while self._predictor and len(self._predictor.tickets) < _DEPTH:
            if not (ticket := lanes[1].take(window)):
                break
            self._send(self._predictor, ticket)
        for depth in range(_DEPTH):
            while self._free[depth]:
                ticket = lanes[0].take(window) or lanes[1].take(window)
                if not (ticket := ticket or (None if depth else self._held_by_the_gpu())):
                    return
                member = next(iter(self._free[depth]))
                self._free[depth + 1][member] = self._free[depth].pop(member)
                self._send(member, ticket)

    def _held_by_the_gpu(self) -> _Ticket | None:
        """A CPU actor with nothing to do races the GPU, so that a slow one holds nothing up."""
        for ticket in self._predictor.tickets if self._predictor else ():
            if not (ticket.raced or ticket.done):
                ticket.raced = True
                return ticket
        return None

    def _send(self, member: _Member, ticket: _Ticket) -> None:
        member.tickets.append(ticket)
        self._watch(member, ticket, member.actor.run.remote(ticket.item))

    def _handle_event(self) -> None:
        if self._ready():
            self._last_served = time.monotonic()
        elif (waited := time.monotonic() - self._last_served) > self._capacity.patience:
            raise PemcError(f"No worker got a place in {waited:.0f} s. {ADVICE} Or use workers=0.")
        else:
            self._waiting.report("a node with a free CPU", waited)
        try:
            member, ticket, future = self._events.get(timeout=0.5)
        except queue.Empty:
            return
        if member not in self._members:
            return
        try:
            result = future.result()
        except ray.exceptions.RayTaskError as error:
            result = PemcError(f"A Ray worker failed: {error.cause!r}")
            result.__cause__ = error
        except ray.exceptions.RayError as error:
            if not member.gpu:
                self._replace(member, error)
                return
            result = PemcError("its actor died")
        if isinstance(result, PemcError):
            if not member.gpu:
                raise result
            self._give_up_the_gpu(member, str(result))
            return
        self._free[len(member.tickets)].pop(member, None)
        if ticket:
            member.tickets.remove(ticket)
            if not ticket.done:
                ticket.lane.results[ticket.index], ticket.done = (ticket.item, result), True
        member.ready, self._failed_starts = True, 0
        if member.gpu:
            self._predictor = member
        else:
            self._free[len(member.tickets)][member] = None

    def _give_up_the_gpu(self, member: _Member, reason: str) -> None:
        """Its items go to the CPU actors, which meet any fault that is the task's own."""
        self._remove(member)
        self._predictor, self._gpu_fault = None, reason.rstrip(".")
        if self._needs_gpu and not member.ready:
            raise InputError(f"The GPU cannot be used: {self._gpu_fault}. Use device auto.")
        _logger.warning("No GPU is used: %s.", self._gpu_fault)

    def _remove(self, member: _Member) -> None:
        self._members.remove(member)
        self._free[len(member.tickets)].pop(member, None)
        _dismiss(member.actor)
        for ticket in member.tickets:
            if not (ticket.done or (member.gpu and ticket.raced)):
                ticket.lane.again.append(ticket)

    def _replace(self, member: _Member, error: Exception) -> None:
        self._remove(member)
        self._failed_starts += not member.ready
        for running in member.tickets[:1]:
            running.attempts += 1
        if self._failed_starts > ATTEMPTS * (len(self._members) + 1) or any(
            ticket.attempts >= ATTEMPTS for ticket in member.tickets
        ):
            raise PemcError(
                f"Ray workers died {ATTEMPTS} times on the same work. The simulator may crash or "
                f"run out of memory, or a node may lack pemc-ray. Try workers=0. Ray said: {error}"
            ) from error
        self._add(gpu=False)


class _Actor:
    """Our own errors come back as values, so that they carry no frames of Ray."""

    _task: Callable[[Any], Any]

    def load(self, packed: bytes) -> PemcError | None:
        try:
            self._task = task = unpack(packed)
        except PemcError as error:
            return error
        reason = ray.get_gpu_ids() and task.why_no_gpu()
        return PemcError(reason) if reason else None

    def run(self, item: Any) -> Any:
        try:
            return self._task(item)
        except PemcError as error:
            return error


@ray.remote(num_cpus=1)
class PathActor(_Actor):
    """Holds a CPU."""


@ray.remote(num_cpus=0, num_gpus=1)
class PredictorActor(_Actor):
    """Holds a GPU."""


_lock = threading.RLock()
# Each with its connection, and whether it holds a GPU.
_idle: list[tuple[str, bool, Any]] = []
_timer: threading.Timer | None = None


def _hire(gpu: bool) -> Any:
    """A warm actor, or a new one. One that must wait for a place is what starts a new node."""
    with _lock:
        for index, (job, has_gpu, actor) in enumerate(_idle):
            if (job, has_gpu) == (job_id(), gpu):
                del _idle[index]
                return actor
    return (PredictorActor if gpu else PathActor).remote()  # type: ignore[union-attr]


def _keep_warm(actors: Sequence[tuple[bool, Any]]) -> None:
    global _timer
    with _lock:
        _idle.extend((job_id(), gpu, actor) for gpu, actor in actors)
        if _timer:
            _timer.cancel()
        _timer = threading.Timer(_IDLE_SECONDS, release_idle)
        _timer.daemon = True
        _timer.start()


def release_idle() -> None:
    with _lock:
        while _idle:
            job, _, actor = _idle.pop()
            if ray.is_initialized() and job == job_id():
                _dismiss(actor)


def _dismiss(actor: Any) -> None:
    with contextlib.suppress(ray.exceptions.RayError, ValueError):  # It has gone already.
        ray.kill(actor)
