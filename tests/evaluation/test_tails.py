"""Heavy tails and rare events that θ foretells are removed, or reported under every seed."""

import numpy as np
import pytest
import QuantLib as ql

import pemc_ray as pemc
from pemc_ray.problems import resolve
from tests.evaluation.test_hard_payoffs import assert_covers
from tests.helpers import assert_near, price
from tests.problems.oracles import autocall, black, jamshidian

LONG = {"expiry": 25, "tenor": 35, "strike": 0.04, "f0": 0.04, "curve_rise": 0}
LONG |= {"sigma0": 0.012, "vol_decay": 0, "steps_per_year": 1}
FAR_PUT = {"kind": "put", "barrier": 38}


def runs(name, trade, seeds=30, **options):
    return [price(name, trade, seed=seed, **{"paths": 4096} | options) for seed in range(seeds)]


def foretold(result):
    return any("At these parameters" in warning for warning in result.warnings)


def hull_white(side="receiver", discount=lambda t: np.exp(-0.04 * t)):
    return jamshidian(discount, 25, np.arange(26.0, 61), 0.04, 0.012, 0, side == "payer")


@pytest.mark.parametrize("method", ["mc", "sobol"])
@pytest.mark.parametrize("side", ["receiver", "payer"])
def test_a_long_swaption_is_covered_with_no_warning(side, method):
    results = runs("hjm-swaption", LONG | {"side": side}, method=method)
    assert_covers(results, exact := hull_white(side))
    assert not any(result.warnings for result in results)
    # A bounded payoff that is smooth but for one kink suits Sobol points.
    assert max(r.half_width for r in results) < exact * {"mc": 0.05, "sobol": 0.003}[method]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("hjm-swaption", {"sigma0": [0.016, 0.004], "vol_decay": 0, "correlation": -1}),
        ("hjm-swaption", {"surface": pemc.Surface([0], [0, 60], [[0.012, 0.012]])}),
        ("shifted-hjm-swaption", {"sigma0": 0.012, "vol_decay": 0, "shift": 20, "cap": 100}),
    ],
)
def test_the_change_of_measure_serves_every_kind_of_volatility(name, changes):
    trade = {k: v for k, v in LONG.items() if k not in ("sigma0", "vol_decay")} | changes
    result = price(name, trade | {"steps_per_year": 2}, method="sobol", paths=4096)
    assert_near(result, hull_white(), 0.005)
    assert result.half_width < 0.05
    assert not result.warnings


def test_an_undiscounted_long_swaption_keeps_the_risk_neutral_measure():
    # Under it, the rates at expiry lie above today's forwards by σ² × 25² / 2, and by the
    # convexity that the forward measure has too.
    exact = hull_white(discount=lambda t: np.exp(-(0.04 + 0.012**2 * 25**2 / 2) * (t - 25)))
    result = price("hjm-swaption", LONG | {"discount": False, "steps_per_year": 26}, method="sobol")
    assert_near(result, exact, 0.005 * exact)
    assert result.half_width < 1e-3 * exact


def test_a_long_swaptions_greeks_share_their_paths():
    vega = pemc.greeks("hjm-swaption", LONG, names="vega", paths=8192, seed=0, workers=0)["vega"]
    terms = lambda t: np.exp(-0.04 * t), 25, np.arange(26.0, 61), 0.04
    exact = (jamshidian(*terms, 0.01201, 0) - jamshidian(*terms, 0.01199, 0)) / 2e-5
    assert_near(vega, exact)
    assert vega.half_width < 0.01 * exact


def test_a_recipe_keeps_its_measure_so_its_heavy_tail_is_reported(monkeypatch):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    assert all(map(foretold, runs("hjm-swaption", LONG, 5, method="pemc")))
    assert {result.method for result in runs("hjm-swaption", LONG, 5)} == {"sobol"}


def test_a_long_call_is_covered_with_no_warning():
    results = runs("gbm-european", {"vol": 0.8, "maturity": 9, "rate": 0}, method="sobol")
    assert_covers(results, black(100, 100, 2.4))
    assert not any(result.warnings for result in results)


@pytest.mark.parametrize("way", ["in", "out"])
def test_a_far_barrier_is_covered_with_no_warning(way, monkeypatch):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    option = ql.BarrierOption(
        *(getattr(ql.Barrier, f"Down{way.title()}"), 38, 0),
        *(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(today + 365)),
    )
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.02, days))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    process = ql.BlackScholesProcess(ql.makeQuoteHandle(100.0), rates, vols)
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    results = runs("gbm-barrier", FAR_PUT | {"barrier_type": f"down-and-{way}"}, 12, paths=2**17)
    # The interval allows for rounding, which alone would hide half of the knock-in's value.
    assert [r.value for r in results] == pytest.approx([option.NPV()] * 12, rel=0.01)
    assert_covers(results, option.NPV())
    assert not any(result.warnings for result in results)


def test_a_rare_loss_that_paths_may_miss_is_reported_under_every_seed():
    note = {"knock_in": 0.4, "coupon": 0, "rate": 0}
    results, exact = runs("gbm-autocall", note), autocall(resolve("gbm-autocall").theta(note))
    assert sum(not r.ci_low <= exact <= r.ci_high for r in results) > 6
    assert all(map(foretold, results))


@pytest.mark.parametrize(
    ("name", "trade"),
    [
        (
            "gbm-barrier",
            FAR_PUT | {"barrier": 46, "barrier_type": "down-and-in", "monitoring": "discrete"},
        ),
        ("gbm-asian", {"vol": 0.9, "maturity": 10, "fixings": 10}),
        ("gbm-lookback", {"vol": 0.6, "maturity": 10, "monitoring": "discrete"}),
    ],
)
def test_a_price_and_its_greeks_are_warned_of_what_theta_foretells(name, trade):
    trade = trade | {"steps_per_year": 4}
    assert all(map(foretold, runs(name, trade, 8, method="sobol")))
    assert foretold(pemc.greeks(name, trade, names="delta", paths=4096, seed=0, workers=0)["delta"])


@pytest.mark.parametrize(
    ("name", "trade"),
    [
        ("gbm-barrier", {}),
        (
            "gbm-barrier",
            {"barrier_type": "down-and-out", "barrier": 99.9, "vol": 0.02, "rate": 0.1},
        ),
        ("gbm-autocall", {"spot": 150, "reference": 100}),
        ("gbm-autocall", {"knock_in": 0.3}),
    ],
)
def test_an_event_with_nothing_at_stake_earns_no_warning(name, trade):
    assert not any(result.warnings for result in runs(name, trade, 10, paths=2**16))


@pytest.mark.parametrize("method", ["auto", "mc"])
@pytest.mark.parametrize(
    ("name", "trade", "value"),
    [
        ("gbm-barrier", {"knocked": True, "rebate": 3}, 3 * np.exp(-0.02)),
        ("gbm-barrier", {"strike": 140}, 0),
        ("gbm-european", {"vol": 0}, 100 - 100 * np.exp(-0.02)),
        ("gbm-european", {"kind": "put", "strike": 0}, 0),
        ("gbm-asian", {"fixings": 0, "past_fixings": [110]}, 10 * np.exp(-0.02)),
        ("gbm-asian", {"fixings": 1, "past_fixings": [250], "kind": "put"}, 0),
        ("gbm-autocall", {"autocall_barrier": 0}, 102 * np.exp(-0.005)),
        ("hjm-swaption", LONG | {"sigma0": 0}, 0),
    ],
)
def test_a_certain_payoff_carries_no_warning(name, trade, value, method):
    result = price(name, trade, method=method)
    assert_near(result, value)
    assert not result.warnings
