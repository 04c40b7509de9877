"""Finding a quote that has jumped away from its neighbours and from its own past.

Markets move whole curves and surfaces, and a typing error moves one point. So each quote's move is
compared with its neighbours' moves, and only what lies outside their range counts against it.
"""

import datetime
import itertools
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

#: A rate's tenor, or a volatility's expiry, tenor and strike. Times are in years.
Point: TypeAlias = tuple[float, ...]

#: The kind of the rates in a chain of options. Their tenors come and go with its expiries.
BESIDE_QUOTES = "zero rates by expiry"
#: The days of a quote's past that say how much it usually strays.
PAST_DAYS = 20
# What a quote may stray in a day, however calm its past: a rate, and the logarithm of a volatility.
# Bills, and options near their expiry, have markets of their own and may stray more.
_RATE, _VOLATILITY = 20e-4, 0.15
# A quote that often strays may go this many times as far as it usually does.
_USUAL_TIMES = 6
# These multiply a day's allowance: for a level with no past, and for a move of every quote at once.
_NO_PAST, _ALL_AT_ONCE = 2.5, 6
# With no past, an end of a curve is judged only if the tenors near it are within this ratio.
_NEAR = 1.6
# A tenor that has moved by less than this share, as a future's does when it rolls, is still there.
_ROLLED = 0.15


@dataclass(frozen=True)
class Marks:
    """One day's quotes, as decimals."""

    day: datetime.date
    #: Such as "par yields" or "normal volatilities".
    kind: str
    points: Mapping[Point, float]
    #: Whether they are known to have passed, or to have been accepted.
    trusted: bool = False

    @property
    def are_rates(self) -> bool:
        return not self.kind.endswith("volatilities")

    def name(self, point: Point) -> str:
        if self.are_rates:
            return f"the {_tenor(point[0])} rate"
        expiry, tenor, strike = point
        at = f" at {1e4 * strike:+.0f} bp" if tenor else f" at {strike:g}"
        swap = f" into {_tenor(tenor)}" if tenor else ""
        return f"the volatility of {_tenor(expiry)}{swap}{at if strike else ''}"

    def text(self, value: float) -> str:
        return f"{1e4 * value:.4g} bp" if self.kind.startswith("normal") else f"{100 * value:.4g}%"


def jumps(marks: Marks, past: Sequence[Marks]) -> dict[Point, str]:
    """A sentence for each doubted quote, the worst first. `past` is oldest first."""
    past = [day for day in past if day.kind == marks.kind and day.day < marks.day][-PAST_DAYS:]
    # Yesterday's quote may be the wrong one. A quote must agree with two of the last three days,
    # or with one of two if yesterday's was taken.
    lately = past[-2:] if past and past[-1].trusted else past[-3:]
    moves = [_moves(marks, day) for day in lately]
    if moves and moves[-1] and (found := _all_at_once(marks, lately, moves)):
        return found
    usual, levels = _usual_strays(marks, past), _scaled(marks)
    gap = math.sqrt(max((marks.day - past[-1].day).days / 4, 1)) if past else math.inf
    doubted: dict[Point, str] = {}
    while True:  # A wrong quote makes its neighbours look odd too, so it is set aside first.
        strays = [_strays({p: x for p, x in each.items() if p not in doubted}) for each in moves]
        scores = {}
        for point, stray in _strays({p: x for p, x in levels.items() if p not in doubted}).items():
            allowed = _allowance(marks, point)
            if seen := [abs(each[point]) for each in strays if point in each]:
                allowed = max(allowed * min(gap, _NO_PAST), _USUAL_TIMES * usual.get(point, 0.0))
                scores[point] = statistics.median_low(seen) / allowed
            elif _is_hemmed_in(marks, point):
                scores[point] = abs(stray) / (_NO_PAST * allowed)
        if not scores or scores[worst := max(scores, key=scores.__getitem__)] <= 1:
            return doubted | _gone(marks, lately)
        doubted[worst] = _sentence(marks, worst, lately)


def _gone(marks: Marks, lately: Sequence[Marks]) -> dict[Point, str]:
    """A curve bridges a missing tenor with a flat forward, which may be far from its rate."""
    found = {}
    for day in lately if marks.are_rates and marks.kind != BESIDE_QUOTES else ():
        for point, value in day.points.items():
            is_gone = point[0] >= 1 and not _has_near(marks, point)
            if is_gone and sum(_has_near(each, point) for each in lately) > len(lately) / 2:
                found[point] = (
                    f"{day.name(point)} is missing, and was {day.text(value)} on {day.day}"
                )
    return found


def _has_near(marks: Marks, point: Point) -> bool:
    return any(abs(time / point[0] - 1) < _ROLLED for time, *_ in marks.points)


def _scaled(marks: Marks) -> dict[Point, float]:
    return {p: x if marks.are_rates else math.log(x) for p, x in marks.points.items()}


def _allowance(marks: Marks, point: Point) -> float:
    if marks.are_rates:
        return _RATE / math.sqrt(min(point[0], 1))
    return _VOLATILITY / math.sqrt(min(max(point[0], 1 / 365), 0.25) / 0.25)


def _matches(marks: Marks, earlier: Marks) -> dict[Point, Point]:
    """Each point's own on an earlier day. One that ends on a fixed date has come nearer since."""
    if marks.points.keys() == earlier.points.keys():
        return {point: point for point in marks.points}
    lines: dict[Point, list[float]] = {}
    for time, *rest in earlier.points:
        lines.setdefault(tuple(rest), []).append(time)
    elapsed, found = (marks.day - earlier.day).days / 365, {}
    for point in marks.points:
        gaps = {
            time: min(abs(time - point[0]), abs(time - elapsed - point[0]))
            for time in lines.get(point[1:], ())
        }
        if gaps and gaps[time := min(gaps, key=gaps.__getitem__)] <= max(point[0] / 50, 1e-3):
            found[point] = (time, *point[1:])
    return found


def _moves(marks: Marks, earlier: Marks) -> dict[Point, float]:
    now, then = _scaled(marks), _scaled(earlier)
    return {point: now[point] - then[own] for point, own in _matches(marks, earlier).items()}


def _lines(points: Sequence[Point]) -> Iterator[list[Point]]:
    """The points that differ along one axis only, in order."""
    for axis in range(len(points[0]) if points else 0):
        lines: dict[Point, list[Point]] = {}
        for point in sorted(points):
            lines.setdefault(point[:axis] + point[axis + 1 :], []).append(point)
        yield from lines.values()


def _strays(values: Mapping[Point, float]) -> dict[Point, float]:
    """How far each value lies outside the range of its neighbours'. An end has two on one side."""
    near: dict[Point, list[float]] = {}
    for line in (line for line in _lines(list(values)) if len(line) > 2):
        for index, point in enumerate(line):
            start = min(max(index - 1, 0), len(line) - 3)
            others = (values[other] for other in line[start : start + 3] if other != point)
            near.setdefault(point, []).extend(others)
    return {p: values[p] - min(max(values[p], min(x)), max(x)) for p, x in near.items()}


def _usual_strays(marks: Marks, past: Sequence[Marks]) -> dict[Point, float]:
    """The third largest of late, since a wrong quote strays when it comes and when it goes."""
    seen: dict[Point, list[float]] = {}
    for before, day in itertools.pairwise(past):
        strays = _strays(_moves(day, before))
        for point, own in _matches(marks, day).items():
            seen.setdefault(point, []).append(abs(strays.get(own, 0.0)))
    return {point: sorted(some)[-3] / 2 for point, some in seen.items() if len(some) > 2}


def _is_hemmed_in(marks: Marks, point: Point) -> bool:
    """Whether its neighbours alone say what its level should be. Forward rates are too jagged."""
    lines = [line for line in _lines(list(marks.points)) if point in line]
    inner = any(point in line[1:-1] for line in lines)
    near = any(other != point and 1 / _NEAR < other[0] / point[0] < _NEAR for other in lines[0])
    return marks.kind != "forward rates" and (inner or (marks.are_rates and near))


def _all_at_once(
    marks: Marks, lately: Sequence[Marks], moves: Sequence[Mapping[Point, float]]
) -> dict[Point, str]:
    """A change of units, or another currency's file, moves every quote and none from the rest."""
    sizes = [statistics.median(map(abs, each.values())) for each in moves if each]
    days, allowed = (marks.day - lately[-1].day).days, _RATE if marks.are_rates else _VOLATILITY
    if statistics.median_low(sizes) <= _ALL_AT_ONCE * allowed * math.sqrt(max(days / 4, 1)):
        return {}
    point = sorted(moves[-1])[len(moves[-1]) // 2]
    return {point: f"most quotes have jumped: {_sentence(marks, point, lately, beside=False)}"}


def _sentence(marks: Marks, point: Point, lately: Sequence[Marks], *, beside: bool = True) -> str:
    text = f"{marks.name(point)} is {marks.text(marks.points[point])}"
    line = max((line for line in _lines(list(marks.points)) if point in line), key=len)
    near = [p for p in line[max(line.index(point) - 1, 0) : line.index(point) + 2] if p != point]
    if beside and near:
        text += f", beside {' and '.join(marks.text(marks.points[other]) for other in near)}"
    for day in reversed(lately):
        if own := _matches(marks, day).get(point):
            return f"{text}, and was {marks.text(day.points[own])} on {day.day}"
    return text


def _tenor(years: float) -> str:
    for count, unit in ((years, "Yr"), (12 * years, "Mo")):
        if count >= 1 and abs(count - round(2 * count) / 2) < 0.02:
            return f"{round(2 * count) / 2:g} {unit}"
    return f"{years:.3g} Yr" if years > 1 else f"{365 * years:.0f} D"
