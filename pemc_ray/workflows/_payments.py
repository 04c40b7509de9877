"""`payments`: what a term sheet is expected to pay on each date, and its chance of ending there."""

import math
import os
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pemc_ray.core import (
    InputError,
    Problem,
    Purpose,
    briefly,
    counted,
    frame_of,
    guard_payoffs,
    power_of_two,
    stream,
)
from pemc_ray.evaluation import Options, doubts
from pemc_ray.problems import SheetProblem, doubts_about, inputs_of, resolve
from pemc_ray.sheets import by_date, sheet_of
from pemc_ray.workflows._output import PICTURES, TABLES, output_path, write_table, writing

if TYPE_CHECKING:
    import pandas as pd

_PATHS, _SECONDS, _CELLS = (2**12, 2**20), 1.0, 2**21
_ENDS = ("", "_ci_low", "_ci_high")
_MEANS = ("amount", "value", "chance")


@dataclass(frozen=True)
class Payments:
    """A row for each `time`, with its `date` if it has one.

    `amount` is the mean payment, `value` is today's value of that, and `chance` is that of the
    trade's ending then. Each has an interval, as in `amount_ci_low` and `amount_ci_high`.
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

    def to_pandas(self) -> "pd.DataFrame":
        """`rows`, as a data frame."""
        return frame_of(self.rows)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the rows as CSV, .xlsx or Parquet."""
        columns = {name: str if name == "date" else float for name in self.rows[0]}
        write_table(output_path(path, TABLES), self.rows, columns)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the mean payments and the chances of ending, as PNG, SVG or PDF."""
        from matplotlib.figure import Figure

        figure, times = Figure((7, 5), layout="constrained"), [row["time"] for row in self.rows]
        width = 0.6 * max(min(np.diff(times), default=0.1), times[-1] / 150)
        labels = {"amount": "mean payment", "chance": "chance of ending"}
        for axes, name in zip(figure.subplots(2, sharex=True), labels, strict=True):
            mean, low, high = np.array([[row[name + end] for row in self.rows] for end in _ENDS])
            axes.bar(times, mean, width, yerr=np.abs([mean - low, high - mean]))
            axes.set_ylabel(labels[name])
        axes.set_xlabel(f"years from today, with {100 * self.confidence:g}% intervals")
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
) -> Payments:
    """A term sheet's expected payments by date, on plain paths in this process.

    Args:
        problem: From `define_from_payoff`, or a built-in swap or cap.
        paths: By default, about a second's worth.

    Returns:
        `Payments`, whose intervals each hold alone.

    Raises:
        InputError: The problem is no term sheet, or for any reason that `estimate` has.
    """
    problem, options = (
        resolve(problem),
        Options.of({"paths": paths, "seed": seed, "confidence": confidence}),
    )
    if not isinstance(problem, SheetProblem):
        raise InputError(f"{problem.name} is no term sheet, so it has no payments by date.")
    theta = (inputs := inputs_of(problem, parameters)).theta
    plain, sheet = guard_payoffs(problem.simulate, theta), sheet_of(problem.simulation(theta).theta)
    times, draw = by_date(sheet)
    count = options.paths or int(np.clip(power_of_two(_SECONDS / (plain.cost or 1)), *_PATHS))
    size, sums, first = max(power_of_two(_CELLS / (3 * len(times))), 256), 0.0, None
    for batch, start in enumerate(range(0, count, size)):
        n = min(size, count - start)
        samples = draw(stream(options.seed, Purpose.PATHS, batch), n)
        if not np.isfinite(samples).all():  # The price names the line.
            plain.draw(stream(options.seed, Purpose.PATHS, batch), n)
        rows = np.vstack([samples.reshape(-1, n), samples[:, 1].sum(axis=0)])
        first = rows[:, :1].copy() if first is None else first
        rows -= first
        sums += np.array([rows.sum(axis=1), np.einsum("kn,kn->k", rows, rows)])
    assert first is not None
    moves, squares = np.asarray(sums) / count
    means, errors = (
        first[:, 0] + moves,
        np.sqrt(np.maximum(squares - moves**2, 0) / max(count - 1, 1)),
    )
    z = statistics.NormalDist().inv_cdf((1 + options.confidence) / 2)
    margins = np.hypot(z * errors, 1e-6 * np.abs(means) * (errors > 0))
    table = np.column_stack([means, means - margins, means + margins])
    table[2:-1:3, 1:] = [_wilson(p, count, z) if sheet.stops else (p, p) for p in means[2:-1:3]]
    names, days = [name + end for name in _MEANS for end in _ENDS], sheet.timeline.days
    found = tuple(
        {"time": time, "date": str(days[time]) if time in days else None}
        | dict(zip(names, numbers, strict=True))
        for time, numbers in zip(times, table[:-1].reshape(len(times), -1).tolist(), strict=True)
    )
    value, low, high = table[-1].tolist()
    warnings = (*doubts(problem, theta, value)[0], *doubts_about(inputs))
    return Payments(found, value, low, high, options.confidence, count, options.seed, warnings)


def _wilson(share: float, count: int, z: float) -> tuple[float, float]:
    """It holds for a rare event too."""
    share, weight = min(max(share, 0.0), 1.0), z * z / count
    centre = (share + weight / 2) / (1 + weight)
    margin = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return min(max(centre - margin, 0.0), share), max(min(centre + margin, 1.0), share)
