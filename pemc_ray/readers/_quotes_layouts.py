"""Finding one day's quotes in a table, whether it is a list, a cube or a matrix."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pemc_ray.core import InputError
from pemc_ray.market import Quote, tenor
from pemc_ray.readers import _surface_file as surfaces
from pemc_ray.readers._files import Row
from pemc_ray.readers._headings import STRIKE, TIME_WORDS, Heading, heading, is_time
from pemc_ray.readers._quotes_market import as_rates, column_of
from pemc_ray.readers._table import Edge, Table, is_missing, is_number
from pemc_ray.readers._times import column_years, time_columns, years

KINDS = {
    "black": "black|lognormal|log|ln|shifted|displaced|sln",
    "normal": "normal|bachelier|nvols?|bpvols?",
}
_SIDES = {"call": "calls?|ce?", "put": "puts?|pe?"}
_VOL = rf"{surfaces.VOLATILITY}|nvols?|bpvols?"
_EITHER = rf"{'|'.join(_SIDES.values())}|bid|ask|offer|mark|best|\d"
_VOL_WORDS = "|".join([_VOL, surfaces.IMPLIED, *KINDS.values(), _EITHER, "atm|scholes|bs|points"])
_PRICE = r"prices?|premium|settle(ment)?|calls?|puts?|bid|ask|offer|mid|last|close|mark|ltp"
_PRICE_WORDS = rf"{_PRICE}|{_EITHER}|option|sale"
_OFFSET = "offsets?|spreads?|relative"
_RATE_WORDS = rf"{_OFFSET}|{STRIKE}|atm|vs|from|rate"
_LENGTH = rf"{TIME_WORDS}|swap|underlying|length"
# What heads a cube's quotes: 'ATM', '-50bp', 'ATM+25' or '3%'.
_ACROSS = re.compile(r"(?i)atmf?|(atmf? ?)?[-+−]? ?[\d.,]+ ?(bps?|%)?")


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
    return bool(found.has(f"{STRIKE}|{_OFFSET}") or found.units.share) and not found.has(_VOL)


def _is_length(found: Heading) -> bool:
    named = found.has("tenors?|terms?|length") or (found.has("swap") and is_time(found))
    return named and not found.has(r"option|expir\w+")


def list_lacks(cells: Sequence[str]) -> list[str]:
    found = [heading(cell) for cell in cells]
    times = sum(is_time(h) or _is_length(h) for h in found if not _is_value(h))
    cube = times > 1 and any(map(_ACROSS.fullmatch, cells))
    has = {
        "expiry": times,
        "strike or tenor": times > 1 or any(map(_is_strike, found)),
        "volatility or price": cube or any(map(_is_value, found)),
    }
    return [name for name, present in has.items() if not present]


def in_list(table: Table, day: datetime.date | None, order: str | None) -> Found:
    """Each row holds a quote for each of its series: a call and a put, or a cube's strikes."""
    found, cube = table.headings, table.columns(lambda label: _ACROSS.fullmatch(label.text), ".*")
    if cube := cube if cube[1:] or not any(map(_is_value, found)) else []:
        tops = [(table.header, table.header.cells[i]) for i in cube]
        terms = _strikes(table, tops, heading(table.title), None)
        series: dict[tuple[int, ...], Any] = {(i,): own for i, own in zip(cube, terms, strict=True)}
    else:
        series = _value_columns(table)
    label = heading("vol") if cube else found[next(iter(series))[0]]
    if not (rows := table.rows_with(*(column for columns in series for column in columns))):
        raise InputError(f"the column {label.text!r} is empty. Fill in the quotes.")
    times = [i for i in time_columns(table) if not _is_value(found[i])]
    strikes = table.columns(_is_strike, _RATE_WORDS)
    lengths = table.columns(_is_length, _LENGTH) or times[-1:] * (not strikes)
    lengths = [i for i in lengths if not found[i].strange(_LENGTH)] or lengths
    expiries, prices = [i for i in times if i not in lengths[-1:]], not label.has(_VOL)
    # Options may have a tenor too, which is their expiry once more.
    swaptions = bool(lengths and expiries and not prices and column_of(table, "spot") is None)
    if swaptions:
        terms, share = _swaption_terms(table, rows, lengths[-1], strikes * (not cube)), None
    elif times and any(found[i].has(STRIKE) or found[i].units.share for i in strikes):
        levels, share = surfaces.listed_strikes(table, rows)
        sides = [{}] * len(rows) if any(series.values()) else _sides(table, rows, prices)
        terms = [{"strike": level, **side} for level, side in zip(levels, sides, strict=True)]
    else:
        raise table.lacking(["strike" if times else "expiry"])
    spans = column_years(table, (expiries if swaptions else times)[0], rows, order, 30, day)
    cells = [
        Cell(Quote(expiry=span, value=0.0, **own | more), tuple(row.cells[i] for i in columns), row)
        for columns, more in series.items()
        for row, span, own in zip(rows, spans, terms, strict=True)
    ]
    sided = any("is_call" in own for own in (*terms, *series.values()))
    return Found(cells, label, swaptions, prices, share, sided)


def _value_columns(table: Table) -> dict[tuple[int, ...], dict[str, bool]]:
    """A column, or a bid and an ask, for each side. Volatilities come before prices."""
    found = {i: h for i, h in enumerate(table.headings) if _is_value(h)}
    counted = any(h.has(f"{surfaces.IMPLIED}|open|oi") for h in table.headings)

    def rank(index: int) -> tuple[bool, ...]:
        label, cells = found[index], [row.cells[index] for row in table.rows_with(index)]
        # 'Vol' may count trades, and 'Calls' may hold the contracts' names, or a flag.
        volume = counted and label.words == ("vol",) and all(map(str.isdigit, cells))
        names = bool(_side(label) and cells) and not any(map(is_number, {*cells} - {"0", "1"}))
        vol = label.has(_VOL)
        return volume or names, not vol, vol and bool(label.strange(_VOL_WORDS))

    best = min(map(rank, found))
    found = {i: h for i, h in found.items() if rank(i) == best}
    sides = {i: _side(h) for i, h in found.items()}
    # An exchange repeats its headings, once for each side. pandas then numbers the second.
    texts = [re.sub(r"[._ ]\d$", "", h.text.lower()) for h in found.values()]
    if len(set(texts)) < len(texts):
        labels = map(heading, [*re.split(", |\n", table.title), *table.header.cells])
        order = [*dict.fromkeys(_side(h) for h in labels if h.has("calls?|puts?") and _side(h))]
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
        middles = sorted(set(own) - set(ends), key=lambda i: (not found[i].has("mid"), i))
        marks = [i for i in middles if found[i].has("mark")]
        paired = len(ends) == 2 and not marks
        for i in (columns := tuple(ends) if paired else (table.first(marks or middles or ends),)):
            known = (f"{_VOL_WORDS}|loc|local|dupire", "scale")
            table.require(i, *(known if found[i].has(_VOL) else (_PRICE_WORDS,)))
        chosen[columns] = {"is_call": side == "call"} if side else {}
    return chosen


def _sides(table: Table, rows: Sequence[Row], prices: bool) -> list[dict[str, bool]]:
    """Call or put, for each row, if a column says. A volatility can do without."""
    said = {i: [_side(heading(r.cells[i])) for r in rows] for i in table.columns(_is_side, ".*")}
    column = min(said, key=lambda index: said[index].count(None), default=-1)
    if prices and not said:
        table.warn("Nothing says which options these are, so they are read as calls. Add a type.")
    elif prices and None in said[column]:
        row = rows[said[column].index(None)]
        raise table.error(f"{row.cells[column]!r} is neither call nor put.", row)
    return [{"is_call": s == "call"} if s else {} for s in said.get(column, [None] * len(rows))]


def _swaption_terms(
    table: Table, rows: Sequence[Row], length: int, strikes: Sequence[int]
) -> list[dict[str, Any]]:
    unit = table.require(length, _LENGTH, "time").time or table.units.time
    terms = [{"tenor": years(table, row, row.cells[length], unit)} for row in rows]
    if not strikes:
        return terms
    label, cells = table.headings[strikes[0]], [(row, row.cells[strikes[0]]) for row in rows]
    found = _strikes(table, cells, label, table.require(label, _RATE_WORDS, "scale").scale)
    return [own | more for own, more in zip(terms, found, strict=True)]


def _strikes(table: Table, cells: Edge, label: Heading, scale: str | None) -> list[dict[str, Any]]:
    """Swaptions' strikes, which are rates, or offsets from the rate at the money."""
    texts = [cell.lower().replace("−", "-") for _, cell in cells]
    money = [text in ("atm", "atmf") or is_missing(text) for text in texts]
    relative = label.has(_OFFSET) or bool(re.search(r"(?i)strike[\W_]+\w* ?atm", label.text))
    relative = relative or any(re.match(r"\+|atmf? ?[-+]|.*bp", text) for text in texts)
    below = {text[1:] for text in texts if text.startswith("-")}
    in_bp = not scale and any(re.fullmatch(r"-?\d\d+(\.0*)?", text) for text in texts)
    if (below or (in_bp and any(money))) and not relative and not label.has("absolute"):
        # Rates may be negative too, but then they seldom mirror those above 0.
        mirrored = all(text.lstrip("-") in below for text in texts if text.strip("0.,%"))
        relative = in_bp or any(money) or mirrored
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
    points = surfaces.points_in(table, downs, alongs, times_down=not turned)
    cells = [Cell(Quote(expiry=t, tenor=x, value=0.0), (text,), row) for t, x, text, row in points]
    return Found(cells, corner, swaptions=True)
