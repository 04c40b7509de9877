"""The default Asian options in QuantLib. A fixing is a day, and a year has 252 of them."""

import QuantLib as ql

# QuantLib has no 252-day calendar year, so the option runs for 252 days at scaled rates.
_SCALE = 360 / 252


def asian(process: str, paths: int, *, control: bool = False, seed: int = 1) -> tuple[float, float]:
    """The price and its standard error."""
    today, days = ql.Date(2, 1, 2024), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level * _SCALE, days))
        for level in (0.02, 0.0)
    )
    options = {"controlVariate": control, "requiredSamples": paths, "seed": seed}
    if process == "gbm":
        vol = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2 * _SCALE**0.5, days)
        model = ql.BlackScholesMertonProcess(
            spot, dividend, rate, ql.BlackVolTermStructureHandle(vol)
        )
        engine = ql.MCDiscreteArithmeticAPEngine(model, "pr", **options)
    else:
        numbers = (_SCALE * number for number in (0.04, 2.0, 0.04, 0.3))
        scheme = ql.HestonProcess.FullTruncation
        model = ql.HestonProcess(rate, dividend, spot, *numbers, -0.7, scheme)
        engine = ql.MCDiscreteArithmeticAPHestonEngine(model, "pr", **options)
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        0.0,
        0,
        [today + day for day in range(1, 253)],
        ql.PlainVanillaPayoff(ql.Option.Call, 100.0),
        ql.EuropeanExercise(today + 252),
    )
    option.setPricingEngine(engine)
    return option.NPV(), option.errorEstimate()
