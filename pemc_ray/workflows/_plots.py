"""Figures. They use no pyplot, so they need no display and leave the user's own plots alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def sweep_figure(
    parameter: str, output: str, rows: Sequence[Mapping[str, Any]], confidence: float
) -> Figure:
    figure = Figure((7, 6), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    x = [row[parameter] for row in rows]
    if all(type(value) in (int, float) for value in x):
        rows, x = sorted(rows, key=lambda row: row[parameter]), sorted(x)
    else:
        x = [_literal(str(value)) for value in x]
    for axes, column, prefix, label, kind in (
        (upper, "value", "", output, "interval"),
        (
            lower,
            "above_lowest",
            "above_lowest_",
            f"{output} above the lowest",
            "simultaneous interval",
        ),
    ):
        low, high = ([row[prefix + end] for row in rows] for end in ("ci_low", "ci_high"))
        axes.fill_between(x, low, high, alpha=0.25, label=f"{100 * confidence:g}% {kind}")
        axes.plot(x, [row[column] for row in rows], marker=".")
        axes.set_ylabel(_literal(label))
        axes.grid(alpha=0.3)
        axes.legend()
    lower.axhline(0, color="black", linewidth=0.8)
    lower.set_xlabel(_literal(parameter))
    return figure


def errors_figure(
    x_label: str,
    x: Sequence[float],
    errors: Mapping[str, Sequence[Sequence[float]]],
    seconds: Mapping[str, Sequence[float]],
) -> Figure:
    """RMSE against size and against time, and box plots of the errors in the last case."""
    figure = Figure((13, 4), layout="constrained")
    by_size, by_time, boxes = figure.subplots(1, 3)
    for label, cases in errors.items():
        rmse = np.sqrt(np.mean(np.square(cases), axis=1))
        by_size.plot(x, rmse, marker="o", label=label)
        by_time.loglog(seconds[label], rmse, marker="o", linestyle="-" if x_label == "n" else "")
    by_size.set(xlabel=x_label, ylabel="RMSE", yscale="log", title="At equal n")
    by_size.legend(fontsize="small")
    by_time.set(xlabel="seconds an estimate", ylabel="RMSE", title="Against time")
    by_time.tick_params(which="minor", labelbottom=False)
    boxes.boxplot([cases[-1] for cases in errors.values()], tick_labels=list(errors))
    boxes.set(ylabel="error", title=f"At {x_label} = {x[-1]:g}")
    boxes.tick_params(axis="x", labelrotation=25)
    return figure


def ratio_figure(ratios: Mapping[float, Sequence[float]], rhos: Sequence[float]) -> Figure:
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for cost, values in ratios.items():
        axes.semilogy(rhos, values, label=f"c = {cost:g}")
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="ρ", ylabel="r(ρ, c)", title="Above the line, PEMC loses")
    axes.legend()
    return figure


def _literal(text: str) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return text.replace("$", r"\$")
