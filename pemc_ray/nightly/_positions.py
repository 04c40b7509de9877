"""A book's trades as a night priced them, kept so that the next night can price them again."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pemc_ray.core import Problem
from pemc_ray.market import Curve, Surface
from pemc_ray.workflows import Book, BookFile, decode, encode, gap_of


@dataclass(frozen=True)
class Position:
    problem: str
    currency: str
    quantity: float
    #: All that is not a default, with the valuation date spelt out.
    values: Mapping[str, Any]
    #: The names of those that a fit gave, and a digest of the quotes if it was the night's own.
    fitted: tuple[str, ...] = ()
    quotes: str = ""
    #: "live", "expired", or None for a row with an error.
    status: str | None = None
    value: float = 0.0
    std_error: float = 0.0
    #: How its price was made.
    run: Mapping[str, Any] | None = None


def positions_in(book: BookFile, quotes_of: Callable[[Problem], str]) -> dict[str, Position]:
    """By id, and not yet priced."""
    found = {}
    for trade, labels in zip(book.trades, book.labels, strict=True):
        currency = labels.get("currency") or ""
        if trade.error:
            found[trade.id] = Position("", currency, 0.0, {})
            continue
        problem, inputs = book.problems[trade.problem], book.inputs(trade)
        values = dict(inputs)
        if any(p.name == "valuation_date" for p in problem.parameters) and inputs.day:
            values["valuation_date"] = inputs.day
        fitted = tuple(name for name, source in inputs.origins.items() if source.kind == "fit")
        about = trade.problem, currency, trade.quantity
        found[trade.id] = Position(*about, values, fitted, quotes_of(problem))
    return found


def with_prices(positions: Mapping[str, Position], book: Book) -> dict[str, Position]:
    return {
        row["id"]: replace(
            positions[row["id"]],
            status=row["status"],
            value=row["value"] or 0.0,
            # The gap between two bounds is another night's noise too.
            std_error=math.hypot(row["std_error"] or 0.0, gap_of(row)),
            run=run,
        )
        for row, run in zip(book.rows, book._runs, strict=True)
    }


def as_record(positions: Mapping[str, Position]) -> dict[str, Any]:
    """As JSON values, in which each curve and surface stands once."""
    markets: dict[Curve | Surface, int] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Curve | Surface):
            return {"market": markets.setdefault(value, len(markets))}
        return {"date": str(value)} if hasattr(value, "isoformat") else encode(value)

    trades = json.dumps({name: vars(each) for name, each in positions.items()}, default=plain)
    shared = json.dumps(list(markets), default=encode)
    return {"trades": json.loads(trades), "markets": json.loads(shared)}


def from_record(record: Mapping[str, Any]) -> dict[str, Position]:
    markets = [decode("", each) for each in record["markets"]]

    def read(value: Any) -> Any:
        if isinstance(value, dict) and value.keys() in ({"market"}, {"date"}):
            return markets[value["market"]] if "market" in value else decode("date", value["date"])
        return tuple(map(read, value)) if isinstance(value, list) else value

    return {
        name: Position(**each | {"values": {k: read(v) for k, v in each["values"].items()}})
        for name, each in record["trades"].items()
    }
