"""Every error that the package raises."""

import difflib
from collections.abc import Iterable


class PemcError(Exception):
    """Base of all our errors. The command line exits 1 on it."""


class InputError(PemcError, ValueError):
    """The request is wrong, and the message names the fix. The command line exits 2 on it."""


class ModelError(InputError):
    """A model is missing, damaged, or made for something else."""


class EditedError(ModelError):
    """A model was trained for a term sheet that has since been edited."""


class SimulationError(InputError):
    """A simulator or predictor failed, or gave a non-finite number. A retry would too."""


class RoundingError(InputError):
    """A tolerance is finer than rounding allows. `least` is one that can be reached."""

    def __init__(self, half_width: float, least: float) -> None:
        super().__init__(half_width, least)
        self.half_width, self.least = half_width, least

    def __str__(self) -> str:
        return (
            f"A half-width of {self.half_width:.2g} is below what rounding allows here. "
            f"Give a tolerance of at least {self.least:.1g}."
        )


class PastDateError(InputError):
    """The date of the parameter `name` is before the valuation date."""

    def __init__(self, name: str, day: object, today: object) -> None:
        super().__init__(name, day, today)
        self.name, self.day, self.today = name, day, today

    @property
    def is_expiry(self) -> bool:
        """Whether the whole trade is past, and not only one of its dates."""
        return self.name in ("expiry", "maturity")

    def __str__(self) -> str:
        return (
            f"{self.name}, {self.day}, is before the valuation date, {self.today}. Leave out what "
            "is past, or correct the date."
        )


def message_of(error: BaseException) -> str:
    """On one line. A foreign error is named, since its text alone may say little."""
    text = str(error) if isinstance(error, PemcError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"Unknown {kind} {name!r}. {hint}Known: {', '.join(names) or 'none'}.")
