"""Reading quotes from a file: what their numbers mean, and the `Quotes` that they give."""

import datetime
import functools
import itertools
import re
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pemc_ray.core import InputError, unknown
from pemc_ray.market import Quote, Quotes, as_dates, tenor
from pemc_ray.readers import _curve_layouts as curves, _surface_file as surfaces, _times as times
from pemc_ray.readers._curve_file import history_in
from pemc_ray.readers._files import Tabular
from pemc_ray.readers._headings import heading, name_of, words
from pemc_ray.readers._quotes_layouts import KINDS, Found, in_list, in_matrix, list_lacks
from pemc_ray.readers._quotes_market import SHIFT, by_line, market_in, title_day
from pemc_ray.readers._table import (
    FileOptions,
    Table,
    is_missing,
    is_number,
    named_cells,
    read_table,
)
from pemc_ray.readers._units import SCALES, scale_by_size, stated_scale

MAX_QUOTES = 5000
_EXPECTED = (
    "columns named expiry, strike and implied volatility or price; or expiry, tenor and normal or "
    "Black volatility; or a matrix of either; or a history of curves"
)
# A swaption's normal volatility is below this, and its Black volatility above.
_DIVIDE = 0.04
_SHIFTED = re.compile(r"(?<!no )(?<!no[nt] )(?<!without )\b(shift|displace|sln\b)(?! none)")
_MARKET = r"(underlying|act)?(ticker|symbol)|secid|currency|ccy"
# Where Yahoo finds no volatility, it gives the point at which its halving of (1e-5, 1) stopped.
_PLACEHOLDERS = 1e-5 + (1 - 1e-5) * 0.5 ** np.arange(1, 30)


def read_quotes(
    path: Tabular,
    date: str | datetime.date | None = None,
    *,
    kind: str | None = None,
    units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Quotes:
    """Read the volatilities of swaptions, the volatilities or prices of options, or many curves.

    Args:
        path: A data frame, or a CSV, .xlsx or Parquet file, in long form or in matrix form.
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


def load_quotes(path: Tabular, given: FileOptions, kind: str | None) -> Quotes:
    pick = functools.partial(times.sheet_of_day, given=given)
    table = read_table(path, _lacks, _EXPECTED, decimal=given.decimal, pick=pick)
    lacking = list_lacks(table.header.cells)
    with table.at():
        if lacking and _is_history(table):
            days = history_in(table, replace(given, curve_kind=kind or given.curve_kind))
            source = f"{len(days)} curves from {days[0].date} to {days[-1].date}"
            about: dict[str, Any] = {"date": days[-1].date, "curve": days[-1], "source": source}
            about |= {"curves": days, "warnings": table.report(source)}
            return Quotes(instrument="history", kind="normal", **about)
        if lacking and surfaces.lacks(named_cells(table.header)):
            raise table.lacking(lacking, _EXPECTED)
        return _quotes(table, given, kind, listed=not lacking)


def _quotes(table: Table, given: FileOptions, kind: str | None, listed: bool) -> Quotes:
    """Find the day's quotes, then their kind and scale, and the market that they stand on."""
    # A shift in a heading is no unit of that column, so it joins the title.
    moved = [match[0] for cell in table.header.cells for match in re.finditer(SHIFT, cell)]
    header = replace(table.header, cells=[re.sub(SHIFT, "", cell) for cell in table.header.cells])
    table = replace(table, header=header, title="\n".join([table.title, *moved]))
    table, day = _of_one_day(table, given)
    _warn_of_several_markets(table)
    found = in_list(table, day, given.date_order) if listed else in_matrix(table)
    if heading(said := f"{found.label.text} {table.title}").has("loc|local|dupire"):
        raise InputError("it holds local volatilities, which are no quotes. Give it as a surface.")
    found, numbers = _quoted(table, found)
    kind, scale = _meaning(table, found, numbers, kind, given.units)
    lines = {cell.row.line: cell.quote.expiry for cell in found.cells}
    market, forwards = ({}, {}) if found.swaptions else market_in(table, lines, listed)
    shifts = by_line(table, "shift", lines, listed) if found.swaptions else {}
    quotes = []
    for (quote, _, row), number in zip(found.cells, numbers, strict=True):
        forward, shift = forwards.get(quote.expiry), shifts.get(row.line, 0.0)
        quotes.append(replace(quote, value=number * SCALES[scale], forward=forward, shift=shift))
    bare = [line for line, expiry in lines.items() if expiry > 0 and line not in shifts]
    if found.swaptions and kind == "black" and bare and _SHIFTED.search(" ".join(words(said))):
        raise InputError(
            "the volatilities are shifted, but not every quote has one shift. Fill in a column "
            "named shift, or add a title such as 'shift 3%'."
        )
    if found.share:
        shares = surfaces.as_moneyness(np.array([q.strike for q in quotes]), found.share)
        quotes = [replace(quote, strike=float(s)) for quote, s in zip(quotes, shares, strict=True)]
    money = {(q.expiry, q.tenor): q.value for q in quotes if q.strike is None and not q.offset}
    if any(q.offset and q.value < money.get((q.expiry, q.tenor), 0) / 3 for q in quotes):
        raise InputError("the quotes look like spreads over ATM. Add the ATM volatility to each.")
    quotes = _distinct(table, quotes, found)
    what = "prices" if found.prices else f"{kind.replace('b', 'B')} volatilities, {scale}"
    instrument: Any = "swaption" if found.swaptions else "option"
    source = f"{len(quotes)} {instrument}s, {what}{f', of {day}' if day else ''}"
    market |= {"moneyness": bool(found.share), "source": source, "warnings": table.report(source)}
    return Quotes(instrument=instrument, kind=kind, rows=tuple(quotes), date=day, **market)


def _lacks(cells: Sequence[str]) -> list[str]:
    return surfaces.lacks(cells) and curves.lacks(cells) and list_lacks(cells)


def _is_history(table: Table) -> bool:
    # What was taken for an edge may be the first row under the headings of an incomplete list.
    above, first, last = table.above, table.header.cells[0], table.rows[-1].cells[0]
    is_data = is_number(first) or tenor(first) or as_dates(first)
    if is_data and above and sum(map(bool, above.cells)) >= len(table.header.cells):
        raise replace(table, header=above).lacking(list_lacks(above.cells), _EXPECTED)
    dated = table.dated is not None or (bool(as_dates(last)) and not is_number(last))
    return dated and not all(map(is_number, table.header.cells[1:]))


def _of_one_day(table: Table, given: FileOptions) -> tuple[Table, datetime.date | None]:
    # The expiries often settle the order of day and month, where the one quote date cannot.
    columns = [i for i in (table.dated, *times.time_columns(table)) if i is not None]
    dates = [as_dates(cell) for cell in {row.cells[i] for row in table.rows for i in columns}]
    orders = [o for o in ("mdy", "dmy") if all(o in found for found in dates if found)]
    if len(orders) == 1 and not given.date_order:
        given = replace(given, date_order=orders[0])
    if table.dated is not None:
        rows, day = times.of_day(table, table.rows, given)
        return replace(table, rows=rows), day
    return table, times.only_day(table, given, title_day(table, given.date_order))


def _warn_of_several_markets(table: Table) -> None:
    for index, label in enumerate(table.header.cells):
        if re.fullmatch(_MARKET, name_of(label)):
            cells = [row.cells[index] for row in table.rows_with(index)]
            # Where few names repeat, they are the contracts' own.
            if 1 < len(names := sorted(set(cells))) <= len(cells) / 2:
                table.warn(
                    f"{label!r} holds both {names[0]!r} and {names[1]!r}, whose quotes are read "
                    "as one market's. Keep the rows of one."
                )


def _quoted(table: Table, found: Found) -> tuple[Found, list[float]]:
    """The cells that hold a quote, and their numbers. Vendors write about 0 for none."""
    cells, small = [c for c in found.cells if not all(map(is_missing, c.texts))], not found.prices
    if not 0 < len(cells) <= MAX_QUOTES:
        raise InputError(f"it has {len(cells):,} quotes. Give from 1 to {MAX_QUOTES:,}.")
    read = [
        [0 if is_missing(t) else surfaces.quoted(table, t, row, q.expiry, small) for t in texts]
        for q, texts, row in cells
    ]
    lows = np.array([min(ends) for ends in read])
    real = lows > (0 if found.prices else max(1e-4, np.quantile(lows, 0.9) / 200))
    if not (found.prices or found.swaptions):
        real &= np.abs(lows[:, None] - _PLACEHOLDERS).min(axis=1) > 1e-6
    kept = list(itertools.compress(cells, real))
    why = "quotes are 0, have no bid or no ask, or hold a vendor's placeholder"
    if not kept:
        raise InputError(f"All {len(cells)} {why}. Give quotes from the trading day.")
    if len(kept) < len(cells):
        table.warn(f"{len(cells) - len(kept)} of the {len(cells)} {why}, and are left out.")
    return found._replace(cells=kept), list(map(statistics.fmean, itertools.compress(read, real)))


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
    written = next((name for name in KINDS if said.has(KINDS[name])), None)
    if kind and kind not in KINDS:
        raise unknown("kind of quote", kind, KINDS)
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


def _distinct(table: Table, quotes: list[Quote], found: Found) -> list[Quote]:
    """In order, each once. An exchange may list two series of one option, which are averaged."""
    seen: dict[Quote, list[float]] = {}
    for quote, cell in zip(quotes, found.cells, strict=True):
        values = seen.setdefault(replace(quote, value=0.0), [])
        values.append(quote.value)
        if max(values) > min(values) and not found.sided:
            raise table.error("this quote is given twice, with two values. Keep one.", cell.row)
    merged = {replace(quote, value=statistics.fmean(values)) for quote, values in seen.items()}
    if not found.prices:  # A put says nothing more than a call of the same volatility.
        merged -= {replace(quote, is_call=False) for quote in merged if quote.is_call}
    return sorted(merged, key=lambda q: (q.expiry, q.tenor, q.strike or 0.0, q.offset, q.is_call))
