"""Terms that swaps, caps and swaptions share."""

from collections.abc import Mapping
from typing import Any

from pemc_ray.core import InputError, Parameter
from pemc_ray.market import read_day_count

MAX_PAYMENTS = 1200
SIDE = Parameter("side", "receiver", choices=("receiver", "payer"), doc="Of the fixed rate.")
NOTIONAL = Parameter("notional", 100.0, above=0)
FIXED_DAY_COUNT = Parameter(
    "fixed_day_count", None, parse=read_day_count, doc="Default: day_count."
)
END_OF_MONTH = Parameter(
    "end_of_month", False, doc="Whether a swap that starts at a month's end pays at months' ends."
)
SETTLEMENT_DAYS = Parameter(
    "settlement_days", 0, at_least=0, at_most=30, doc="Business days until the swap starts."
)


def needs_dates(values: Mapping[str, Any], times: str) -> InputError:
    names = (p.name for p in (FIXED_DAY_COUNT, END_OF_MONTH, SETTLEMENT_DAYS))
    return InputError(
        f"{next(filter(values.get, names))} needs a swap with dates. Give {times} as dates or "
        "tenors, such as 18M and 10Y, with a valuation_date."
    )
