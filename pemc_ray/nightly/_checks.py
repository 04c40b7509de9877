"""Whether a night's market can be used: its age, its quotes beside their past, and its fit."""

import datetime
import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import InputError
from pemc_ray.market import BESIDE_QUOTES, PAST_DAYS, Curve, Marks, Quotes, jumps
from pemc_ray.nightly._config import Config
from pemc_ray.nightly._desk import Desk
from pemc_ray.readers import FileOptions, curve_marks, split_files
from pemc_ray.workflows import Calibration, digest, unit_of

_logger = logging.getLogger(__name__)

# A daily source may be a long weekend old. The Federal Reserve adds a week of curves at a time,
# some days after that week ends.
_AGE_DAYS, _WEEKLY_AGE_DAYS, _WEEKLY = 4, 14, "Federal Reserve"
# In the units that a fit is shown in, an error of this size is never far worse.
_HARMLESS = {"bp": 1.0, "points": 0.25}
_NAMED = 3
# It is odd to have less than this share of yesterday's quotes, or so many rates and none moved.
_FEWER, _FROZEN = 0.8, 5


class Seen(NamedTuple):
    """A file's quotes, those of the day before, and the points that are doubted."""

    marks: Marks
    before: Marks | None
    doubted: Sequence[tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Checks:
    """One problem's. Each raises `InputError`, and what they saw is kept for the report."""

    config: Config
    desk: Desk
    night: datetime.date
    #: Whether the user takes a market that is doubted.
    accept: bool
    #: By file.
    days: dict[str, datetime.date] = field(default_factory=dict)
    seen: dict[str, Seen] = field(default_factory=dict)
    #: The doubts that were overruled.
    accepted: list[str] = field(default_factory=list)
    #: What is odd, but stops nothing.
    remarks: list[str] = field(default_factory=list)

    def fresh(self, files: str | list[str], data: Any, day: datetime.date | None = None) -> None:
        """Data with no date is of `day`, or else as old as its files' last change."""
        night, most = self.night, self.config.max_age_days
        if (day := getattr(data, "date", None) or day) and day > night:
            raise InputError(
                f"{files} is of {day}, which is after the night of {night}. Give another."
            )
        paths = [Path(name) for name in (split_files(files) if isinstance(files, str) else files)]
        saved = datetime.date.fromtimestamp(min(path.stat().st_mtime for path in paths))
        day = day or min(saved, night)
        weekly = getattr(getattr(data, "curve", None) or data, "source", "").startswith(_WEEKLY)
        usual = _WEEKLY_AGE_DAYS if weekly else _AGE_DAYS
        self.days[", ".join(map(self.desk.label, paths))] = day
        if (night - day).days > (usual if most is None else most):
            raise InputError(
                f"{files} is stale: its latest data is of {day}, {(night - day).days} days before "
                f"{night}. Refresh it, or raise max_age_days."
            )

    def curve(self, file: str, options: FileOptions) -> None:
        *past, marks = curve_marks(file, options, self.night)
        self._steady(self.desk.label(file), marks, past)

    def quotes(self, file: str, quotes: Quotes, fit: Calibration | None = None) -> None:
        """Prices are judged by their implied volatilities, which their `fit` has."""
        points: dict[tuple[float, ...], float]
        points = {(q.expiry, q.tenor, q.strike or q.offset): q.value for q in quotes.rows}
        if fit:
            points = {(row["expiry"], 0.0, row["strike"]): row["market"] for row in fit.rows}
        kind = "normal" if quotes.kind == "normal" else "Black"
        day, name = quotes.date or self.night, self.desk.label(file)
        self._steady(name, Marks(day, f"{kind} volatilities", points))
        flat = None if quotes.rate is None else Curve.from_zero_rates([1], [quotes.rate])
        if curve := quotes.curve or flat:
            rates = zip(curve.times.tolist(), -np.log(curve.discounts) / curve.times, strict=True)
            marks = Marks(day, BESIDE_QUOTES, {(time,): float(x) for time, x in rates})
            self._steady(f"The curve in {name}", marks)

    def fit(self, fit: Calibration, problem: str) -> None:
        """Against the last that the problem's night took."""
        nights = self.desk.reports.before(self.night)
        earlier = ((day, o) for day, report in nights for o in report.get("problems", ()))
        for day, outcome in itertools.islice(earlier, 10 * PAST_DAYS):
            if outcome["problem"] == problem and (last := outcome.get("fit")):
                (scale, unit), most = unit_of(fit), self.config.max_rmse_ratio
                now, then = scale * fit.rmse, scale * last["rmse"]
                if last["kind"] == fit.kind and now > max(most * then, _HARMLESS[unit]):
                    self._doubt(
                        f"The fit's error, {now:.2f} {unit}, is far worse than the {then:.2f} of "
                        f"{day}.",
                        "Check the quotes, raise max_rmse_ratio, or give --accept-market.",
                    )
                return

    def _steady(self, name: str, marks: Marks, in_file: Sequence[Marks] = ()) -> None:
        # A file that holds one day at a time has its past in the store.
        records = self.desk.records("quotes", digest(name)[:12])
        taken = itertools.islice(records.before(marks.day), PAST_DAYS)
        past = {day: _marks_of(day, record) for day, record in taken}
        for each in in_file:
            trusted = each.day in past and past[each.day].points == each.points
            past[each.day] = replace(each, trusted=trusted)
        doubts = jumps(marks, [past[day] for day in sorted(past)])
        before = past[max(past)] if past else None
        self.seen[name] = Seen(marks, before, [point for point in doubts if point in marks.points])
        self.remarks.extend(
            f"{name} {text}" for text in (_oddities(marks, before) if before else ())
        )
        if doubts:
            named, more = list(doubts.values())[:_NAMED], len(doubts) - _NAMED
            named += [f"and so on for {more} more"] * (more > 0)
            again = (same := records.of(marks.day)) and _marks_of(marks.day, same)
            self._doubt(
                f"{name} is doubted on {marks.day}: {'; '.join(named)}.",
                "Correct the file, or give --accept-market if it is right.",
                accepted=bool(again and again.points == marks.points and same["doubted"]),
            )
        points = [[*point, value] for point, value in marks.points.items()]
        records.write(marks.day, {"kind": marks.kind, "points": points, "doubted": bool(doubts)})

    def _doubt(self, text: str, fix: str, *, accepted: bool = False) -> None:
        if not (self.accept or accepted):
            raise InputError(f"{text} {fix}")
        self.accepted.append(f"{text} It was taken with --accept-market.")
        _logger.warning("Warning: %s", self.accepted[-1])


def _oddities(marks: Marks, before: Marks) -> Iterator[str]:
    now, then = len(marks.points), len(before.points)
    if not marks.are_rates and now < _FEWER * then:
        yield f"has only {now:,} quotes on {marks.day}, and had {then:,} on {before.day}."
    if marks.are_rates and now >= _FROZEN and marks.points == before.points:
        yield f"has the same rates on {marks.day} as on {before.day}. Its feed may be frozen."


def _marks_of(day: datetime.date, record: dict[str, Any]) -> Marks:
    points = {tuple(point): value for *point, value in record["points"]}
    return Marks(day, record["kind"], points, trusted=True)
