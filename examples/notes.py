"""A callable note, as docs/rates-desk.md prices it."""


def step_up(m, coupon=0.04, step=0.001, first_call=2, notice=0.0, start=0, end=5):
    """Its yearly coupon rises by `step`. Its issuer may call at par, with `notice` in years."""
    *dates, last = m.schedule(start, end, "1Y")
    for year, t in enumerate(dates, 1):
        m.pay(t, 100 * (coupon + step * (year - 1)))
        if year >= first_call:
            m.exercise(t - notice, 100 * m.discount(t - notice, t), by="issuer")
    m.pay(last, 100 * (1 + coupon + step * len(dates)))
