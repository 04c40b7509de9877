"""The reproduction's findings, and their report: one HTML file, and a CSV file for each table."""

import platform
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pemc_ray.core import VERSION
from pemc_ray.problems import Experiment
from pemc_ray.store import Manifest
from pemc_ray.workflows._output import data_uri, write_table, writing

# Training is repaid in estimates that would each take the baseline this long.
_JOB_SECONDS = 60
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
    f"Training is repaid in estimates that would each take the baseline {_JOB_SECONDS} seconds."
)


@dataclass(frozen=True)
class Runs:
    values: Sequence[float]
    #: The standard errors that the runs reported.
    errors: Sequence[float]
    seconds: Sequence[float]


@dataclass(frozen=True, eq=False)
class Findings:
    name: str
    experiment: Experiment
    #: By (a variant's label or "reference", a case or "large").
    runs: Mapping[tuple[str, int | str], Runs]
    manifests: Mapping[str, Manifest]

    def errors(self, label: str, case: int) -> list[float]:
        (truth,) = self.runs["reference", case].values
        return [value - truth for value in self.runs[label, case].values]

    def seconds(self, label: str, case: int) -> float:
        return statistics.median(self.runs[label, case].seconds)

    def cases(self) -> list[dict[str, Any]]:
        """A row for each case and variant, from the repeated runs."""
        experiment, rows = self.experiment, []
        baseline = experiment.variants[0]
        for index, case in enumerate(experiment.cases):
            base = float(np.mean(np.square(self.errors(baseline.label, case))))
            for variant in experiment.variants:
                errors = self.errors(variant.label, case)
                seconds = self.seconds(variant.label, case)
                mse = float(np.mean(np.square(errors)))
                theirs = variant.rmse[index] if variant.rmse else None
                row = {
                    experiment.axis: case,
                    "estimator": variant.label,
                    "paper's RMSE": theirs,
                    "our RMSE": mse**0.5,
                    "paper's cut": theirs and 1 - theirs / baseline.rmse[index],
                    "our cut": 1 - (mse / base) ** 0.5,
                    "seconds": seconds,
                    "equal-time gain": base * self.seconds(baseline.label, case) / (mse * seconds),
                }
                if baseline.mae:
                    row |= {"paper's MSE": theirs and theirs**2, "our MSE": mse}
                    row["paper's MAE"] = variant.mae[index] if variant.mae else None
                    row["our MAE"] = float(np.mean(np.abs(errors)))
                rows.append(row)
        return rows

    def verdicts(self) -> list[dict[str, Any]]:
        """A row for each variant but the baseline, from the variances of one large run."""
        baseline, *others = self.experiment.variants
        base, rows = self.runs[baseline.label, "large"], []
        for variant in others:
            run, manifest = self.runs[variant.label, "large"], self.manifests.get(variant.label)
            ratio = run.errors[0] / base.errors[0]
            gain = base.seconds[0] / (run.seconds[0] * ratio**2)
            training = manifest.training_seconds if manifest else None
            verdict = ["Wins at equal time." if gain > 1 else "Loses at equal time."]
            if variant.claimed:
                met = "Meets" if 1 - ratio >= variant.claimed else "Misses"
                verdict.insert(0, f"{met} the paper's cut.")
            repaid = training / (_JOB_SECONDS * (1 - 1 / gain)) if training and gain > 1 else None
            rows.append(
                {
                    "estimator": variant.label,
                    "paper's least cut": variant.claimed,
                    "our cut": 1 - ratio,
                    "equal-time gain": gain,
                    "training seconds": training,
                    "estimates to repay it": repaid,
                    "verdict": " ".join(verdict),
                }
            )
        return rows


def write_report(
    folder: Path, findings: Sequence[Findings], about: Mapping[str, object], *, ratio: bool
) -> Path:
    facts = {**about, "pemc-ray": VERSION, "machine": platform.platform()}
    listed = "; ".join(f"{name}: {fact}" for name, fact in facts.items())
    parts = [_HEAD, _text("p", _METHOD), _text("p", listed)]
    for found in findings:
        parts += _section(folder, found)
    if ratio:
        parts += _ratio_section(folder)
    with writing(path := folder / "report.html") as draft:
        draft.write_text("\n".join([*parts, "</html>\n"]), encoding="utf-8")
    return path


def _section(folder: Path, found: Findings) -> Iterator[str]:
    experiment, baseline = found.experiment, found.experiment.variants[0].label
    repeats = len(found.errors(baseline, experiment.cases[0]))
    yield _text("h2", experiment.title)
    yield _text("p", f"Baseline: {baseline}. Repeats of each case: {repeats}. {experiment.note}")
    yield _table(folder / f"{found.name}-verdicts.csv", found.verdicts())
    yield _image(_errors_figure(found), "RMSE curves and box plots")
    yield _table(folder / f"{found.name}.csv", found.cases())


def _errors_figure(found: Findings) -> Figure:
    """RMSE against size and against time, and box plots of the errors in the last case."""
    x_label, x, variants = found.experiment.axis, found.experiment.cases, found.experiment.variants
    errors = {v.label: [found.errors(v.label, case) for case in x] for v in variants}
    figure = Figure((13, 4), layout="constrained")
    by_size, by_time, boxes = figure.subplots(1, 3)
    for label, cases in errors.items():
        seconds = [found.seconds(label, case) for case in x]
        rmse = np.sqrt(np.mean(np.square(cases), axis=1))
        by_size.plot(x, rmse, marker="o", label=label)
        by_time.loglog(seconds, rmse, marker="o", linestyle="-" if x_label == "n" else "")
    by_size.set(xlabel=x_label, ylabel="RMSE", yscale="log", title="At equal n")
    by_size.legend(fontsize="small")
    by_time.set(xlabel="seconds an estimate", ylabel="RMSE", title="Against time")
    by_time.tick_params(which="minor", labelbottom=False)
    boxes.boxplot([cases[-1] for cases in errors.values()], tick_labels=list(errors))
    boxes.set(ylabel="error", title=f"At {x_label} = {x[-1]:g}")
    boxes.tick_params(axis="x", labelrotation=25)
    return figure


def _ratio_section(folder: Path) -> Iterator[str]:
    rhos, rows = np.linspace(0, 1, 201), []
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for c in (1, 0.1, 0.01, 0.001):
        ratios = ((np.sqrt(1 - rhos**2) + rhos * c**0.5) ** 2).tolist()
        rows += [{"c": c, "rho": rho, "r": r} for rho, r in zip(rhos.tolist(), ratios, strict=True)]
        axes.semilogy(rhos, ratios, label=f"c = {c:g}")
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="ρ", ylabel="r(ρ, c)", title="Above the line, PEMC loses")
    axes.legend()
    write_table(folder / "ratio.csv", rows)
    yield _text("h2", "When PEMC pays")
    yield _text(
        "p",
        "With independent draws and the best N/n, the variance of PEMC over that of plain paths "
        "at equal time is r(ρ, c) = (√(1 − ρ²) + ρ√c)². Here ρ is the correlation of g with the "
        "payoff, and c the cost of a draw over the cost of a path.",
    )
    yield _image(figure, "r against ρ for four cost ratios")


def _text(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"


def _table(path: Path, rows: Sequence[Mapping[str, Any]]) -> str:
    write_table(path, rows)
    align = {name: ' class="text"' * isinstance(cell, str) for name, cell in rows[0].items()}
    lines = ["".join(_text("th", name, align[name]) for name in align)]
    lines += ["".join(_text("td", cell_text(k, v), align[k]) for k, v in r.items()) for r in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def cell_text(column: str, cell: Any) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    if column.endswith("cut"):
        return f"{cell:.1%}" if cell < 0.999 else f"{cell:.3%}"
    return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"


def _image(figure: Figure, description: str) -> str:
    return f'<img alt="{escape(description)}" src="{data_uri(figure)}">'
