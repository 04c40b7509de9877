"""`price_book`: a table of trades in, and a table of prices out."""

import contextlib
import datetime
import functools
import itertools
import logging
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from pemc_ray.cluster import map_in_order
from pemc_ray.core import InputError, Problem, briefly, counted, frame_of, unknown, with_error
from pemc_ray.evaluation import Interval, Options, takes_options
from pemc_ray.market import read_dates
from pemc_ray.problems import Source, has_our_paths, model_of
from pemc_ray.readers import MARKET_FILES, FileOptions, Tabular, is_frame, read_market
from pemc_ray.workflows._book_file import BookFile, BookMarket
from pemc_ray.workflows._book_keys import keys_of
from pemc_ray.workflows._book_rows import BOUNDS, FIRST, LAST, Pricer
from pemc_ray.workflows._calibration import Calibration
from pemc_ray.workflows._greeks import family
from pemc_ray.workflows._journal import Journal
from pemc_ray.workflows._output import Output, Rows, as_table
from pemc_ray.workflows._sources import NamedFit, known_to

if TYPE_CHECKING:
    import pandas as pd

_logger = logging.getLogger(__name__)

_Fit: TypeAlias = Calibration | str | os.PathLike[str]

_PROGRESS_SECONDS = 2.0
_WARNINGS_SHOWN, _IDS_SHOWN = 10, 3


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
    #: About the book as a whole. Each row has its own too.
    warnings: tuple[str, ...] = ()
    #: For each row, how its price was made.
    _runs: tuple[dict[str, Any] | None, ...] = ()

    def to_pandas(self) -> "pd.DataFrame":
        """`rows`, as a data frame."""
        return frame_of(self.rows).astype({"seed": "Int64"})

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
    found = {name: None if v != v else v for name, v in found.items()}
    found["expired"] = sum(row["status"] == "expired" for row in book.rows)
    return found | {"totals": {name: total._asdict() for name, total in book.totals.items()}}


@takes_options(without=("model", "version", "adapt", "device"))
def price_book(
    path: Tabular,
    out: str | os.PathLike[str] | None = None,
    *,
    greeks: bool | Sequence[str] = False,
    parameters: _Fit | Sequence[_Fit] | None = None,
    valuation_date: str | datetime.date | None = None,
    equity_curve: bool = False,
    **options: Any,
) -> Book:
    """Price each row of a data frame, or a CSV, .xlsx or Parquet book. A bad row stops no other.

    A size is for each trade, and the default is `rel_tolerance=1e-3`, or for a function of one
    replication that of `estimate`.

    Args:
        out: A CSV, .xlsx or Parquet file to write, on a disk or under s3://. With one on a disk,
            an interrupted book resumes.
        greeks: True for every Greek, or a list of names.
        parameters: A `Calibration` or its file, or one for each model. It fills in the rows of
            that model, wherever they and the options give no value.
        valuation_date: For rows that give none.
        equity_curve: Whether `curve` is also for equity rows that give no rate.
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
    target = None if out is None else Output.at(out, book.paths)
    priced = price_trades(book, target, greeks, options)
    return replace(priced, seconds=time.perf_counter() - started)


def price_trades(
    book: BookFile,
    out: Output | None,
    greeks: bool | Sequence[str],
    options: Mapping[str, Any],
    write: Callable[[Output, bytes], None] = Output.write,
) -> Book:
    """`price_book`, once the book has been read."""
    started, checked = time.perf_counter(), Options.of(options)
    greeks = [greeks] if isinstance(greeks, str) else greeks
    if not isinstance(greeks, bool):
        _require_greeks(book, greeks)
    journal = Journal(out.journal if out else None)
    if options.get("seed") is None and journal.seed is not None:
        checked = replace(checked, seed=journal.seed)
    priced = _priced(Pricer.of(book, checked, greeks), book, checked, journal)
    rows, columns = _table(book, priced)
    if out:
        write(out, as_table(out.name, rows, columns))
    journal.finish()
    for warning in (*(mixed := _shared_curves(book)), *warnings_of(rows)):
        _logger.warning("Warning: %s", warning)
    totals = _totals(rows)
    total = next(iter(totals.values())) if len(totals) == 1 else Interval(*[math.nan] * 4)
    return Book(
        rows=tuple(rows),
        **total._asdict(),
        confidence=checked.confidence,
        failed=sum(bool(row["error"]) for row in rows),
        seed=checked.seed,
        seconds=time.perf_counter() - started,
        totals=totals,
        warnings=(*book.warnings, *mixed),
        _runs=tuple(row.get("run") for row in priced),
    )


def _table(book: BookFile, priced: Rows) -> tuple[list[dict[str, Any]], dict[str, type]]:
    """The output's rows, with the desk's columns last, and the type of each column."""
    known = {*FIRST, *LAST, *BOUNDS, "unit_value", "run"}
    columns = FIRST | {name: float for row in priced for name in row if name not in known} | LAST
    if book.has_quantities:
        columns |= {"quantity": float, "unit_value": float}
    columns |= dict.fromkeys(BOUNDS, float) if any(BOUNDS[0] in row for row in priced) else {}
    own = {name: f"{name} (book)" if name in columns else name for name in book.labels[0]}
    rows = []
    for row, trade, labels in zip(priced, book.trades, book.labels, strict=True):
        cells = {"quantity": None if trade.error else trade.quantity, **row}
        rows.append({k: cells.get(k) for k in columns} | {own[k]: v for k, v in labels.items()})
    return rows, columns | dict.fromkeys(own.values(), str)


def _totals(rows: Rows) -> dict[str, Interval]:
    held: dict[str, list[Mapping[str, Any]]] = {}
    for row in (row for row in rows if not row["error"]):
        held.setdefault(row.get("currency") or "", []).append(row)
    return {currency: _total(some) for currency, some in sorted((held or {"": []}).items())}


def _total(rows: Rows) -> Interval:
    value = math.fsum(row["value"] for row in rows)
    # Trades have independent streams, so their errors add in squares.
    # But each true price may lie at the same end of the gap between its bounds.
    gaps = [gap_of(row) for row in rows]
    margins = (
        (row["ci_high"] - row["ci_low"]) / 2 - gap for row, gap in zip(rows, gaps, strict=True)
    )
    margin = math.hypot(*margins) + math.fsum(gaps)
    error = math.hypot(*(row["std_error"] for row in rows))
    return Interval(value, error, value - margin, value + margin)


def gap_of(row: Mapping[str, Any]) -> float:
    """Half of that between its bounds, if it has them."""
    lower, upper = map(row.get, BOUNDS)
    return (upper - lower) / 2 if isinstance(lower, float) and isinstance(upper, float) else 0.0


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


def first_few(names: Sequence[str], most: int = _IDS_SHOWN) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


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
    known: dict[str, Any] = {}
    for reference, problem in book.problems.items():
        # A term sheet's defaults may need a valuation date or fixings, which its rows give.
        own = (book.inputs(t) for t in book.trades if t.problem == reference and not t.error)
        for values in itertools.chain([{}], own):
            with contextlib.suppress(InputError):
                known |= problem.greeks(problem.theta(values)) if problem.greeks else {}
                break
    if strange := [name for name in names if family(name) not in map(family, known)]:
        raise unknown("Greek", strange[0], known)


def _priced(
    pricer: Pricer, book: BookFile, options: Options, journal: Journal
) -> list[dict[str, Any]]:
    keys = list(keys_of(book, pricer.jobs, (pricer.options, pricer.greeks)))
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
