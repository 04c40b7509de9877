"""A night's book, with each row on the market of the problem that covers it."""

import contextlib
import datetime
import functools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pemc_ray.core import InputError, Problem, code_digest, first_few
from pemc_ray.evaluation import Options
from pemc_ray.nightly._checks import Checks
from pemc_ray.nightly._config import Entry
from pemc_ray.nightly._desk import Records, replace_keeping
from pemc_ray.nightly._explain import explain
from pemc_ray.nightly._market import Market
from pemc_ray.nightly._positions import as_record, from_record, positions_in, with_prices
from pemc_ray.problems import Source, floating_terms, model_of
from pemc_ray.readers import read_scenarios
from pemc_ray.workflows import (
    Book,
    BookFile,
    BookMarket,
    Output,
    code_of,
    digest,
    files_in,
    movable,
    price_trades,
    same_model,
    summary_of,
    takes_flat_rate,
    valued_on,
    warnings_of,
)

_logger = logging.getLogger(__name__)

_ASKED = ("scenarios", "tolerance", "rel_tolerance")


@dataclass(frozen=True)
class Cover:
    """One of the problems that name a book, with its market or why it has none tonight."""

    entry: Entry
    problem: Problem
    market: Market | str


@dataclass(frozen=True, eq=False)
class Priced:
    book: BookFile
    #: The book's other nights, and tonight's record: its `key`, `summary` and positions.
    records: Records
    record: dict[str, Any]
    #: For the report: where its prices are, and whether it was `repeated`.
    about: dict[str, Any]


def price_nights_book(
    covers: Sequence[Cover], label: str, greeks: bool | list[str], checks: Checks
) -> Priced:
    """The first of `covers` says where prices go, and has a market. `label` names its records."""
    entry, night, config = covers[0].entry, checks.night, checks.config
    place, files = str(entry.prices).replace("{date}", str(night)), _markets(covers)[0].files
    book = BookFile(str(entry.book), files, functools.partial(_market, covers, night))
    _check_own_curves(book, checks)
    out, records = Output.at(place, book.paths), checks.desk.records("books", label)
    # The store has a copy, since `out` may be on a machine that lasts only for the night.
    copy = Output(records.folder, f"{night}{Path(out.name).suffix.lower()}")
    places = {"out": place, "copy": f"{copy.folder}/{copy.name}"}
    positions = positions_in(book, functools.partial(_quotes, covers))
    faults = [(trade.id, trade.error, trade.warnings, trade.blank) for trade in book.trades]
    inputs = as_record(positions), book.labels, faults, code_of(book.problems.values())
    # Where several problems have the book, the first that says counts.
    asked = {k: next(filter(None, (getattr(c.entry, k) for c in covers)), None) for k in _ASKED}
    moves, doubts = dict[str, Any](), tuple[str, ...]()
    if file := asked.pop("scenarios"):
        moves, doubts = read_scenarios(file, movable([*book.problems.values()]), files.decimal)
    key = digest(code_digest(), *inputs, greeks, asked, repr(moves), copy.name, config.seed)
    done = records.of(night)
    content = copy.folder.read(copy.name) if done.get("key") == key else None
    # A row's failure may have been the machine's, so such a book is tried again.
    if content and digest(content) == done["digest"] and not done["summary"]["failed"]:
        replace_keeping(out, content)
        return Priced(book, records, done, places | {"repeated": True})

    def write(out: Output, content: bytes) -> None:
        replace_keeping(copy, content)
        replace_keeping(out, content)

    # With the last night's seed, a trade whose inputs have not changed keeps its value.
    last = done or next((record for _, record in records.before(night)), {})
    seed = last.get("summary", {}).get("seed") if config.seed is None else config.seed
    options = config.model_dump(include={"store", "workers", "address"}) | {"seed": seed}
    priced = price_trades(book, out, greeks, options | asked, write, moves)
    remarks = {
        "errors": warnings_of(priced.rows, "error"),
        "warnings": [
            *priced.warnings,
            *doubts,
            *_struck_anew(book, priced),
            *warnings_of(priced.rows),
        ],
    }
    summary = {"trades": len(priced.rows), **summary_of(priced), **remarks}
    summary = {name: value for name, value in summary.items() if value != []}
    days = {row["valuation_date"] for row in priced.rows if row["status"]}
    summary["valuation_dates"] = sorted(filter(None, days))
    record = {"key": key, "digest": digest(copy.folder.read(copy.name)), "summary": summary}
    records.write(night, record := record | as_record(with_prices(positions, priced)))
    return Priced(book, records, record, places | {"repeated": False})


def change_of(priced: Priced, checks: Checks) -> dict[str, Any] | None:
    """Since the last night that priced this book, if there is one."""
    night, record = checks.night, priced.record
    since, last = next(priced.records.before(night), (None, None))
    if not last:
        return None
    if record.get("follows") != last["digest"]:
        _logger.info("Explaining the change since %s.", since)
        options = Options.of(checks.config.model_dump(include={"store", "workers", "address"}))
        found = explain(priced.book, from_record(last), from_record(record), night, options)
        record |= {"follows": last["digest"], "change": {"since": str(since), "currencies": found}}
        priced.records.write(night, record)
    return dict(record["change"])


def _struck_anew(book: BookFile, priced: Book) -> Iterator[str]:
    ids: dict[str, list[str]] = {}
    known: dict[tuple[str, ...], list[str]] = {}  # Rows that give the same names fare alike.
    for trade, row in zip(book.trades, priced.rows, strict=True):
        if row["status"] == "live":
            if (shape := (trade.problem, *trade.values)) not in known:
                known[shape] = floating_terms(book.inputs(trade))
            for name in known[shape]:
                ids.setdefault(name, []).append(trade.id)
    for name, some in ids.items():
        yield f"{first_few(some)}: {name} is not given, so it is set anew from each night's market."


def _check_own_curves(book: BookFile, checks: Checks) -> None:
    """A curve that rows name for themselves fails only those rows. One of a chosen day stands."""
    faults = {}
    for file in dict.fromkeys(file for trade in book.trades for file in files_in(trade)):
        if file.kind == "curve" and not file.options.date and file.path not in _given(book):
            with contextlib.suppress(InputError):  # Its age is only reported.
                checks.fresh([str(file.path)], book.markets[file])
            try:
                checks.curve(str(file.path), file.options)
            except InputError as error:
                faults[file] = str(error)
    for index, trade in enumerate(book.trades):
        if fault := next((faults[file] for file in files_in(trade) if file in faults), None):
            book.trades[index] = replace(trade, error=fault)


def _given(book: BookFile) -> set[Path]:
    files = [market.files for market in book.shared.values()]
    return {Path(path) for each in files for path in (each.curve, each.discount_curve) if path}


def _markets(covers: Sequence[Cover]) -> list[Market]:
    return [cover.market for cover in covers if isinstance(cover.market, Market)]


def _cover(covers: Sequence[Cover], problem: Problem) -> Cover | None:
    """The row's own problem, or else another under the same model."""
    alike = (cover for cover in covers if same_model(cover.problem, problem))
    return min(alike, key=lambda cover: cover.problem.name != problem.name, default=None)


def _quotes(covers: Sequence[Cover], problem: Problem) -> str:
    cover = _cover(covers, problem)
    return cover.market.quotes if cover and isinstance(cover.market, Market) else ""


def _market(covers: Sequence[Cover], night: datetime.date, problem: Problem) -> BookMarket:
    markets = _markets(covers)
    day = next(filter(None, (market.values.day for market in markets)), night)
    if not (cover := _cover(covers, problem)):
        return _uncovered(markets, day, problem)
    if isinstance(market := cover.market, str):
        raise InputError(f"{cover.entry.name} has no market tonight: {market}")
    today = valued_on(market.values.day or day, problem)
    return BookMarket(market.files, (today, *market.sources(problem)))


def _uncovered(markets: Sequence[Market], day: datetime.date, problem: Problem) -> BookMarket:
    """It takes the night's curves as `pemc book` takes --curve, and nothing that is a model's."""
    files = next((m.files for m in markets if m.files.curve), markets[0].files)
    files = replace(files, surface=None, curve=None if takes_flat_rate(problem) else files.curve)
    gap = f"No problem that names this book covers {model_of(problem.name)} rows."
    return BookMarket(files, (valued_on(day, problem), Source("the book", gap=gap)))
