"""A night's book, with each row on the market of the problem that covers it."""

import datetime
import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pemc_ray.core import InputError, PemcError, Problem
from pemc_ray.problems import Source, model_of
from pemc_ray.workflows._book import price_trades, takes_flat_rate, valued_on, warnings_of
from pemc_ray.workflows._book_file import BookFile, BookMarket
from pemc_ray.workflows._nightly_config import Config, Entry
from pemc_ray.workflows._nightly_market import Market
from pemc_ray.workflows._sources import same_model

_logger = logging.getLogger(__name__)

_ERRORS_KEPT = 10


@dataclass(frozen=True)
class Cover:
    """One of the problems that name a book, with its market or why it has none tonight."""

    entry: Entry
    problem: Problem
    market: Market | str


def price_nights_book(
    config: Config, covers: Sequence[Cover], night: datetime.date, greeks: bool | list[str]
) -> dict[str, Any]:
    """For the report. The first of `covers` says where prices go, and has a market.

    A book that fails is reported, and does not undo the night's training.
    """
    entry, markets = covers[0].entry, _markets(covers)
    out = str(entry.prices).replace("{date}", str(night))
    options = config.model_dump(include={"store", "seed", "workers", "address"})
    try:
        trades = BookFile(
            str(entry.book), markets[0].files, functools.partial(_market, covers, night)
        )
        book = price_trades(trades, out, greeks, options)
    except PemcError as error:
        _logger.error("Error: %s was not priced: %s", entry.book, error)
        return {"error": str(error)}
    totals = {name: value for name, value in vars(book).items() if name != "rows"}
    errors = [f"{row['id']}: {row['error']}" for row in book.rows if row["error"]][:_ERRORS_KEPT]
    remarks = {"errors": errors, "warnings": warnings_of(book.rows)}
    return {"out": out, "trades": len(book.rows), **totals} | {
        k: v for k, v in remarks.items() if v
    }


def _markets(covers: Sequence[Cover]) -> list[Market]:
    return [cover.market for cover in covers if isinstance(cover.market, Market)]


def _market(covers: Sequence[Cover], night: datetime.date, problem: Problem) -> BookMarket:
    """That of the row's own problem, or else of another under the same model."""
    markets = _markets(covers)
    day = next(filter(None, (market.values.day for market in markets)), night)
    alike = [cover for cover in covers if same_model(cover.problem, problem)]
    if not alike:
        return _uncovered(markets, day, problem)
    cover = min(alike, key=lambda cover: cover.problem.name != problem.name)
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
