"""Finding one day's quotes in a table, whether it is a list, a cube or a matrix."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pemc_ray.market import _surface_file as surfaces
from pemc_ray.market._files import Row
from pemc_ray.market._headings import TIME_WORDS, Heading, heading
from pemc_ray.market._quotes import Quote
from pemc_ray.market._quotes_market import as_rates, market_columns
from pemc_ray.market._table import Table, is_missing, is_number
from pemc_ray.market._times import column_years, is_time, time_columns, years
from pemc_ray.market._units import tenor

KINDS = {
    "black": "black|lognormal|log|ln|shifted|displaced|sln",
    "normal": "normal|bachelier|nvols?|bpvols?",
}
SHIFT = "(black|lognormal)?(shift|displacement)"
_SIDES = {"call": "calls?|ce?", "put": "puts?|pe?"}
_VOL = rf"{surfaces.VOLATILITY}|nvols?|bpvols?"
_EITHER = rf"{'|'.join(_SIDES.values())}|bid|ask|offer|mark|best|\d"
_VOL_WORDS = "|".join([_VOL, surfaces.IMPLIED, *KINDS.values(), _EITHER, "atm|scholes|bs|points"])
_PRICE = r"prices?|premium|settle(ment)?|calls?|puts?|bid|ask|offer|mid|last|close|mark|ltp"
_PRICE_WORDS = rf"{_PRICE}|{_EITHER}|option|sale"
_OFFSET = "offsets?|spreads?|relative"
_RATE_WORDS = rf"{_OFFSET}|strikes?|k|atm|vs|from|rate|shift|displacement|black|lognormal"
_LENGTH = rf"{TIME_WORDS}|swap|underlying|length"
# What heads a cube's quotes: 'ATM', '-50bp', 'ATM+25' or '3%'.
_STRIKE = re.compile(r"(?i)atmf?|(atmf? ?)?[-+−]? ?[\d.,]+ ?(bps?|%)?")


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
    #: Whether anything tells calls from puts.
    sided: bool = False


def _side(found: Heading) -> str | None:
    sides = [side for side, names in _SIDES.items() if found.has(names)]
    return sides[0] if len(sides) == 1 else None


def _is_side(found: Heading) -> bool:
    named = found.has("type|kind|cp|right|flag|side") or all(map(found.has, _SIDES.values()))
    return named and not found.has(_VOL)


def _is_value(found: Heading) -> bool:
    if found.has(_VOL):
        return not found.has("type|kind")
    return found.has(_PRICE) and not found.strange(_PRICE_WORDS) and not _is_side(found)


def _is_strike(found: Heading) -> bool:
    return bool(found.has(f"strikes?|k|{_OFFSET}") or found.units.share) and not found.has(_VOL)


def _is_length(found: Heading) -> bool:
    named = found.has("tenors?|terms?|length") or (found.has("swap") and is_time(found))
    return named and not found.has(r"option|expir\w+")


def list_lacks(cells: Sequence[str]) -> list[str]:
    found = [heading(cell) for cell in cells]
    times = sum(is_time(h) or _is_length(h) for h in found if not _is_value(h))
    has = {
        "expiry": times,
        "strike or tenor": times > 1 or any(map(_is_strike, found)),
        "volatility or price": any(map(_is_value, found))
        or (times > 1 and any(map(_STRIKE.fullmatch, cells))),
    }
    return [name for name, present in has.items() if not present]


def in_list(table: Table, day: datetime.date | None, order: str | None) -> Found:
    """Each row holds a quote for each of its series: a call and a put, or a cube's strikes."""
    found, header = table.headings, table.header
    cube = [i for i, cell in enumerate(header.cells) if _STRIKE.fullmatch(cell)]
    if cube := cube if len(cube) > 1 or not any(map(_is_value, found)) else []:
        terms = _strikes(table, [(header, header.cells[i]) for i in cube], heading(table.title))
        series: dict[tuple[int, ...], Any] = {(i,): own for i, own in zip(cube, terms, strict=True)}
    else:
        series = _value_columns(table)
    label = heading("vol") if cube else found[next(iter(series))[0]]
    if not (rows := table.rows_with(*(column for columns in series for column in columns))):
        raise table.error(f"the column {label.text!r} is empty. Fill in the quotes.")
    times = [i for i in time_columns(table) if not _is_value(found[i])]
    strikes = [i for i, h in enumerate(found) if _is_strike(h)]
    strikes.sort(key=lambda i: (found[i].has("spreads?"), bool(found[i].units.share)))
    lengths = [i for i, h in enumerate(found) if _is_length(h)] or times[-1:] * (not strikes)
    expiries, prices = [i for i in times if i not in lengths[-1:]], not label.has(_VOL)
    # Options may have a tenor too, which is their expiry once more.
    swaptions = bool(lengths and expiries and not prices and "spot" not in market_columns(table))
    if swaptions:
        terms, share = _swaption_terms(table, rows, lengths[-1], strikes * (not cube)), None
    elif strikes and times:
        units = table.require(strikes[0], surfaces.STRIKE_WORDS, "scale", "share")
        levels, share = surfaces.strikes_of(table, [(r, r.cells[strikes[0]]) for r in rows], units)
        terms = [{"strike": level} for level in levels]
    else:
        raise table.lacking(["strike" if times else "expiry"])
    sides = [] if swaptions or any(series.values()) else _sides(table, rows, prices)
    for own, side in zip(terms, sides, strict=False):
        own["is_call"] = side == "call"
    spans = column_years(table, (expiries if swaptions else times)[0], rows, order, 30, day)
    cells = [
        Cell(Quote(expiry=span, value=0.0, **own | more), tuple(row.cells[i] for i in columns), row)
        for columns, more in series.items()
        for row, span, own in zip(rows, spans, terms, strict=True)
    ]
    sided = not swaptions and bool(sides or any(series.values()))
    return Found(cells, label, swaptions, prices, share, sided)


def _value_columns(table: Table) -> dict[tuple[int, ...], dict[str, bool]]:
    """A column, or a bid and an ask, for each side. Volatilities come before prices."""
    found = {i: h for i, h in enumerate(table.headings) if _is_value(h)}
    counted = table.column("openint(erest)?|oi") is not None or any(
        h.has(surfaces.IMPLIED) for h in found.values()
    )

    def rank(index: int) -> tuple[bool, ...]:
        label, cells = found[index], [row.cells[index] for row in table.rows_with(index)]
        # On an exchange, 'Vol' may count trades, and 'Calls' may hold the contracts' names.
        volume = counted and label.words == ("vol",) and all(map(str.isdigit, cells))
        names = bool(_side(label) and cells) and not any(map(is_number, cells))
        vol = label.has(_VOL)
        return volume or names, not vol, vol and bool(label.strange(_VOL_WORDS))

    best = min(map(rank, found))
    found = {i: h for i, h in found.items() if rank(i) == best}
    sides = {i: _side(h) for i, h in found.items()}
    # An exchange repeats its headings, once for each side. pandas then numbers the second.
    texts = [re.sub(r"[._ ]\d$", "", h.text.lower()) for h in found.values()]
    if len(set(texts)) < len(texts):
        marks = map(heading, [*re.split(", |\n", table.title), *table.header.cells])
        order = [*dict.fromkeys(_side(h) for h in marks if h.has("calls?|puts?") and _side(h))]
        if len(order) < 2 or any(texts.count(text) != 2 for text in texts):
            raise table.error(
                "headings repeat, and nothing says which are the calls and which the puts. Head "
                "them like 'call IV' and 'put IV', or keep one of each.",
                table.header,
            )
        sides = {i: order[texts[n] in texts[:n]] for n, i in enumerate(found)}
    chosen = {}
    for side in dict.fromkeys(sides.values()):
        own = [i for i in found if sides[i] == side]
        ends = [i for i in own if found[i].has("bid|ask|offer")]
        middles = sorted(set(own) - set(ends), key=lambda i: (not found[i].has("mid|mark"), i))
        columns = tuple(ends if len(ends) == 2 else (middles or ends)[:1])
        for i in columns:
            known = (f"{_VOL_WORDS}|loc|local|dupire", "scale")
            table.require(i, *(known if found[i].has(_VOL) else (_PRICE_WORDS,)))
        if len(ends) != 2 and len(middles or ends) > 1:
            read, left = (found[i].text for i in (middles or ends)[:2])
            table.warn(f"{read!r} is read, and {left!r} is not. Keep one of them.")
        chosen[columns] = {"is_call": side == "call"} if side else {}
    return chosen


def _sides(table: Table, rows: Sequence[Row], prices: bool) -> list[str | None]:
    """Call or put, for each row, if a column says. A volatility can do without."""
    columns = [i for i, found in enumerate(table.headings) if _is_side(found)]
    said = [[_side(heading(row.cells[i])) for row in rows] for i in columns]
    if whole := next(filter(all, said), None):
        return whole
    if prices and said:
        row = rows[said[0].index(None)]
        raise table.error(f"{row.cells[columns[0]]!r} is neither call nor put.", row)
    if prices:
        table.warn("Nothing says which options these are, so they are read as calls. Add a type.")
    return []


def _swaption_terms(
    table: Table, rows: Sequence[Row], length: int, strikes: Sequence[int]
) -> list[dict[str, Any]]:
    unit = table.require(length, _LENGTH, "time").time or table.units.time
    terms = {row.line: {"tenor": years(table, row, row.cells[length], unit)} for row in rows}
    shift = table.column(SHIFT)
    for column in (i for i in (*strikes[:1], shift) if i is not None):
        label, scale = table.headings[column], table.require(column, _RATE_WORDS, "scale").scale
        cells = [(row, row.cells[column]) for row in rows if not is_missing(row.cells[column])]
        if column == shift:
            found = [{"shift": rate} for rate in as_rates(table, cells, label.text, scale)]
        else:
            found = _strikes(table, cells, label, scale)
        for (row, _), own in zip(cells, found, strict=True):
            terms[row.line] |= own
    return list(terms.values())


def _strikes(
    table: Table, cells: Sequence[tuple[Row, str]], label: Heading, scale: str | None = None
) -> list[dict[str, float]]:
    """Swaptions' strikes, which are rates, or offsets from the rate at the money."""
    texts = [cell.lower().replace("−", "-") for _, cell in cells]
    money = [text in ("atm", "atmf") for text in texts]
    relative = label.has(_OFFSET) or re.search(r"(?i)strike\W+(\w+ )?atm", label.text)
    relative = relative or any(re.match(r"\+|atmf? ?[-+]|.*bp", text) for text in texts)
    below = {text[1:] for text in texts if text.startswith("-")}
    if below and not relative and not label.has("absolute"):
        # Rates may be negative too, but then they seldom mirror those above 0.
        relative = any(money) or all(t.lstrip("-") in below for t in texts if t.strip("0.,%"))
        table.warn(
            f"The strikes are read as {'offsets from the money' if relative else 'rates'}. Call "
            "them 'strike offset' or 'absolute strike' to settle it."
        )
    own = [cell for cell, at_the_money in zip(cells, money, strict=True) if not at_the_money]
    rates = iter(as_rates(table, own, "strike", scale, 5 if relative else 30))
    return [{} if atm else {"offset" if relative else "strike": next(rates)} for atm in money]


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
    for label in labels if named else ():
        table.require(label, f"{_LENGTH}|{_VOL_WORDS}", "time", "scale")
    side, top = [*(h.units.time for h in labels), None, None][:2]
    downs = [years(table, row, row.cells[0], side or table.units.time) for row in table.rows]
    alongs = [years(table, header, cell, top or table.units.time) for cell in header.cells[1:]]
    turned = bool(labels) and _is_length(labels[0])
    # One word in the corner may head either edge. Only options are quoted for under a year.
    if not named and (turned or min(alongs) < 1 <= min(downs)):
        if (min(alongs) < 1) != (min(downs) < 1) and not corner.has(r"option|expir\w+"):
            turned = min(alongs) < 1
        table.warn(
            f"The {'top' if turned else 'side'} of the matrix is read as the expiries. Write "
            "expiry\\tenor or tenor\\expiry in the corner, for its rows\\columns, to settle it."
        )
    cells = [
        Cell(Quote(expiry=b if turned else a, tenor=a if turned else b, value=0.0), (text,), row)
        for a, row in zip(downs, table.rows, strict=True)
        for b, text in zip(alongs, row.cells[1:], strict=True)
    ]
    return Found(cells, corner, swaptions=True)
