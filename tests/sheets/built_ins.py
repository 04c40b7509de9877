"""The discretely monitored built-in contracts as term sheets, each with the terms that match it."""

import numpy as np


def european(m, strike=100.0):
    m.pay(1, np.maximum(m.price(1) - strike, 0))


def asian(m, strike=100.0, fixings=252):
    average = sum(m.price(t) for t in m.schedule(0, 1, 1 / fixings)) / fixings
    m.pay(1, np.maximum(average - strike, 0))


def lookback(m):
    least = m.price(0)
    for t in m.schedule(0, 1, 1 / 252):
        least = np.minimum(least, m.price(t))
    m.pay(1, m.price(1) - least)


def variance_swap(m):
    total, before = 0, m.price(0)
    for t in m.schedule(0, 1, 1 / 252):
        total, before = total + np.log(m.price(t) / before) ** 2, m.price(t)
    m.pay(1, total)


def barrier(m, strike=100.0, level=130.0, rebate=0.0):
    for t in m.schedule(0, 1, 1 / 252):
        m.pay(t, rebate * (m.price(t) >= level))
        m.stop(t, m.price(t) >= level)
    m.pay(1, np.maximum(m.price(1) - strike, 0))


def autocall(m, coupons=(0.02,) * 4, coupon_barrier=1.0, first_call=1, daily=False):
    owed, knocked = 0, False
    for day, t in enumerate(m.schedule(0, 1, 1 / 252), 1):
        if daily or day == 252:
            knocked = knocked | (m.price(t) < 70)
        if day % 63 == 0:
            level, owed = m.price(t) / 100, owed + coupons[day // 63 - 1]
            m.pay(t, 100 * owed * (level >= coupon_barrier))
            owed = owed * (level < coupon_barrier)
            if day // 63 >= first_call:
                m.pay(t, 100 * (level >= 1))
                m.stop(t, level >= 1)
    m.pay(1, 100 * np.where(knocked, level, 1))


DISCRETE = {"monitoring": "discrete", "observations": 252}
#: The contract, its terms, the term sheet and its terms.
TWINS = {
    "european": ("european", {}, european, {}),
    "asian": ("asian", {}, asian, {}),
    "lookback": ("lookback", {"monitoring": "discrete"}, lookback, {}),
    "variance-swap": ("variance-swap", {}, variance_swap, {}),
    "barrier": ("barrier", DISCRETE, barrier, {}),
    "autocall": ("autocall", {}, autocall, {}),
    "daily autocall": ("autocall", {"knock_in_monitoring": "daily"}, autocall, {"daily": True}),
}
