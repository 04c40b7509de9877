"""Percent or decimal, and compounding."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from pemc_ray.core import Array, InputError, unknown

SCALES = {"percent": 0.01, "decimal": 1.0, "bp": 1e-4}
#: How often a year each kind of compounding adds interest. Simple interest adds it at the end.
PERIODS = {
    "annual": 1,
    "semi-annual": 2,
    "quarterly": 4,
    "monthly": 12,
    "daily": 365,
    "continuous": math.inf,
}


def stated_units(written: str | None, cells: Sequence[str], units: str | None) -> str | None:
    """The units that the cells state, or their heading has `written`, or the user gives."""
    if units is not None and units not in SCALES:
        raise unknown("units", units, SCALES)
    signs = [cell.endswith("%") for cell in cells]
    if any(signs) and not all(signs) and "percent" not in (units, written):
        raise InputError(
            "Only some values have a percent sign. Give it to all, or give --units percent."
        )
    if any(signs):
        if written == "bp":
            raise InputError("The values have percent signs, but the file says bp. Remove one.")
        written = "percent"
    if written and units and written != units:
        raise InputError(f"The file says {written}, but --units says {units}. Leave --units out.")
    return written or units


def continuous(rates: Array, compounding: str | None, spans: Array | float = 1.0) -> Array:
    """The same rates, continuously compounded. A simple rate runs for its span of years."""
    if compounding in (None, "continuous"):
        return rates
    period = spans if compounding == "simple" else 1 / PERIODS[str(compounding)]
    if (rates * period <= -1).any():
        raise InputError(f"A rate of {rates.min():g} loses more than everything. Check the units.")
    return np.asarray(np.log1p(rates * period) / period)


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
