"""The units that a table states, and how to convert them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Units:
    """What some words state. Each field is None where they say nothing."""

    #: A key of `PER_YEAR`.
    time: str | None = None
    #: "percent", "bp" or "decimal".
    scale: str | None = None
    #: "percent" or "ratio", for a price that is given as a share of the spot.
    share: str | None = None
    compounding: str | None = None
    #: A bare 'annual' or 'daily', which need not speak of compounding.
    frequency: str | None = None
    basis: str | None = None

    def __or__(self, other: "Units") -> "Units":
        """These units, and the other's where these say nothing."""
        return replace(other, **self.stated)

    @property
    def stated(self) -> dict[str, str]:
        return {field: value for field, value in vars(self).items() if value}


def stated_scale(written: str | None, cells: Sequence[str], units: str | None) -> str | None:
    """The scale that the cells state, or their heading has `written`, or the user gives."""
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


def scale_by_size(typical: float, decimal_below: float, percent_above: float, fix: str = "") -> str:
    """Percent or decimal, for numbers that state no scale."""
    if decimal_below < typical <= percent_above:
        raise InputError(
            f"Values such as {typical:g} are ambiguous: they may be in percent or in decimals. "
            + (fix or "Give --units percent or --units decimal.")
        )
    return "percent" if typical > percent_above else "decimal"


def continuous(rates: Array, compounding: str | None, spans: Array | float = 1.0) -> Array:
    """The same rates, continuously compounded. A simple rate runs for its span of years."""
    if compounding in (None, "continuous"):
        return rates
    period = spans if compounding == "simple" else 1 / PERIODS[str(compounding)]
    if (rates * period <= -1).any():
        raise InputError(f"A rate of {rates.min():g} loses more than everything. Check the units.")
    return np.asarray(np.log1p(rates * period) / period)
