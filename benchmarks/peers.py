"""FinancePy and QMCPy on the default GBM Asian. This runs in an environment of its own.

It prints JSON: the seconds that each needs for the half-width given as the argument.
"""

import contextlib
import json
import sys
import time

import numpy as np


def financepy(half_width: float) -> dict[str, float]:
    """Its numba engine with its control variate. It reports no error, so we repeat it."""
    from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
    from financepy.models.black_scholes import BlackScholes
    from financepy.products.equity.equity_asian_option import EquityAsianOption
    from financepy.utils.date import Date
    from financepy.utils.global_types import OptionTypes

    today = Date(1, 1, 2023)
    option = EquityAsianOption(today, today.add_days(365), 100.0, OptionTypes.EUROPEAN_CALL, 252)
    market = (
        100.0,
        FlatDiscountCurve(today, 0.02),
        FlatDiscountCurve(today, 0.0),
        BlackScholes(0.2),
    )

    def price(seed: int) -> float:
        return float(option.value_mc_fast_vc_numba(today, *market, 5000, seed, 0.0))

    price(0)
    started, values = time.perf_counter(), [price(seed) for seed in range(1, 101)]
    seconds = (time.perf_counter() - started) / len(values)
    return {
        "value": np.mean(values),
        "seconds": seconds * np.var(values) * (1.96 / half_width) ** 2,
    }


def qmcpy(half_width: float) -> dict[str, float]:
    import qmcpy as qp

    def run(tolerance: float) -> float:
        terms = {"volatility": 0.2, "start_price": 100, "strike_price": 100, "interest_rate": 0.02}
        points = qp.DigitalNetB2(252, seed=1)
        option = qp.FinancialOption(points, "ASIAN", asian_mean_quadrature_rule="RIGHT", **terms)
        return float(qp.CubQMCNetG(option, abs_tol=tolerance).integrate()[0])

    run(0.1)
    started = time.perf_counter()
    return {"value": run(half_width), "seconds": time.perf_counter() - started}


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):  # FinancePy prints a banner.
        found = {peer.__name__: peer(float(sys.argv[1])) for peer in (financepy, qmcpy)}
    print(json.dumps(found))
