"""Why a book's value has changed since the last night.

Each trade goes from that night's inputs to tonight's in steps, and every step is priced on the same
random numbers. A step that changes nothing is exactly zero.
"""

import contextlib
import datetime
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pemc_ray.cluster import map_in_order
from pemc_ray.core import InputError, Mean, PastDateError, PemcError, Problem, Theta
from pemc_ray.evaluation import Job, Options, changes
from pemc_ray.market import Curve, Surface
from pemc_ray.nightly._positions import Position
from pemc_ray.problems import MOVES, SheetProblem, move_of, resolve
from pemc_ray.workflows import BookFile, Pricer

#: A trade's change by its parts.
Parts: TypeAlias = dict[str, Mean]

#: "errors" is the value of trades that were priced on only one of the two nights.
PARTS = (*MOVES, "paid", "changed", "new", "expired", "removed", "errors")
_MOVERS = 10
# What is left over is more than noise beyond this many standard errors.
_SIGMAS = 5


def explain(
    book: BookFile,
    before: Mapping[str, Position],
    after: Mapping[str, Position],
    night: datetime.date,
    options: Options,
) -> dict[str, Any]:
    """For each currency: the two totals, the parts of their change, and the largest movers."""
    pricer, parts = Pricer.of(book, options), dict[tuple[str, str], Parts]()
    both = {name: (before[name], after[name]) for name in after if name in before}
    held = {name: pair for name, pair in both.items() if _goes_on(*pair)}
    moved = map_in_order(
        _Stepper(pricer.jobs, pricer.problems),
        held.values(),
        workers=options.workers,
        address=options.address,
        seconds=2 * len(held) * pricer.seconds,
    )
    for name, (_, found) in zip(held, moved, strict=True):
        parts[after[name].currency, name] = found
    for name in (name for name in {**before, **after} if name not in held):
        for side, part in _arrivals_and_departures(before.get(name), after.get(name), night):
            position = (after if side > 0 else before)[name]
            own = parts.setdefault((position.currency, name), {})
            own[part] = own.get(part, Mean(0.0)) + side * Mean(position.value, position.std_error)
    return {
        currency: _summed(
            {name: found for (own, name), found in parts.items() if own == currency},
            *([p for p in side.values() if p.currency == currency] for side in (before, after)),
        )
        for currency in sorted(
            {p.currency for p in (*before.values(), *after.values()) if p.status}
        )
    }


def _goes_on(old: Position, new: Position) -> bool:
    same = (old.problem, old.currency) == (new.problem, new.currency)
    return same and old.status == new.status == "live"


def _arrivals_and_departures(
    old: Position | None, new: Position | None, night: datetime.date
) -> Iterator[tuple[int, str]]:
    """-1 for the value that a trade takes out of the total and 1 for what it brings, with why."""
    if old and old.status == "live":
        if new is None:  # Many a desk's system drops a trade once it has expired.
            yield -1, "expired" if _has_expired(old, night) else "removed"
        else:
            yield -1, {"live": "changed", "expired": "expired"}.get(new.status or "", "errors")
    if new and new.status == "live":
        yield 1, "new" if old is None else "changed" if old.status else "errors"


def _has_expired(position: Position, night: datetime.date) -> bool:
    """By the end of the night's day."""
    tomorrow = night + datetime.timedelta(1)
    try:
        if "valuation_date" in position.values:
            resolve(position.problem).theta({**position.values, "valuation_date": tomorrow})
    except InputError as error:
        return isinstance(error, PastDateError) and error.is_expiry
    return False


@dataclass(frozen=True, eq=False)
class _Stepper:
    """Goes to each actor once."""

    jobs: Mapping[str, Job | str]
    problems: Mapping[str, Problem | str]

    def __call__(self, pair: tuple[Position, Position]) -> Parts:
        old, new = pair
        job, parts = self.jobs[new.problem], Parts()
        # A trade that cannot be priced on the way keeps its change, which is then left over.
        with contextlib.suppress(PemcError):
            steps = dict(_steps(resolve(self.problems[new.problem]), old, new))
            if len(steps) > 1 and isinstance(job, Job) and new.run:
                found = changes([job.at(theta) for theta in steps.values()], **new.run)
                parts = {k: old.quantity * x for k, x in zip([*steps][1:], found, strict=True)}
                if "time" in parts and (paid := old.quantity * _paid(job.problem, old, new)):
                    parts |= {"time": parts["time"] + Mean(paid), "paid": Mean(-paid)}
        if new.quantity != old.quantity:
            sized = new if new.quantity else old
            unit = (1 / sized.quantity) * Mean(sized.value, sized.std_error)
            parts["changed"] = (
                parts.get("changed", Mean(0.0)) + (new.quantity - old.quantity) * unit
            )
        return parts


def _steps(problem: Problem, old: Position, new: Position) -> Iterator[tuple[str, Theta]]:
    """θ as it was, and after each move that changes it.

    A move that leaves no valid trade, as when time passes a fixing, joins the one that mends it.
    """
    # Only a term sheet keeps its dates. Any other's are years by now, so the day alone is idle.
    idle = () if isinstance(problem, SheetProblem) else ("valuation_date",)
    values = dict(old.values)
    yield "", (last := problem.theta(values))
    for part, names in _moves(problem, old, new).items():
        values = {k: v for k, v in values.items() if k not in names}
        values |= {k: v for k, v in new.values.items() if k in names}
        with contextlib.suppress(InputError):
            theta = problem.theta(values) if names else last
            if any(not _same(theta[k], last[k]) for k in theta if k not in idle):
                yield part, (last := theta)


def _paid(problem: Problem, old: Position, new: Position) -> float:
    """What a term sheet has paid since the last night. A day's own payments count in its value."""
    since = old.values.get("valuation_date")
    sheet = problem.sheet(problem.theta(new.values)) if isinstance(problem, SheetProblem) else None
    if not (sheet and since):
        return 0.0
    return math.fsum(
        x for time, x in sheet.paid if time >= sheet.timeline.clock.until(since) - 1e-8
    )


def _moves(problem: Problem, old: Position, new: Position) -> dict[str, set[str]]:
    """The parameters that differ, under the part that each belongs to."""
    moves: dict[str, set[str]] = {part: set() for part in (*MOVES, "changed")}
    fitted = {*old.fitted, *new.fitted}
    for name in {**old.values, **new.values}:
        if not _same(old.values.get(name), new.values.get(name)):
            part = move_of(problem.parameter(name))
            moves[part or ("volatility" if name in fitted else "changed")].add(name)
    # A fit to the same quotes has moved only because the rest of the market has.
    cause = next((part for part in ("curve", "spot", "time") if moves[part]), None)
    if cause and new.quotes and new.quotes == old.quotes and moves["volatility"] <= fitted:
        moves |= {cause: moves[cause] | moves["volatility"], "volatility": set()}
    return moves


def _same(one: Any, other: Any) -> bool:
    """A curve's date and its source make no difference."""
    if isinstance(one, Curve | Surface) and type(other) is type(one):
        names = vars(one).keys() - {"date", "source", "warnings", "_quoting"}
        return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)
    if isinstance(one, tuple | list) and isinstance(other, tuple | list):
        return len(one) == len(other) and all(map(_same, one, other))
    return bool(np.array_equal(one, other))


def _summed(
    trades: Mapping[str, Parts], before: list[Position], after: list[Position]
) -> dict[str, Any]:
    def total(means: list[Mean]) -> dict[str, float]:
        # Trades have independent streams. One trade's steps do not, but their errors are small.
        margin = math.hypot(*(mean.half_width(0.95) for mean in means))
        return {"value": math.fsum(mean.value for mean in means), "half_width": margin}

    parts = {k: total([own[k] for own in trades.values() if k in own]) for k in PARTS}
    was, now = (math.fsum(position.value for position in side) for side in (before, after))
    left = now - was - math.fsum(part["value"] for part in parts.values())
    errors = [position.std_error for position in (*before, *after)]
    error = math.hypot(*errors, *(m.std_error for own in trades.values() for m in own.values()))
    moves = {name: math.fsum(mean.value for mean in own.values()) for name, own in trades.items()}
    largest = sorted(filter(moves.get, moves), key=lambda name: -abs(moves[name]))[:_MOVERS]
    return {
        "before": was,
        "after": now,
        "change": now - was,
        "parts": parts,
        "noise": left,
        "explained": abs(left) <= _SIGMAS * error + 1e-9 * (abs(was) + abs(now)),
        "movers": [
            {"id": name, "change": moves[name], **{k: m.value for k, m in trades[name].items()}}
            for name in largest
        ],
    }
