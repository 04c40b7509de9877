"""`price_book`: a table of trades in, and a table of prices out."""

import datetime
import functools
import logging
import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

from pemc_ray.cluster import map_in_order
from pemc_ray.core import (
    InputError,
    Problem,
    RoundingError,
    WithOutputs,
    derive_seed,
    describe,
    message_of,
    unknown,
)
from pemc_ray.evaluation import Job, Options, Result, make_job, solve, takes_options, with_inputs
from pemc_ray.market import FileOptions, read_dates
from pemc_ray.problems import FunctionProblem, Source, gather, is_built_in, model_of, resolve
from pemc_ray.workflows._book_file import BookFile, BookMarket, MarketFile, Trade
from pemc_ray.workflows._book_keys import keys_of
from pemc_ray.workflows._calibration import Calibration
from pemc_ray.workflows._greeks import family, greeks_of
from pemc_ray.workflows._output import TABLES, Journal, output_path, write_table
from pemc_ray.workflows._sources import NamedFit, known_to

_logger = logging.getLogger(__name__)

_Fit: TypeAlias = Calibration | str | os.PathLike[str]

_NUMBERS = ("value", "std_error", "ci_low", "ci_high")
_COLUMNS: dict[str, type] = {"id": str, **dict.fromkeys(_NUMBERS, float)}
_COLUMNS |= {"method": str, "model_version": str, "seed": int, "warnings": str, "error": str}
_DEFAULT_REL_TOLERANCE = 1e-3
# A trade worth less than this share of its notional is priced as if it were worth that.
_NEAR_WORTHLESS = 1e-3
# A guess at one estimate, for choosing between this process and Ray.
_TRADE_SECONDS, _FUNCTION_SECONDS = 0.04, 5.0
_PROGRESS_SECONDS = 2.0
_WARNINGS_SHOWN, _IDS_SHOWN = 10, 3


@dataclass(frozen=True, kw_only=True)
class Book:
    """What `price_book` returns. `value` and its interval total the rows that have no error."""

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


@dataclass(frozen=True, eq=False)
class _Pricer:
    """Goes to each actor once, with every model and market file of the book."""

    #: A built-in goes by its name, since an actor would not know a copy for one.
    problems: Mapping[str, Problem | str]
    #: Each problem with its model, or why that cannot be had.
    jobs: Mapping[str, Job | str]
    markets: Mapping[MarketFile, Any]
    shared: Mapping[str, BookMarket]
    options: Options
    greeks: Sequence[str] | bool
    #: Whether the user gave no size.
    unsized: bool

    def __call__(self, trade: Trade) -> dict[str, Any]:
        try:
            return self._price(trade)
        except (Exception, SystemExit) as error:  # No row's failure may lose the others.
            return {"id": trade.id, "error": message_of(error)}

    def _price(self, trade: Trade) -> dict[str, Any]:
        if trade.error or isinstance(job := self.jobs[trade.problem], str):
            raise InputError(trade.error or job)
        sources = (*trade.sources(self.markets), *self.shared[trade.problem].sources)
        inputs = gather(resolve(self.problems[trade.problem]), *sources)
        job = job.at(inputs.theta)
        # The seed comes from the id, so a trade's result owes nothing to the other rows.
        options = replace(self.options, seed=derive_seed(self.options.seed, trade.id))
        price, options = self._solve(job, options)
        price = with_inputs(price, inputs)
        row = {name: getattr(price, name, None) for name in _COLUMNS} | {"id": trade.id}
        read = (w for data in inputs.markets.values() for each in data for w in each.warnings)
        warnings = [*dict.fromkeys(read), *price.warnings]
        if self.greeks:
            names = None if self.greeks is True else self.greeks
            for name, greek in greeks_of(job, options, price, names).items():
                row |= {f"{name}_{n}".removesuffix("_value"): getattr(greek, n) for n in _NUMBERS}
                warnings += [f"{name}: {w}" for w in greek.warnings if w not in price.warnings]
        return row | {"warnings": " ".join(warnings) or None, "terms": describe(price.terms)}

    def _solve(self, job: Job, options: Options) -> tuple[Result, Options]:
        """The price, and the options that gave it."""
        problem, relative = job.problem, options.rel_tolerance
        if self.unsized and isinstance(problem, FunctionProblem):  # Far too slow for a price's.
            options = replace(options, rel_tolerance=None)
        elif relative and not options.tolerance:
            size = (problem.notional(job.theta) if problem.notional else 0.0) or 1.0
            tolerance = relative * _NEAR_WORTHLESS * size
            # This floor is our own choice, so it gives way to rounding.
            while True:
                try:
                    return solve(job, options := replace(options, tolerance=tolerance)), options
                except RoundingError as error:
                    if relative < _DEFAULT_REL_TOLERANCE:
                        raise
                    tolerance = error.least
        return solve(job, options), options


@takes_options(without=("model", "version", "adapt", "device"))
def price_book(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    greeks: bool | Sequence[str] = False,
    parameters: _Fit | Sequence[_Fit] | None = None,
    valuation_date: str | datetime.date | None = None,
    equity_curve: bool = False,
    **options: Any,
) -> Book:
    """Price every row of a CSV, .xlsx or Parquet book. A bad row gets an error, and stops nothing.

    A size is for each trade, and the default is `rel_tolerance=1e-3`, or for a function of one
    replication that of `estimate`.

    Args:
        out: A CSV or Parquet file to write. With it, an interrupted book resumes.
        greeks: True for every Greek, or a list of names.
        parameters: A `Calibration` or its file, or one for each model. It fills in the rows of
            that model, wherever they and the options give no value.
        valuation_date: For rows that give none.
        equity_curve: Whether `curve` is also for equity rows that give no rate.
        options: Beside those below, `curve`, `discount_curve`, `date` and `surface` for rows that
            name none, and `curve_kind`, `units`, `date_order` and `decimal` as in `read_curve`.

    Returns:
        A `Book`: a row for each trade, and the total of those that have no error.

    Raises:
        InputError: The file cannot be read as a book, or an option is wrong.
    """
    started, of_files = time.perf_counter(), {f.name for f in fields(FileOptions)} - {"as_of"}
    files = FileOptions(**{name: options.pop(name) for name in of_files & options.keys()})
    Options.of(options)  # A wrong option is refused before any file is read.
    if equity_curve and not files.curve:
        raise InputError("equity_curve gives the book's curve to equity rows. Give curve too.")
    fits = _fits(parameters)
    today = read_dates([str(valuation_date)], files.date_order)[0] if valuation_date else None
    book = BookFile(path, files, functools.partial(_market, files, fits, today, equity_curve))
    if unused := fits.keys() - {model_of(p.name) for p in book.problems.values() if is_built_in(p)}:
        fitted = fits[min(unused)].calibration.problem
        raise InputError(f"No row of {path} can use the fit of {fitted}.")
    priced = price_trades(book, out, greeks, options)
    return replace(priced, seconds=time.perf_counter() - started)


def price_trades(
    book: BookFile,
    out: str | os.PathLike[str] | None,
    greeks: bool | Sequence[str],
    options: Mapping[str, Any],
) -> Book:
    """`price_book`, once the book has been read."""
    started, checked = time.perf_counter(), Options.of(options)
    if unsized := not (checked.paths or checked.budget or checked.to_tolerance):
        checked = replace(checked, rel_tolerance=_DEFAULT_REL_TOLERANCE)
    target = None if out is None else output_path(out, TABLES, book.inputs)
    greeks = [greeks] if isinstance(greeks, str) else greeks
    if not isinstance(greeks, bool):
        _require_greeks(book, greeks)
    journal = Journal(target and target.with_name(f"{target.name}.partial"))
    if options.get("seed") is None and journal.seed is not None:
        checked = replace(checked, seed=journal.seed)
    jobs = {name: _job(problem, checked) for name, problem in book.problems.items()}
    alone = replace(checked, store=None, workers=0, address=None)
    problems = {key: p.name if is_built_in(p) else p for key, p in book.problems.items()}
    pricer = _Pricer(problems, jobs, book.markets, book.shared, alone, greeks, unsized)
    rows = _priced(pricer, book, checked, journal)
    of_greeks = {name: float for row in rows for name in row if name not in (*_COLUMNS, "terms")}
    columns = _COLUMNS | of_greeks | {"terms": str}
    if target:
        write_table(target, rows, columns)
    journal.finish()
    for warning in warnings_of(rows):
        _logger.warning("Warning: %s", warning)
    priced = [row for row in rows if not row.get("error")]
    value = math.fsum(row["value"] for row in priced)
    # Trades have independent streams, so their errors add in squares.
    margin = math.hypot(*((row["ci_high"] - row["ci_low"]) / 2 for row in priced))
    return Book(
        rows=tuple(dict.fromkeys(columns) | row for row in rows),
        value=value,
        std_error=math.hypot(*(row["std_error"] for row in priced)),
        ci_low=value - margin,
        ci_high=value + margin,
        confidence=checked.confidence,
        failed=len(rows) - len(priced),
        seed=checked.seed,
        seconds=time.perf_counter() - started,
    )


def warnings_of(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The first few that rows have, each with its rows' ids."""
    ids: dict[str, list[str]] = {}
    for row in (row for row in rows if row.get("warnings")):
        ids.setdefault(row["warnings"], []).append(row["id"])
    lines = [f"{_first(some, _IDS_SHOWN)}: {text}" for text, some in ids.items()]
    more = f"{len(lines) - _WARNINGS_SHOWN:,} more are in the column warnings."
    return lines[:_WARNINGS_SHOWN] + [more] * (len(lines) > _WARNINGS_SHOWN)


def _first(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def valued_on(day: datetime.date | None, problem: Problem) -> Source:
    return Source("the book", known_to(problem, {"valuation_date": day} if day else {}))


def takes_flat_rate(problem: Problem) -> bool:
    return is_built_in(problem) and any(p.name == "rate" for p in problem.parameters)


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


def _market(
    files: FileOptions,
    fits: Mapping[str, NamedFit],
    today: datetime.date | None,
    equity_curve: bool,
    problem: Problem,
) -> BookMarket:
    sources, model = [valued_on(today, problem)], model_of(problem.name)
    if is_built_in(problem) and model in fits:
        sources.append(fits[model].source(problem))
    elif fits:
        sources.append(Source("the book", gap=f"No parameter file covers {model} rows."))
    if files.curve and takes_flat_rate(problem) and not equity_curve:
        files = replace(files, curve=None)
        sources.append(
            Source("the book", gap="Equity rows take the curve only with --equity-curve.")
        )
    return BookMarket(files, tuple(sources))


def _require_greeks(book: BookFile, names: Sequence[str]) -> None:
    known = {name: None for p in book.problems.values() if p.greeks for name in p.greeks(p.theta())}
    if strange := [name for name in names if family(name) not in map(family, known)]:
        raise unknown("Greek", strange[0], known)


def _job(problem: Problem, options: Options) -> Job | str:
    try:
        named = isinstance(problem, WithOutputs)
        return make_job(problem, options if named else replace(options, output=None))
    except Exception as error:
        return message_of(error)


def _priced(
    pricer: _Pricer, book: BookFile, options: Options, journal: Journal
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
    slow = any(isinstance(problem, FunctionProblem) for problem in book.problems.values())
    each = options.budget or (_FUNCTION_SECONDS if slow else _TRADE_SECONDS)
    seconds = len(waiting) * each * (10 if pricer.greeks else 1)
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
