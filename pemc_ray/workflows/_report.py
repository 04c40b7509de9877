"""The reproduction's report: one self-contained HTML file, and a CSV file for each table."""

import base64
import io
import platform
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pemc_ray.core import VERSION
from pemc_ray.workflows._findings import JOB_SECONDS, Findings
from pemc_ray.workflows._plots import errors_figure, ratio_figure
from pemc_ray.workflows._tables import write_table, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Rows = Sequence[Mapping[str, Any]]

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>PEMC: the paper's experiments, run again</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ccc; padding: 0.2rem 0.7rem; text-align: right }
.text { text-align: left }
img { max-width: 100% }
</style>
<h1>PEMC: the paper's experiments, run again</h1>"""
_METHOD = (
    "The paper is Li et al., arXiv:2412.11257. A cut is the fall in RMSE against the experiment's "
    "baseline at equal n, which is how the paper compares. It leaves out the cost of the cheap "
    "draws. The equal-time gain counts every cost of the call: it is variance × seconds of the "
    "baseline over that of the estimator, and below 1 the estimator loses. Our plain paths are so "
    "quick that the paper's networks often cost more than they save. Verdicts come from the "
    "variances of one large run, since a few hundred repeats know an RMSE only to about 5%. "
    f"Training is repaid in estimates that would each take the baseline {JOB_SECONDS} seconds."
)


def write_report(
    folder: Path, findings: Sequence[Findings], about: Mapping[str, object], *, ratio: bool
) -> Path:
    facts = {**about, "pemc-ray": VERSION, "machine": platform.platform()}
    parts = [
        _HEAD,
        _text("p", _METHOD),
        _text("p", "; ".join(f"{k}: {v}" for k, v in facts.items())),
    ]
    for found in findings:
        parts += _section(folder, found)
    if ratio:
        parts += _ratio_section(folder)
    with writing(path := folder / "report.html") as draft:
        draft.write_text("\n".join([*parts, "</html>\n"]), encoding="utf-8")
    return path


def _section(folder: Path, found: Findings) -> Iterator[str]:
    experiment = found.experiment
    labels, cases = [variant.label for variant in experiment.variants], experiment.cases
    errors = {label: [found.errors(label, case) for case in cases] for label in labels}
    seconds = {label: [found.seconds(label, case) for case in cases] for label in labels}
    yield _text("h2", experiment.title)
    repeats = len(errors[labels[0]][0])
    yield _text("p", f"Baseline: {labels[0]}. Repeats of each case: {repeats}. {experiment.note}")
    yield _table(folder / f"{found.name}-verdicts.csv", found.verdicts())
    yield _image(
        errors_figure(experiment.axis, cases, errors, seconds), "RMSE curves and box plots"
    )
    yield _table(folder / f"{found.name}.csv", found.cases())


def _ratio_section(folder: Path) -> Iterator[str]:
    rhos = np.linspace(0, 1, 201)
    ratios = {
        c: ((np.sqrt(1 - rhos**2) + rhos * c**0.5) ** 2).tolist() for c in (1, 0.1, 0.01, 0.001)
    }
    rows = [
        {"c": c, "rho": rho, "r": r}
        for c in ratios
        for rho, r in zip(rhos.tolist(), ratios[c], strict=True)
    ]
    write_table(folder / "ratio.csv", dict.fromkeys(rows[0], float), rows)
    yield _text("h2", "When PEMC pays")
    yield _text(
        "p",
        "With independent draws and the best N/n, the variance of PEMC over that of plain paths "
        "at equal time is r(ρ, c) = (√(1 − ρ²) + ρ√c)². Here ρ is the correlation of g with the "
        "payoff, and c the cost of a draw over the cost of a path.",
    )
    yield _image(ratio_figure(ratios, rhos.tolist()), "r against ρ for four cost ratios")


def _text(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"


def _table(path: Path, rows: _Rows) -> str:
    columns = {name: str if isinstance(cell, str) else float for name, cell in rows[0].items()}
    write_table(path, columns, rows)
    align = {name: ' class="text"' * (kind is str) for name, kind in columns.items()}
    lines = ["".join(_text("th", name, align[name]) for name in columns)]
    lines += [
        "".join(_text("td", cell_text(k, v), align[k]) for k, v in row.items()) for row in rows
    ]
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def cell_text(column: str, cell: Any) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    if column.endswith("cut"):
        return f"{cell:.1%}" if cell < 0.999 else f"{cell:.3%}"
    return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"


def _image(figure: "Figure", description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'
