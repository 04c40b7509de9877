"""The ladder of a book's risk, as a table and as a picture."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pemc_ray.workflows._book_rows import NUMBERS
from pemc_ray.workflows._output import Rows, literal, write_table, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS: dict[str, type] = dict.fromkeys(
    ("name", "underlying", "currency", "greek", "scenario"), str
)
_COLUMNS |= {**dict.fromkeys(NUMBERS, float), "unit": str, "trades": int}
# A Greek that has buckets, and the bucket.
_BUCKET = re.compile(r"([a-z_]+?(?:dv01)?(?:_discount)?|dv01)_(\d.*)")
_MOST_PANELS, _MOST_BARS, _MOST_LABELS = 24, 120, 24


def write_ladder(path: Path, ladder: Rows) -> None:
    write_table(path, ladder, _COLUMNS)


def plot_ladder(path: Path, ladder: Rows) -> None:
    with writing(path) as draft:
        ladder_figure(ladder).savefig(draft, dpi=110)


def ladder_figure(ladder: Rows) -> "Figure":
    """A panel for each Greek and currency. Its bars are buckets, or else underlyings."""
    from matplotlib.figure import Figure

    panels: dict[tuple[str, str], list[tuple[str, Mapping[str, Any]]]] = {}
    for row in (row for row in ladder if row["value"] is not None):
        title, unit, label = _place(row)
        panels.setdefault((f"{title}, {row['currency']}".rstrip(", "), unit), []).append(
            (label, row)
        )
    shown = sorted(panels.items(), key=lambda pair: -len(pair[1]))[:_MOST_PANELS]
    across = min(len(shown), 2 if len(shown) < 7 else 3) or 1
    down = math.ceil(len(shown) / across) or 1
    figure = Figure((6 * across, 3.2 * down), layout="constrained")
    if len(panels) > len(shown):
        figure.suptitle(f"{len(panels) - len(shown)} more are in the table alone")
    for place, ((title, unit), bars) in enumerate(shown, 1):
        least = sorted((abs(row["value"]) for _, row in bars), reverse=True)[:_MOST_BARS][-1]
        labels, rows = zip(
            *[bar for bar in bars if abs(bar[1]["value"]) >= least][:_MOST_BARS], strict=True
        )
        values, axes = [row["value"] for row in rows], figure.add_subplot(down, across, place)
        colours = ["tab:red" if value < 0 else "tab:blue" for value in values]
        errors = [row["ci_high"] - row["value"] for row in rows]
        axes.bar(range(len(rows)), values, yerr=errors, color=colours)
        every, is_crowded = math.ceil(len(rows) / _MOST_LABELS), sum(map(len, labels)) > 40
        names = [literal(label[:24]) for label in labels[::every]]
        axes.set_xticks(
            range(0, len(rows), every),
            names,
            rotation=60 * is_crowded,
            ha="right" if is_crowded else "center",
        )
        margin = 1 + (len(rows) < 3)  # A lone bar would fill its panel.
        axes.set(title=literal(title), ylabel=unit, xlim=(-margin, len(rows) - 1 + margin))
        axes.axhline(0, color="black", linewidth=0.6)
        axes.grid(axis="y", alpha=0.3)
    return figure


def _place(row: Mapping[str, Any]) -> tuple[str, str, str]:
    """Its panel's title and unit, and its own label."""
    if "scenario" in row:
        return "scenarios", row["unit"], row["scenario"]
    if bucket := _BUCKET.fullmatch(row["greek"]):
        unit = "per basis point" if "dv01" in bucket[1] else " ".join(row["unit"].split()[:2])
        return row["name"].removesuffix(f"_{bucket[2]}"), unit, bucket[2].replace("_", " ")
    return row["greek"], row["unit"], row["underlying"] or "all"


def is_worth_showing(rung: Mapping[str, Any]) -> bool:
    """A book depends on few of a market's many quotes. Its files keep the zeros of the rest."""
    return "quote_" not in rung["name"] or rung["value"] != 0 or rung["ci_high"] != 0
