"""Who arrives: a marked Poisson process, which does not depend on any policy."""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import LANES, exp, f32, fill_uniforms, kernel, log
from pemc_ray.problems.ambulance._mortality import death_time, logistic_table
from pemc_ray.problems.ambulance._parameters import LEVELS


class Demand(NamedTuple):
    #: Expected arrivals at both hospitals by the start of each hour, and by the horizon.
    cumulative: Array
    expected: float
    #: The triage mix, and the Weibull scales of patience, with infinity for none.
    mix: Array
    patience: Array
    patience_shape: float
    ambulance_share: float
    logistic: Array

    @staticmethod
    def of(theta: Theta) -> "Demand":
        hours = 24 * theta["days"]
        week = 2 * theta["crisis"] * np.outer(theta["weekdays"], theta["arrivals"]).ravel()
        cumulative = np.append(0.0, np.cumsum(np.resize(week, math.ceil(hours))))
        expected = float(np.interp(hours, np.arange(len(cumulative)), cumulative))
        mix = np.array((theta["crisis"] > 1 and theta["crisis_triage_mix"]) or theta["triage_mix"])
        patience = np.array([scale or math.inf for scale in theta["patience"]])
        shape, share = theta["patience_shape"], theta["ambulance_share"]
        return Demand(
            cumulative, expected, mix / mix.sum(), patience, shape, share, logistic_table(theta)
        )


class Patients(NamedTuple):
    """Columns, in order of arrival. Hospitals and levels count from 0."""

    arrival: Array
    hospital: Array
    level: Array
    by_ambulance: Array
    #: Treatment, in multiples of the level's mean time.
    work: Array
    patience: Array
    death_time: Array


@kernel
def arrive(demand: Demand, generator: Array) -> Patients:
    room = int(demand.expected + 12 * math.sqrt(demand.expected)) + 2 * LANES
    times, kinds = np.empty((4, room)), np.empty((3, room), dtype=np.int8)
    u, edges = np.empty((9, LANES), dtype=np.float32), np.cumsum(demand.mix)
    count, hour, clock, power = 0, 0, 0.0, f32(1 / demand.patience_shape)
    while clock < demand.expected:
        if count + LANES > room:
            raise OverflowError("more patients arrived than twelve standard deviations allow")
        fill_uniforms(generator, u.ravel())
        for row in range(3):
            for lane in range(LANES):
                u[row, lane] = abs(log(u[row, lane])) + f32(1e-30)
        for lane in range(LANES):
            u[2, lane] = exp(power * log(u[2, lane]))
        for lane in range(LANES):
            # A process of unit rate, slowed to the hourly rates.
            clock += u[0, lane]
            if clock >= demand.expected:
                break
            while clock >= demand.cumulative[hour + 1]:
                hour += 1
            start, end = demand.cumulative[hour], demand.cumulative[hour + 1]
            level = 0
            for edge in range(LEVELS - 1):
                level += u[3, lane] > edges[edge]
            scale = demand.patience[level]
            times[0, count], times[1, count] = hour + (clock - start) / (end - start), u[1, lane]
            times[2, count] = scale * u[2, lane] if scale < math.inf else scale
            times[3, count] = death_time(demand.logistic, level, u[4, lane], u[5, lane], u[6, lane])
            kinds[0, count], kinds[1, count] = u[7, lane] > 0.5, level
            kinds[2, count] = u[8, lane] <= demand.ambulance_share
            count += 1
    return Patients(
        times[0, :count],
        kinds[0, :count],
        kinds[1, :count],
        kinds[2, :count],
        times[1, :count],
        times[2, :count],
        times[3, :count],
    )
