"""Reading quotes from a file: what their numbers mean, and the `Quotes` that they give."""

import datetime
import os
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pemc_ray.core import InputError, unknown
from pemc_ray.market import _surface_file as surfaces
from pemc_ray.market._curve_file import history_in
from pemc_ray.market._headings import heading
from pemc_ray.market._quotes import Quote, Quotes
from pemc_ray.market._quotes_layouts import (
    EXPECTED,
    KINDS,
    Cell,
    Found,
    has_sides,
    in_list,
    in_matrix,
    is_history,
    lacks,
    list_lacks,
    of_one_day,
    require_no_list_above,
)
from pemc_ray.market._quotes_market import market_in
from pemc_ray.market._table import (
    FileOptions,
    Table,
    is_missing,
    is_unnamed,
    read_table,
)
from pemc_ray.market._units import SCALES, scale_by_size, stated_scale

MAX_QUOTES = 5000
# A swaption's normal volatility is below this, and its Black volatility above.
_DIVIDE = 0.04


def read_quotes(
    path: str | os.PathLike[str],
    date: str | datetime.date | None = None,
    *,
    kind: str | None = None,
    units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Quotes:
    """Read the volatilities of swaptions, the volatilities or prices of options, or many curves.

    Args:
        path: A CSV, .xlsx or Parquet file, in long form or in matrix form.
        date: The day of the quotes. In a file of many, it is by default the latest.
        kind: "normal" or "black", where a file of swaptions does not say. For a history of curves,
            it is as in `read_curve`, and so are the other arguments.

    Returns:
        `Quotes`, with the spot, the rates and the dividend yield if the file has them.

    Raises:
        InputError: The file cannot be read, holds no quotes, or is ambiguous.
    """
    given = FileOptions(date=date, units=units, date_order=date_order, decimal=decimal)
    return load_quotes(path, given, kind)


def load_quotes(path: str | os.PathLike[str], given: FileOptions, kind: str | None) -> Quotes:
    table = read_table(path, lacks, EXPECTED, decimal=given.decimal)
    listed = not list_lacks(table.header.cells)
    if not listed:
        require_no_list_above(table)
    if not listed and is_history(table):
        history = history_in(table, replace(given, curve_kind=kind or given.curve_kind))
        source = f"{len(history)} curves from {history[0].date} to {history[-1].date}"
        about: dict[str, Any] = {"date": history[-1].date, "curve": history[-1], "source": source}
        warnings = table.report(source)
        return Quotes(
            instrument="history", kind="normal", curves=history, warnings=warnings, **about
        )
    if not listed and surfaces.lacks([cell for cell in table.header.cells if not is_unnamed(cell)]):
        raise table.lacking(list_lacks(table.header.cells), EXPECTED)
    if kind is not None and kind not in KINDS:
        raise unknown("kind of quote", kind, KINDS)
    table, day = of_one_day(table, given)
    found = in_list(table, day, given) if listed else in_matrix(table)
    if heading(f"{found.label.text} {table.title}").has("loc|local|dupire"):
        raise table.error("it holds local volatilities, which are no quotes. Give it as a surface.")
    cells = [cell for cell in found.cells if not any(map(is_missing, cell.texts))]
    if not 0 < len(cells) <= MAX_QUOTES:
        raise table.error(f"it has {len(cells):,} quotes. Give from 1 to {MAX_QUOTES:,}.")
    numbers = [_number(table, cell) for cell in cells]
    with table.at():
        kind, scale = _meaning(table, found._replace(cells=cells), numbers, kind, given.units)
    quotes = [
        replace(c.quote, value=n * SCALES[scale]) for c, n in zip(cells, numbers, strict=True)
    ]
    quotes = _distinct(table, _as_shares(table, quotes, found.share), cells)
    market = market_in(table, {c.row.line: c.quote.expiry for c in cells}) if listed else {}
    what = "prices" if found.prices else f"{kind.replace('b', 'B')} volatilities, {scale}"
    instrument: Any = "swaption" if found.swaptions else "option"
    source = f"{len(quotes)} {instrument}s, {what}{f', of {day}' if day else ''}"
    return Quotes(
        instrument=instrument,
        kind=kind,
        rows=tuple(quotes),
        moneyness=bool(found.share),
        date=day,
        source=source,
        warnings=table.report(source),
        **({} if found.swaptions else market),
    )


def _number(table: Table, cell: Cell) -> float:
    with table.at(cell.row):
        if (number := statistics.fmean(map(table.number, cell.texts))) < 0:
            raise InputError(f"A quote must be at least 0, not {cell.texts[0]}.")
        if cell.quote.expiry > 60:
            raise InputError(
                f"An expiry of {cell.quote.expiry:g} years is too far away. Give the times' unit "
                "in their heading, as in 'expiry (days)'."
            )
    return number


def _meaning(
    table: Table, found: Found, numbers: Sequence[float], kind: str | None, units: str | None
) -> tuple[Any, str]:
    """The kind of the quotes, and their scale."""
    texts, typical = [t for cell in found.cells for t in cell.texts], statistics.median(numbers)
    if found.prices:
        if any(text.endswith("%") for text in texts):
            raise InputError("The prices are in percent. Give them in the units of the spot.")
        return "price", "decimal"
    scale = stated_scale(found.label.units.scale or table.units.scale, texts, units)
    said = found.label if found.label.has("|".join(KINDS.values())) else heading(table.title)
    # 'Log normal' has both words.
    written = next((name for name in ("black", "normal") if said.has(KINDS[name])), None)
    if kind and written and kind != written:
        raise InputError(f"The file says {written}, but --quote-kind says {kind}. Leave it out.")
    kind = kind or written or (None if found.swaptions else "black")
    if not found.swaptions and kind != "black":
        raise InputError("Options on a price need Black volatilities, not normal ones.")
    if not (kind or scale or typical < _DIVIDE):
        raise InputError(
            f"Volatilities such as {typical:g} may be normal or Black. Say which in their heading "
            "or in a title, or give --quote-kind normal or black (kind= in read_quotes)."
        )
    kind = kind or ("normal" if typical * SCALES[scale or "decimal"] < _DIVIDE else "black")
    if kind == "black":
        return kind, scale or scale_by_size(typical, 1.5, 3)
    return kind, scale or ("decimal" if typical < _DIVIDE else "percent" if typical < 4 else "bp")


def _as_shares(table: Table, quotes: list[Quote], share: str | None) -> list[Quote]:
    if not share:
        return quotes
    with table.at():
        shares = surfaces.as_moneyness(np.array([quote.strike for quote in quotes]), share)
    return [replace(quote, strike=float(s)) for quote, s in zip(quotes, shares, strict=True)]


def _distinct(table: Table, quotes: list[Quote], cells: Sequence[Cell]) -> list[Quote]:
    """In order, each once. An option's volatility may differ a little between call and put."""
    seen: dict[Quote, list[float]] = {}
    for quote, cell in zip(quotes, cells, strict=True):
        values = seen.setdefault(replace(quote, value=0.0), [])
        values.append(quote.value)
        if max(values) > min(values) and (quote.tenor or not has_sides(table)):
            raise table.error("this quote is given twice, with two values. Keep one.", cell.row)
    merged = (replace(quote, value=statistics.fmean(values)) for quote, values in seen.items())
    return sorted(merged, key=lambda q: (q.expiry, q.tenor, q.strike or 0.0, q.offset, q.is_call))
