"""Parameters: their domains, and the reading of a user's value."""

import math
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from pemc_ray.core._errors import InputError, unknown
from pemc_ray.core._types import Theta

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Parameter:
    """One input of a problem.

    The default gives the type: a float, an int, a bool, one of `choices`, or a tuple of numbers.
    A default of None stands for an optional float, or for a tuple if `many` is set.
    Text is accepted for every type, as it comes from a command line or a spreadsheet.

    >>> Parameter("vol", 0.2, range=(0.05, 0.6), at_least=0).read("0.3")
    0.3
    """

    name: str
    default: Any
    _: KW_ONLY
    #: Training range, unless the recipe gives its own.
    range: tuple[float, float] | None = None
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    choices: tuple[str, ...] = ()
    many: bool = False
    #: Whether a list may stand in for the one value, as for several factors.
    several: bool = False
    #: Whether a time may be a date or a tenor, which the problem's `prepare` turns into years.
    dated: bool = False
    #: Marks a parameter that holds market data, so that `--curve` and `--surface` can fill it.
    market: Literal["curve", "surface"] | None = None
    #: Replaces the built-in reading, for values of any other type. Raises `InputError`.
    parse: Callable[[Any], Any] | None = None
    unit: str = ""
    doc: str = ""

    @property
    def is_list(self) -> bool:
        return self.many or isinstance(self.default, tuple | list)

    @property
    def is_number(self) -> bool:
        return not (self.parse or self.choices or self.is_list or isinstance(self.default, bool))

    @property
    def is_integer(self) -> bool:
        values = self.default if isinstance(self.default, tuple | list) else [self.default]
        return bool(values) and all(type(value) is int for value in values)

    def read(self, value: Any) -> Any:
        """The value in its proper type, or an `InputError` that names it."""
        if value is None and self.default is None:
            return None
        if self.parse:
            return self.parse(value)
        if self.choices:
            if (choice := str(value).strip().lower()) not in self.choices:
                raise unknown(self.name, value, self.choices)
            return choice
        if isinstance(self.default, bool):
            if (truth := _TRUTH.get(str(value).strip().lower())) is None:
                raise InputError(f"{self.name} must be true or false, not {value!r}.")
            return truth
        if self.is_list:
            return tuple(self._read_number(item) for item in items_of(value))
        if self.several and len(items := items_of(value)):
            numbers = tuple(map(self._read_number, items))
            return numbers if len(numbers) > 1 else numbers[0]
        return self._read_number(value)

    def _read_number(self, value: Any) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{self.name} must be a finite number, not {value!r}.")
        if self.at_least is not None and number < self.at_least:
            raise InputError(f"{self.name} must be at least {self.at_least:g}, not {number:g}.")
        if self.above is not None and number <= self.above:
            raise InputError(f"{self.name} must be above {self.above:g}, not {number:g}.")
        if self.at_most is not None and number > self.at_most:
            raise InputError(f"{self.name} must be at most {self.at_most:g}, not {number:g}.")
        if not self.is_integer:
            return number
        if not number.is_integer():
            raise InputError(f"{self.name} must be a whole number, not {number:g}.")
        return int(number)


def items_of(value: Any) -> list[Any]:
    """The items of a list, of text that lists some, or else the one value."""
    if isinstance(value, str):
        return value.strip("[]() ").replace(",", " ").replace(";", " ").split()
    try:
        return list(value)
    except TypeError:
        return [value]


def describe(theta: Theta, digits: int = 10) -> str:
    """θ on one line, for messages."""

    def brief(value: Any) -> str:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return f"{float(value):.{digits}g}"
        items = isinstance(value, tuple | list) and f"[{', '.join(map(brief, value[:80]))}]"
        text = " ".join(str(items or value).split())
        return text if len(text) <= 80 else text[:77] + "..."

    return ", ".join(f"{name}={brief(value)}" for name, value in theta.items() if value is not None)


def as_json(theta: Theta) -> dict[str, Any]:
    """θ for a record: plain values as they are, and others as their descriptions."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return list(map(plain, value))
        finite = isinstance(value, float) and math.isfinite(value)
        return value if finite or isinstance(value, int | str | None) else str(value)

    return {name: plain(value) for name, value in theta.items()}
