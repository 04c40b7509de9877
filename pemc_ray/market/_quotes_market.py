"""The spot, the rates and the dividend yield that stand beside a list of options' quotes."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.market._curve import Curve
from pemc_ray.market._headings import Heading
from pemc_ray.market._table import Row, Table, is_number
from pemc_ray.market._units import SCALES, continuous, scale_by_size, stated_scale

# For each column: the words that mark it, and all that it may hold.
_COLUMNS = {
    "dividend": ("dividends?|div|q", "dividends?|div|q|yield|rate"),
    "rate": ("rates?|r|rf|yield", "rates?|r|rf|yield|zero|spot|risk|free|interest|discount"),
    "forward": ("forwards?|fwd|f", "forwards?|fwd|f|price|level"),
    "spot": ("spot|s0?|underlying|index|stock", "spot|s0?|underlying|index|stock|price|level"),
}
# A forward may differ by this share from what the spot, the rates and one dividend yield give.
_SLACK = 1e-3


def is_market(found: Heading) -> str | None:
    """Which of these columns a heading names."""
    if found.units.share or found.has("tenors?|terms?|strikes?|vols?|volatility"):
        return None
    return next((name for name, (marks, _) in _COLUMNS.items() if found.has(marks)), None)


def scaled(table: Table, column: int, rows: Sequence[Row], known: str) -> dict[int, float]:
    """A column of rates as decimals, by line. A title's scale is that of the quotes."""
    with table.at(table.header):
        units = table.headings[column].require(known, "scale", "compounding")
    numbers = _numbers(table, column, rows)
    with table.at():
        scale = stated_scale(units.scale, [row.cells[column] for row in rows], None)
    try:
        largest = max(map(abs, numbers.values()), default=0.0)
        scale = scale or ("bp" if largest > 30 else scale_by_size(largest, 0.15, 1.0))
    except ValueError:
        text = table.header.cells[column]
        raise table.error(
            f"{text!r} may be in percent or in decimals. Head it '{text} (%)' or "
            f"'{text} (decimal)'."
        ) from None
    return {line: number * SCALES[scale] for line, number in numbers.items()}


def _numbers(table: Table, column: int, rows: Sequence[Row]) -> dict[int, float]:
    found = {}
    for row in rows:
        with table.at(row):
            found[row.line] = table.number(row.cells[column])
    return found


def market_in(table: Table, expiries: Mapping[int, float]) -> dict[str, Any]:
    """Fields of `Quotes`. `expiries` has the years of each line that holds a quote."""
    found: dict[str, dict[float, float]] = {}
    for column, label in enumerate(table.headings):
        name, rows = (
            is_market(label),
            [r for r in table.rows_with(column) if expiries.get(r.line, 0) > 0],
        )
        # A column of names, such as the underlying's, is no price.
        if name and name not in found and any(is_number(row.cells[column]) for row in rows):
            found[name] = _by_expiry(table, name, column, rows, expiries)
    market: dict[str, Any] = {}
    if spots := set(found.get("spot", {}).values()):
        if len(spots) > 1:
            raise table.error(
                f"the spot runs from {min(spots):g} to {max(spots):g}. Keep one day's."
            )
        market["spot"] = spots.pop()
    rates, yields = found.get("rate"), found.get("dividend", {})
    if "forward" in found and "spot" in market:
        growths = {t: math.log(f / market["spot"]) / t for t, f in found["forward"].items()}
        if rates:
            yields = {t: rates[t] - growth for t, growth in growths.items() if t in rates}
        else:
            rates = {t: growth + yields.get(t, 0.0) for t, growth in growths.items()}
            table.warn("There are no rates, so they are taken from the forwards.")
    if rates and len(set(rates.values())) == 1:
        market["rate"] = next(iter(rates.values()))
    elif rates:
        with table.at():
            market["curve"] = Curve.from_zero_rates(*zip(*sorted(rates.items()), strict=True))
    if yields:
        times, values = np.array(list(yields.items())).T
        market["dividend"] = mean = float(np.average(values, weights=times**2))
        if np.abs((values - mean) * times).max() > _SLACK:
            table.warn(f"The dividend yield varies with the expiry. Its mean is used: {mean:.3%}.")
    return market


def _by_expiry(
    table: Table, name: str, column: int, rows: Sequence[Row], expiries: Mapping[int, float]
) -> dict[float, float]:
    label, known = table.headings[column], _COLUMNS[name][1]
    if name in ("rate", "dividend"):
        rates = scaled(table, column, rows, known).items()
        how = label.units.compounding
        numbers = {line: float(continuous(np.array(r), how, expiries[line])) for line, r in rates}
    else:
        with table.at(table.header):
            label.require(known)
        if min((numbers := _numbers(table, column, rows)).values()) <= 0:
            raise table.error(f"{label.text!r} must be above 0.")
    groups: dict[float, list[float]] = {}
    for line, number in numbers.items():
        groups.setdefault(expiries[line], []).append(number)
    if name == "spot" and len(set(numbers.values())) > 1:
        return {float(line): number for line, number in numbers.items()}
    return {expiry: statistics.median(group) for expiry, group in groups.items()}
