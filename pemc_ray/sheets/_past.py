"""Finding what a seasoned trade has fixed, among the fixings that its user gave."""

import bisect
import math
from collections.abc import Hashable

from pemc_ray.core import InputError
from pemc_ray.market import is_dated
from pemc_ray.readers import Stated, fixings_in
from pemc_ray.sheets._timeline import Timeline, key

_HALF_DAY = 0.5 / 365
# A higher rate may have been meant in percent.
_HIGH = 0.15
_NAMED = 5


class Past:
    """A fixing that is missing counts as 1 until `require_whole`, which can then name them all."""

    def __init__(self, text: str | None, timeline: Timeline) -> None:
        self._timeline, (self._listed, dated) = timeline, fixings_in(text or "")
        # A timeline of their own, so that the days which the trade never reads leave no trace.
        own = Timeline(timeline.clock)
        self._by_time = {key(own.time(when)): values for when, values in dated.items()}
        self._by_day = {own.clock.date("", w, past=True): dated[w] for w in dated if is_dated(w)}
        self._times = sorted(self._by_time)
        #: What has been read at each time.
        self._read: dict[float, dict[Hashable, float]] = {}
        self._is_over = False
        self._taken, self._missing = list[float](), list[str]()

    def fixing(self, time: float, what: Hashable, tenor: float | None = None) -> float | None:
        """Of an asset by its number, or of a rate. Today's is None unless it was given."""
        read, given = self._read.setdefault(key(time), {}), self._at(time)
        if what not in read:
            if (found := self._next(time, given, what if tenor is None else tenor)) is None:
                if not key(time):
                    return None
                rate = "" if tenor is None else f" (the rate for {tenor:.4g} years)"
                rate = f" (asset {len(read) + 1})" if tenor is None and given else rate
                self._missing += [] if self._is_over else [self._timeline.name(time) + rate]
            elif not (
                found > 0 if tenor is None else abs(found) <= _HIGH or isinstance(found, Stated)
            ):
                rule = (
                    "A price is above 0"
                    if tenor is None
                    else "Above 15%, a rate needs its unit, as in 3%"
                )
                raise InputError(f"past_fixings has {found:g} at {self._name(time)}. {rule}.")
            read[what] = 1.0 if found is None else found
        return read[what]

    def note_a_stop(self, is_certain: bool) -> None:
        """After one that owes nothing to a missing fixing, no other can be missed."""
        self._is_over = is_certain and not self._missing

    def refuse_gaps(self) -> None:
        if missing := list(dict.fromkeys(self._missing)):
            more = f" and {len(missing) - _NAMED:,} more" * (len(missing) > _NAMED)
            raise InputError(
                f"The fixing of {', '.join(missing[:_NAMED])}{more} is past, and is not in "
                "past_fixings. Give each as DATE=VALUE, or give a file of dates and values."
            )

    def require_whole(self) -> None:
        """Once the whole term sheet has been read."""
        self.refuse_gaps()
        if len(self._taken) < len(self._listed):
            raise InputError(
                f"past_fixings lists {len(self._listed)} values, but the term sheet reads only "
                f"{len(self._taken)} past ones. Leave the rest out, or give each as DATE=VALUE."
            )
        if self._taken != sorted(self._taken):
            raise InputError(
                "The term sheet does not read its past fixings in order of time, so a plain list "
                "could be misread. Give each of past_fixings as DATE=VALUE."
            )
        for time, read in self._read.items():
            if read and (count := len(self._at(time).get(None, ()))) > len(read):
                raise InputError(
                    f"past_fixings has {count} values at {self._name(time)}, but the term sheet "
                    f"reads {len(read)}. Give one for each asset, or name each rate by its tenor."
                )

    def _next(
        self, time: float, given: dict[float | None, list[float]], what: Hashable
    ) -> float | None:
        if key(time) and len(self._taken) < len(self._listed):
            self._taken.append(key(time))
            return self._listed[len(self._taken) - 1]
        for tenor, values in given.items():
            # A real period is a few days longer or shorter than its tenor.
            if tenor and isinstance(what, float) and math.isclose(tenor, what, abs_tol=7 / 365):
                return values[0]
        values, count = given.get(None, []), len(self._read[key(time)])
        return values[count] if count < len(values) else None

    def _at(self, time: float) -> dict[float | None, list[float]]:
        if (day := self._timeline.days.get(key(time))) in self._by_day:
            return self._by_day[day]
        place = bisect.bisect(self._times, time)
        beside = self._times[max(place - 1, 0) : place + 1]
        nearest = min(beside, key=lambda known: abs(known - time), default=math.inf)
        return self._by_time[nearest] if abs(nearest - time) <= _HALF_DAY else {}

    def _name(self, time: float) -> str:
        return self._timeline.name(time)
