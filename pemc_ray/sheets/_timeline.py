"""A term sheet's times. They are years from today, and those that came from dates keep them."""

import datetime
import math
import numbers
from fractions import Fraction
from typing import Any

from pemc_ray.core import InputError
from pemc_ray.market import Clock, is_dated, tenor
from pemc_ray.paths import require_steps

_MOST_YEARS = 150
# A roll this near to an end that is given in years is that end, as a calendar has moved it.
_ROLLED = 5.5 / 365


def key(time: float) -> float:
    """Times that differ only by rounding have the same key."""
    return round(time, 8) + 0.0


class Timeline:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        #: By key: the exact time of each read, and the day of each time that has one.
        self.exact: dict[float, float] = {}
        self.days: dict[float, datetime.date] = {}

    def time(self, value: Any) -> float:
        """From years, a date or a tenor."""
        if type(value) is not float and is_dated(value):
            day = self.clock.date("A time", value, past=True)
            return self._of_day(day) if day else tenor(str(value)) or 0.0
        return _years(value, "A time is a number of years, a date or a tenor")

    def read_at(self, time: float) -> float:
        """Its key. The grid passes through the time itself, or steps would not divide evenly."""
        self.exact.setdefault(found := key(time), time)
        return found

    def length(self, value: Any) -> float:
        """From years or a tenor, with no calendar."""
        years = tenor(value) if isinstance(value, str) else None
        years = years or _years(value, "A length of time is a number of years or a tenor")
        if years < 1e-6:
            raise InputError(f"A length of time must be above 0, not {value!r}.")
        return years

    def day(self, time: float) -> datetime.date | None:
        """Its own, or else the nearest."""
        today = self.clock.today
        if not today or key(time) in self.days:
            return self.days.get(key(time))
        return today + datetime.timedelta(round(365 * time / self.clock.pace))

    def name(self, time: float) -> str:
        return str(self.days.get(key(time), f"time {time:.6g}"))

    def schedule(self, start: Any, end: Any, every: Any) -> list[float]:
        """Any short period comes last."""
        first, last, step = self.time(start), self.time(end), self.length(every)
        if last < first:
            raise InputError(
                f"The schedule ends at {self.name(last)}, before its start at {self.name(first)}. "
                "Give the start first. A number or a tenor counts from the valuation date."
            )
        require_steps((last - first) / step, "The schedule")
        ends = self.days.get(key(last))
        begins = self.day(first) if self.clock.calendar or ends else self.days.get(key(first))
        if begins and is_dated(every):
            rolls = self.clock.rolls(begins, self.day(last) or begins, every)
            # The end stays where it is, and stands for the roll that it would have had.
            times = [
                self._of_day(day) for day in rolls if not ends or day < self.clock.rolled(ends)
            ]
            near = 0.0 if ends else min(_ROLLED, step / 2)
        else:
            # Exact fractions, so that the 21st day of 252 is the very same number as a month.
            origin, gap = (Fraction(x).limit_denominator(10**7) for x in (first, step))
            top, each = (x.numerator * y.denominator for x, y in ((origin, gap), (gap, origin)))
            counts = range(1, math.ceil((last - first) / step) + 1)
            times = [(top + k * each) / (origin.denominator * gap.denominator) for k in counts]
            near = 1e-6
        inner = (time for time in dict.fromkeys(times) if first < time < last - near)
        return [*inner, last] if key(last) > key(first) else []

    def _of_day(self, day: datetime.date) -> float:
        self.days.setdefault(key(time := self.clock.until(day)), day)
        return time


def _years(value: Any, rule: str) -> float:
    try:
        years = float(value) if isinstance(value, float | str | numbers.Real) else math.nan
    except ValueError:
        years = math.nan
    if not abs(years) <= _MOST_YEARS:
        raise InputError(f"{rule}, within {_MOST_YEARS} years, and not {value!r:.60}.")
    return years
