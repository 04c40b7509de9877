"""`payments`: what a term sheet is expected to pay on each date, and its chance of ending there."""

import copy
import math
import os
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pemc_ray.core import (
    Array,
    InputError,
    Problem,
    Purpose,
    Rng,
    briefly,
    counted,
    frame_of,
    guard_payoffs,
    power_of_two,
    stream,
)
from pemc_ray.evaluation import Options, doubts, make_job
from pemc_ray.problems import WithSheet, doubts_about, inputs_of, resolve
from pemc_ray.sheets import ByDate
from pemc_ray.store import Location
from pemc_ray.workflows._boundary import Choices, Policy, draw_boundary
from pemc_ray.workflows._output import PICTURES, TABLES, output_path, write_table, writing

if TYPE_CHECKING:
    import pandas as pd

_PATHS, _SECONDS, _CELLS = (2**12, 2**20), 1.0, 2**21
_ENDS = ("", "_ci_low", "_ci_high")
_MEANS = ("amount", "value", "chance", "exercise")
_MOST = 2**13


@dataclass(frozen=True)
class Payments:
    """A row for each `time`, with its `date` if it has one.

    `amount` is the mean payment, `value` is today's value of that, and `chance` is that of the
    trade's ending then. Each has an interval, as in `amount_ci_low` and `amount_ci_high`.

    With a right, these are under a fitted policy. `exercise` is then the chance that it is used,
    and `boundary` is the price or the rate that best parts the paths that use it from the rest.
    """

    rows: tuple[dict[str, Any], ...]
    #: The sum of the values, which is the price, and its interval.
    value: float
    ci_low: float
    ci_high: float
    confidence: float
    paths: int
    seed: int
    warnings: tuple[str, ...] = ()
    _choices: tuple[Sequence[Choices], str] | None = field(default=None, compare=False)

    def to_pandas(self) -> "pd.DataFrame":
        """`rows`, as a data frame."""
        return frame_of(self.rows)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the rows as CSV, .xlsx or Parquet."""
        columns = {name: str if name == "date" else float for name in self.rows[0]}
        write_table(output_path(path, TABLES), self.rows, columns)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the mean payments, the chances of ending and any boundary, as PNG, SVG or PDF."""
        from matplotlib.figure import Figure

        figure, times = (
            Figure((7, 5 + 2.5 * bool(self._choices)), layout="constrained"),
            [row["time"] for row in self.rows],
        )
        width = 0.6 * max(min(np.diff(times), default=0.1), times[-1] / 150)
        labels = {"amount": "mean payment", "chance": "chance of ending"}
        labels = (
            {"amount": "mean payment", "exercise": "chance of exercise"}
            if self._choices
            else labels
        )
        panels = figure.subplots(2 + bool(self._choices), sharex=True)
        for axes, name in zip(panels, labels, strict=False):
            mean, low, high = np.array([[row[name + end] for row in self.rows] for end in _ENDS])
            axes.bar(times, mean, width, yerr=np.abs([mean - low, high - mean]))
            axes.set_ylabel(labels[name])
        if self._choices:
            draw_boundary(panels[-1], *self._choices)
        panels[-1].set_xlabel(f"years from today, with {100 * self.confidence:g}% intervals")
        with writing(output_path(path, PICTURES)) as draft:
            figure.savefig(draft, dpi=130)

    def __repr__(self) -> str:
        dates = counted(len(self.rows), "date")
        return briefly("Payments", dates, f"{self.value:.6g} in all", warnings=len(self.warnings))


def payments(
    problem: str | Problem,
    parameters: Mapping[str, Any] | None = None,
    *,
    paths: int | None = None,
    seed: int | None = None,
    confidence: float = 0.95,
    store: Location | None = None,
) -> Payments:
    """A term sheet's expected payments by date, on plain paths in this process.

    Args:
        problem: From `define_from_payoff`, or a built-in swap, cap or Bermudan.
        paths: By default, about a second's worth.
        store: For a trained policy of exercise.

    Returns:
        `Payments`, whose intervals each hold alone.

    Raises:
        InputError: The problem is no term sheet, or for any reason that `estimate` has.
    """
    options = Options.of({"paths": paths, "seed": seed, "confidence": confidence})
    inputs = inputs_of(problem := resolve(problem), parameters)
    if not (
        sheet := problem.sheet(theta := inputs.theta) if isinstance(problem, WithSheet) else None
    ):
        raise InputError(f"{problem.name} is no term sheet, so it has no payments by date.")
    by_date, policy = ByDate(sheet), None
    if sheet.rights:
        fitting = Options(seed=options.seed, store=store, workers=0)
        policy = Policy(make_job(problem, fitting).at(theta), fitting, by_date)
        draw, cost = policy.draw, policy.cost
    else:
        plain, sample = (
            guard_payoffs(problem.simulate, theta),
            sheet.sampler(by_date.dates, by_date.terms),
        )
        cost = plain.cost or 0.0

        def draw(rng: Rng, n: int) -> Array:
            again = copy.deepcopy(rng)
            if not np.isfinite(samples := sample(rng, n)).all():
                plain.draw(again, n)  # The price names the line.
            return by_date.table(samples)

    count = options.paths or int(np.clip(power_of_two(_SECONDS / cost), *_PATHS))
    size = min(max(power_of_two(_CELLS / len(by_date.terms)), 256), _MOST if policy else count)
    table = _intervals(draw, count, size, options, certain=not (sheet.stops or policy))
    names, days = (
        [name + end for name in _MEANS[: 3 + bool(policy)] for end in _ENDS],
        sheet.timeline.days,
    )
    rows = [
        {"time": time, "date": str(days[time]) if time in days else None}
        | dict(zip(names, numbers, strict=False))
        for time, numbers in zip(
            by_date.times, table[:-1].reshape(len(by_date.times), -1).tolist(), strict=True
        )
    ]
    if policy:
        boundaries = {each.time: each.boundary for each in policy.choices}
        for row, time in zip(rows, by_date.times, strict=True):
            row["boundary"] = boundaries.get(time)
    value, low, high = table[-1].tolist()
    warnings = (*doubts(problem, theta, value)[0], *doubts_about(inputs))
    drawn = (policy.choices, policy.label) if policy and policy.choices else None
    return Payments(
        tuple(rows), value, low, high, options.confidence, count, options.seed, warnings, drawn
    )


def _intervals(
    draw: Callable[[Rng, int], Array], count: int, size: int, options: Options, *, certain: bool
) -> Array:
    """The mean and its interval, for each cell of the table and then for the sum of the values."""
    sums, first = np.zeros(()), None
    for batch, start in enumerate(range(0, count, size)):
        samples = draw(stream(options.seed, Purpose.PATHS, batch), n := min(size, count - start))
        rows = np.vstack([samples.reshape(-1, n), samples[:, 1].sum(axis=0)])
        first = rows[:, 0].copy() if first is None else first
        rows -= first[:, None]
        sums = sums + np.array([rows.sum(axis=1), np.einsum("kn,kn->k", rows, rows)])
    moves, squares = sums / count
    means, errors = first + moves, np.sqrt(np.maximum(squares - moves**2, 0) / (count - 1))
    z = statistics.NormalDist().inv_cdf((1 + options.confidence) / 2)
    margins = np.hypot(z * errors, 1e-6 * np.abs(means) * (errors > 0))
    table = np.column_stack([means, means - margins, means + margins])
    for chances in () if certain else (table[2:-1:4], table[3:-1:4]):
        chances[:, 1:] = [_wilson(share, count, z) for share in chances[:, 0]]
    return table


def _wilson(share: float, count: int, z: float) -> tuple[float, float]:
    """It holds for a rare event too."""
    share, weight = min(max(share, 0.0), 1.0), z * z / count
    centre = (share + weight / 2) / (1 + weight)
    margin = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return min(max(centre - margin, 0.0), share), max(min(centre + margin, 1.0), share)
