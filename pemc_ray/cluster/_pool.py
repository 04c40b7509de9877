"""Running one task over many items on Ray actors, with the results in order.

Work starts on the actors that are up and spreads to others as they join. A lost actor costs only
its items, which run again elsewhere. The driver holds a bounded window of items, and its cost for
an item does not grow with the number of actors.
"""

import queue
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import ray

from pemc_ray.cluster._actors import dismiss, hire, keep_warm
from pemc_ray.cluster._placement import Capacity
from pemc_ray.cluster._shipping import pack
from pemc_ray.core import PemcError

#: An item that has been on this many dying actors is taken to be what kills them.
ATTEMPTS = 4
# An actor has one item running and one waiting, so that it never waits for the driver.
_DEPTH = 2
_STRAGGLER_SECONDS = 10.0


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


@dataclass(eq=False)
class _Member:
    actor: Any
    gpu: bool
    ready: bool = False
    tickets: list[_Ticket] = field(default_factory=list)


class Pool:
    """`cpus` actors, and with `gpu` one more, that each get `task` once. Close it after use."""

    def __init__(
        self, task: Callable[[Any], Any], capacity: Capacity, cpus: int, *, gpu: bool = False
    ) -> None:
        self._task, self._capacity = ray.put(pack(task)), capacity
        self._events: queue.SimpleQueue[tuple[_Member, _Ticket | None, Any]] = queue.SimpleQueue()
        self._members: set[_Member] = set()
        # Ready CPU members by their number of tickets. Dicts serve as ordered sets.
        self._free: list[dict[_Member, None]] = [{} for _ in range(_DEPTH + 1)]
        self._predictor: _Member | None = None
        self._cpus, self._failed_starts, self._last_served = cpus, 0, time.monotonic()
        for is_gpu in [False] * cpus + [True] * gpu:
            self._add(is_gpu)

    def width(self) -> int:
        """Wait for the actors that the live nodes can hold, and say how many there are."""
        expected, deadline = min(self._cpus, max(self._capacity.cpus, 1)), None
        while self._ready() < expected and time.monotonic() < (deadline or float("inf")):
            self._handle_event()
            if self._ready() and not deadline:
                deadline = time.monotonic() + _STRAGGLER_SECONDS
        return max(self._ready(), 1)

    def map(self, items: Iterable[Any], gpu_items: Iterable[Any] = ()) -> Iterator[tuple[Any, Any]]:
        """Each item with its result, in order within each of the two sequences.

        `gpu_items` go to the GPU actor, or to the others while there is none.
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
        idle = {member for member in self._members if member.ready and not member.tickets}
        for member in self._members - idle:
            dismiss(member.actor)
        keep_warm([(member.gpu, member.actor) for member in idle])
        self._members.clear()

    def _ready(self) -> int:
        return sum(map(len, self._free))

    def _add(self, gpu: bool) -> None:
        member = _Member(hire(gpu), gpu)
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
                ticket = lanes[0].take(window)
                if not ticket and not self._predictor:
                    ticket = lanes[1].take(window)
                if not ticket:
                    return
                member = next(iter(self._free[depth]))
                self._free[depth + 1][member] = self._free[depth].pop(member)
                self._send(member, ticket)

    def _send(self, member: _Member, ticket: _Ticket) -> None:
        member.tickets.append(ticket)
        self._watch(member, ticket, member.actor.run.remote(ticket.item))

    def _handle_event(self) -> None:
        if self._ready() or (self._predictor and self._predictor.tickets):
            self._last_served = time.monotonic()
        elif time.monotonic() - self._last_served > self._capacity.patience:
            raise PemcError(
                f"No worker got a place in {self._capacity.patience:g} s: other work holds every "
                "CPU, or no node can start. See `ray status`, or use workers=0."
            )
        try:
            member, ticket, future = self._events.get(timeout=0.5)
        except queue.Empty:
            return
        if member not in self._members:
            return
        try:
            result = future.result()
        except ray.exceptions.RayTaskError as error:
            raise PemcError(f"A Ray worker failed: {error.cause!r}") from error
        except ray.exceptions.RayError as error:
            self._replace(member, error)
            return
        if isinstance(result, PemcError):
            raise result
        self._free[len(member.tickets)].pop(member, None)
        if ticket:
            member.tickets.remove(ticket)
            ticket.lane.results[ticket.index] = (ticket.item, result)
        member.ready, self._failed_starts = True, 0
        if member.gpu:
            self._predictor = member
        else:
            self._free[len(member.tickets)][member] = None

    def _replace(self, member: _Member, error: Exception) -> None:
        self._members.remove(member)
        self._free[len(member.tickets)].pop(member, None)
        if member is self._predictor:
            self._predictor = None
        dismiss(member.actor)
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
        for ticket in member.tickets:
            ticket.lane.again.append(ticket)
        self._add(member.gpu)
