"""`price_book`: a table of trades in, and a table of prices out."""

import dataclasses
import hashlib
import logging
import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pemc_ray.cluster._spread import spread
from pemc_ray.core._errors import InputError, unknown
from pemc_ray.core._problem import Problem
from pemc_ray.core._streams import derive_seed
from pemc_ray.core._version import VERSION
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._models import choose_model
from pemc_ray.evaluation._request import Request
from pemc_ray.evaluation._run import solve
from pemc_ray.store._folder import Location
from pemc_ray.workflows._book_file import BookFile, Defaults, MarketFile, Trade
from pemc_ray.workflows._greeks import greeks_of
from pemc_ray.workflows._journal import Journal
from pemc_ray.workflows._tables import output_path, write_table

_logger = logging.getLogger(__name__)

_NUMBERS = ("value", "std_error", "ci_low", "ci_high")
_COLUMNS: dict[str, type] = {"id": str, **dict.fromkeys(_NUMBERS, float)} | {
    "method": str,
    "model_version": str,
    "seed": int,
    "warnings": str,
    "error": str,
}
_DEFAULT_REL_TOLERANCE = 1e-3
#: A trade worth less than this share of its notional is priced as if it were worth that.
NEAR_WORTHLESS = 1e-3
# A guess at one estimate, for choosing between this process and Ray.
_TRADE_SECONDS = 0.04
_PROGRESS_SECONDS = 2.0


@dataclass(frozen=True, kw_only=True)
class Book:
    """A priced book. `value` and its interval are the total of the rows that have no error."""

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

    problems: Mapping[str, Problem]
    #: The recipe and model of each problem, or why there is none.
    models: Mapping[str, tuple[str, Any] | str]
    markets: Mapping[MarketFile, Any]
    request: Request
    greeks: Sequence[str] | bool

    def __call__(self, trade: Trade) -> dict[str, Any]:
        try:
            return self._price(trade)
        except InputError as error:
            return {"id": trade.id, "error": " ".join(str(error).split())}

    def _price(self, trade: Trade) -> dict[str, Any]:
        if trade.error or isinstance(model := self.models[trade.problem], str):
            raise InputError(trade.error or model)
        problem, markets = self.problems[trade.problem], self.markets
        theta = problem.theta(
            {k: markets[v] if isinstance(v, MarketFile) else v for k, v in trade.values.items()}
        )
        # The seed comes from the id, so a trade's result owes nothing to the other rows.
        request = dataclasses.replace(self.request, seed=derive_seed(self.request.seed, trade.id))
        if request.rel_tolerance and not request.tolerance:
            size = (problem.notional(theta) if problem.notional else 0.0) or 1.0
            floor = request.rel_tolerance * NEAR_WORTHLESS * size
            request = dataclasses.replace(request, tolerance=floor)
        job = Job(problem, ((1.0, theta),), *model)
        price = solve(job, request)
        row = {name: getattr(price, name, None) for name in _COLUMNS} | {"id": trade.id}
        warnings = [*trade.warnings, *price.warnings]
        if self.greeks:
            names = None if self.greeks is True else self.greeks
            for name, greek in greeks_of(job, request, price, names).items():
                row |= {f"{name}_{n}".removesuffix("_value"): getattr(greek, n) for n in _NUMBERS}
                warnings += [f"{name}: {w}" for w in greek.warnings if w not in price.warnings]
        return row | {"warnings": " ".join(warnings) or None}


def price_book(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    greeks: bool | Sequence[str] = False,
    store: Location | None = None,
    recipe: str | None = None,
    seed: int | None = None,
    **options: Any,
) -> Book:
    """Price every row of a CSV, .xlsx or Parquet book. A bad row gets an error, and stops nothing.

    Args:
        out: A CSV or Parquet file to write. With it, an interrupted book resumes.
        greeks: True for every Greek, or a list of names.
        options: The method, size and cluster keywords of `estimate`, which apply to each trade.
            The default size is `rel_tolerance=1e-3`. Also `curve`, `date` and `surface` for rows
            that name none, and `curve_kind`, `units`, `date_order` and `decimal` for reading
            files, as in `read_curve`.
    """
    started, reading = time.perf_counter(), {f.name for f in dataclasses.fields(Defaults)}
    defaults = Defaults(**{name: options.pop(name) for name in reading & options.keys()})
    request = Request.of(seed, options)
    if not (request.paths or request.budget or request.to_tolerance):
        request = dataclasses.replace(request, rel_tolerance=_DEFAULT_REL_TOLERANCE)
    book = BookFile(path, defaults)
    target = None if out is None else output_path(out, (".csv", ".parquet"), book.inputs)
    greeks = [greeks] if isinstance(greeks, str) else greeks
    _require_greeks(book, greeks)
    journal = Journal(target and target.with_name(f"{target.name}.partial"))
    if seed is None and journal.seed is not None:
        request = dataclasses.replace(request, seed=journal.seed)
    models = {name: _model(p, request, store, recipe) for name, p in book.problems.items()}
    alone = dataclasses.replace(request, workers=0, address=None)
    rows = _priced(
        _Pricer(book.problems, models, book.markets, alone, greeks), book, request, journal
    )
    columns = _COLUMNS | {name: float for row in rows for name in row if name not in _COLUMNS}
    if target:
        write_table(target, columns, rows)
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
        confidence=request.confidence,
        failed=len(rows) - len(priced),
        seed=request.seed,
        seconds=time.perf_counter() - started,
    )


def _require_greeks(book: BookFile, names: Sequence[str] | bool) -> None:
    if isinstance(names, bool):
        return
    known = {name: None for p in book.problems.values() if p.greeks for name in p.greeks(p.theta())}
    if strange := [name for name in names if name not in known]:
        raise unknown("Greek", strange[0], known)


def _model(
    problem: Problem, request: Request, store: Location | None, recipe: str | None
) -> tuple[str, Any] | str:
    try:
        return choose_model(problem, request, store=store, recipe=recipe)
    except InputError as error:
        return str(error)


def _priced(
    pricer: _Pricer, book: BookFile, request: Request, journal: Journal
) -> list[dict[str, Any]]:
    keys = list(_keys(pricer, book.trades))
    waiting = {key: t for key, t in zip(keys, book.trades, strict=True) if key not in journal.rows}
    if done := len(set(keys)) - len(waiting):
        _logger.info("Resuming: %s trades are priced already.", f"{done:,}")
    journal.begin(request.seed)
    seconds = len(waiting) * (request.budget or _TRADE_SECONDS) * (10 if pricer.greeks else 1)
    results = spread(
        pricer, waiting.values(), workers=request.workers, address=request.address, seconds=seconds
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

    def source(reference: str) -> bytes:
        file = Path(reference.rpartition(":")[0])
        return file.read_bytes() if file.is_file() else b""

    markets = {
        file: digest(file.path.read_bytes(), market) for file, market in pricer.markets.items()
    }
    models = {
        name: digest(source(name), m if isinstance(m, str) else (m[0], m[1] and m[1].version))
        for name, m in pricer.models.items()
    }
    common = digest(VERSION, pricer.request, pricer.greeks)
    for trade in trades:
        used = [markets[value] for value in trade.values.values() if isinstance(value, MarketFile)]
        yield digest(common, trade, models.get(trade.problem), used)
