"""The default GBM Asian in FinancePy."""

import itertools

from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
from financepy.models.black_scholes import BlackScholes
from financepy.products.equity.equity_asian_option import EquityAsianOption
from financepy.utils.date import Date
from financepy.utils.global_types import OptionTypes

from benchmarks.peer_terms import DAYS, RATE, SPOT, STRIKE, VOL
from benchmarks.peer_timing import Entry, Run, sampled


def gbm_asian(half_width: float) -> Run:
    """Its only engine with a control. It reports no error, so we repeat it until we know one.

    Its formula for the control's mean averages from time 0, and its paths from the first fixing.
    That puts its value 0.02 too low, which we do not hold against it.
    """
    today, call, seeds = Date(1, 1, 2023), OptionTypes.EUROPEAN_CALL, itertools.count()
    option = EquityAsianOption(today, today.add_days(365), STRIKE, call, DAYS)
    market = SPOT, FlatDiscountCurve(today, RATE), FlatDiscountCurve(today, 0.0), BlackScholes(VOL)

    def price() -> float:
        return float(option.value_mc_fast_vc_numba(today, *market, 5000, next(seeds), 0.0))

    run = sampled(half_width, price, seconds=10)
    return run._replace(how=f"{run.how}, bias not counted")


ENTRIES = (Entry("gbm-asian", "numba, antithetic, control", gbm_asian),)
