"""`sweep`: one parameter over many values, on common random numbers."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal, DecimalException
from typing import TYPE_CHECKING, Any

from pemc_ray.core import InputError, Problem, as_json, briefly, counted, frame_of
from pemc_ray.evaluation import (
    Interval,
    Means,
    Options,
    Result,
    Sharing,
    make_job,
    run,
    takes_options,
    with_inputs,
)
from pemc_ray.problems import Source, gather, inputs_of, resolve
from pemc_ray.workflows._output import PICTURES, TABLES, literal, output_path, write_table, writing

if TYPE_CHECKING:
    import pandas as pd

MAX_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns: a `Result` in `results` for each of the parameter's `values`."""

    parameter: str
    #: What the mean is.
    output: str
    values: tuple[Any, ...]
    results: tuple[Result, ...]
    _means: Means = field(repr=False)

    def difference(self, first: int, second: int, *, simultaneous: bool = False) -> Interval:
        """The mean at index `first` minus that at `second`. Raises `IndexError` past the last.

        It has a smaller error than either point. Simultaneous intervals hold for all pairs at once
        (Bonferroni), so they stay valid for a pair that was picked by looking at the results.
        """
        one, other = (range(len(self.values))[index] for index in (first, second))
        pairs = max(math.comb(len(self.values), 2), 1) if simultaneous else 1
        confidence = 1 - (1 - self.results[one].confidence) / pairs
        return self._means.interval({} if one == other else {one: 1, other: -1}, confidence)

    def rows(self) -> list[dict[str, Any]]:
        """A dict for each value: its estimate, its change from the last, its gap to the lowest."""
        order = sorted(range(len(self.values)), key=lambda index: self.results[index].value)
        rows = []
        for index, (value, result) in enumerate(zip(self.values, self.results, strict=True)):
            row = {name: getattr(result, name) for name in Interval._fields}
            above = self.difference(index, order[0], simultaneous=True)
            below = self.difference(index, order[-1], simultaneous=True)
            change = self.difference(index, index - 1) if index else None
            for prefix, gap in (("change", change), ("above_lowest", above)):
                row[prefix] = gap and gap.value
                row |= {f"{prefix}_{n}": gap and getattr(gap, n) for n in Interval._fields[1:]}
            row |= {"may_be_lowest": above.ci_low <= 0, "may_be_highest": below.ci_high >= 0}
            row["warnings"] = " ".join(result.warnings)
            # A user's parameter may have the name of one of our columns.
            name = self.parameter + " (swept)" * (self.parameter in row)
            rows.append(as_json({name: value}) | row)
        return rows

    def to_pandas(self) -> "pd.DataFrame":
        """`rows`, as a data frame."""
        return frame_of(self.rows())

    def __repr__(self) -> str:
        what = f"{self.output} at {counted(len(self.values), 'value')} of {self.parameter}"
        return briefly("Sweep", what, warnings=len({w for r in self.results for w in r.warnings}))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write `rows` as CSV, .xlsx or Parquet. Raises `PemcError` if it cannot be written."""
        rows = [
            {k: v if isinstance(v, float | None) else str(v) for k, v in row.items()}
            for row in self.rows()
        ]
        write_table(output_path(path, TABLES), rows)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the estimates and their gaps to the lowest as PNG, SVG or PDF. Raises as `write`."""
        # Without pyplot, a figure needs no display and leaves the user's own plots alone.
        from matplotlib.figure import Figure

        rows, level = self.rows(), f"{100 * self.results[0].confidence:g}%"
        name = next(iter(rows[0]))
        x = [row[name] for row in rows]
        if all(type(value) in (int, float) for value in x):
            rows, x = sorted(rows, key=lambda row: row[name]), sorted(x)
        else:
            x = [literal(str(value)) for value in x]
        figure = Figure((7, 6), layout="constrained")
        upper, lower = figure.subplots(2, sharex=True)
        for axes, column, prefix, band in (
            (upper, "value", "", "interval"),
            (lower, "above_lowest", "above_lowest_", "simultaneous interval"),
        ):
            low, high = ([row[prefix + end] for row in rows] for end in ("ci_low", "ci_high"))
            axes.fill_between(x, low, high, alpha=0.25, label=f"{level} {band}")
            axes.plot(x, [row[column] for row in rows], marker=".")
            axes.grid(alpha=0.3)
            axes.legend()
        upper.set_ylabel(output := literal(self.output))
        lower.set(xlabel=literal(self.parameter), ylabel=f"{output} above the lowest")
        lower.axhline(0, color="black", linewidth=0.8)
        with writing(output_path(path, PICTURES)) as draft:
            figure.savefig(draft, dpi=130)


@takes_options()
def sweep(
    problem: str | Problem,
    parameter: str,
    values: str | Iterable[Any],
    parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Sweep:
    """Estimate at each of `values`, which is a list, or text as "LO:HI:STEP" or "A,B,C".

    A budget is for the whole sweep, and other sizes are for each point.

    Returns:
        A `Sweep`: a result for each value, and intervals for the differences between them.

    Raises:
        InputError: `values` cannot be read, or for any reason that `estimate` has.
    """
    problem, checked = resolve(problem), Options.of(options)
    problem.parameter(parameter)
    sources = inputs_of(problem, parameters).sources
    if any(parameter in source.values for source in sources if source.kind != "fit"):
        raise InputError(f"{parameter} is both swept and set. Do one of the two.")
    points = _read_values(values) if isinstance(values, str) else list(values)
    if not 1 <= len(points) <= MAX_POINTS:
        raise InputError(f"A sweep has from 1 to {MAX_POINTS:,} points, not {len(points):,}.")
    swept = (Source("the sweep", {parameter: value}, kind="sweep") for value in points)
    each = [gather(problem, point, *sources) for point in swept]
    thetas, job = [inputs.theta for inputs in each], make_job(problem, checked, each[0].theta)
    means = run(dict(enumerate(map(job.at, thetas))), checked, Sharing.PLAN)
    results = tuple(with_inputs(means[index], inputs) for index, inputs in enumerate(each))
    read = tuple(theta[parameter] for theta in thetas)
    return Sweep(parameter, checked.name_of(job.problem.output), read, results, means)


def _read_values(text: str) -> list[Any]:
    if ":" not in text:
        return [item.strip() for item in text.strip("[] ").split(",") if item.strip()]
    try:
        # Decimals, so that 0:0.3:0.1 ends at 0.3.
        low, high, step = map(Decimal, text.split(":"))
        count = math.floor((high - low) / step) + 1
    except (ValueError, DecimalException, OverflowError):
        count = 0
    if not 1 <= count <= MAX_POINTS:
        raise InputError(
            f"A sweep is LO:HI:STEP, with a step that leads from LO to HI in at most "
            f"{MAX_POINTS:,} points, or a list A,B,C. {text!r} is neither."
        )
    return [float(low + index * step) for index in range(count)]
