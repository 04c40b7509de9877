"""`price_book`: a table of trades in, and a table of prices out."""

import datetime
import functools
import hashlib
import json
import logging
import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeAlias

from pemc_ray.cluster import map_in_order
from pemc_ray.core import VERSION, InputError, Problem, WithOutputs, derive_seed, unknown
from pemc_ray.evaluation import Job, Options, make_job, solve, takes_options
from pemc_ray.market import FileOptions, read_dates
from pemc_ray.problems import FunctionProblem, is_built_in
from pemc_ray.workflows._book_file import BookFile, MarketFile, Trade, files_in, with_markets
from pemc_ray.workflows._calibration import (
    Calibration,
    beneath,
    encode,
    model_of,
    read_calibration,
    values_for,
)
from pemc_ray.workflows._greeks import family, greeks_of
from pemc_ray.workflows._output import TABLES, Journal, output_path, write_table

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

    #: Each problem with its model, or why that cannot be had.
    jobs: Mapping[str, Job | str]
    markets: Mapping[MarketFile, Any]
    defaults: Mapping[str, Mapping[str, Any]]
    options: Options
    greeks: Sequence[str] | bool
    #: Whether the user gave no size.
    unsized: bool

    def __call__(self, trade: Trade) -> dict[str, Any]:
        try:
            return self._price(trade)
        except InputError as error:
            return {"id": trade.id, "error": " ".join(str(error).split())}

    def _price(self, trade: Trade) -> dict[str, Any]:
        if trade.error or isinstance(job := self.jobs[trade.problem], str):
            raise InputError(trade.error or job)
        problem, markets = job.problem, self.markets
        values = {name: with_markets(value, markets) for name, value in trade.values.items()}
        theta = problem.theta(values | beneath(values, self.defaults[trade.problem]))
        # The seed comes from the id, so a trade's result owes nothing to the other rows.
        options = replace(self.options, seed=derive_seed(self.options.seed, trade.id))
        if self.unsized and isinstance(problem, FunctionProblem):  # Far too slow for a price's.
            options = replace(options, rel_tolerance=None)
        if options.rel_tolerance and not options.tolerance:
            size = (problem.notional(theta) if problem.notional else 0.0) or 1.0
            floor = options.rel_tolerance * _NEAR_WORTHLESS * size
            options = replace(options, tolerance=floor)
        job = job.at(theta)
        price = solve(job, options)
        row = {name: getattr(price, name, None) for name in _COLUMNS} | {"id": trade.id}
        warnings = [*trade.warnings, *price.warnings]
        if self.greeks:
            names = None if self.greeks is True else self.greeks
            for name, greek in greeks_of(job, options, price, names).items():
                row |= {f"{name}_{n}".removesuffix("_value"): getattr(greek, n) for n in _NUMBERS}
                warnings += [f"{name}: {w}" for w in greek.warnings if w not in price.warnings]
        return row | {"warnings": " ".join(warnings) or None}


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
    checked = Options.of(options)
    if unsized := not (checked.paths or checked.budget or checked.to_tolerance):
        checked = replace(checked, rel_tolerance=_DEFAULT_REL_TOLERANCE)
    if equity_curve and not files.curve:
        raise InputError("equity_curve gives the book's curve to equity rows. Give curve too.")
    fits = _calibrations(parameters)
    today = valuation_date and read_dates([str(valuation_date)], files.date_order)[0]
    book = BookFile(path, files, functools.partial(_defaults, fits, today), equity_curve)
    if unused := fits.keys() - {model_of(p.name) for p in book.problems.values() if is_built_in(p)}:
        raise InputError(f"No row of {path} can use the fit of {fits[min(unused)].problem}.")
    target = None if out is None else output_path(out, TABLES, book.inputs)
    greeks = [greeks] if isinstance(greeks, str) else greeks
    if not isinstance(greeks, bool):
        _require_greeks(book, greeks)
    journal = Journal(target and target.with_name(f"{target.name}.partial"))
    if options.get("seed") is None and journal.seed is not None:
        checked = replace(checked, seed=journal.seed)
    jobs = {name: _job(problem, checked) for name, problem in book.problems.items()}
    alone = replace(checked, store=None, workers=0, address=None)
    rows = _priced(
        _Pricer(jobs, book.markets, book.defaults, alone, greeks, unsized), book, checked, journal
    )
    columns = _COLUMNS | {name: float for row in rows for name in row if name not in _COLUMNS}
    if target:
        write_table(target, rows, columns)
    journal.finish()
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


def _calibrations(given: _Fit | Sequence[_Fit] | None) -> dict[str, Calibration]:
    """By the model that each is for."""
    fits: dict[str, Calibration] = {}
    for each in given if isinstance(given, list | tuple) else [given] * (given is not None):
        if not isinstance(each, Calibration | str | os.PathLike):
            raise InputError(f"parameters must be a Calibration or its file, not {each!r}.")
        fit = each if isinstance(each, Calibration) else read_calibration(each)
        if fits.setdefault(model_of(fit.problem), fit) is not fit:
            raise InputError(f"Two fits are for {model_of(fit.problem)} rows. Give one.")
    return fits


def _defaults(fits: Mapping[str, Calibration], today: Any, problem: Problem) -> dict[str, Any]:
    fit = fits.get(model_of(problem.name)) if is_built_in(problem) else None
    dated = today and any(parameter.name == "valuation_date" for parameter in problem.parameters)
    return (values_for(fit, problem) if fit else {}) | ({"valuation_date": today} if dated else {})


def _require_greeks(book: BookFile, names: Sequence[str]) -> None:
    known = {name: None for p in book.problems.values() if p.greeks for name in p.greeks(p.theta())}
    if strange := [name for name in names if family(name) not in map(family, known)]:
        raise unknown("Greek", strange[0], known)


def _job(problem: Problem, options: Options) -> Job | str:
    try:
        named = isinstance(problem, WithOutputs)
        return make_job(problem, options if named else replace(options, output=None))
    except InputError as error:
        return str(error)


def _priced(
    pricer: _Pricer, book: BookFile, options: Options, journal: Journal
) -> list[dict[str, Any]]:
    keys = list(_keys(pricer, book.trades))
    waiting = {key: t for key, t in zip(keys, book.trades, strict=True) if key not in journal.rows}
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


def _keys(pricer: _Pricer, trades: Sequence[Trade]) -> Iterator[str]:
    """A digest of all that decides each trade's result."""

    def digest(*parts: object) -> str:
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]

    def code_and_model(reference: str, job: Job | str) -> str:
        file = Path(reference.rpartition(":")[0])
        models = () if isinstance(job, str) else (job.model, *job.rivals.values())
        version = [getattr(model, "version", None) for model in models] or job
        return digest(file.read_bytes() if file.is_file() else b"", version)

    markets = {file: digest(file.path.read_bytes(), data) for file, data in pricer.markets.items()}
    models = {name: code_and_model(name, job) for name, job in pricer.jobs.items()}
    defaults = json.dumps(pricer.defaults, default=encode)
    common = digest(VERSION, pricer.options, pricer.greeks, defaults)
    for trade in trades:
        used = [markets[file] for file in files_in(trade.values)]
        yield digest(common, trade, models.get(trade.problem), used)
