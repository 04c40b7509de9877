"""The swaption as a term sheet. A Bermudan's holder may enter what remains of the swap."""

import functools
import itertools
from typing import Any

import numpy as np

from pemc_ray.core import Theta
from pemc_ray.market import Clock
from pemc_ray.paths import PASSED
from pemc_ray.problems.swaption._swaption import Swaption, dates_of
from pemc_ray.processes import HJM, SHIFTED_HJM
from pemc_ray.sheets import Sheet, Tracer, Value


def sheet_of(theta: Theta, slots: bool = False) -> Sheet:
    payoff = _bermudan if theta["exercise"] == "bermudan" else _european
    terms = Swaption({**theta, PASSED: None})  # Time that passes shortens no accrual.
    function = functools.partial(payoff, terms, dates_of(theta).tolist())
    return Sheet(SHIFTED_HJM if "shift" in theta else HJM, theta, lambda m, _: function(m), slots)


def with_rights(theta: Theta) -> Sheet | None:
    return sheet_of(theta) if theta["exercise"] == "bermudan" else None


def _european(swaption: Swaption, dates: list[float], m: Tracer) -> None:
    theta, expiry, dates = swaption.theta, dates[1], dates[1 + swaption.starts :]
    swap = _swap(swaption, m, expiry, dates)
    if theta["settlement"] == "cash":
        first, *bonds = (m.discount(expiry, date) for date in dates)
        gain = swap / (swaption.accruals[swaption.starts :] @ np.array(bonds))
        rate = swaption.strike - swaption.sign * gain / theta["notional"]
        swap = gain * swaption.cash_annuity(rate) * first
    m.pay(expiry, np.maximum(swap, 0) * (1 if theta["discount"] else m._bank(expiry)))


def _bermudan(swaption: Swaption, dates: list[float], m: Tracer) -> None:
    theta, expiry, dates = swaption.theta, dates[1], dates[1 + swaption.starts :]
    clock = Clock.of(theta)

    def notice_of(start: float) -> float:
        """`settlement_days` before it, or else as long before it as the first notice is."""
        if theta["settlement_days"] and (day := clock.day_at(start)):
            return clock.until(clock.rolled(day, -theta["settlement_days"]))
        return start - (dates[0] - expiry)

    for first, start in enumerate(dates[:-1]):
        time = notice_of(start) if first else expiry
        m.exercise(time, np.maximum(_swap(swaption, m, time, dates[first:]), 0))


def _swap(swaption: Swaption, m: Tracer, time: float, dates: list[float]) -> Any:
    """What the swap over these last dates is worth at that time."""
    cash: list[Any] = [0.0, *(swaption.strike * swaption.accruals[1 - len(dates) :]).tolist()]
    for k, period in enumerate(itertools.pairwise(dates)):
        cash[k] -= Value(m._spread(time, *period))
        cash[k + 1] += 1
    paid = (amount * m.discount(time, date) for amount, date in zip(cash, dates, strict=True))
    return swaption.sign * swaption.theta["notional"] * sum(paid)
