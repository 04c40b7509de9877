"""The GBM Asian and the worst-of autocall, in DAL's payoff language. It has no Heston model.

Its Sobol points take no seed and it reports no error, so we measure the error from outside, and
charge it only for one run of the right size.
"""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks import peer_terms as terms, pyfeng_peers
from benchmarks.peer_control import coefficient, geometric_call
from benchmarks.peer_terms import ASSETS, DAYS, SPOT
from benchmarks.peer_timing import STRIKES, Entry, Run, once, over_strikes, scaled, time_to_reach

# It starts its threads when it is imported.
os.environ["DAL_NUM_THREADS"] = "1"
import dal

# Its year has 365 days, so a contract runs for 252 of them at scaled rates.
_RATE, _VOL = terms.RATE * 365 / DAYS, terms.VOL * (365 / DAYS) ** 0.5
_BLOCK, _BLOCKS = 2**13, 10


def gbm_asian(half_width: float) -> Run:
    model = dal.BSModelData_New(SPOT, _VOL, _RATE, 0.0)
    products = [_asian(strike) for strike in STRIKES]
    references = [pyfeng_peers.converged_asian(strike) for strike in STRIKES]

    def run(paths: int) -> Run:
        prices = (functools.partial(_price, product, model, paths) for product in products)
        return over_strikes(prices, references)

    return time_to_reach(half_width, (run(2**power - 1) for power in range(12, 18)))


def basket_autocall(half_width: float) -> Run:
    """Ever longer runs share their first points, so their differences price disjoint blocks."""
    names = [f"EQ[S{asset}]" for asset in range(ASSETS)]
    correlations = dal.DoubleMatrix_(np.where(np.eye(ASSETS), 1.0, terms.CORRELATION).tolist())
    spots, vols, dividends = ([level] * ASSETS for level in (SPOT, _VOL, 0.0))
    model = dal.CorrelatedBSModelData_New(names, spots, vols, dividends, _RATE, correlations)
    price = functools.partial(_price, _autocall(names), model)
    counts = _BLOCK * np.arange(1, _BLOCKS + 1)
    values, seconds = np.transpose([once(functools.partial(price, int(n))) for n in counts])
    blocks = np.diff(values * counts, prepend=0) / _BLOCK
    error = 1.96 * blocks.std(ddof=1) / _BLOCKS**0.5
    return scaled(half_width, Run(values[-1], error, seconds[-1]))


def _asian(strike: float) -> Any:
    """A running product spares the control a logarithm at each fixing."""
    events = [f"total = total + spot() growth = growth * spot() / {SPOT}"] * DAYS
    events[0] = f"growth = 1 {events[0]}"
    control = f"MAX({SPOT} * EXP(LOG(growth) / {DAYS}) - {strike}, 0) - {geometric_call(strike)}"
    call = f"MAX(total / {DAYS} - {strike}, 0)"
    events[-1] += f" call PAYS {call} - {coefficient(strike)} * ({control})"
    return _product(events)


def _autocall(names: Sequence[str]) -> Any:
    prices = ", ".join(f"FIX({name})" for name in names)
    events = [f"low = MIN(low, {prices})"] * DAYS
    events[0] = f"alive = 1 low = MIN({prices})"
    for date in range(1, terms.DATES + 1):
        called = f"note PAYS alive * {SPOT + date * terms.COUPON} alive = 0"
        day = date * DAYS // terms.DATES - 1
        events[day] += f" worst = MIN({prices}) IF worst >= {SPOT} THEN {called} END"
    knocked, whole = "note PAYS alive * worst", f"note PAYS alive * {SPOT}"
    events[-1] += f" IF low < {terms.KNOCK_IN} THEN {knocked} ELSE {whole} END"
    return _product(events)


def _product(daily_events: list[str]) -> Any:
    today = dal.Date_(2023, 1, 1)
    dal.EvaluationDate_Set(today)
    return dal.Product_New([today.AddDays(day) for day in range(1, DAYS + 1)], daily_events)


def _price(product: Any, model: Any, paths: int) -> float:
    best = dal.MonteCarloSettings_(use_bb=True, compiled=True, normal_precision="Fast")
    return float(dal.MonteCarlo_ValueWithSettings(product, model, paths, simulation=best)["PV"])


ENTRIES = (
    Entry("gbm-asian", "Sobol, Brownian bridge, compiled script, control", gbm_asian),
    Entry("basket-autocall", "Sobol, Brownian bridge, compiled script", basket_autocall),
)
