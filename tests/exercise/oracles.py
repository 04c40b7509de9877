"""Prices of trades with rights, by QuantLib's finite differences and by backward quadrature."""

import numpy as np
import QuantLib as ql

from tests.problems.oracles import Lattice

# Under 30/360 from the 15th, every month is a twelfth of a year.
TODAY, THIRTY = ql.Date(15, 1, 2030), ql.Thirty360(ql.Thirty360.BondBasis)
PUT = {"spot": 36, "strike": 40, "rate": 0.06}
HESTON_PUT = {"spot": 10, "strike": 10, "maturity": 0.25, "rate": 0.1}
HESTON_PUT |= {"v0": 0.0625, "long_variance": 0.16, "kappa": 5, "vol_of_vol": 0.9, "rho": 0.1}


def max_call(assets):
    market = {"spots": [100] * assets, "rate": 0.05, "dividends": 0.1, "correlation": 0}
    return market | {"combine": "best", "kind": "call", "maturity": 3, "exercises": 9}


def flat(rate, days=THIRTY):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, days))


def put(terms, nodes=1):
    """A date falls on every seventh day, at rates that are scaled to suit."""
    count, actual = terms.get("exercises", 50), ql.Actual365Fixed()
    pace, spot = terms.get("maturity", 1) * 365 / (7 * count), ql.makeQuoteHandle(terms["spot"])
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = TODAY
        dates = ql.BermudanExercise([TODAY + 7 * (k + 1) for k in range(count)])
        option = ql.VanillaOption(ql.PlainVanillaPayoff(-1, terms["strike"]), dates)
        rates = flat(terms["rate"] * pace, actual), flat(0, actual)
        if "v0" in terms:
            numbers = (pace * terms[k] for k in ("v0", "kappa", "long_variance", "vol_of_vol"))
            model = ql.HestonModel(ql.HestonProcess(*rates, spot, *numbers, terms["rho"]))
            sizes = (int(nodes * size) for size in (200, 200, 60))
            option.setPricingEngine(ql.FdHestonVanillaEngine(model, *sizes))
        else:
            vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2 * pace**0.5, actual)
            process = ql.BlackScholesMertonProcess(
                spot, *rates[::-1], ql.BlackVolTermStructureHandle(vol)
            )
            option.setPricingEngine(
                ql.FdBlackScholesVanillaEngine(process, *[int(2000 * nodes)] * 2)
            )
        return option.NPV()


def random_swaption(seed, factors):
    rng = np.random.default_rng([seed, factors])
    rate, side = rng.uniform(0.005, 0.05), ("payer", "receiver")[seed % 2]
    terms = {"expiry": int(rng.integers(1, 4)), "tenor": int(rng.integers(3, 9)), "side": side}
    terms |= {"strike": rate + rng.uniform(-0.007, 0.007), "f0": rate, "curve_rise": 0}
    terms |= {"sigma0": tuple(rng.uniform(0.005, 0.012, factors)), "exercise": "bermudan"}
    terms |= {"vol_decay": (rng.uniform(0.02, 0.2), rng.uniform(0.4, 0.9))[:factors]}
    return terms | {"correlation": rng.uniform(-0.8, 0.3) * (factors > 1)}


def swaption(terms, nodes=1):
    """Under Hull and White's model or G2++, on a flat curve."""
    sigmas, decays = np.atleast_1d(terms["sigma0"]), np.atleast_1d(terms["vol_decay"])
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = TODAY
        years, curve = (
            range(terms["expiry"], terms["expiry"] + terms["tenor"] + 1),
            flat(terms["f0"]),
        )
        days = [TODAY + ql.Period(year, ql.Years) for year in years]
        dates, rules = ql.Schedule(days), (ql.NullCalendar(), ql.Unadjusted, False, THIRTY, curve)
        index = ql.IborIndex("", ql.Period("1Y"), 0, ql.EURCurrency(), *rules)
        side = ql.Swap.Payer if terms.get("side") == "payer" else ql.Swap.Receiver
        swap = ql.VanillaSwap(side, 100, dates, terms["strike"], THIRTY, dates, index, 0, THIRTY)
        option = ql.Swaption(swap, ql.BermudanExercise(days[:-1]))
        if len(sigmas) == 1:
            model = ql.HullWhite(curve, decays[0], sigmas[0])
            option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(model, *[int(600 * nodes)] * 2))
        else:
            model = ql.G2(curve, decays[0], sigmas[0], decays[1], sigmas[1], terms["correlation"])
            option.setPricingEngine(ql.FdG2SwaptionEngine(model, *[int(80 * nodes)] * 3))
        return option.NPV()


def callable_note(spot=100, vol=0.2, rate=0.02):
    """The default `callable_worst_of` on one asset."""
    grid = Lattice(vol, rate, 2)
    level, coupon = spot / 100 * np.exp(grid.x), grid.above(70 / spot)
    safe = grid.above(60 / spot)
    values = coupon + 100 * (safe + (1 - safe) * level)
    for _ in range(7):
        values = coupon + np.minimum(100, np.exp(-rate / 4) * grid.back(values, 0.25))
    return grid.today(np.exp(-rate / 4) * grid.back(values, 0.25))


def quadrature_put(spot=36, vol=0.2, count=6, strike=40, rate=0.06):
    """Also the price below which it is exercised on its first date."""
    grid = Lattice(vol, rate, 1)
    prices = spot * np.exp(grid.x)
    values = payoff = np.maximum(strike - prices, 0)
    for _ in range(count - 1):
        held = np.exp(-rate / count) * grid.back(values, 1 / count)
        values = np.maximum(held, payoff)
    boundary = prices[(payoff > held + 1e-9) & (payoff > 0)].max()
    return grid.today(np.exp(-rate / count) * grid.back(values, 1 / count)), boundary
