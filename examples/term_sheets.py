"""Term sheets. Each is a function of a market, and its keyword defaults are its parameters.

pemc estimate examples/term_sheets.py:snowball --process heston --payments
pemc estimate examples/term_sheets.py:phoenix --process basket --set combine=worst --greek delta
pemc estimate examples/term_sheets.py:cms_spread --process hjm --set sigma0=0.009
"""

import numpy as np


def phoenix(m, reference=100.0, coupon=0.02, barrier=0.8, knock_in=0.6, start=0, end=3):
    """A phoenix note, whose missed coupons are paid with the next one."""
    owed = 0
    for count, t in enumerate(m.schedule(start, end, "3M"), 1):
        level = m.price(t) / reference
        owed = owed + coupon
        m.pay(t, 100 * owed * (level >= barrier))
        owed = owed * (level < barrier)
        if count >= 4:  # It cannot be called in its first year.
            m.pay(t, 100 * (level >= 1))
            m.stop(t, level >= 1)
    m.pay(t, 100 * np.where(level < knock_in, level, 1))


def snowball(m, reference=100.0, coupon=0.12, call=1.03, step_down=0.005, knock_in=0.75):
    """A step-down snowball of one year, on a notional of 1."""
    knocked = False
    for day, t in enumerate(m.schedule(0, 1, 1 / 252), 1):
        level = m.price(t) / reference
        knocked = knocked | (level < knock_in)
        if day % 21 == 0 and day >= 63:
            called = level >= call - step_down * day / 21
            m.pay(t, (1 + coupon * t) * called)
            m.stop(t, called)
    m.pay(t, np.where(knocked, np.minimum(level, 1), 1 + coupon))


def tarf(m, reference=100.0, strike=0.95, target=0.4, leverage=2.0, start=0, end=1):
    """A target redemption forward, which ends once its gains reach the target."""
    gained = 0
    for t in m.schedule(start, end, "1M"):
        excess = m.price(t) / reference - strike
        gain = np.minimum(np.maximum(excess, 0), target - gained)
        m.pay(t, gain + leverage * np.minimum(excess, 0))
        gained = gained + gain
        m.stop(t, gained >= target)


def cliquet(m, limit=0.03, start=0, end=1):
    """A cliquet, which pays the sum of the clipped monthly returns if that is positive."""
    total, before = 0, m.price(start)
    for t in m.schedule(start, end, "1M"):
        total = total + np.clip(m.price(t) / before - 1, -limit, limit)
        before = m.price(t)
    m.pay(t, np.maximum(total, 0))


def cms_spread(m, gearing=4.0, ceiling=0.06, start=0, end=10):
    """A note whose coupon follows the slope of the swap curve a year before."""
    fixing = start
    for t in m.schedule(start, end, "1Y"):
        spread = m.swap_rate(fixing, 10) - m.swap_rate(fixing, 2)
        m.pay(t, 100 * np.clip(gearing * spread, 0, ceiling))
        fixing = t
    m.pay(t, 100)


def callable_range_accrual(m, coupon=0.06, low=0.01, high=0.05, start=0, end=5):
    """A note that accrues in each month whose three-month rate is in range. Its issuer may call."""
    accrued = 0
    for month, t in enumerate(m.schedule(start, end, "1M"), 1):
        rate = m.forward(t, t, t + 0.25)
        accrued = accrued + ((rate >= low) & (rate <= high)) / 12
        if month % 6 == 0:
            m.pay(t, 100 * coupon * accrued)
            accrued = 0
            if t < end - 0.1:
                m.exercise(t, 100, by="issuer")
    m.pay(t, 100)


def callable_worst_of(m, reference=100.0, coupon=0.01, barrier=0.7, knock_in=0.6, start=0, end=2):
    """A note with a conditional coupon, which its issuer may call at par in any quarter."""
    *dates, last = m.schedule(start, end, "3M")
    for t in dates:
        m.pay(t, 100 * coupon * (m.price(t) >= barrier * reference))
        m.exercise(t, 100, by="issuer")
    level = m.price(last) / reference
    m.pay(last, 100 * (coupon * (level >= barrier) + np.where(level < knock_in, level, 1)))
