"""Bermudan options under every process of a price. They are term sheets."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pemc_ray.contracts import STRIKE
from pemc_ray.core import InputError, Parameter, Problem
from pemc_ray.paths import SAME_TIME, Process
from pemc_ray.problems.pairs import Time, on_process
from pemc_ray.sheets import Tracer

_MOST = 2000
_RANGES = {"maturity": (0.25, 3.0), "exercises": (2, 50)}
_PARAMETERS = (
    Time("maturity", 1.0, at_least=0, at_most=50, dated=True, unit="years", doc="Its last date."),
    STRIKE,
    Parameter("kind", "put", choices=("put", "call")),
    Parameter(
        "exercises",
        50,
        at_least=1,
        at_most=_MOST,
        doc="How many are to come, evenly spaced, with the last at maturity.",
    ),
    Time("exercise_times", None, many=True, dated=True, unit="years", doc="In their place."),
)


def _payoff(m: Tracer, terms: Mapping[str, Any], years: Callable[[Any], float]) -> None:
    maturity, count, listed = years(terms["maturity"]), terms["exercises"], terms["exercise_times"]
    times = (
        list(map(years, listed)) if listed else [maturity * k / count for k in range(1, count + 1)]
    )
    for given, time, before in zip(listed or (), times, [-np.inf, *times], strict=False):
        if time > maturity + SAME_TIME:
            raise InputError(
                f"exercise_times has {given}, after maturity ({terms['maturity']}). Set maturity "
                "to the trade's last date."
            )
        if time <= before:
            raise InputError(f"exercise_times must be increasing, but {given} is out of order.")
    sign = 1 if terms["kind"] == "call" else -1
    for time in times if listed or maturity > 0 else [maturity]:
        # Of a date that has passed, all that matters is that the option is still there.
        m.exercise(time, np.maximum(sign * (m.price(max(time, 0.0)) - terms["strike"]), 0))


def bermudan(process: Process) -> Problem:
    return on_process(
        process, "bermudan", "A Bermudan option", _PARAMETERS, _payoff, rights=True, ranges=_RANGES
    )
