"""A priced book, as `price_book` returns it and as JSON."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pemc_ray.core import InputError, briefly, counted, frame_of, with_error
from pemc_ray.evaluation import Interval
from pemc_ray.workflows._ladder import plot_ladder
from pemc_ray.workflows._output import PICTURES, output_path

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Book:
    """What `price_book` returns. `value` and its interval total the rows that have no error.

    They are NaN for a book in several currencies, which has only its `totals`.
    """

    #: A dict for each trade, in the order of the file, with the output's columns as keys.
    rows: tuple[dict[str, Any], ...]
    value: float
    std_error: float
    ci_low: float
    ci_high: float
    confidence: float
    #: The number of rows with an error.
    failed: int
    seed: int
    seconds: float
    #: The total of each currency. Rows that name none are under "".
    totals: dict[str, Interval] = field(default_factory=dict)
    #: The total of each Greek, under its name or `underlying.name`, and of each scenario's change.
    greeks: dict[str, Interval] = field(default_factory=dict)
    scenarios: dict[str, Interval] = field(default_factory=dict)
    #: Those totals as rows, each with what it is of and its unit.
    ladder: tuple[dict[str, Any], ...] = ()
    #: About the book as a whole. Each row has its own too.
    warnings: tuple[str, ...] = ()
    #: For each row, how its price was made.
    _runs: tuple[dict[str, Any] | None, ...] = ()

    def to_pandas(self) -> "pd.DataFrame":
        """`rows`, as a data frame."""
        return frame_of(self.rows).astype({"seed": "Int64"})

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the ladder, as .png, .svg or .pdf. Raises `InputError` if there is none."""
        if not self.ladder:
            raise InputError("The book has no risk to draw. Ask for Greeks or give scenarios.")
        plot_ladder(output_path(path, PICTURES), self.ladder)

    def __repr__(self) -> str:
        failed = self.failed and f"{self.failed:,} failed"
        parts = counted(len(self.rows), "trade"), totals_text(self.totals), failed
        return briefly("Book", *parts, warnings=sum(bool(row["warnings"]) for row in self.rows))


def totals_text(totals: Mapping[str, Sequence[float]]) -> str:
    """Of the fields of an `Interval`, by currency."""
    sums = ((with_error(value, high - value), name) for name, (value, *_, high) in totals.items())
    return " and ".join(f"{number} {name}".strip() for number, name in sums)


def summary_of(book: Book) -> dict[str, Any]:
    """All but the rows, for JSON."""
    found = {name: v for name, v in vars(book).items() if name not in ("rows", "_runs")}
    found = without_nan(found)
    found["expired"] = sum(row["status"] == "expired" for row in book.rows)
    found["ladder"] = list(book.ladder)
    for name in ("totals", "greeks", "scenarios"):
        found[name] = {key: without_nan(total._asdict()) for key, total in found[name].items()}
    return {k: v for k, v in found.items() if v or k not in ("greeks", "scenarios", "ladder")}


def without_nan(record: Mapping[str, Any]) -> dict[str, Any]:
    """With None for NaN."""
    return {name: None if value != value else value for name, value in record.items()}
