"""The market that stands beside a file's quotes, in its columns or in its title."""

import datetime
import math
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import InputError
from pemc_ray.market._curve import Curve
from pemc_ray.market._files import Row
from pemc_ray.market._table import Table, is_number
from pemc_ray.market._times import SOME_DATE, as_dates
from pemc_ray.market._units import SCALES, continuous, scale_by_size, stated_scale

# For each column: the words that mark it, and any others that it may hold.
_COLUMNS = {
    "dividend": ("dividends?|div|q", "yield|rate"),
    "rate": ("rates?|r|rf|yield", "zero|spot|risk|free|interest|discount"),
    "forward": ("forwards?|fwd|f", "price|level"),
    "spot": ("spot|s0?|underlying|index|stock", "price|level"),
}
#: A number in a title, with any unit, that is no part of a date or a name.
AMOUNT = r"\d+(?:[.,]\d+)*(?: ?%| ?bps?)?(?![\w/-]|[.,]\d)"
# A title is free text, so only a label marks these. 'Expiry date' and 'Exported on' are none.
_SPOT = (
    rf"(?i)\b(?:spot(?: price)?[:=, ]|(?:last|underlying(?: \w+)?) ?[:=])[ ,$]*(?:\w+ )??({AMOUNT})"
)
_DAY = r"(?im)(?:(?:^|[,;(] ?|\b(?:quote|trade|valuation|pricing) )date|\bas (?:of|on|at))[:=, ]+"
# An exchange's snapshot takes a moment, in which the spot may move by this share.
_DRIFT = 2e-3


def market_columns(table: Table) -> dict[str, int]:
    """The plainest column for each name. One of words, such as an index's name, is no price."""
    found = []
    for index, label in enumerate(table.headings):
        name = next((name for name, (marks, _) in _COLUMNS.items() if label.has(marks)), None)
        other = label.units.share or label.has("tenors?|terms?|strikes?|vols?|volatility")
        if name and not other and any(is_number(row.cells[index]) for row in table.rows):
            found.append((bool(label.strange("|".join(_COLUMNS[name]))), index, name))
    return {name: index for _, index, name in sorted(found, reverse=True)}


def title_day(table: Table, order: str | None) -> datetime.date | None:
    """The day of the quotes, where the title gives one beyond doubt."""
    found = map(as_dates, re.findall(f"{_DAY}({SOME_DATE})", table.title))
    days = {day for dates in found for o, day in dates.items() if o in (order or "mdy dmy")}
    return days.pop() if len(days) == 1 else None


def as_rates(
    table: Table, cells: Sequence[tuple[Row, str]], name: str, scale: str | None, bp: float = 30
) -> list[float]:
    """Rates as decimals. A title's scale is that of the quotes. Bare ones above `bp` are in bp."""
    texts = [re.sub(r"(?i)^atmf? ?| ?bps?$|(?<=[-+−]) ", "", cell) for _, cell in cells]
    numbers = [table.number(t, row, small=True) for t, (row, _) in zip(texts, cells, strict=True)]
    scale = "bp" if any("bp" in cell.lower() for _, cell in cells) else scale
    with table.at():
        scale = stated_scale(scale, [t for t, n in zip(texts, numbers, strict=True) if n], None)
    try:
        largest = max(map(abs, numbers), default=0.0)
        scale = scale or ("bp" if largest > bp else scale_by_size(largest, 0.15, 1.0))
    except InputError:
        fix = "Give its values a %, or put (%) or (decimal) in its heading."
        raise table.error(f"{name!r} may be in percent or in decimals. {fix}") from None
    return [number * SCALES[scale] for number in numbers]


def market_in(
    table: Table, expiries: Mapping[int, float]
) -> tuple[dict[str, Any], Mapping[float, float]]:
    """Fields of `Quotes`, and the forwards by expiry. `expiries` has the years of each line."""
    found = {
        n: _by_expiry(table, n, column, expiries) for n, column in market_columns(table).items()
    }
    rates, yields, forwards, spots = (
        found.get(n, {}) for n in ("rate", "dividend", "forward", "spot")
    )
    titled = re.findall(_SPOT, table.title)[:1] if not spots else []
    levels = [
        table.number(cell, table.above) for cell in titled if is_number(cell) and "%" not in cell
    ]
    market: dict[str, Any] = {}
    if levels := levels or [*spots.values()]:
        market["spot"] = spot = statistics.median(levels)
        growths = {t: math.log(forward / spot) / t for t, forward in forwards.items()}
        if forwards and rates:
            yields = {t: rates[t] - growth for t, growth in growths.items() if t in rates}
        elif forwards:
            rates = {t: growth + yields.get(t, 0.0) for t, growth in growths.items()}
            table.warn("There are no rates, so they are taken from the forwards.")
        elif len(set(yields.values())) > 1:
            forwards = {
                t: spot * math.exp((rates[t] - yields[t]) * t) for t in rates.keys() & yields
            }
    if len(set(rates.values())) == 1:
        market["rate"] = next(iter(rates.values()))
    elif rates:
        with table.at():
            market["curve"] = Curve.from_zero_rates(*zip(*sorted(rates.items()), strict=True))
    if yields:
        market["dividend"] = float(np.average([*yields.values()], weights=np.square([*yields])))
        if len(set(yields.values())) > 1 and not forwards:
            table.warn("The dividend yield varies with the expiry, and its mean is used.")
    return market, forwards


def _by_expiry(
    table: Table, name: str, column: int, expiries: Mapping[int, float]
) -> dict[float, float]:
    label, known = table.headings[column], "|".join(_COLUMNS[name])
    cells = [(r, r.cells[column]) for r in table.rows_with(column) if expiries.get(r.line, 0) > 0]
    if label.strange(known) and not re.search(r"(?i)[(\[]|\bin\b", label.text):
        table.warn(f"{label.text!r} is not read. If it holds the {name}, head it {name!r}.")
        return {}
    if name in ("rate", "dividend"):
        units = table.require(column, known, "scale", "compounding")
        spans = np.array([expiries[row.line] for row, _ in cells])
        rates = np.array(as_rates(table, cells, label.text, units.scale))
        numbers = continuous(rates, units.compounding, spans).tolist()
    else:
        table.require(column, known)
        numbers = [table.number(cell, row) for row, cell in cells]
        if (low := min(numbers, default=1)) <= 0:
            raise table.error(f"{label.text!r} must be above 0.")
        if name == "spot" and (high := max(numbers, default=1)) > low * (1 + _DRIFT):
            raise table.error(f"the spot runs from {low:g} to {high:g}. Keep one moment's.")
    groups: dict[float, list[float]] = {}
    for (row, _), number in zip(cells, numbers, strict=True):
        groups.setdefault(expiries[row.line], []).append(number)
    return {expiry: statistics.median(group) for expiry, group in groups.items()}
