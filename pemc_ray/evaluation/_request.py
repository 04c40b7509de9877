"""How a run is to be made: its method, size, seed and place."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from pemc_ray.core._errors import InputError, unknown
from pemc_ray.core._streams import resolve_seed

METHODS = ("auto", "pemc", "mc", "sobol", "cv")
#: The most paths, or draws, in one run.
MAX_SAMPLES = 10**12


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords of `estimate` that do not say what to estimate. Validated when made."""

    seed: int
    method: str = "auto"
    paths: int | None = None
    draws: int | None = None
    tolerance: float | None = None
    rel_tolerance: float | None = None
    budget: float | None = None
    confidence: float = 0.95
    workers: int | None = 0
    address: str | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        for name, least in (("paths", 2), ("draws", 2), ("workers", 0)):
            if (count := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole(name, count, least))
        for name in ("tolerance", "rel_tolerance", "budget"):
            value = getattr(self, name)
            if value is not None and not (_is_real(value) and 0 < value < math.inf):
                raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
        if not (_is_real(self.confidence) and 0 < self.confidence < 1):
            raise InputError(
                f"confidence must lie between 0 and 1, such as 0.95, not {self.confidence!r}."
            )
        if sum(map(bool, (self.paths, self.to_tolerance, self.budget))) > 1:
            raise InputError("Size the run in one way: by paths, by a tolerance or by a budget.")
        if self.draws and not self.paths:
            raise InputError("draws needs paths. Give both, or leave draws out to have it chosen.")
        if self.draws and self.method not in ("auto", "pemc"):
            raise InputError(f"Method {self.method} makes no draws. Leave draws out, or use pemc.")
        if self.address and self.workers == 0:
            raise InputError("workers=0 runs without Ray. Leave out either it or the address.")

    @staticmethod
    def of(seed: int | None, options: Mapping[str, Any]) -> "Request":
        """From a user's keywords. As in `estimate`, long jobs go to Ray by default."""
        known = [field.name for field in fields(Request)]
        if strange := options.keys() - set(known):
            raise unknown("keyword", min(strange), known)
        given: dict[str, Any] = {"workers": None, **options}
        return Request(seed=resolve_seed(seed), **given)

    @property
    def to_tolerance(self) -> bool:
        return bool(self.tolerance or self.rel_tolerance)

    def half_width(self, value: float) -> float:
        """The half-width to reach for a mean of this size: the looser of the two tolerances."""
        return max(self.tolerance or 0.0, (self.rel_tolerance or 0.0) * abs(value))


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(name: str, value: float, least: int) -> int:
    if not (_is_real(value) and least <= value <= MAX_SAMPLES and value == int(value)):
        raise InputError(
            f"{name} must be a whole number from {least} to {MAX_SAMPLES:.0e}, not {value!r}."
        )
    return int(value)
