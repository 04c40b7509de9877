"""The event loop: two pre-emptive priority queues, with shifts, abandonment and diversion.

Doctors always treat the most urgent patients, and within a level those who came first. A patient
who is displaced, by a more urgent one or by the end of a shift, later resumes and never leaves. A
wait runs until the first treatment, until patience ends, or until the horizon.
"""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray.core._types import Array, Theta
from pemc_ray.kernels._compile import kernel
from pemc_ray.problems.ambulance._parameters import LEVELS, SHIFTS
from pemc_ray.problems.ambulance._patients import Patients

_SHIFT_HOURS = 4.0
_UNSEEN = -1.0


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
def waits(patients: Patients, policy: Policy) -> Array:
    """Each patient's wait."""
    arrival, level, patience = patients.arrival, patients.level, patients.patience
    n, most = len(arrival), policy.doctors.max()
    wait, left, entered = np.full(n, _UNSEEN), patients.work.copy(), arrival.copy()
    # A queue for each hospital and level. Those who have lost patience are skipped when met.
    queue = np.empty((2, LEVELS, n), np.int32)
    head, tail = np.zeros((2, LEVELS), np.int64), np.zeros((2, LEVELS), np.int64)
    treated, finish = np.empty((2, most + 1), np.int64), np.empty((2, most + 1))
    busy, soonest, on_the_road = np.zeros(2, np.int64), np.full(2, math.inf), np.empty(n, np.int64)

    def has_left(patient: int, now: float) -> bool:
        return wait[patient] == _UNSEEN and now - arrival[patient] >= patience[patient]  # type: ignore[no-any-return]

    def is_anyone_at(place: int, urgency: int, now: float) -> bool:
        while head[place, urgency] < tail[place, urgency]:
            if not has_left(queue[place, urgency, head[place, urgency]], now):
                return True
            head[place, urgency] += 1
        return False

    def queue_length(place: int, now: float) -> int:
        length = 0
        for urgency in range(LEVELS):
            if is_anyone_at(place, urgency, now):
                first, stop = head[place, urgency], tail[place, urgency]
                length += stop - first
                if patience[queue[place, urgency, first]] < math.inf:
                    for index in range(first, stop):
                        length -= has_left(queue[place, urgency, index], now)
        return length

    def release(place: int, slot: int) -> None:
        busy[place] -= 1
        treated[place, slot], finish[place, slot] = (
            treated[place, busy[place]],
            finish[place, busy[place]],
        )

    def assign(place: int, doctors: int, now: float) -> None:
        """Give the doctors to the most urgent patients."""
        while True:
            urgency = 0
            while urgency < LEVELS and not is_anyone_at(place, urgency, now):
                urgency += 1
            if busy[place] < doctors and urgency < LEVELS:
                patient = queue[place, urgency, head[place, urgency]]
                head[place, urgency] += 1
                if wait[patient] == _UNSEEN:
                    wait[patient] = now - arrival[patient]
                treated[place, busy[place]] = patient
                finish[place, busy[place]] = (
                    now + left[patient] * policy.service_times[place, urgency]
                )
                busy[place] += 1
                continue
            last, rank = -1, -1.0
            for slot in range(busy[place]):
                own = level[treated[place, slot]] * policy.horizon + entered[treated[place, slot]]
                last, rank = (slot, own) if own > rank else (last, rank)
            if last < 0 or (busy[place] <= doctors and level[treated[place, last]] <= urgency):
                break
            patient = treated[place, last]
            urgency = level[patient]
            left[patient] = (finish[place, last] - now) / policy.service_times[place, urgency]
            head[place, urgency] -= 1
            queue[place, urgency, head[place, urgency]] = patient
            release(place, last)
        soonest[place] = math.inf
        for slot in range(busy[place]):
            soonest[place] = min(soonest[place], finish[place, slot])

    arrived = diverted = delivered = shift = 0
    while True:
        walk_in = arrival[arrived] if arrived < n else math.inf
        delivery = entered[on_the_road[delivered]] if delivered < diverted else math.inf
        change = _SHIFT_HOURS * (shift + 1)
        now = min(walk_in, delivery, change, soonest[0], soonest[1])
        if now >= policy.horizon:
            break
        patient, first, stop = -1, 0, 2
        if now == change:
            shift += 1
        elif now == delivery:
            patient, delivered = on_the_road[delivered], delivered + 1
            first = 1 - patients.hospital[patient]
        elif now == walk_in:
            patient, arrived = arrived, arrived + 1
            first, threshold = patients.hospital[patient], policy.thresholds[shift % SHIFTS]
            if patients.by_ambulance[patient] and queue_length(first, now) > threshold:
                entered[patient] += policy.travel
                on_the_road[diverted], diverted = patient, diverted + 1
                continue
        else:
            first, slot = int(now != soonest[0]), 0
            while finish[first, slot] != now:
                slot += 1
            release(first, slot)
            stop = first + 1
        if patient >= 0:
            queue[first, level[patient], tail[first, level[patient]]] = patient
            tail[first, level[patient]] += 1
            stop = first + 1
        for place in range(first, stop):
            assign(place, policy.doctors[place, shift % SHIFTS], now)
    for patient in range(n):
        if wait[patient] == _UNSEEN:
            wait[patient] = min(patience[patient], policy.horizon - arrival[patient])
    return wait
