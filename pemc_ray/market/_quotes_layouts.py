"""Finding one day's quotes in a table, whether it is a list or a matrix."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pemc_ray.market import _curve_layouts as curves, _surface_file as surfaces
from pemc_ray.market._headings import TIME_WORDS, Heading, heading
from pemc_ray.market._quotes import Quote
from pemc_ray.market._quotes_market import is_market, scaled
from pemc_ray.market._table import (
    FileOptions,
    Row,
    Table,
    is_number,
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
from pemc_ray.market._units import tenor

EXPECTED = (
    "columns named expiry, strike and implied volatility or price; or expiry, tenor and normal or "
    "Black volatility; or a matrix of either; or a history of curves"
)
KINDS = {"normal": "normal|bachelier|nvols?|bpvols?", "black": "black|lognormal|log|ln|shifted"}
_VOL = rf"{surfaces.VOLATILITY}|nvols?|bpvols?"
_VOL_WORDS = rf"{_VOL}|{surfaces.IMPLIED}|{'|'.join(KINDS.values())}|atm|scholes|bs|points|bid|ask"
_PRICE, _SIDE = r"prices?|premium|settle(ment)?", r"calls?|puts?"
_PRICE_WORDS = rf"{_PRICE}|{_SIDE}|option|bid|ask|offer"
_RATE_WORDS = r"strikes?|k|offset|spread|relative|atm|rate|shift|displacement|black|lognormal"
_LENGTH = r"tenors?|terms?|swap|underlying|length"


class Cell(NamedTuple):
    """A quote whose value is still text. A bid and an ask are two texts."""

    quote: Quote
    texts: tuple[str, ...]
    row: Row


class Found(NamedTuple):
    cells: list[Cell]
    #: What heads the values.
    label: Heading
    swaptions: bool = False
    prices: bool = False
    share: str | None = None


def lacks(cells: Sequence[str]) -> list[str]:
    return surfaces.lacks(cells) and curves.lacks(cells) and list_lacks(cells)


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


def list_lacks(cells: Sequence[str]) -> list[str]:
    found = [heading(cell) for cell in cells]
    times = sum(is_time(h) or _is_length(h) for h in found if not _is_value(h))
    has = {
        "expiry": times,
        "strike or tenor": times > 1 or any(map(_is_strike, found)),
        "volatility or price": any(map(_is_value, found)),
    }
    return [name for name, present in has.items() if not present]


def require_no_list_above(table: Table) -> None:
    """What was taken for an edge may be the first row under the headings of an incomplete list."""
    above, first = table.above, table.header.cells[0]
    if above and all(above.cells[:3]) and (is_number(first) or tenor(first) or as_dates(first)):
        raise replace(table, header=above).lacking(list_lacks(above.cells), EXPECTED)


def is_history(table: Table) -> bool:
    first = table.rows[-1].cells[0]
    dated = date_column(table.header.cells) is not None or (
        as_dates(first) and not is_number(first)
    )
    return bool(dated) and not all(map(is_number, table.header.cells[1:]))


def of_one_day(table: Table, given: FileOptions) -> tuple[Table, datetime.date | None]:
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


def in_list(table: Table, day: datetime.date | None, given: FileOptions) -> Found:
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
            raise table.lacking(["strike"], EXPECTED)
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
            cells.append(Cell(quote, tuple(row.cells[i] for i in columns), row))
    return Found(cells, label, swaptions, prices, share)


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


def in_matrix(table: Table) -> Found:
    header, labels = table.header, surfaces.corner(table)
    corner = heading(header.cells[0])
    spelt = any(map(tenor, header.cells[1:])) and any(tenor(row.cells[0]) for row in table.rows)
    named = sum(is_time(h) or _is_length(h) for h in labels) == 2
    if not (spelt or named or heading(table.title).has("swaptions?")):
        layout = surfaces.matrix(table)
        quotes = (Quote(expiry=p.time, strike=p.across, value=0.0) for p in layout.points)
        cells = [Cell(q, (p.cell,), p.row) for q, p in zip(quotes, layout.points, strict=True)]
        label = replace(corner, units=replace(corner.units, scale=layout.scale))
        return Found(cells, label, share=layout.share)
    with table.at(header):
        for label in labels if named else ():
            label.require(f"{TIME_WORDS}|{_LENGTH}|{_VOL_WORDS}", "time", "scale")
    side, top = [*(h.units.time for h in labels), None, None][:2]
    downs = [years(table, row, row.cells[0], side or table.units.time) for row in table.rows]
    alongs = [years(table, header, cell, top or table.units.time) for cell in header.cells[1:]]
    turned = bool(labels) and _is_length(labels[0])
    cells = [
        Cell(Quote(expiry=b if turned else a, tenor=a if turned else b, value=0.0), (text,), row)
        for a, row in zip(downs, table.rows, strict=True)
        for b, text in zip(alongs, row.cells[1:], strict=True)
    ]
    return Found(cells, corner, swaptions=True)


def has_sides(table: Table) -> bool:
    return any(_is_side(found) or found.has(_SIDE) for found in table.headings)
