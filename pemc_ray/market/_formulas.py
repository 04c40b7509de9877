"""Black's and Bachelier's formulas and their inverses, from QuantLib.

Prices are undiscounted. `sign` is 1 for a call and -1 for a put. A price that is no more than the
intrinsic value implies a volatility of 0.
"""

import math

import QuantLib as ql


def black_price(vol: float, forward: float, strike: float, years: float, sign: float) -> float:
    return float(ql.blackFormula(int(sign), strike, forward, vol * math.sqrt(years)))


def black_vega(vol: float, forward: float, strike: float, years: float) -> float:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    return float(ql.BlackCalculator(payoff, forward, vol * math.sqrt(years)).vega(years))


def black_vol(price: float, forward: float, strike: float, years: float, sign: float) -> float:
    """It is infinite for a price that no volatility reaches."""
    if price <= max(sign * (forward - strike), 0.0):
        return 0.0
    terms = int(sign), strike, forward, price
    try:
        deviation = ql.blackFormulaImpliedStdDev(*terms, 1.0, 0.0, ql.nullDouble(), 1e-10, 200)
    except RuntimeError:
        return math.inf
    return float(deviation / math.sqrt(years))


def normal_price(vol: float, forward: float, strike: float, years: float, sign: float) -> float:
    return float(ql.bachelierBlackFormula(int(sign), strike, forward, vol * math.sqrt(years)))


def normal_vol(price: float, forward: float, strike: float, years: float, sign: float) -> float:
    if price <= max(sign * (forward - strike), 0.0):
        return 0.0
    vol = ql.bachelierBlackFormulaImpliedVol(int(sign), strike, forward, years, price)
    return float(vol) if math.isfinite(vol) else 0.0
