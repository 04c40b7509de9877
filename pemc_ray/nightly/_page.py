"""The morning report, as one page that needs no other file. Its template escapes all text."""

import functools
import importlib.resources
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from pemc_ray.core import counted, to_error
from pemc_ray.nightly._checks import Seen
from pemc_ray.nightly._explain import PARTS
from pemc_ray.workflows import NamedFit, data_uri, figure_of, is_worth_showing, ladder_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS = dict(zip(PARTS, map(str.capitalize, PARTS), strict=True))
_PARTS |= {part: f"{_PARTS[part]} trades" for part in ("changed", "new", "expired", "removed")}
_PARTS |= {"errors": "Trades with errors", "paid": "Payments made"}


def page_of(
    report: Mapping[str, Any],
    earlier: Sequence[Mapping[str, Any]],
    seen: Mapping[str, Seen],
    fits: Sequence[NamedFit],
) -> str:
    """`earlier` holds the reports of other nights, the latest first."""
    # Pictures take time, and a page that is not the last one is soon replaced.
    is_last = report["finished"] or report["error"]
    return _template().render(
        report,
        nights=[report, *earlier],
        parts=_PARTS,
        market=list(_market(seen, fits)) if is_last else [],
        learning=list(_learning(report)) if is_last else [],
        ladders={
            book["out"]: [("The ladder", data_uri(ladder_figure(book["ladder"])))]
            for book in report["books"]
            if is_last and book.get("ladder")
        },
    )


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"amount": _amount, "counted": counted, "name": lambda p: Path(p).name}
    environment.tests["shown"] = is_worth_showing
    source = importlib.resources.files(__package__).joinpath("_page.html").read_text("utf-8")
    return environment.from_string(source)


def _amount(value: float, error: float, *, signed: bool = False) -> str:
    """To the digits of `error`, which is that of the total that the amount stands beside."""
    if not value:
        return "0"
    return ("−" if value < 0 else "+" * signed) + to_error(abs(value), error, ",")


def _market(seen: Mapping[str, Seen], fits: Sequence[NamedFit]) -> Iterator[tuple[str, str]]:
    """A caption and a picture for each curve and each fit."""
    for name, each in seen.items():
        if each.marks.are_rates and len(each.marks.points) > 1:
            yield f"{name}: {each.marks.kind}", data_uri(_curve(each))
    for fit in (fit for fit in fits if fit.calibration.rows):
        yield f"{fit.calibration.problem}: {fit.name}", data_uri(figure_of(fit.calibration))


def _curve(seen: Seen) -> "Figure":
    figure, axes = _figure("years", "%")
    for marks, style in ((seen.before, {"color": "0.6", "linestyle": "--"}), (seen.marks, {})):
        if marks:
            years, rates = zip(
                *sorted((t, 100 * x) for (t,), x in marks.points.items()), strict=True
            )
            axes.plot(years, rates, marker=".", label=str(marks.day), **style)
    if doubted := [(point[0], 100 * seen.marks.points[point]) for point in seen.doubted]:
        ring = {"s": 160, "facecolors": "none", "edgecolors": "red"}
        axes.scatter(*zip(*doubted, strict=True), label="doubted", **ring)
    axes.legend(frameon=False)
    return figure


def _learning(report: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for outcome in (outcome for outcome in report["problems"] if outcome.get("learning_curve")):
        figure, axes = _figure("samples", "Var f / Var(f − g)")
        checks = outcome["learning_curve"]
        axes.semilogy([c["samples"] for c in checks], [c["variance_ratio"] for c in checks], ".-")
        yield f"{Path(outcome['problem']).name}: the challenger's learning curve", data_uri(figure)


def _figure(across: str, up: str) -> tuple["Figure", Any]:
    from matplotlib.figure import Figure

    axes = (figure := Figure((6, 3.6), layout="constrained")).subplots()
    axes.set(xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    return figure, axes
