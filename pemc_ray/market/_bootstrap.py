"""The curve that par yields imply.

QuantLib's bootstrap works from its global evaluation date, which belongs to the user's own code
and cannot be put back as it was.
"""

import numpy as np

from pemc_ray.core import Array, InputError
from pemc_ray.market._curve import Curve


def bootstrap(tenors: Array, yields: Array, payments: int = 2) -> Curve:
    """The curve with flat forwards between tenors that prices each par bond at par.

    Yields are decimals, of bonds that make this many `payments` a year, with any short period
    first. Days count by 30/360 and there are no holidays, since problems count in years.
    """
    from scipy.optimize import brentq

    def excess(forward: float, dates: Array, coupon: float) -> float:
        """Over par, of a bond's price, with this forward after the times that are known."""
        known = np.interp(dates, times, logs)
        discounts = np.exp(known - forward * np.maximum(dates - times[-1], 0))
        return float(coupon * np.diff(dates, prepend=0) @ discounts + discounts[-1] - 1)

    times, logs = [0.0], [0.0]
    for years, coupon in zip(tenors, yields, strict=True):
        months, rest = divmod(max(round(360 * years), 1), 30)
        dates = np.arange(30 * months + min(rest, 27), 0, -360 // payments)[::-1] / 360
        try:
            forward = brentq(excess, -1, 3, (dates, coupon), xtol=1e-15)
        except ValueError:
            raise InputError(
                f"No curve reprices the par yield at {years:g} years. Check it and its units."
            ) from None
        logs.append(logs[-1] - forward * (dates[-1] - times[-1]))
        times.append(dates[-1])
    return Curve(np.array(times[1:]), np.exp(logs[1:]))
