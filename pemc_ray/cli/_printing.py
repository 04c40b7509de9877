"""Results on standard output. Users' text is never read as markup."""

import contextlib
import dataclasses
import json
import sys
import textwrap
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TextIO

from pemc_ray import core, evaluation, workflows
from pemc_ray.core import to_error, with_ends, with_error

if TYPE_CHECKING:
    from pemc_ray.evaluation import Result
    from pemc_ray.workflows import Comparison, Payments, Sweep


_json_stream: ContextVar[TextIO | None] = ContextVar("json_stream", default=None)


@contextlib.contextmanager
def json_only() -> Iterator[None]:
    """Keep standard output for `print_json`. Ray and users' simulators print there too."""
    token = _json_stream.set(sys.stdout)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _json_stream.reset(token)


def print_json(record: Any) -> None:
    print(json.dumps(record, default=dataclasses.asdict, allow_nan=False), file=_json_stream.get())


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    headings = (Column(Text(name), overflow="fold") for name in columns)
    table = Table(*headings, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    # Piped output is for other programs, so its lines are not wrapped.
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def print_result(result: "Result") -> None:
    error = result.half_width
    low, high = to_error(result.ci_low, error), to_error(result.ci_high, error)
    bias = result.step_bias
    lines = {
        "quantile": result.quantile and f"{result.quantile:g}",
        "value": to_error(result.value, error)
        if result.quantile
        else with_error(result.value, error),
        f"{100 * result.confidence:g}% interval": f"[{low}, {high}]",
        "bounds": result.lower is not None
        and result.upper is not None
        and f"{to_error(result.lower, error)} and {to_error(result.upper, error)}",
        "std error": f"{result.std_error:.3g}",
        "implied vol": result.implied_vol and f"{1e4 * result.implied_vol:.2f} bp, normal",
        "step bias": bias is not None and f"{bias:.3g} (std error {result.step_bias_error:.2g})",
        "method": result.method,
        "recipe": result.recipe,
        "model": result.model_version,
        "paths": f"{result.paths:,}",
        "draws": result.draws and f"{result.draws:,}",
        "rho": result.rho is not None and f"{result.rho:.8f}",
        "cost ratio": result.cost_ratio and f"{result.cost_ratio:.3g}",
        "nominal gain": result.gain and f"{result.gain:,.{0 if result.gain >= 100 else 2}f}",
        "seconds": f"{result.seconds:.3g}",
        "seed": str(result.seed),
    }
    for label, text in lines.items():
        if text:
            print(f"{label:<14}{text}")
    print_terms(result)
    for note in result.notes:
        print(note)
    print_warnings(result.warnings)


def print_terms(result: "Result", without: Container[str] = ()) -> None:
    """A line for each place that the values came from, with the defaults last."""
    found: dict[str, dict[str, Any]] = {}
    for name, origin in result.origins.items():
        if name not in without:
            found.setdefault(origin, {})[name] = result.terms[name]
    for origin in sorted(found, key=lambda origin: (origin == "default", origin != "given")):
        label, text = f"{origin:<13} ", core.describe(found[origin])
        print(textwrap.fill(label + text, 100, subsequent_indent=" " * 14, break_on_hyphens=False))


def print_greeks(greeks: Mapping[str, "Result"], said: Container[str]) -> None:
    """Warnings that were `said` of the price are left out."""
    if greeks:
        print()
        rows = [
            (n, with_error(g.value, g.half_width), g.method, g.derivative, g.unit)
            for n, g in greeks.items()
        ]
        print_table(("Greek", "value", "method", "by", "unit"), rows)
        print_warnings(f"{k}: {w}" for k, g in greeks.items() for w in g.warnings if w not in said)


def print_ladder(ladder: Sequence[Mapping[str, Any]]) -> None:
    def cells(row: Mapping[str, Any]) -> tuple[str, str, str]:
        value = row["value"]
        total = "none" if value is None else with_error(value, row["ci_high"] - value, ",")
        return row["name"], f"{total} {row['currency']}".strip(), row["unit"]

    if ladder:
        print()
        print_table(
            ("risk", "total", "unit"), map(cells, filter(workflows.is_worth_showing, ladder))
        )
        print()


def print_outputs(results: Mapping[str, "Result"]) -> None:
    first = next(iter(results.values()))

    def row(name: str, result: "Result") -> list[str]:
        gain = f"{result.gain:,.1f}" if result.gain else ""
        return [name, evaluation.with_interval(result), result.method, gain]

    what = f"{first.quantile:g} quantile" if first.quantile else "value"
    columns = ("output", f"{what}, {100 * first.confidence:g}% interval", "method", "nominal gain")
    print_table(columns, (row(*pair) for pair in results.items()))
    print(f"{first.paths:,} paths, {first.seconds:.3g} seconds, seed {first.seed}.")
    print_terms(first)
    common = [text for text in first.warnings if all(text in r.warnings for r in results.values())]
    print_warnings(common)
    print_warnings(f"{k}: {w}" for k, r in results.items() for w in r.warnings if w not in common)


def print_payments(found: "Payments") -> None:
    titles = {"amount": "mean payment", "value": "value today", "chance": "chance of ending"}
    has_rights = "exercise" in found.rows[0]
    titles |= {"exercise": "by exercise"} if has_rights else {}

    def cells(row: Mapping[str, Any]) -> list[str]:
        numbers = (with_error(row[name], row[f"{name}_ci_high"] - row[name]) for name in titles)
        boundary = "" if row.get("boundary") is None else f"{row['boundary']:.4g}"
        return [row["date"] or f"{row['time']:.4g}", *numbers, *[boundary] * has_rights]

    print_table(("when", *titles.values(), *["boundary"] * has_rights), map(cells, found.rows))
    total = with_error(found.value, found.ci_high - found.value)
    print(f"In all, {total}, from {found.paths:,} plain paths (seed {found.seed}).")
    print_warnings(found.warnings)


def print_sweep(sweep: "Sweep") -> None:
    rows, first = sweep.rows(), sweep.results[0]
    name = next(iter(rows[0]))

    def cell(row: Mapping[str, Any], column: str) -> str:
        value = row[column]
        return "" if value is None else with_error(value, row[f"{column}_ci_high"] - value)

    print_table(
        (name, sweep.output, "change", "above the lowest"),
        (
            [
                str(row[name]),
                evaluation.with_interval(result),
                cell(row, "change"),
                cell(row, "above_lowest"),
            ]
            for row, result in zip(rows, sweep.results, strict=True)
        ),
    )
    for end in ("lowest", "highest"):
        print(f"May be {end}: {', '.join(str(row[name]) for row in rows if row[f'may_be_{end}'])}")
    print(f"Method {first.method}, {first.paths:,} paths a point, seed {first.seed}.")
    print_terms(first, without=[sweep.parameter])
    print_warnings(dict.fromkeys(text for result in sweep.results for text in result.warnings))


def print_comparison(found: "Comparison", best: str | None, indifference: float | None) -> None:
    rows, first = found.rows(), next(iter(found.results.values()))

    def cells(row: Mapping[str, Any]) -> tuple[str, ...]:
        gap = with_ends(*(row[f"difference{end}"] for end in ("", "_ci_low", "_ci_high")))
        value = evaluation.with_interval(found.results[name := row["scenario"]])
        return name, value, "" if name == row["against"] else gap, f"{row['paths']:,}"

    print_table(
        ("scenario", found.output, f"above {rows[0]['against']}", "paths"), map(cells, rows)
    )
    level = f"{100 * first.confidence:g}%"
    if best and found.is_settled:
        better = f"{best.removesuffix('est')}er by {indifference:g} or more"
        print(f"Best: {found.best}. With {level} confidence, none is {better}.")
    elif best:
        print(f"Best so far: {found.best}.")
    print(f"The differences' intervals hold together at {level}. Seed {first.seed}.")
    varied = {
        k for r in found.results.values() for k, v in r.origins.items() if v == "the scenario"
    }
    print_terms(first, without=varied)
    print_warnings(found.warnings)
