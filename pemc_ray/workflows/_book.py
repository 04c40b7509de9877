"""`price_book`: a table of trades in, and a table of prices out."""

import contextlib
import datetime
import functools
import itertools
import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeAlias

from pemc_ray.cluster import map_in_order
from pemc_ray.core import (
    InputError,
    PemcError,
    Problem,
    first_few,
)
from pemc_ray.evaluation import Interval, Options, takes_options
from pemc_ray.market import read_dates
from pemc_ray.problems import Source, has_our_paths, model_of
from pemc_ray.readers import (
    MARKET_FILES,
    FileOptions,
    Tabular,
    is_frame,
    read_market,
    read_scenarios,
)
from pemc_ray.workflows._book_file import BookFile, BookMarket
from pemc_ray.workflows._book_keys import keys_of
from pemc_ray.workflows._book_result import Book, without_nan
from pemc_ray.workflows._book_rows import (
    BOUNDS,
    CHANGE,
    FIRST,
    HIDDEN,
    LAST,
    NUMBERS,
    Pricer,
    columns_of,
)
from pemc_ray.workflows._book_totals import (
    NO_TOTAL,
    about_underlyings,
    greek_totals,
    scenario_totals,
    totals_of,
)
from pemc_ray.workflows._calibration import Calibration
from pemc_ray.workflows._greeks import GROUPS, choose, family, no_such_greek
from pemc_ray.workflows._journal import Journal
from pemc_ray.workflows._output import Output, Rows, as_table
from pemc_ray.workflows._scenarios import Scenarios, movable
from pemc_ray.workflows._sources import NamedFit, known_to

_logger = logging.getLogger(__name__)

_Fit: TypeAlias = Calibration | str | os.PathLike[str]

# The Greeks that earlier releases had: of equity or a user's problem, and of rates.
_RELEASED = re.compile(r"(?!theta$|correlation|quote_).*"), re.compile(r"(?!theta$|vega_|quote_).*")
_PROGRESS_SECONDS = 2.0
_WARNINGS_SHOWN = 10


@takes_options(without=("model", "version", "adapt", "device", "quantile"))
def price_book(
    path: Tabular,
    out: str | os.PathLike[str] | None = None,
    *,
    greeks: bool | Sequence[str] = False,
    parameters: _Fit | Sequence[_Fit] | None = None,
    valuation_date: str | datetime.date | None = None,
    equity_curve: bool = False,
    scenarios: "Tabular | None" = None,
    **options: Any,
) -> Book:
    """Price each row of a data frame, or a CSV, .xlsx or Parquet book. A bad row stops no other.

    A size is for each trade, and the default is `rel_tolerance=1e-3`, or for a function of one
    replication that of `estimate`.

    Args:
        out: A CSV, .xlsx or Parquet file to write, on a disk or under s3://. With one on a disk,
            an interrupted book resumes.
        greeks: True for the usual Greeks, or a list of names as `greeks` takes.
        parameters: A `Calibration` or its file, or one for each model. It fills in the rows of
            that model, wherever they and the options give no value.
        valuation_date: For rows that give none.
        equity_curve: Whether `curve` is also for equity rows that give no rate.
        scenarios: A table with a row for each: its name, and then moves such as -10% under
            `spot` or 25bp under `curve`.
        options: Beside those below, `curve`, `discount_curve`, `date` and `surface` for rows that
            name none, and `curve_kind`, `units`, `date_order` and `decimal` as in `read_curve`.
            A curve or a surface is a file, a data frame or the object itself.

    Returns:
        A `Book`: a row for each trade, and the total of those that have no error.

    Raises:
        InputError: The file cannot be read as a book, or an option is wrong.
    """
    started, of_files = time.perf_counter(), {f.name for f in fields(FileOptions)} - {"as_of"}
    files = FileOptions(**{name: options.pop(name) for name in of_files & options.keys()})
    Options.of(options)  # A wrong option is refused before any file is read.
    fits, (files, data) = _fits(parameters), _apart_from_files(files)
    if equity_curve and not (files.curve or "curve" in data):
        raise InputError("equity_curve gives the book's curve to equity rows. Give curve too.")
    today = read_dates([str(valuation_date)], files.date_order)[0] if valuation_date else None
    book = BookFile(path, files, functools.partial(_market, files, data, fits, today, equity_curve))
    if unused := fits.keys() - {
        model_of(p.name) for p in book.problems.values() if has_our_paths(p)
    }:
        fitted = fits[min(unused)].calibration.problem
        raise InputError(f"No row of {book.paths[0]} can use the fit of {fitted}.")
    moves, doubts, read = dict[str, Any](), tuple[str, ...](), book.paths
    if scenarios is not None:
        moves, doubts = read_scenarios(scenarios, movable([*book.problems.values()]), files.decimal)
        read += [Path(scenarios)] if isinstance(scenarios, str | os.PathLike) else []
    priced = price_trades(
        book, None if out is None else Output.at(out, read), greeks, options, scenarios=moves
    )
    return replace(priced, seconds=time.perf_counter() - started, warnings=priced.warnings + doubts)


def price_trades(
    book: BookFile,
    out: Output | None,
    greeks: bool | Sequence[str],
    options: Mapping[str, Any],
    write: Callable[[Output, bytes], None] = Output.write,
    scenarios: Scenarios | None = None,
) -> Book:
    """`price_book`, once the book has been read."""
    started, checked = time.perf_counter(), Options.of(options)
    greeks = [greeks] if isinstance(greeks, str) else greeks
    if not isinstance(greeks, bool):
        _require_greeks(book, greeks)
    journal = Journal(out.journal if out else None)
    if options.get("seed") is None and journal.seed is not None:
        checked = replace(checked, seed=journal.seed)
    priced = _priced(pricer := Pricer.of(book, checked, greeks, scenarios), book, checked, journal)
    rows, columns = _table(book, priced)
    if out:
        write(out, as_table(out.name, rows, columns))
    journal.finish()
    risks = [row.get("risk", {}) for row in priced]
    mixed = [
        *_shared_curves(book),
        *about_underlyings(rows, risks),
        *_of_scenarios(pricer.scenarios, rows, risks),
    ]
    for warning in (*mixed, *warnings_of(rows)):
        _logger.warning("Warning: %s", warning)
    totals = totals_of(rows)
    sums = greek_totals(rows, risks), scenario_totals(rows, list(pricer.scenarios))
    by_greek, by_scenario = (
        {row["name"]: Interval(*(row[k] for k in NUMBERS)) for row in some} for some in sums
    )
    total = next(iter(totals.values())) if len(totals) == 1 else NO_TOTAL
    return Book(
        rows=tuple(rows),
        **total._asdict(),
        confidence=checked.confidence,
        failed=sum(bool(row["error"]) for row in rows),
        seed=checked.seed,
        seconds=time.perf_counter() - started,
        totals=totals,
        greeks=by_greek,
        scenarios=by_scenario,
        ladder=tuple(map(without_nan, itertools.chain(*sums))),
        warnings=(*book.warnings, *mixed),
        _runs=tuple(row.get("run") for row in priced),
    )


def _table(book: BookFile, priced: Rows) -> tuple[list[dict[str, Any]], dict[str, type]]:
    """The output's rows, with the desk's columns last, and the type of each column."""
    known = {*FIRST, *LAST, *BOUNDS, *HIDDEN, "unit_value", "derivatives"}
    numbers = dict.fromkeys(name for row in priced for name in row if name not in known)
    # Released columns keep their places, and each scenario's come after all Greeks.
    risks = [row["risk"] for row in priced if "risk" in row]
    released = {
        k
        for risk in risks
        for k in risk["units"]
        if _RELEASED[risk["kind"] == "rates"].fullmatch(k)
    }
    early = {column for name in released for column in columns_of(name, dict.fromkeys(NUMBERS))}
    order = sorted(numbers, key=lambda name: (name not in early, name.startswith(CHANGE)))
    columns = FIRST | dict.fromkeys(order, float) | LAST
    if book.has_quantities:
        columns |= {"quantity": float, "unit_value": float}
    columns |= dict.fromkeys(BOUNDS, float) if any(BOUNDS[0] in row for row in priced) else {}
    columns |= {"derivatives": str} if any("derivatives" in row for row in priced) else {}
    own = {name: f"{name} (book)" if name in columns else name for name in book.labels[0]}
    rows = []
    for row, trade, labels in zip(priced, book.trades, book.labels, strict=True):
        cells = {"quantity": None if trade.error else trade.quantity, **row}
        rows.append({k: cells.get(k) for k in columns} | {own[k]: v for k, v in labels.items()})
    return rows, columns | dict.fromkeys(own.values(), str)


def _shared_curves(book: BookFile) -> list[str]:
    """A warning for each curve that trades of several currencies take."""
    takers: dict[str, set[str]] = {}
    for trade, labels in zip(book.trades, book.labels, strict=True):
        currency = not trade.error and labels.get("currency")
        if currency and (curve := book.inputs(trade).get("curve")):
            takers.setdefault(f"{curve} {curve.discounts}", set()).add(currency)
    return [
        f"Trades in {' and '.join(sorted(names))} are priced on one curve. Give each currency its "
        "own, in a column named curve."
        for names in takers.values()
        if len(names) > 1
    ]


def warnings_of(rows: Iterable[Mapping[str, Any]], column: str = "warnings") -> list[str]:
    """The first few that rows have, each with its rows' ids."""
    ids: dict[str, list[str]] = {}
    for row in (row for row in rows if row.get(column)):
        ids.setdefault(row[column], []).append(row["id"])
    lines = [f"{first_few(some)}: {text}" for text, some in ids.items()]
    more = f"{len(lines) - _WARNINGS_SHOWN:,} more are in the column {column}."
    return lines[:_WARNINGS_SHOWN] + [more] * (len(lines) > _WARNINGS_SHOWN)


def valued_on(day: datetime.date | None, problem: Problem) -> Source:
    return Source("the book", known_to(problem, {"valuation_date": day} if day else {}))


def takes_flat_rate(problem: Problem) -> bool:
    return (
        has_our_paths(problem)
        and model_of(problem.name) != "swaption"
        and any(p.name == "rate" for p in problem.parameters)
    )


def _fits(given: _Fit | Sequence[_Fit] | None) -> dict[str, NamedFit]:
    """By the model that each is for."""
    fits: dict[str, NamedFit] = {}
    listed: Sequence[Any] = (
        given if isinstance(given, list | tuple) else [given] * (given is not None)
    )
    for fit in map(NamedFit.of, listed):
        if fits.setdefault(model := model_of(fit.calibration.problem), fit) is not fit:
            raise InputError(f"Two fits are for {model} rows. Give one.")
    return fits


def _apart_from_files(files: FileOptions) -> tuple[FileOptions, dict[str, Any]]:
    """The options without the curves and surfaces that are no files, and then those."""
    given = ((name, getattr(files, name)) for name in MARKET_FILES)
    data = {
        name: read_market(name.removeprefix("discount_"), v, files) if is_frame(v) else v
        for name, v in given
        if not isinstance(v, str | os.PathLike | None)
    }
    return replace(files, **dict.fromkeys(data)), data


def _market(
    files: FileOptions,
    data: Mapping[str, Any],
    fits: Mapping[str, NamedFit],
    today: datetime.date | None,
    equity_curve: bool,
    problem: Problem,
) -> BookMarket:
    sources, model = [valued_on(today, problem)], model_of(problem.name)
    if has_our_paths(problem) and model in fits:
        sources.append(fits[model].source(problem))
    elif fits:
        sources.append(Source("the book", gap=f"No parameter file covers {model} rows."))
    data = known_to(problem, data)
    if (files.curve or "curve" in data) and takes_flat_rate(problem) and not equity_curve:
        files, _ = replace(files, curve=None), data.pop("curve", None)
        sources.append(
            Source("the book", gap="Equity rows take the curve only with --equity-curve.")
        )
    return BookMarket(files, (Source("the book", data), *sources))


def _require_greeks(book: BookFile, names: Sequence[str]) -> None:
    """Some trade must have each. Rows that give the same names have the same Greeks, or nearly."""
    known, live = dict[str, Any](), [trade for trade in book.trades if not trade.error]
    shapes = set[tuple[str, ...]]()
    for trade in live:
        if (shape := (trade.problem, *trade.values, *trade.files)) not in shapes:
            with contextlib.suppress(PemcError):
                known |= choose(book.inputs(trade), names)[0]
                shapes.add(shape)
        if not (lacking := {*map(family, names)} - {*GROUPS, *map(family, known)}):
            return
    if shapes:  # If no row is valid, each has an error of its own to give.
        raise no_such_greek("Greek", next(name for name in names if family(name) in lacking), known)


def _of_scenarios(scenarios: Scenarios, rows: Rows, risks: Rows) -> Iterator[str]:
    used = {column for risk in risks for column in risk.get("moved by", ())}
    moves = (shock.column for shocks in scenarios.values() for shock in shocks if shock.amount)
    if idle := [repr(column) for column in dict.fromkeys(moves) if column not in used]:
        yield f"No trade depends on the move {' or '.join(idle)}, so it changes nothing."
    for name in scenarios:
        pairs = zip(rows, risks, strict=True)
        if failed := {
            row["id"]: risk["failed"][name] for row, risk in pairs if name in risk.get("failed", ())
        }:
            ids, why = first_few(list(failed)), next(iter(failed.values()))
            yield f"The scenario {name!r} has no total, since {ids} cannot take it: {why}"


def _priced(
    pricer: Pricer, book: BookFile, options: Options, journal: Journal
) -> list[dict[str, Any]]:
    keys = list(keys_of(book, pricer.jobs, (pricer.options, pricer.greeks, pricer.scenarios)))
    # A failure may have been the machine's, so it is tried again.
    priced = {key for key, row in journal.rows.items() if not row.get("error")}
    waiting = {
        key: trade for key, trade in zip(keys, book.trades, strict=True) if key not in priced
    }
    if done := len(set(keys)) - len(waiting):
        _logger.info("Resuming: %s trades are priced already.", f"{done:,}")
    journal.begin(options.seed)
    seconds = len(waiting) * pricer.seconds
    results = map_in_order(
        pricer, waiting.values(), workers=options.workers, address=options.address, seconds=seconds
    )
    shown = time.perf_counter()
    for count, (key, (_, row)) in enumerate(zip(waiting, results, strict=True), start=done + 1):
        journal.add(key, row)
        if time.perf_counter() - shown > _PROGRESS_SECONDS or count == len(keys):
            _logger.info("Priced %s of %s trades.", f"{count:,}", f"{len(keys):,}")
            shown = time.perf_counter()
    return [journal.rows[key] for key in keys]
