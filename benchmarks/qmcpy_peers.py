"""The default GBM Asian in QMCPy: Sobol points, principal components and the geometric control.

One integrand holds the payoff and its control, so that each path is built once. Its lattice and
Bayesian rules are slower than `CubQMCNetG`.
"""

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import qmcpy as qp

from benchmarks.peer_control import calls, coefficient, geometric_call
from benchmarks.peer_terms import DAYS, RATE, SPOT, STRIKE, VOL
from benchmarks.peer_timing import Entry, Run, once

# No further seed starts once a rule has had this many seconds.
_SEEDS, _LONGEST = 5, 15.0


def net(half_width: float) -> Run:
    return _over_seeds(half_width, lambda f: qp.CubQMCNetG(f, abs_tol=half_width))


def student(half_width: float) -> Run:
    return _over_seeds(
        half_width, lambda f: qp.CubQMCRepStudentT(f, abs_tol=half_width, alpha=0.05), scrambles=8
    )


def _over_seeds(half_width: float, rule: Callable[[Any], Any], scrambles: int | None = None) -> Run:
    slope, known = coefficient(STRIKE), geometric_call(STRIKE)
    law = {"initial_value": np.log(SPOT), "drift": RATE - VOL**2 / 2, "diffusion": VOL**2}

    def payoff(logs: Any) -> Any:
        arithmetic, geometric = calls(logs, STRIKE)
        return np.exp(-RATE) * (arithmetic - slope * (geometric - known))

    def price(seed: int) -> float:
        points = qp.DigitalNetB2(DAYS, scrambles, seed=seed)
        log_prices = qp.BrownianMotion(points, decomp_type="PCA", **law)
        return float(rule(qp.CustomFun(log_prices, payoff)).integrate()[0])

    runs: list[tuple[float, float]] = []
    while len(runs) < _SEEDS and sum(seconds for _, seconds in runs) < _LONGEST:
        runs.append(once(lambda: price(seed=len(runs))))
    values, seconds = zip(*runs, strict=True)
    return Run(statistics.mean(values), half_width, statistics.median(seconds))


ENTRIES = (
    Entry("gbm-asian", "Sobol, PCA, control, `CubQMCNetG`", net),
    Entry("gbm-asian", "Sobol, PCA, control, Student's t at 95% over 8 scrambles", student),
)
