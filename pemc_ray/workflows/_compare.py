"""`compare`: scenarios on common random numbers, their differences, and the best of them."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from pemc_ray.core import (
    InputError,
    Problem,
    briefly,
    counted,
    first_few,
    frame_of,
    is_real,
    unknown,
)
from pemc_ray.evaluation import (
    Interval,
    Look,
    Options,
    Result,
    engine_for,
    make_job,
    rivals,
    select,
    takes_options,
    too_few,
    with_inputs,
)
from pemc_ray.problems import Inputs, Source, gather, inputs_of, resolve
from pemc_ray.readers import MAX_SCENARIOS, FileOptions, Tabular, is_frame, read_designs
from pemc_ray.workflows._output import PICTURES, TABLES, literal, output_path, write_table, writing

if TYPE_CHECKING:
    import pandas as pd

_SIGNS = {"lowest": 1, "highest": -1}


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns: a `Result` in `results` for each scenario, by name."""

    #: What the mean is.
    output: str
    results: dict[str, Result]
    #: The name of the scenario that was chosen, if a choice was asked for.
    best: str | None
    #: False if a limit or Ctrl-C ended the run first. `best` is then only the leader so far.
    is_settled: bool
    #: Reasons to doubt the choice or the scenarios, with those of every result.
    warnings: tuple[str, ...]
    _looks: Sequence[Look] = field(repr=False)

    def difference(self, a: str, b: str) -> Interval:
        """Scenario `a` less scenario `b`. Raises `InputError` if there is none of that name.

        The intervals of all pairs hold together (Bonferroni), so they stay valid for a pair that
        was picked by looking at the results. A pair shares the paths of the one that had fewer.
        """
        if strange := [name for name in (a, b) if name not in self.results]:
            raise unknown("scenario", strange[0], self.results)
        look = next(each for each in self._looks[::-1] if {a, b} <= each.means.points.keys())
        return look.means.difference(a, b, 1 - look.risk / math.comb(len(self.results), 2))

    def rows(self) -> list[dict[str, Any]]:
        """A dict for each scenario: its estimate, and how far it is above the best or the first."""
        rows, against = [], self.best or next(iter(self.results))
        for name, result in self.results.items():
            row = {"scenario": name} | {key: getattr(result, key) for key in Interval._fields}
            gap = self.difference(name, against)
            row |= {"paths": result.paths, "against": against, "difference": gap.value}
            row |= {f"difference_{key}": getattr(gap, key) for key in Interval._fields[1:]}
            rows.append(row | {"warnings": " ".join(result.warnings)})
        return rows

    def to_pandas(self) -> "pd.DataFrame":
        """`rows`, as a data frame."""
        return frame_of(self.rows())

    def __repr__(self) -> str:
        what = f"{self.output} in {counted(len(self.results), 'scenario')}"
        return briefly(
            "Comparison", what, self.best and f"best {self.best!r}", warnings=len(self.warnings)
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write `rows` as CSV, .xlsx or Parquet. Raises `PemcError` if it cannot be written."""
        rows = self.rows()
        write_table(output_path(path, TABLES), rows, {k: type(v) for k, v in rows[0].items()})

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the estimates and their differences as PNG, SVG or PDF. Raises as `write`."""
        from matplotlib.figure import Figure

        rows, level = self.rows(), f"{100 * next(iter(self.results.values())).confidence:g}%"
        figure = Figure((9, min(1.5 + 0.3 * len(rows), 60)), layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True)
        for axes, column, prefix in ((left, "value", ""), (right, "difference", "difference_")):
            for place, row in enumerate(rows):
                colour = "C1" if row["scenario"] == self.best else "C0"
                axes.hlines(place, row[prefix + "ci_low"], row[prefix + "ci_high"], colour)
                axes.plot(row[column], place, "o", color=colour, markersize=4)
            axes.grid(alpha=0.3)
        # A far loser would otherwise leave the close ones in a heap.
        spans = sorted(
            abs(row["difference"]) + row["difference_ci_high"] - row["difference"] for row in rows
        )
        if spans[-1] > 30 * spans[1] > 0:
            right.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(spans[1])))
        right.axvline(0, color="black", linewidth=0.8)
        left.set_yticks(range(len(rows)), [literal(name) for name in self.results])
        left.invert_yaxis()
        left.set(xlabel=literal(self.output), title=f"Each with its {level} interval")
        against = literal(rows[0]["against"]) + ", the best" * bool(self.best)
        right.set(xlabel=f"Above {against}", title=f"Intervals that hold together at {level}")
        with writing(output_path(path, PICTURES)) as draft:
            figure.savefig(draft, dpi=130)


@takes_options()
def compare(
    problem: str | Problem,
    scenarios: "Mapping[str, Mapping[str, Any]] | Tabular",
    parameters: Mapping[str, Any] | None = None,
    *,
    best: str | None = None,
    indifference: float | None = None,
    **options: Any,
) -> Comparison:
    """Estimate several scenarios on common random numbers, with an interval for each difference.

    A budget is for the whole comparison, and other sizes are for each scenario. With `best`, it
    runs until it can choose, and `paths` or a `budget` only sets a limit.

    >>> strikes = {"low": {"strike": 95}, "high": {"strike": 105}}
    >>> compare("gbm-asian", strikes, best="highest", indifference=0.01, seed=1).best
    'low'

    Args:
        scenarios: For each name, the values that differ from `parameters`. Or a file or a data
            frame with a row for each scenario, which gives its name and then its values.
        best: "lowest" or "highest", to choose one, and to drop the clear losers on the way.
        indifference: With `best`: at the stated confidence, no scenario is better than the chosen
            one by this much.

    Returns:
        A `Comparison`: a result for each scenario, intervals for their differences, and the best.

    Raises:
        InputError: A scenario is wrong, or for any reason that `estimate` has.
        SimulationError: A scenario failed. The message names it, and the seed that repeats it.
    """
    problem, checked = resolve(problem), Options.of(options)
    _require_a_goal(best, indifference, checked)
    base, warnings = inputs_of(problem, parameters), tuple[str, ...]()
    if isinstance(scenarios, str | os.PathLike) or is_frame(scenarios):
        scenarios, warnings = read_designs(scenarios, problem, base, FileOptions())
    each = _inputs(problem, scenarios, base)
    job = make_job(problem, checked, next(iter(each.values())).theta)
    engine_for(job.problem).refuse_unsuited(checked, records=False)
    jobs = {k: replace(job.at(v.theta), label=f"the scenario {k!r}") for k, v in each.items()}
    if best and indifference:
        choice = select(jobs, checked, _SIGNS[best], indifference)
        looks, chosen, is_settled = choice.looks, choice.leader, not choice.unsettled
        if choice.unsettled:
            warnings += (
                f"The choice is not settled. {choice.ending} while {first_few(choice.unsettled)} "
                f"may still be better than {chosen} by {indifference:g} or more.",
            )
    else:
        means = rivals(jobs, checked)([*jobs], checked)
        looks, chosen, is_settled = [Look(means, 1 - checked.confidence)], None, True
    points = {name: point for look in looks for name, point in look.means.points.items()}
    results = {name: with_inputs(points[name].result, inputs) for name, inputs in each.items()}
    output = checked.name_of(checked.output or job.problem.output)
    warnings += tuple(_doubts(results, bool(best)))
    return Comparison(output, results, chosen, is_settled, warnings, looks)


def _require_a_goal(best: str | None, indifference: float | None, options: Options) -> None:
    if best is not None and best not in _SIGNS:
        raise unknown("best", best, _SIGNS)
    if (best is None) != (indifference is None):
        raise InputError(
            "best and indifference go together. Say whether the lowest or the highest is best, and "
            "give the smallest difference that matters to you, in the output's units."
        )
    if indifference is not None and not (is_real(indifference) and 0 < indifference < math.inf):
        raise InputError(f"indifference must be a finite number above 0, not {indifference!r}.")
    if best and options.to_tolerance:
        raise InputError(
            "With best, the indifference amount sizes the run. Leave the tolerance out."
        )


def _inputs(problem: Problem, scenarios: Any, base: Inputs) -> dict[str, Inputs]:
    """All are checked before any runs."""
    if not (isinstance(scenarios, Mapping) and 2 <= len(scenarios) <= MAX_SCENARIOS):
        raise InputError(
            f"Give from 2 to {MAX_SCENARIOS:,} scenarios, as a file or as a dict such as "
            "{'a': {'load': 0.7}, 'b': {'load': 0.8}}."
        )
    each = {}
    for name, values in scenarios.items():
        if not (isinstance(name, str) and name.strip() and isinstance(values, Mapping)):
            raise InputError(
                f"A scenario is a name, as text, with a dict of its parameters, not "
                f"{name!r}: {values!r}."
            )
        each[name] = gather(problem, Source("the scenario", values), *base.sources)
        try:
            _ = each[name].theta
        except InputError as error:
            raise InputError(f"In the scenario {name!r}: {error}") from None
    return each


def _doubts(results: Mapping[str, Result], has_a_choice: bool) -> Iterator[str]:
    """Each warning once. A choice has its own guarantee, however few paths it took."""
    names: dict[str, list[str]] = {}
    for name, result in results.items():
        for warning in result.warnings:
            if not (has_a_choice and warning == too_few(result.paths, result.paths)):
                names.setdefault(warning, []).append(name)
    for warning, own in names.items():
        yield warning if len(own) == len(results) else f"{first_few(own)}: {warning}"
