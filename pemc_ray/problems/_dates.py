"""What every family of trades does with dates, before it turns its own into years."""

from collections.abc import Iterable, Mapping
from typing import Any

from pemc_ray.core import Caveats, Parameter, items_of
from pemc_ray.market import Clock, curve_parameter, is_dated

EXPIRES_TODAY = Caveats(certain="The trade expires today, so it is worth its payoff.")


def clock_for(
    given: Mapping[str, Any], times: Iterable[Parameter]
) -> tuple[dict[str, Any], Clock | None]:
    """A copy of `given`, and a clock if any of these times is a date or a tenor."""
    values = dict(given)
    found = ((p, values.get(p.name)) for p in times)
    if not any(any(map(is_dated, items_of(v) if p.is_list else [v])) for p, v in found):
        return values, None
    if "curve" in values:  # Its date may be the valuation date.
        values["curve"] = curve_parameter("").read(values["curve"])
    return values, Clock.of(values)


def is_today(years: Any) -> bool:
    try:
        return not isinstance(years, bool) and float(years) == 0
    except (TypeError, ValueError, OverflowError):
        return False
