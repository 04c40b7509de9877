"""A yield curve, from discount factors, zero rates or par yields."""

import datetime
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pemc_ray.core import Array, InputError, frame_of

if TYPE_CHECKING:
    import pandas as pd

# A trade as long as its curve ends a little after it: by the leap days, and by its dates' rolls.
_LEAP_DAYS, _ROLLS = 0.25 / 365, 10 / 365


class Quoting(NamedTuple):
    """How a curve's points were quoted, for the risk to each."""

    #: "zero", "forward" or "par". Discount factors count as zero rates.
    kind: str = "zero"
    #: The years between coupons or compounding: 0 if that is continuous, and None for simple rates.
    period: float | None = 0.0
    #: An act/365 rate over the quoted one.
    basis: float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """Discount factors at increasing times, in years. Forward rates are flat between them.

    Raises `InputError` unless each time is above 0 and has one discount factor above 0.

    >>> round(float(Curve.from_zero_rates([1, 30], [0.03, 0.03]).discount(10)), 6)
    0.740818
    """

    times: Array
    discounts: Array
    _: KW_ONLY
    date: datetime.date | None = None
    #: What was read, for a curve from a file.
    source: str = ""
    #: What the reader had to assume.
    warnings: tuple[str, ...] = ()
    _quoting: Quoting = Quoting()  # noqa: RUF009

    def __post_init__(self) -> None:
        object.__setattr__(self, "_quoting", Quoting(*self._quoting))
        times, discounts = frozen(self.times, "times"), frozen(self.discounts, "discounts")
        if times.ndim != 1 or not times.size or times.shape != discounts.shape:
            raise InputError("A curve needs one discount factor for each of its times.")
        if times[0] <= 0 or (np.diff(times) <= 0).any():
            raise InputError("A curve's times must be above 0 and increasing.")
        if (discounts <= 0).any():
            raise InputError(f"Discount factors must be above 0, not {discounts.min():g}.")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "discounts", discounts)

    @staticmethod
    def from_zero_rates(times: Any, rates: Any) -> "Curve":
        """The curve of these continuous zero rates, as decimals. Raises as `Curve` does."""
        times, rates = frozen(times, "times"), frozen(rates, "rates")
        if times.shape != rates.shape:
            raise InputError("A curve needs one zero rate for each of its times.")
        with np.errstate(over="ignore"):
            return Curve(times, np.exp(-times * rates))

    def discount(self, times: Any) -> Array:
        """The discount factors at these times.

        The last forward rate holds for the curve's leap days and ten days more. Beyond that, this
        raises `InputError`.
        """
        known, logs = np.append(0.0, self.times), np.append(0.0, np.log(self.discounts))
        if (latest := np.max(times)) > known[-1] * (1 + _LEAP_DAYS) + _ROLLS:
            raise InputError(
                f"The curve ends at {known[-1]:g} years, but is needed to {latest:g}. "
                "Give a longer curve or a shorter trade."
            )
        last_slope = (logs[-1] - logs[-2]) / (known[-1] - known[-2])
        return np.asarray(np.exp(continued(times, known, logs, last_slope)))

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point, with its discount factor and its continuous zero rate."""
        points = zip(self.times, self.discounts, strict=True)
        return frame_of({"years": t, "discount": p, "zero_rate": -np.log(p) / t} for t, p in points)

    def __repr__(self) -> str:
        return f"Curve({self.source or f'{self.times.size} points to {self.times[-1]:g} years'})"


def raised(curve: Curve, by: Any) -> Curve:
    """With its continuous zero rates higher by this much: one number, or one for each point."""
    return replace(curve, discounts=curve.discounts * np.exp(-by * curve.times))


def quote_slopes(curve: Curve) -> Array:
    """A row for each quote: how far a unit rise in it raises the zero rate at each point."""
    (kind, period, basis), times = curve._quoting, curve.times
    spans = np.diff(times, prepend=0.0) if kind == "forward" else times
    coupons = (
        [np.arange(end, 1e-9, -period)[::-1] for end in times] if kind == "par" and period else []
    )

    def quotes(zeros: Array) -> Array:
        if coupons:
            logs = (
                np.interp(dates, np.append(0, times), np.append(0, zeros * times))
                for dates in coupons
            )
            annuities = [
                np.diff(dates, prepend=0) @ np.exp(-own)
                for dates, own in zip(coupons, logs, strict=True)
            ]
            return np.asarray(-np.expm1(-zeros * times) / annuities)
        rates = np.diff(zeros * times, prepend=0.0) / spans if kind == "forward" else zeros
        each = spans if period is None else period
        return rates if period == 0 else np.asarray(np.expm1(rates * each) / each)

    zeros, moves = -np.log(curve.discounts) / times, 1e-6 * np.eye(len(times))
    rises = np.array([quotes(zeros + move) - quotes(zeros - move) for move in moves]) / 2e-6
    return np.triu(np.linalg.inv(rises)) * basis


def bootstrap(tenors: Array, yields: Array, payments: int = 2) -> Curve:
    """The curve with flat forwards between tenors that prices each par bond at par.

    Yields are decimals, of bonds that make this many `payments` a year, with any short period
    first. Days count by 30/360 and there are no holidays, since problems count in years.

    QuantLib's bootstrap works from its global evaluation date, which belongs to the user's own code
    and cannot be put back as it was.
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


def continued(x: Any, known: Array, values: Array, slope: float) -> Array:
    """Linear interpolation, which goes on at `slope` past the last point."""
    beyond = np.maximum(np.subtract(x, known[-1]), 0)
    return np.asarray(np.interp(x, known, values) + slope * beyond)


def frozen(values: Any, name: str) -> Array:
    """A read-only copy, in float64, of finite numbers."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be an array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"The {name} must be finite, but hold {array[~np.isfinite(array)][0]}.")
    array.flags.writeable = False
    return array
