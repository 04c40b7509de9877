"""The default Asian options and the max-call in QuantLib. A fixing is a day, of 252 in a year.

Its Sobol and finite-difference engines report no error, so we measure their error from outside,
and charge them only for one run of the right size, as if they had known it.

It has no autocall, and its Heston barrier engines monitor continuously.
"""

import functools
import statistics
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import QuantLib as ql

import pemc_ray as pemc
from benchmarks.peer_timing import STRIKES, Entry, Run, once, over_strikes, scaled, time_to_reach

# QuantLib has no 252-day calendar year, so the option runs for 252 days at scaled rates.
_SCALE = 360 / 252


def asian(process: str, points: str, strike: float = 100.0, **options: Any) -> Any:
    """The option with its engine. `points` is "pr" (pseudo-random), "ld" (Sobol) or "grid"."""
    today, days = ql.Date(2, 1, 2024), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level * _SCALE, days))
        for level in (0.02, 0.0)
    )
    if process == "gbm":
        vol = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2 * _SCALE**0.5, days)
        model = ql.BlackScholesMertonProcess(
            spot, dividend, rate, ql.BlackVolTermStructureHandle(vol)
        )
        if points == "grid":  # It adds a time step at each fixing, and more change nothing.
            engine = ql.FdBlackScholesAsianEngine(model, 1, options["nodes"], options["nodes"])
        else:
            engine = ql.MCDiscreteArithmeticAPEngine(model, points, **options)
    else:
        numbers = (_SCALE * number for number in (0.04, 2.0, 0.04, 0.3))
        scheme = ql.HestonProcess.FullTruncation
        model = ql.HestonProcess(rate, dividend, spot, *numbers, -0.7, scheme)
        engine = ql.MCDiscreteArithmeticAPHestonEngine(model, points, **options)
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        0.0,
        0,
        [today + day for day in range(1, 253)],
        ql.PlainVanillaPayoff(ql.Option.Call, strike),
        ql.EuropeanExercise(today + 252),
    )
    option.setPricingEngine(engine)
    return option


def plain(process: str, paths: int) -> tuple[float, float]:
    """The price from plain paths, and its standard error."""
    option = asian(process, "pr", requiredSamples=paths, seed=1)
    return option.NPV(), option.errorEstimate()


def gbm_sobol(half_width: float) -> Run:
    """Antithetic paths cost as much as they save."""

    def run(paths: int) -> Run:
        best = {"brownianBridge": True, "controlVariate": True, "requiredSamples": paths}
        options = [asian("gbm", "ld", k, seed=s, **best) for s, k in enumerate(STRIKES, 1)]
        return _over_strikes(options, half_width)

    return time_to_reach(half_width, map(run, _nets(12, 16)))


def gbm_grid(half_width: float) -> Run:
    """Finite differences. On a square grid, its errors in the spot and the average partly cancel.

    The other engines without paths, Choi's and Turnbull and Wakeman's, miss by about 0.01.
    """

    def run(nodes: int) -> Run:
        return _over_strikes([asian("gbm", "grid", k, nodes=nodes) for k in STRIKES], half_width)

    return time_to_reach(half_width, map(run, (100, 200, 400)))


def heston_sobol(half_width: float) -> Run:
    """Its half-width is 1.96 standard deviations over seeds, which set the later dimensions.

    That favours it: the error that all seeds share, and the step bias, are not counted. This
    engine has no Brownian bridge, and antithetic paths slow it.
    """

    def run(paths: int) -> Run:
        best = {"controlVariate": True, "requiredSamples": paths}
        options = [asian("heston", "ld", seed=seed, **best) for seed in range(1, 13)]
        values, seconds = zip(*(once(option.NPV) for option in options), strict=True)
        error = 1.96 * statistics.stdev(values)
        return Run(statistics.mean(values), error, statistics.median(seconds))

    return time_to_reach(half_width, map(run, _nets(11, 14)))


def heston_pseudo_random(half_width: float) -> Run:
    """Whole runs to its own stopping rule, so the control's analytic price is paid for once."""
    best = {"controlVariate": True, "antitheticVariate": True}
    options = [
        asian("heston", "pr", requiredTolerance=half_width / 1.96, seed=seed, **best)
        for seed in range(1, 6)
    ]
    values, seconds = zip(*(once(option.NPV) for option in options), strict=True)
    return Run(statistics.mean(values), half_width, statistics.median(seconds))


def on_a_market(theta: Mapping[str, Any], half_width: float) -> Iterator[tuple[str, Run]]:
    """An Asian with 52 weekly fixings, on a fit's curve and with its QE steps."""
    today, days = ql.Date(2, 1, 2024), ql.Actual364()
    ql.Settings.instance().evaluationDate = today
    dates = [today + 7 * week for week in range(53)]
    bonds = theta["curve"].discount(np.arange(53) / 52).tolist()
    curves = ql.DiscountCurve(dates, bonds, days), ql.FlatForward(today, 0.0, days)
    numbers = (theta[name] for name in ("v0", "kappa", "long_variance", "vol_of_vol", "rho"))
    spot, steps = (
        ql.QuoteHandle(ql.SimpleQuote(theta["spot"])),
        ql.HestonProcess.QuadraticExponentialMartingale,
    )
    model = ql.HestonProcess(*map(ql.YieldTermStructureHandle, curves), spot, *numbers, steps)
    payoff, end = (
        ql.PlainVanillaPayoff(ql.Option.Call, theta["strike"]),
        ql.EuropeanExercise(dates[-1]),
    )

    def run(points: str, paths: int, **options: Any) -> Run:
        """As in `heston_sobol`, the half-width is over seeds."""
        found = []
        for seed in range(1, 13):
            option = ql.DiscreteAveragingAsianOption(
                ql.Average.Arithmetic, 0.0, 0, dates[1:], payoff, end
            )
            engine = ql.MCDiscreteArithmeticAPHestonEngine
            option.setPricingEngine(
                engine(
                    model, points, requiredSamples=paths, seed=seed, controlVariate=True, **options
                )
            )
            found.append(once(option.NPV))
        values, seconds = zip(*found, strict=True)
        error = 1.96 * (statistics.stdev(values) if points == "ld" else option.errorEstimate())
        return Run(statistics.mean(values), error, statistics.median(seconds))

    yield "Sobol, control", time_to_reach(half_width, (run("ld", n) for n in _nets(14, 17)))
    yield "antithetic, control", scaled(half_width, run("pr", 2**15, antitheticVariate=True))


def _over_strikes(options: Iterable[Any], half_width: float) -> Run:
    return over_strikes((option.NPV for option in options), _gbm_prices(half_width / 5))


@functools.cache
def _gbm_prices(tolerance: float) -> list[float]:
    finely: dict[str, Any] = {"method": "cv", "tolerance": tolerance, "workers": 0, "seed": 0}
    return [pemc.estimate("gbm-asian", {"strike": k}, **finely).value for k in STRIKES]


def _nets(first: int, last: int) -> list[int]:
    """QuantLib skips the origin, so 2^k - 1 points complete a net."""
    return [2**power - 1 for power in range(first, last + 1)]


def max_call(assets: int, seconds: float) -> Run:
    """Longstaff and Schwartz's method, on antithetic paths. It may exercise after each step.

    Short runs choose the order of its polynomials, and it is not charged for those.
    """
    today, days = ql.Date(15, 1, 2030), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.1, 0.05))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    one = ql.BlackScholesMertonProcess(ql.makeQuoteHandle(100.0), *curves, vol)
    market = ql.StochasticProcessArray([one] * assets, np.eye(assets).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + ql.Period("3Y")))

    def run(order: int, scale: float = 1) -> Run:
        training, paths = int(4000 * scale), int(12_000 * scale)
        sizes = {"nCalibrationSamples": training, "requiredSamples": paths, "polynomOrder": order}
        option.setPricingEngine(
            ql.MCAmericanBasketEngine(market, "pr", 9, antitheticVariate=True, seed=1, **sizes)
        )
        value, spent = once(option.NPV)
        how = f"order {order}, {training:,} and {paths:,} pairs of paths"
        return Run(value, 1.96 * option.errorEstimate(), spent, how)

    def low_end(order: int) -> float:
        """As the trial foretells it for the whole time."""
        trial = trials[order]
        return trial.value - trial.half_width * (trial.seconds / seconds) ** 0.5

    trials = {order: run(order) for order in range(1, 6 if assets < 5 else 4 if assets < 10 else 3)}
    best = max(trials, key=low_end)
    return run(best, seconds / trials[best].seconds)


ENTRIES = (
    Entry("gbm-asian", "Sobol, Brownian bridge, control", gbm_sobol),
    Entry("gbm-asian", "finite differences", gbm_grid),
    Entry("heston-asian", "Sobol, control", heston_sobol),
    Entry("heston-asian", "pseudo-random, antithetic, control", heston_pseudo_random),
)
