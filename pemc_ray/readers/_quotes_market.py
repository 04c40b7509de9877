"""The market that stands beside a file's quotes, in its columns or in its title."""

import datetime
import math
import re
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np

from pemc_ray.core import InputError
from pemc_ray.market import Curve, as_dates
from pemc_ray.readers._headings import Heading, heading
from pemc_ray.readers._table import Edge, Table, is_missing, is_number
from pemc_ray.readers._times import SOME_DATE
from pemc_ray.readers._units import SCALES, continuous, scale_by_size, stated_scale

# A number that is no part of a date or a name.
_NUMBER = r"-?\d+(?:[.,]\d+)*(?: ?%| ?bps?)?(?![\w/-]|[.,]\d)"
_DIGITS = r"\d[\d.,'’\s]*"
#: It may also stand in the heading of the volatilities.
SHIFT = rf"(?i)\b(?:shift|displace)\w*(?: by| of)?[ :=,]*\(?({_NUMBER})|({_NUMBER}) shift\w*"
_SPOT = r"(?:spot(?: price)?|last ?[:=]|underlying (?:price|value|index))[ :=,$€£¥]+"
# For each: the words that mark its column, any others that its heading may hold, and its number in
# a title. That is free text, so only a label counts there.
_FACTS = {
    "shift": ("shift|displacement", "black|lognormal", SHIFT),
    "dividend": ("dividends?|div|q", "yield|rate", rf"dividend(?: \w+)?[ :=,]+({_NUMBER})(?<=%)"),
    "rate": (
        *("rates?|r|rf|yield", "zero|spot|risk|free|interest|discount"),
        rf"(?<!dividend )\brate[ :=,]+({_NUMBER})(?<=%)",
    ),
    "forward": ("forwards?|fwd|f", "price|level", "(?!)"),
    "spot": (
        *("spot|s0?|underlying|index|stock", "price|level"),
        rf"\b{_SPOT}(?:\w+ (?=[\d,]+\.\d))?({_NUMBER})(?<![%a-z])",
    ),
}
_DAY = r"(?im)(?:(?:^|[,;(] ?|\b(?:quote|trade|valuation|pricing) )date|\bas (?:of|on|at))[:=, ]+"
# An exchange's snapshot takes a moment, in which the spot may move by this share.
_DRIFT = 2e-3


def column_of(table: Table, name: str) -> int | None:
    """The plainest column for one of the facts. One of words, such as an index's name, is none."""

    def names_it(label: Heading) -> bool:
        other = label.units.share or label.has("tenors?|terms?|strikes?|vols?|volatility")
        return not other and [n for n in _FACTS if label.has(_FACTS[n][0])][:1] == [name]

    def holds_it(index: int) -> bool:
        label, cells = table.headings[index], [row.cells[index] for row in table.rows]
        # Under a plain heading, a number with a unit is read or refused, and never passed over.
        may_name = label.has("underlying|index|stock") and not label.has("spot|price|level")
        amount = rf"\W*{_DIGITS}\W*" if may_name else rf"([A-Z]{{3}} |\W)*{_DIGITS}\D*"
        plain = not label.strange(known)
        return any(is_number(cell) or (plain and re.fullmatch(amount, cell)) for cell in cells)

    found = table.columns(names_it, known := "|".join(_FACTS[name][:2]))
    if name == "spot":  # Beside an index's price, the underlying is each expiry's future.
        found = table.columns(lambda h: h.words == ("index", "price"), ".*") + found
    return next(filter(holds_it, found), None)


def by_line(
    table: Table, name: str, expiries: Mapping[int, float], listed: bool
) -> dict[int, float]:
    """A fact on each line of `expiries` that has it: from a list's column, or from the title."""
    column, known = column_of(table, name) if listed else None, "|".join(_FACTS[name][:2])
    label = heading(name) if column is None else table.headings[column]
    if label.strange(known) and not re.search(r"(?i)[(\[]|\bin\b", label.text):
        table.warn(f"{label.text!r} is not read. If it holds the {name}, head it {name!r}.")
        return {}
    # A title is seldom in quotes, so a comma that groups thousands has split its number.
    title = re.sub(r"(?<!, )(?<![\d.])(\d{1,3}), (?=\d{3}\b)", r"\1,", table.title)
    said = {match[match.lastindex or 0] for match in re.finditer(_FACTS[name][2], title, re.I)}
    titled = said.pop() if len(said) == 1 else ""
    rows = (row for row in table.rows if expiries.get(row.line, 0) > 0)
    cells = [(row, titled if column is None else row.cells[column]) for row in rows]
    cells = [(row, cell) for row, cell in cells if not is_missing(cell)]
    if name in ("spot", "forward"):
        table.require(label, known)
        if min(numbers := [table.number(cell, row) for row, cell in cells], default=1) <= 0:
            raise InputError(f"{label.text!r} must be above 0.")
    else:
        units = table.require(label, known, "scale", "compounding")
        spans = np.array([expiries[row.line] for row, _ in cells])
        rates = np.array(as_rates(table, cells, label.text, units.scale))
        numbers = continuous(rates, units.compounding, spans).tolist()
    return {row.line: number for (row, _), number in zip(cells, numbers, strict=True)}


def as_rates(table: Table, cells: Edge, name: str, scale: str | None, bp: int = 30) -> list[float]:
    """Rates as decimals. A title's scale is that of the quotes. Bare ones above `bp` are in bp."""
    texts = [re.sub(r"(?i)^atmf? ?| ?bps?$|(?<=[-+−]) ", "", cell) for _, cell in cells]
    numbers = [table.number(t, row, small=True) for t, (row, _) in zip(texts, cells, strict=True)]
    scale = "bp" if any("bp" in cell.lower() for _, cell in cells) else scale
    scale = stated_scale(scale, [text for text, n in zip(texts, numbers, strict=True) if n], None)
    largest = max(map(abs, numbers), default=0.0)
    fix = f"Put (%) or (decimal) in the heading of {name!r}."
    scale = scale or ("bp" if largest > bp else scale_by_size(largest, 0.15, 1.0, fix))
    return [number * SCALES[scale] for number in numbers]


def market_in(
    table: Table, expiries: Mapping[int, float], listed: bool
) -> tuple[dict[str, Any], Mapping[float, float]]:
    """Fields of `Quotes`, and the forwards by expiry. `expiries` has the years of each line."""

    def by_expiry(name: str) -> dict[float, float]:
        groups: dict[float, list[float]] = {}
        for line, number in by_line(table, name, expiries, listed).items():
            groups.setdefault(expiries[line], []).append(number)
        return {expiry: statistics.median(group) for expiry, group in groups.items()}

    rates, yields, forwards = map(by_expiry, ("rate", "dividend", "forward"))
    market, varied = dict[str, Any](), len(set(yields.values())) > 1
    if spots := sorted(by_line(table, "spot", expiries, listed).values()):
        if spots[-1] > spots[0] * (1 + _DRIFT):
            raise InputError(
                f"the spot runs from {spots[0]:g} to {spots[-1]:g}. Keep one moment's."
            )
        market["spot"] = spot = statistics.median(spots)
        growths = {t: math.log(forward / spot) / t for t, forward in forwards.items()}
        if forwards and rates:
            yields = {t: rates[t] - growth for t, growth in growths.items() if t in rates}
        elif forwards:
            rates = {t: growth + yields.get(t, 0.0) for t, growth in growths.items()}
            table.warn("There are no rates, so they are taken from the forwards.")
        elif varied:
            forwards = {t: spot * math.exp((r - yields.get(t, 0)) * t) for t, r in rates.items()}
    if len(set(rates.values())) == 1:
        market["rate"] = next(iter(rates.values()))
    elif rates:
        market["curve"] = Curve.from_zero_rates(*zip(*sorted(rates.items()), strict=True))
    if yields:
        market["dividend"] = float(np.average([*yields.values()], weights=np.square([*yields])))
    if varied and not forwards:
        table.warn("The dividend yield varies with the expiry, and its mean is used.")
    return market, forwards


def title_day(table: Table, order: str | None) -> datetime.date | None:
    """The day of the quotes, where the title gives one beyond doubt."""
    found = map(as_dates, re.findall(f"{_DAY}({SOME_DATE})", table.title))
    days = {day for dates in found for o, day in dates.items() if o in (order or "mdy dmy")}
    return days.pop() if len(days) == 1 else None
