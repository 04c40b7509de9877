"""The inputs of the ambulance study. The defaults illustrate; they are no calibrated hospital."""

import math
from collections.abc import Mapping
from typing import Any

from pemc_ray.core import InputError, Parameter, Ranges, Rng, Theta, numbers_of

LEVELS, SHIFTS = 5, 6
MAX_PATIENTS = 2_000_000

_HOURLY = (
    *(3.12, 2.54, 2.33, 2.33, 2.63, 3.21, 4.61, 6.73, 9.08, 11.46, 11.76, 10.97),
    *(11.25, 10.27, 11.46, 11.36, 11.08, 10.43, 10.04, 9.57, 8.31, 7.03, 5.12, 5.05),
)
_ROSTER = "Who start an 8-hour shift at 0, 4, ..., 20 h."

PARAMETERS = (
    Parameter("threshold", 20, at_least=0, doc="Ambulances divert while more than this wait."),
    Parameter("crisis", 1.25, at_least=0, doc="Multiplies arrivals."),
    Parameter("days", 7.0, above=0, at_most=3660, unit="days"),
    Parameter("arrivals", _HOURLY, at_least=0, unit="1/hour", doc="At each hospital, by hour."),
    Parameter(
        "weekdays", (1.03, 0.97, 0.92, 0.94, 1.0, 1.06, 1.08), at_least=0, doc="Multipliers."
    ),
    Parameter(
        "triage_mix", (0.1098, 0.2761, 0.4596, 0.1297, 0.0248), at_least=0, doc="Level 1 first."
    ),
    Parameter("service_times", (1.3, 1.25, 0.8, 0.45, 0.3), above=0, unit="hours", doc="Means."),
    Parameter(
        "patience",
        (0.0, 0.0, 6.0, 5.0, 4.0),
        at_least=0,
        unit="hours",
        doc="Weibull scales. 0 for a level that never leaves.",
    ),
    Parameter("patience_shape", 5.0, at_least=0.2),
    Parameter("doctors_a", (2, 2, 4, 2, 4, 1), at_least=0, at_most=1000, doc=_ROSTER),
    Parameter("doctors_b", (2, 2, 4, 2, 4, 1), at_least=0, at_most=1000, doc=_ROSTER),
    Parameter("ambulance_share", 0.25, at_least=0, at_most=1),
    Parameter("travel", 1 / 6, at_least=0, unit="hours", doc="Extra waiting when diverted."),
    Parameter("crisis_triage_mix", None, many=True, at_least=0, doc="Used when crisis is above 1."),
    Parameter("service_times_b", None, many=True, above=0, unit="hours", doc="Default: as at A."),
    Parameter("shift_thresholds", None, many=True, at_least=0, doc="One for each 4 hours."),
    Parameter("mortality", "curve", choices=("curve", "logistic")),
    Parameter("logistic_intercepts", None, many=True, at_least=-100, at_most=100, doc="By level."),
    Parameter("logistic_slopes", None, many=True, at_least=0, unit="1/hour", doc="By level."),
)

_LENGTHS = {
    "arrivals": 24,
    "weekdays": 7,
    **dict.fromkeys(("doctors_a", "doctors_b", "shift_thresholds"), SHIFTS),
}


def validate(theta: Theta) -> None:
    for name, values in theta.items():
        if isinstance(values, tuple) and len(values) != (length := _LENGTHS.get(name, LEVELS)):
            raise InputError(f"{name} must have {length} numbers, not {len(values)}.")
        if name.endswith("triage_mix") and values and abs(sum(values) - 1) > 1e-3:
            raise InputError(f"{name} must sum to 1, not {sum(values):g}.")
    given = [theta[name] is not None for name in ("logistic_intercepts", "logistic_slopes")]
    if given != [theta["mortality"] == "logistic"] * 2:
        raise InputError("mortality=logistic, logistic_intercepts and logistic_slopes go together.")
    patients = 2 * theta["crisis"] * sum(theta["arrivals"]) * max(theta["weekdays"]) * theta["days"]
    if patients > MAX_PATIENTS:
        raise InputError(f"That is {patients:,.0f} patients, and the limit is {MAX_PATIENTS:,}.")


# The paper's training ranges give each of hospital B's shifts a range of its own.
_SHIFTS = tuple(f"doctors_b_{4 * shift}h" for shift in range(SHIFTS))
_DOCTORS = ((1.0, 3.0), (1.0, 3.0), (2.0, 6.0), (1.0, 4.0), (2.0, 5.0), (1.0, 3.0))
RANGES = {
    "threshold": (0.0, 50.0),
    "crisis": (1.0, 2.0),
    **dict(zip(_SHIFTS, _DOCTORS, strict=True)),
}


def draw_roster(rng: Rng, ranges: Ranges, _: Theta) -> Mapping[str, Any]:
    bounds = (map(math.floor, ranges[name]) for name in _SHIFTS)
    return {"doctors_b": [rng.integers(low, high, endpoint=True) for low, high in bounds]}


def locate(theta: Theta) -> Mapping[str, float]:
    return numbers_of(theta) | dict(zip(_SHIFTS, theta["doctors_b"], strict=True))
