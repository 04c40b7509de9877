"""The paper's training ranges, which give each of hospital B's shifts a range of its own."""

import math
from collections.abc import Mapping
from typing import Any

from pemc_ray.core import Ranges, Rng, Theta, numbers_of
from pemc_ray.problems.ambulance._parameters import SHIFTS

_SHIFTS = tuple(f"doctors_b_{4 * shift}h" for shift in range(SHIFTS))
_DOCTORS = ((1.0, 3.0), (1.0, 3.0), (2.0, 6.0), (1.0, 4.0), (2.0, 5.0), (1.0, 3.0))
RANGES = {
    "threshold": (0.0, 50.0),
    "crisis": (1.0, 2.0),
    **dict(zip(_SHIFTS, _DOCTORS, strict=True)),
}


def draw(rng: Rng, ranges: Ranges, _: Theta) -> Mapping[str, Any]:
    bounds = (map(math.floor, ranges[name]) for name in _SHIFTS)
    return {"doctors_b": [rng.integers(low, high, endpoint=True) for low, high in bounds]}


def locate(theta: Theta) -> Mapping[str, float]:
    return numbers_of(theta) | dict(zip(_SHIFTS, theta["doctors_b"], strict=True))
