"""Percent or decimal."""

import re
import statistics
from collections.abc import Sequence

from pemc_ray.core._errors import InputError, unknown

SCALES = {"percent": 0.01, "decimal": 1.0, "bp": 1e-4}


def stated_units(heading: str, cells: Sequence[str], units: str | None) -> str | None:
    """The units that the cells, their heading or the user state."""
    if units is not None and units not in SCALES:
        raise unknown("units", units, SCALES)
    words = set(re.findall(r"[a-z]+|%", heading.lower()))
    signs = [cell.endswith("%") for cell in cells]
    if any(signs) and not all(signs) and units != "percent" and "%" not in words:
        raise InputError(
            "Only some values have a percent sign. Give it to all, or give --units percent."
        )
    written = None
    if any(signs) or words & {"%", "pct", "percent"}:
        written = "percent"
    elif words & {"bp", "bps"}:
        written = "bp"
    elif "decimal" in words:
        written = "decimal"
    if written and units and written != units:
        raise InputError(f"The file says {written}, but --units says {units}. Leave --units out.")
    return written or units


def rate_units(rates: Sequence[float]) -> str:
    return _by_size(max(map(abs, rates)), 0.15, 1.0)


def volatility_units(vols: Sequence[float], *, of_rates: bool) -> str:
    return _by_size(statistics.median(vols), *((0.05, 0.2) if of_rates else (1.0, 3.0)))


def _by_size(typical: float, decimal_below: float, percent_above: float) -> str:
    if decimal_below < typical <= percent_above:
        raise InputError(
            f"Values such as {typical:g} are ambiguous: they may be percent or decimals. "
            "Give --units percent or --units decimal."
        )
    return "percent" if typical > percent_above else "decimal"
