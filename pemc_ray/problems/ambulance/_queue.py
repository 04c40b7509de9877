"""The event loop: two pre-emptive priority queues, with shifts, abandonment and diversion.

Doctors always treat the most urgent patients, and within a level those who came first. A patient
who is displaced, by a more urgent one or by the end of a shift, later resumes and never leaves. A
wait runs until the first treatment, until patience ends, or until the horizon.
"""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import inline, kernel
from pemc_ray.problems.ambulance._parameters import LEVELS, SHIFTS
from pemc_ray.problems.ambulance._patients import Patients

_SHIFT_HOURS = 4.0
_UNSEEN = -1.0
_Arrays = tuple[Array, ...]


class Policy(NamedTuple):
    #: By hospital: doctors on duty in each 4 hours of the day, and mean service times by level.
    doctors: Array
    service_times: Array
    #: For each 4 hours of the day.
    thresholds: Array
    travel: float
    horizon: float

    @staticmethod
    def of(theta: Theta) -> "Policy":
        starting = np.array([theta["doctors_a"], theta["doctors_b"]], dtype=np.int64)
        return Policy(
            starting + np.roll(starting, 1, axis=1),
            np.array([theta["service_times"], theta["service_times_b"] or theta["service_times"]]),
            np.array(theta["shift_thresholds"] or [theta["threshold"]] * SHIFTS, dtype=np.float64),
            theta["travel"],
            24.0 * theta["days"],
        )


@kernel
def treat(patients: Patients, policy: Policy) -> tuple[Array, int]:
    """Each patient's wait, and the number of ambulances diverted."""
    n, doctors = len(patients.arrival), policy.doctors.max() + 1
    # By patient: the wait, the work left, and when the patient joined a queue.
    wait, left, entered = np.full(n, _UNSEEN), patients.work.copy(), patients.arrival.copy()
    on_the_road = np.empty(n, np.int64)
    # By hospital and level. Those who have lost patience are dropped when they are met.
    queue = np.empty((2, LEVELS, n), np.uint32)
    head, tail = np.zeros((2, LEVELS), np.int64), np.zeros((2, LEVELS), np.int64)
    # By hospital: who is being treated and until when, how many, and what `survey` finds.
    treated, finish = np.empty((2, doctors), np.uint32), np.empty((2, doctors))
    busy, soonest, least_urgent = np.zeros(2, np.int64), np.full(2, math.inf), np.zeros(2, np.int64)
    waiting = wait, left, entered, on_the_road, queue, head, tail
    return wait, _run(patients, policy, waiting, (treated, finish, busy, soonest, least_urgent))


@inline
def _run(patients: Patients, policy: Policy, waiting: _Arrays, in_care: _Arrays) -> int:
    wait, left, entered, on_the_road, queue, head, tail = waiting
    treated, finish, busy, soonest, least_urgent = in_care
    arrival, level, patience, n = patients.arrival, patients.level, patients.patience, len(wait)

    def has_left(patient: int, now: float) -> bool:
        return (wait[patient] == _UNSEEN) & (now - arrival[patient] >= patience[patient])  # type: ignore[no-any-return]

    def is_anyone_at(place: int, urgency: int, now: float) -> bool:
        while head[place, urgency] < tail[place, urgency]:
            if not has_left(queue[place, urgency, head[place, urgency]], now):
                return True
            head[place, urgency] += 1
        return False

    def queue_length(place: int, now: float) -> int:
        length = 0
        for urgency in range(LEVELS):
            first, stop = head[place, urgency], tail[place, urgency]
            if first < stop and patience[queue[place, urgency, first]] < math.inf:
                kept = first
                for index in range(first, stop):
                    queue[place, urgency, kept] = patient = queue[place, urgency, index]
                    kept += not has_left(patient, now)
                tail[place, urgency] = kept
            length += tail[place, urgency] - first
        return length

    def release(place: int, slot: int) -> None:
        busy[place] = last = busy[place] - 1
        treated[place, slot], finish[place, slot] = treated[place, last], finish[place, last]

    def survey(place: int) -> None:
        """Find when the next treatment ends, and who would be displaced first."""
        earliest, last, rank = math.inf, 0, -1.0
        for slot in range(busy[place]):
            own = level[treated[place, slot]] * policy.horizon + entered[treated[place, slot]]
            last = slot if own > rank else last
            earliest, rank = min(earliest, finish[place, slot]), max(rank, own)
        soonest[place], least_urgent[place] = earliest, last

    def displace(place: int, now: float) -> None:
        patient = treated[place, least_urgent[place]]
        urgency, remaining = level[patient], finish[place, least_urgent[place]] - now
        left[patient] = remaining / policy.service_times[place, urgency]
        head[place, urgency] -= 1
        queue[place, urgency, head[place, urgency]] = patient
        release(place, least_urgent[place])

    def fill(place: int, doctors: int, now: float) -> None:
        """Give any free doctors to the most urgent patients."""
        for urgency in range(LEVELS):
            while busy[place] < doctors and is_anyone_at(place, urgency, now):
                patient = queue[place, urgency, head[place, urgency]]
                head[place, urgency] += 1
                if wait[patient] == _UNSEEN:
                    wait[patient] = now - arrival[patient]
                hours = left[patient] * policy.service_times[place, urgency]
                treated[place, busy[place]], finish[place, busy[place]] = patient, now + hours
                busy[place] += 1
        survey(place)

    def admit(patient: int, place: int, doctors: int, now: float) -> None:
        queue[place, level[patient], tail[place, level[patient]]] = patient
        tail[place, level[patient]] += 1
        if (
            busy[place] == doctors > 0
            and level[patient] < level[treated[place, least_urgent[place]]]
        ):
            displace(place, now)
        if busy[place] < doctors:
            fill(place, doctors, now)

    arrived = diverted = delivered = shifts = shift = 0
    while True:
        walk_in = arrival[arrived] if arrived < n else math.inf
        delivery = entered[on_the_road[delivered]] if delivered < diverted else math.inf
        change = _SHIFT_HOURS * (shifts + 1)
        now = min(walk_in, delivery, change, soonest[0], soonest[1])
        if now >= policy.horizon:
            break
        if now == change:
            shifts += 1
            shift = shifts % SHIFTS
            for place in range(2):
                while busy[place] > policy.doctors[place, shift]:
                    displace(place, now)
                    survey(place)
                fill(place, policy.doctors[place, shift], now)
        elif now == delivery:
            patient, delivered = on_the_road[delivered], delivered + 1
            place = 1 - patients.hospital[patient]
            admit(patient, place, policy.doctors[place, shift], now)
        elif now == walk_in:
            patient, place, arrived = arrived, patients.hospital[arrived], arrived + 1
            if (
                patients.by_ambulance[patient]
                and queue_length(place, now) > policy.thresholds[shift]
            ):
                entered[patient] += policy.travel
                on_the_road[diverted], diverted = patient, diverted + 1
            else:
                admit(patient, place, policy.doctors[place, shift], now)
        else:
            place, slot = int(now != soonest[0]), 0
            while finish[place, slot] != now:
                slot += 1
            release(place, slot)
            fill(place, policy.doctors[place, shift], now)
    for patient in range(n):
        if wait[patient] == _UNSEEN:
            wait[patient] = min(patience[patient], policy.horizon - arrival[patient])
    return diverted
