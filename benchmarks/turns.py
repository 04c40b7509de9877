"""Timing rivals that each want the whole machine, whose speed drifts from second to second.

Run one after the other, two equal jobs can differ by a fifth. So the rivals take short turns, and
each is charged only for its own. Between its turns a rival is suspended, with every process that it
has started, so that Ray's polling costs its rival nothing.
"""

import contextlib
import itertools
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from typing import Any, NamedTuple

import psutil

_TURN_SECONDS = 1.5


class Player(NamedTuple):
    """A process that stays warm from one job to the next."""

    executor: ProcessPoolExecutor
    process: psutil.Process


class Finish(NamedTuple):
    result: Any
    seconds: float


@contextlib.contextmanager
def player() -> Iterator[Player]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield Player(executor, psutil.Process(executor.submit(os.getpid).result()))


def in_turns(*teams: Mapping[Player, Callable[[], object]]) -> list[Finish]:
    """Each job's result and seconds, in the order given. A team's jobs run side by side."""
    everyone = [member for team in teams for member in team]
    clocks, finishes = [0.0] * len(teams), {}
    _signal(everyone, psutil.Process.suspend)
    try:
        jobs = [[member.executor.submit(job) for member, job in team.items()] for team in teams]
        for index, team in itertools.cycle(enumerate(teams)):
            if len(finishes) == len(everyone):
                break
            if not (running := {job for job in jobs[index] if job not in finishes}):
                continue
            started = _signal(team, psutil.Process.resume)
            while running and (left := started + _TURN_SECONDS - time.perf_counter()) > 0:
                done, running = wait(running, left, FIRST_COMPLETED)
                seconds = clocks[index] + time.perf_counter() - started
                finishes |= {job: Finish(job.result(), seconds) for job in done}
            clocks[index] += _signal(team, psutil.Process.suspend) - started
    finally:
        _signal(everyone, psutil.Process.resume)
    return [finishes[job] for team in jobs for job in team]


def _signal(players: Iterable[Player], send: Callable[[psutil.Process], None]) -> float:
    """Send it to the players and to all that they have started. Returns when that began."""
    family = [p for _, own in players for p in (own, *own.children(recursive=True))]
    began = time.perf_counter()
    for process in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            send(process)
    return began
