"""Counts of samples: checking those that a user gives, and rounding our own."""

import numbers

from pemc_ray.core._errors import InputError

#: The most paths, or draws, in one run.
MAX_SAMPLES = 10**12


def is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(name: str, value: float, least: int) -> int:
    if not (is_real(value) and least <= value <= MAX_SAMPLES and value == int(value)):
        raise InputError(
            f"{name} must be a whole number from {least} to {MAX_SAMPLES:.0e}, not {value!r}."
        )
    return int(value)


def power_of_two(at_most: float) -> int:
    return 1 << max(int(at_most).bit_length() - 1, 0)
