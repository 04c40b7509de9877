"""FinancePy and QMCPy on the default GBM Asian. This runs in an environment of its own.

It prints JSON rows: the peer, its settings, its value, the seconds that it needs for the
half-width given as the argument, and how they were found.
"""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy.stats import norm

SPOT, STRIKE, RATE, VOL, FIXINGS = 100.0, 100.0, 0.02, 0.2, 252
_SEEDS, _LONGEST = 5, 10.0

Row = tuple[str, str, float, float, str]


def financepy(half_width: float) -> Row:
    """Its only engine with a control. It reports no error, so we repeat it until we know one.

    Its formula for the control's mean averages from time 0, and its paths from the first fixing.
    That puts its value 0.02 too low, which we do not hold against it.
    """
    from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
    from financepy.models.black_scholes import BlackScholes
    from financepy.products.equity.equity_asian_option import EquityAsianOption
    from financepy.utils.date import Date
    from financepy.utils.global_types import OptionTypes

    today, call = Date(1, 1, 2023), OptionTypes.EUROPEAN_CALL
    option = EquityAsianOption(today, today.add_days(365), STRIKE, call, FIXINGS)
    market = SPOT, FlatDiscountCurve(today, RATE), FlatDiscountCurve(today, 0.0), BlackScholes(VOL)

    def price(seed: int) -> float:
        return float(option.value_mc_fast_vc_numba(today, *market, 5000, seed, 0.0))

    price(0)  # It compiles.
    started, values = time.perf_counter(), [price(seed) for seed in range(1, 31)]
    while True:
        seconds = time.perf_counter() - started
        excess = np.var(values, ddof=1) / len(values) * (1.96 / half_width) ** 2
        if excess <= 1 or seconds > _LONGEST:
            break
        values.append(price(len(values) + 1))
    name, settings = f"FinancePy {version('financepy')}", "numba, antithetic, control"
    how = f"scaled from ±{half_width * excess**0.5:.1e}, bias not counted"
    return name, settings, np.mean(values), seconds * excess, how


def geometric_call() -> float:
    """The undiscounted mean of the control."""
    times = np.arange(1, FIXINGS + 1) / FIXINGS
    mean = np.log(SPOT) + (RATE - VOL**2 / 2) * times.mean()
    sd = VOL * np.sqrt(np.minimum.outer(times, times).mean())
    d = (mean - np.log(STRIKE)) / sd
    return float(np.exp(mean + sd**2 / 2) * norm.cdf(d + sd) - STRIKE * norm.cdf(d))


def qmcpy(half_width: float) -> Iterator[Row]:
    """Sobol points, principal components and the geometric control, under each stopping rule.

    One integrand holds the payoff and its control, so that each path is built once. Its lattice
    and Bayesian rules are slower than `CubQMCNetG`.
    """
    import qmcpy as qp

    def log_prices(seed: int, replications: int | None = None) -> Any:
        points = qp.DigitalNetB2(FIXINGS, replications, seed=seed)
        law = {"initial_value": np.log(SPOT), "drift": RATE - VOL**2 / 2, "diffusion": VOL**2}
        return qp.BrownianMotion(points, decomp_type="PCA", **law)

    def calls(logs: Any) -> Any:
        return np.maximum(np.stack([np.exp(logs).mean(-1), np.exp(logs.mean(-1))]) - STRIKE, 0)

    # The control's coefficient is a gift: its pilot is not timed.
    arithmetic, geometric = calls(log_prices(_SEEDS)(4096))
    coefficient, known = np.polyfit(geometric, arithmetic, 1)[0], geometric_call()

    def payoff(logs: Any) -> Any:
        arithmetic, geometric = calls(logs)
        return np.exp(-RATE) * (arithmetic - coefficient * (geometric - known))

    rules: dict[str, Callable[[int], Any]] = {
        "`CubQMCNetG`": lambda seed: qp.CubQMCNetG(
            qp.CustomFun(log_prices(seed), payoff), abs_tol=half_width
        ),
        "Student's t at 95% over 8 scrambles": lambda seed: qp.CubQMCRepStudentT(
            qp.CustomFun(log_prices(seed, 8), payoff), abs_tol=half_width, alpha=0.05
        ),
    }
    for label, rule in rules.items():
        values, seconds = [], []
        for seed in range(_SEEDS):
            started = time.perf_counter()
            values.append(float(rule(seed).integrate()[0]))
            seconds.append(time.perf_counter() - started)
        name, settings = f"QMCPy {version('qmcpy')}", f"Sobol, PCA, control, {label}"
        yield name, settings, np.mean(values), np.median(seconds), "run"


if __name__ == "__main__":
    with contextlib.redirect_stdout(None):  # FinancePy prints a banner.
        rows = [*qmcpy(float(sys.argv[1])), financepy(float(sys.argv[1]))]
    print(json.dumps(rows))
