"""The error of a finite bump, as a second bump of twice its size measures it."""

import math
from collections.abc import Sequence

from pemc_ray.core import Mean
from pemc_ray.evaluation.inference import Trial

# A bump is cut to one of these shares at a time, if that narrows its interval by enough. One whose
# rounding is most of its error may also grow.
_SHARES, _ENOUGH = (1 / 2, 1 / 4, 1 / 8, 1 / 16), 0.85
_GROWTH, _ENOUGH_TO_GROW = 4, 0.5


def allowance(correction: Trial) -> float:
    """What the correction may leave. If the error goes as the bump and not as its square, as it
    does beside a kink, that is twice the correction."""
    mean = correction.mean()
    return 3 * max(abs(mean.value) - 2 * mean.std_error - correction.resolution, 0.0)


def error_at(pilot: Trial, count: int, index: int = 0) -> float:
    """The standard error of its paths, or of its draws, if it had so many."""
    error, rate = pilot.noise(index)
    return float(error * (pilot.terms[index].count / count) ** (rate / 2))


def better_share(value: Trial, correction: Trial, order: int, paths: int) -> float | None:
    """A smaller bump has less truncation, but more rounding, and for a curvature more noise."""
    left, noise = allowance(correction), 2 * error_at(value, paths)

    def half_width(share: float, left: float = left) -> float:
        return math.hypot(
            left * share**2, value.resolution / share**order, noise / share ** (order / 4)
        )

    best = min(_SHARES, key=half_width)
    if half_width(best) < _ENOUGH * half_width(1.0):
        return best
    most = 3 * abs(correction.mean().value)
    grows = noise < value.resolution and half_width(_GROWTH, most) < _ENOUGH_TO_GROW * half_width(
        1.0
    )
    return _GROWTH if grows else None


def paths_to_correct(values: Sequence[Trial], corrections: Sequence[Trial], paths: int) -> int:
    """Those that give the least variance × time, for the Greek whose correction matters most."""
    count = corrections[0].terms[0].count
    cost = corrections[0].terms[0].assumed_cost / (paths * values[0].terms[0].assumed_cost)
    floors = [math.hypot(error_at(each, paths), each.resolution / 2, 1e-300) for each in values]

    def score(count: int) -> float:
        noise = max(
            error_at(own, count) / floor for own, floor in zip(corrections, floors, strict=True)
        )
        return (1 + min(noise, 1e9) ** 2) * (1 + cost * count)

    return min((count << k for k in range(6) if not k or count << k <= paths / 2), key=score)


def corrected(value: Trial, correction: Trial | None, confidence: float) -> tuple[Mean, float]:
    """With its half-width."""
    if not correction:
        return value.mean(), value.half_width(confidence)
    mean, rounding = value.mean() + correction.mean(), value.resolution + correction.resolution
    return mean, math.hypot(mean.half_width(confidence), rounding, allowance(correction))
