"""Discount factors from par yields, by QuantLib."""

from collections.abc import Sequence

from pemc_ray.core import InputError
from pemc_ray.market._curve import Curve


def bootstrap(tenors: Sequence[float], yields: Sequence[float], payments: int = 2) -> Curve:
    """The curve with flat forwards between tenors that prices each par bond at par.

    Yields are decimals, of bonds that make this many `payments` a year. A bond shorter than one
    period pays once. Months are twelfths of a year (30/360) and there are no holidays, since
    problems count in years.
    """
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2001), ql.Thirty360(ql.Thirty360.BondBasis)
    settings = ql.Settings.instance()
    # The evaluation date is global, and the user's own QuantLib code may rely on it.
    previous, settings.evaluationDate = settings.evaluationDate, today
    try:
        bonds, period = [], ql.Period(12 // payments, ql.Months)
        for years, coupon in zip(tenors, yields, strict=True):
            months, rest = divmod(max(round(360 * years), 1), 30)
            maturity = today + ql.Period(months, ql.Months) + min(rest, 27)
            schedule = ql.MakeSchedule(today, maturity, period, backwards=True)
            par = ql.QuoteHandle(ql.SimpleQuote(100.0))
            bonds.append(ql.FixedRateBondHelper(par, 0, 100.0, schedule, [coupon], days))
        nodes = ql.PiecewiseLogLinearDiscount(today, bonds, days).nodes()[1:]
    except (RuntimeError, TypeError, OverflowError) as error:
        raise InputError(
            f"No curve reprices these par yields. Check them and their units. ({error})"
        ) from None
    finally:
        settings.evaluationDate = previous
    times, discounts = zip(*((days.yearFraction(today, d), v) for d, v in nodes), strict=True)
    return Curve(times, discounts)  # type: ignore[arg-type]
