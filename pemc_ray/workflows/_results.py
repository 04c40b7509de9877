"""The results of a problem's outputs, as a table and as a picture."""

from collections.abc import Mapping
from pathlib import Path

from pemc_ray.evaluation import Result
from pemc_ray.workflows._output import literal, write_table, writing

_COLUMNS: dict[str, type] = {
    **dict.fromkeys(("value", "std_error", "ci_low", "ci_high", "confidence"), float),
    "method": str,
    "paths": int,
    "gain": float,
    "model_version": str,
    "seed": str,
}


def write_results(path: Path, results: Mapping[str, Result]) -> None:
    rows = [
        {name: getattr(result, name) for name in (*_COLUMNS, "quantile")}
        | {"output": output, "seed": str(result.seed), "warnings": " ".join(result.warnings)}
        for output, result in results.items()
    ]
    levels: dict[str, type] = (
        {"quantile": float} if any(r.quantile for r in results.values()) else {}
    )
    write_table(path, rows, {"output": str, **_COLUMNS, "warnings": str, **levels})


def plot_results(path: Path, results: Mapping[str, Result]) -> None:
    """Each output has an axis of its own, since their units differ."""
    from matplotlib.figure import Figure

    figure = Figure((7, 0.6 + 0.6 * len(results)), layout="constrained")
    rows = figure.subplots(len(results), squeeze=False)[:, 0]
    for axes, (output, result) in zip(rows, results.items(), strict=True):
        margins = [[result.value - result.ci_low], [result.ci_high - result.value]]
        axes.errorbar(result.value, 0, xerr=margins, fmt="o", capsize=4)
        axes.set_yticks([0], [literal(output)])
        axes.margins(x=0.5)
        axes.spines[["left", "right", "top"]].set_visible(False)
    what = f"{result.quantile:g} quantiles" if result.quantile else "Means"
    figure.suptitle(f"{what} with their {100 * result.confidence:g}% intervals")
    with writing(path) as draft:
        figure.savefig(draft, dpi=130)
