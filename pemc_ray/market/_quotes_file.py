"""Reading quotes: find them in a list or a matrix, and then say what their numbers mean."""

import datetime
import os
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import InputError, unknown
from pemc_ray.market import _curve_layouts as curves, _surface_file as surfaces
from pemc_ray.market._curve_file import history_in
from pemc_ray.market._headings import TIME_WORDS, Heading, heading
from pemc_ray.market._quotes import Quote, Quotes
from pemc_ray.market._quotes_market import is_market, market_in, scaled
from pemc_ray.market._table import (
    FileOptions,
    Row,
    Table,
    is_missing,
    is_number,
    is_unnamed,
    read_table,
)
from pemc_ray.market._times import (
    as_dates,
    column_years,
    date_column,
    is_time,
    read_dates,
    time_columns,
    years,
)
from pemc_ray.market._units import SCALES, scale_by_size, stated_scale, tenor

MAX_QUOTES = 5000
_EXPECTED = (
    "columns named expiry, strike and implied volatility or price; or expiry, tenor and normal or "
    "Black volatility; or a matrix of either; or a history of curves"
)
_KINDS = {"normal": "normal|bachelier|nvols?|bpvols?", "black": "black|lognormal|log|ln|shifted"}
_VOL = rf"{surfaces.VOLATILITY}|nvols?|bpvols?"
_VOL_WORDS = rf"{_VOL}|{surfaces.IMPLIED}|{'|'.join(_KINDS.values())}|atm|scholes|bs|points|bid|ask"
_PRICE, _SIDE = r"prices?|premium|settle(ment)?", r"calls?|puts?"
_PRICE_WORDS = rf"{_PRICE}|{_SIDE}|option|bid|ask|offer"
_RATE_WORDS = r"strikes?|k|offset|spread|relative|atm|rate|shift|displacement|black|lognormal"
_LENGTH = r"tenors?|terms?|swap|underlying|length"
# A swaption's normal volatility is below this, and its Black volatility above.
_DIVIDE = 0.04


class _Cell(NamedTuple):
    """A quote whose value is still text. A bid and an ask are two texts."""

    quote: Quote
    texts: tuple[str, ...]
    row: Row


class _Found(NamedTuple):
    cells: list[_Cell]
    #: What heads the values.
    label: Heading
    swaptions: bool = False
    prices: bool = False
    share: str | None = None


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
    table = read_table(path, _lacks, _EXPECTED, decimal=given.decimal)
    listed = not _list_lacks(table.header.cells)
    if not listed:
        _require_no_list_above(table)
    if not listed and _is_history(table):
        history = history_in(table, replace(given, curve_kind=kind or given.curve_kind))
        source = f"{len(history)} curves from {history[0].date} to {history[-1].date}"
        about: dict[str, Any] = {"date": history[-1].date, "curve": history[-1], "source": source}
        warnings = table.report(source)
        return Quotes(
            instrument="history", kind="normal", curves=history, warnings=warnings, **about
        )
    if not listed and surfaces.lacks([cell for cell in table.header.cells if not is_unnamed(cell)]):
        raise table.lacking(_list_lacks(table.header.cells), _EXPECTED)
    if kind is not None and kind not in _KINDS:
        raise unknown("kind of quote", kind, _KINDS)
    table, day = _of_one_day(table, given)
    found = _list(table, day, given) if listed else _matrix(table)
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


def _lacks(cells: Sequence[str]) -> list[str]:
    return surfaces.lacks(cells) and curves.lacks(cells) and _list_lacks(cells)


def _is_value(found: Heading) -> bool:
    if found.has(_VOL):
        return not found.has("type|kind")
    priced = found.has(_PRICE_WORDS) or found.text.lower() in ("mid", "last", "close")
    return priced and not found.strange(_PRICE_WORDS) and not _is_side(found)


def _is_side(found: Heading) -> bool:
    named = found.has("type|kind|cp|right|flag") or (found.has("calls?") and found.has("puts?"))
    return (named or found.words == ("c", "p")) and not found.has(_VOL)


def _is_strike(found: Heading) -> bool:
    return (found.has("strikes?|k|offset|spread") or bool(found.units.share)) and not found.has(
        _VOL
    )


def _is_length(found: Heading) -> bool:
    named = found.has("tenors?|terms?|length") or (found.has("swap") and is_time(found))
    return named and not found.has(r"option|expir\w+")


def _list_lacks(cells: Sequence[str]) -> list[str]:
    found = [heading(cell) for cell in cells]
    times = sum(is_time(h) or _is_length(h) for h in found if not _is_value(h))
    has = {
        "expiry": times,
        "strike or tenor": times > 1 or any(map(_is_strike, found)),
        "volatility or price": any(map(_is_value, found)),
    }
    return [name for name, present in has.items() if not present]


def _require_no_list_above(table: Table) -> None:
    """What was taken for an edge may be the first row under the headings of an incomplete list."""
    above, first = table.above, table.header.cells[0]
    if above and all(above.cells[:3]) and (is_number(first) or tenor(first) or as_dates(first)):
        raise replace(table, header=above).lacking(_list_lacks(above.cells), _EXPECTED)


def _is_history(table: Table) -> bool:
    first = table.rows[-1].cells[0]
    dated = date_column(table.header.cells) is not None or (
        as_dates(first) and not is_number(first)
    )
    return bool(dated) and not all(map(is_number, table.header.cells[1:]))


def _of_one_day(table: Table, given: FileOptions) -> tuple[Table, datetime.date | None]:
    if (column := date_column(table.header.cells)) is None:
        with table.at():
            return table, read_dates([str(given.date)], given.date_order)[0] if given.date else None
    # The expiries often settle the order of day and month, where the one quote date cannot.
    times = (row.cells[i] for i in (column, *time_columns(table)) for row in table.rows)
    dates = [cell for cell in dict.fromkeys(times) if as_dates(cell) and not is_number(cell)]
    orders = [o for o in ("mdy", "dmy") if all(o in as_dates(cell) for cell in dates)]
    if len(orders) == 1 and not given.date_order:
        given = replace(given, date_order=orders[0])
    rows, day = curves.of_day(table, table.rows, column, given)
    return replace(table, rows=rows), day


def _list(table: Table, day: datetime.date | None, given: FileOptions) -> _Found:
    found = dict(enumerate(table.headings))
    values = _value_columns(table, {i: h for i, h in found.items() if _is_value(h)})
    rows = table.rows_with(*(column for columns in values for column in columns))
    if not rows:
        raise table.error(f"the column {found[values[0][0]].text!r} is empty. Fill in the quotes.")
    times = [i for i in time_columns(table) if not _is_value(found[i])]
    strikes = [i for i, h in found.items() if _is_strike(h)]
    lengths = [i for i, h in found.items() if _is_length(h)]
    label, prices = found[values[0][0]], not found[values[0][0]].has(_VOL)
    # Options may have a tenor too, which is their expiry once more.
    of_rates = not (prices or any(is_market(h) == "spot" for h in found.values()))
    if not (lengths or strikes) or len(lengths) > 1:
        lengths = (lengths or times)[-1:]
    expiries = [i for i in times if i not in lengths]
    if swaptions := bool(lengths and expiries and of_rates):
        terms = _swaption_terms(table, rows, lengths[0], strikes)
        share = None
    else:
        if not strikes:
            raise table.lacking(["strike"], _EXPECTED)
        column = min(strikes, key=lambda i: bool(found[i].units.share))
        with table.at(table.header):
            units = found[column].require(surfaces.STRIKE_WORDS, "scale", "share")
        levels, share = surfaces.strikes_of(table, [(r, r.cells[column]) for r in rows], units)
        terms = [{"strike": level} for level in levels]
    spans = _expiries(table, (expiries if swaptions else times)[0], rows, day, given)
    side = next((i for i, h in found.items() if _is_side(h)), None)
    cells = []
    for columns in values:
        for row, expiry, own in zip(rows, spans, terms, strict=True):
            call = not prices or _is_call(table, row, found[columns[0]], side)
            quote = Quote(expiry=expiry, value=0.0, is_call=call, **own)
            cells.append(_Cell(quote, tuple(row.cells[i] for i in columns), row))
    return _Found(cells, label, swaptions, prices, share)


def _value_columns(table: Table, found: dict[int, Heading]) -> list[tuple[int, ...]]:
    """A column, or a bid and an ask, for each quote of a row. Volatilities come before prices."""
    found = {i: h for i, h in found.items() if h.has(_VOL)} or found
    with table.at(table.header):
        for label in found.values():
            if label.has("loc|local|dupire"):
                break
            label.require(
                *((f"{_VOL_WORDS}|{_SIDE}", "scale") if label.has(_VOL) else (_PRICE_WORDS,))
            )
    chosen = []
    for side in dict.fromkeys((h.has("calls?"), h.has("puts?")) for h in found.values()):
        own = [i for i, h in found.items() if (h.has("calls?"), h.has("puts?")) == side]
        ends = [i for i in own if found[i].has("bid|ask|offer")]
        middles = sorted(set(own) - set(ends), key=lambda i: "mid" not in found[i].text.lower())
        chosen.append(tuple(ends if len(ends) == 2 else (middles or ends)[:1]))
        if len(ends) != 2 and len(middles) > 1:
            read, left = (found[i].text for i in middles[:2])
            table.warn(f"{read!r} is read, and {left!r} is not. Keep one of them.")
    return chosen


def _expiries(
    table: Table, column: int, rows: Sequence[Row], day: datetime.date | None, given: FileOptions
) -> list[float]:
    cells = [row.cells[column] for row in rows]
    stated = table.headings[column].units.time or table.units.time
    if not stated and all(map(as_dates, cells)):  # Spreadsheets may save them as counts of days.
        if day is None:
            raise table.error(
                "the expiries are dates, but nothing says on which day the quotes were taken. "
                "Add a column named date, or give --date."
            )
        with table.at():
            return [(date - day).days / 365 for date in read_dates(cells, given.date_order)]
    return column_years(table, column, rows, given.date_order, usual=30)


def _is_call(table: Table, row: Row, label: Heading, side: int | None) -> bool:
    if label.has(_SIDE):
        return label.has("calls?")
    if side is None:
        table.warn("Nothing says which options these are, so they are read as calls. Add a type.")
        return True
    if (said := row.cells[side].lower()) not in ("c", "call", "calls", "p", "put", "puts"):
        raise table.error(f"{row.cells[side]!r} is neither call nor put.", row)
    return said.startswith("c")


def _swaption_terms(
    table: Table, rows: Sequence[Row], length: int, strikes: Sequence[int]
) -> list[dict[str, Any]]:
    with table.at(table.header):
        unit = table.headings[length].require(f"{TIME_WORDS}|{_LENGTH}", "time").time
    spans = (years(table, row, row.cells[length], unit or table.units.time) for row in rows)
    terms: list[dict[str, Any]] = [{"tenor": span} for span in spans]
    columns = {"shift": table.column("(black|lognormal)?(shift|displacement)")}
    if strikes:
        relative = table.headings[strikes[0]].has("offset|spread|relative|atm")
        columns["offset" if relative else "strike"] = strikes[0]
    for name, column in columns.items():
        if column is not None:
            own = [row for row in table.rows_with(column) if row.cells[column].lower() != "atm"]
            rates = scaled(table, column, own, _RATE_WORDS)
            for row, found in zip(rows, terms, strict=True):
                found |= {name: rates[row.line]} if row.line in rates else {}
    return terms


def _matrix(table: Table) -> _Found:
    header, labels = table.header, surfaces.corner(table)
    corner = heading(header.cells[0])
    spelt = any(map(tenor, header.cells[1:])) and any(tenor(row.cells[0]) for row in table.rows)
    named = sum(is_time(h) or _is_length(h) for h in labels) == 2
    if not (spelt or named or heading(table.title).has("swaptions?")):
        layout = surfaces.matrix(table)
        quotes = (Quote(expiry=p.time, strike=p.across, value=0.0) for p in layout.points)
        cells = [_Cell(q, (p.cell,), p.row) for q, p in zip(quotes, layout.points, strict=True)]
        label = replace(corner, units=replace(corner.units, scale=layout.scale))
        return _Found(cells, label, share=layout.share)
    with table.at(header):
        for label in labels if named else ():
            label.require(f"{TIME_WORDS}|{_LENGTH}|{_VOL_WORDS}", "time", "scale")
    side, top = [*(h.units.time for h in labels), None, None][:2]
    downs = [years(table, row, row.cells[0], side or table.units.time) for row in table.rows]
    alongs = [years(table, header, cell, top or table.units.time) for cell in header.cells[1:]]
    turned = bool(labels) and _is_length(labels[0])
    cells = [
        _Cell(Quote(expiry=b if turned else a, tenor=a if turned else b, value=0.0), (text,), row)
        for a, row in zip(downs, table.rows, strict=True)
        for b, text in zip(alongs, row.cells[1:], strict=True)
    ]
    return _Found(cells, corner, swaptions=True)


def _number(table: Table, cell: _Cell) -> float:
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
    table: Table, found: _Found, numbers: Sequence[float], kind: str | None, units: str | None
) -> tuple[Any, str]:
    """The kind of the quotes, and their scale."""
    texts, typical = [t for cell in found.cells for t in cell.texts], statistics.median(numbers)
    if found.prices:
        if any(text.endswith("%") for text in texts):
            raise InputError("The prices are in percent. Give them in the units of the spot.")
        return "price", "decimal"
    scale = stated_scale(found.label.units.scale or table.units.scale, texts, units)
    said = found.label if found.label.has("|".join(_KINDS.values())) else heading(table.title)
    # 'Log normal' has both words.
    written = next((name for name in ("black", "normal") if said.has(_KINDS[name])), None)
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


def _distinct(table: Table, quotes: list[Quote], cells: Sequence[_Cell]) -> list[Quote]:
    """In order, each once. An option's volatility may differ a little between call and put."""
    seen: dict[Quote, list[float]] = {}
    for quote, cell in zip(quotes, cells, strict=True):
        values = seen.setdefault(replace(quote, value=0.0), [])
        values.append(quote.value)
        if max(values) > min(values) and (quote.tenor or not _has_sides(table)):
            raise table.error("this quote is given twice, with two values. Keep one.", cell.row)
    merged = (replace(quote, value=statistics.fmean(values)) for quote, values in seen.items())
    return sorted(merged, key=lambda q: (q.expiry, q.tenor, q.strike or 0.0, q.offset, q.is_call))


def _has_sides(table: Table) -> bool:
    return any(_is_side(found) or found.has(_SIDE) for found in table.headings)
