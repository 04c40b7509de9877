"""The interval holds the true price, however poor the policy."""

import re

import numpy as np
import pytest
from scipy.stats import norm

import pemc_ray as pemc
from examples.term_sheets import callable_range_accrual, callable_worst_of
from pemc_ray.evaluation.bounds import _effort, _run
from tests.exercise import oracles
from tests.exercise.oracles import HESTON_PUT, PUT, max_call
from tests.exercise.policies import poor_policy
from tests.helpers import SIGMAS, assert_near, price

FEW = PUT | {"exercises": 6}
SHIFTED = {
    "expiry": 1,
    "tenor": 4,
    "sigma0": (0.01, 0.008),
    "vol_decay": (0.05, 0.6),
    "steps_per_year": 4,
}


def bounded(problem, values=None, **options):
    sized = options.keys() & {"tolerance", "budget"}
    return price(problem, values, **({} if sized else {"paths": 2**16}) | options)


def assert_holds(result, truth, width, slack=0.0):
    error = SIGMAS * result.std_error + slack + 1e-5 * abs(truth)
    assert result.lower - error <= truth <= result.upper + 2 * error
    assert result.ci_low <= result.lower <= result.value <= result.upper <= result.ci_high
    assert result.value == pytest.approx((result.lower + result.upper) / 2)
    assert result.ci_high - result.ci_low < width


def test_the_puts_are_quantlibs():
    assert oracles.put(PUT) == pytest.approx(4.4778, abs=1e-4)
    assert_holds(bounded("gbm-bermudan", PUT), 4.4778, 0.03)
    terms = HESTON_PUT | {"exercises": 10}
    result = bounded("heston-bermudan", terms | {"scheme": "qe"}, check_steps=True)
    assert abs(result.step_bias) < 2e-3
    assert_holds(result, oracles.put(terms, 0.5), 0.01, slack=5e-4)


@pytest.mark.parametrize("factors", [1, 2])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_but_for("0-")
def test_bermudan_swaptions_are_quantlibs(seed, factors):
    truth = oracles.swaption(terms := oracles.random_swaption(seed, factors))
    result = bounded("hjm-swaption", terms | {"steps_per_year": 4}, method="pemc")
    assert_holds(result, truth, 0.02, slack=1e-3 * truth * (factors - 1))
    assert result.implied_vol is None


def test_the_max_call_meets_its_published_value():
    assert_holds(bounded("basket-bermudan", max_call(2)), 13.902, 0.1)


def test_assets_that_differ_may_come_in_any_order():
    market = {"spots": (90, 100, 110), "vols": (0.4, 0.15, 0.25), "dividends": (0.12, 0.02, 0.08)}
    matrix = np.array([[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]])
    own = max_call(3) | market | {"correlation": matrix, "references": 100, "exercises": 3}
    turned = own | {k: v[::-1] for k, v in market.items()} | {"correlation": matrix[::-1, ::-1]}
    results = [bounded("basket-bermudan", values) for values in (own, turned)]
    assert_near(*results)
    # With no hedge, a wrong covariance could not bias it.
    assert_near(results[0], bounded("basket-bermudan", own, method="mc"))
    assert results[0].half_width < 0.15


def test_an_issuers_right_has_its_bounds_on_the_other_sides():
    problem = pemc.define_from_payoff(callable_worst_of, "gbm")
    assert_holds(bounded(problem), truth := oracles.callable_note(), 0.2)
    with poor_policy():
        poor = bounded(problem)
    assert_holds(poor, truth, 40)
    assert poor.upper > truth + 0.1


def test_a_poor_policy_only_widens_the_interval():
    with poor_policy():
        poor = bounded("gbm-bermudan", FEW)
    assert_holds(poor, truth := oracles.quadrature_put()[0], 10)
    assert poor.lower < truth - 0.1


@pytest.mark.parametrize(
    ("name", "values", "twin", "terms"),
    [
        ("gbm-bermudan", PUT | {"exercises": 1}, "gbm-european", PUT | {"kind": "put"}),
        (
            "slv-bermudan",
            {"exercises": 1, "steps_per_year": 12},
            "slv-european",
            {"kind": "put", "steps_per_year": 12},
        ),
        (
            "shifted-hjm-swaption",
            SHIFTED | {"tenor": 1, "exercise": "bermudan"},
            "shifted-hjm-swaption",
            SHIFTED | {"tenor": 1},
        ),
    ],
    ids=["gbm", "slv", "shifted"],
)
def test_with_one_date_both_bounds_are_the_european_price(name, values, twin, terms):
    result, european = bounded(name, values), price(twin, terms, method="sobol")
    assert result.upper == pytest.approx(result.lower, abs=1e-9)
    assert_near(result, european)
    assert european.lower is None


def test_an_exercised_swap_is_what_remains_of_it_on_two_curves_with_notice():
    """With no volatility, a Bermudan is the best of its Europeans."""
    curves = [
        pemc.Curve.from_zero_rates([1, 3, 9], rates)
        for rates in ([0.01, 0.02, 0.04], [0.005, 0.012, 0.03])
    ]
    market = {
        "curve": curves[0],
        "discount_curve": curves[1],
        "sigma0": 0,
        "side": "payer",
        "strike": 0.035,
        "steps_per_year": 2,
    }
    each = [
        price(
            "hjm-swaption",
            market | {"expiry": k - 0.1, "swap_start": k, "tenor": 8 - k},
            method="mc",
            paths=256,
        ).value
        for k in range(1, 8)
    ]
    terms = {"expiry": 0.9, "swap_start": 1, "tenor": 7, "exercise": "bermudan"}
    assert max(each) > each[0] + 1
    assert_holds(bounded("hjm-swaption", market | terms, paths=2048), max(each), 1e-3)


def test_a_right_that_is_never_worth_using_changes_nothing():
    def note(m, strike=1e3):
        for t in m.schedule(0, 2, "6M"):
            m.pay(
                t + 0.6, 50 * m.forward(t + 0.1, t + 0.1, t + 0.6)
            )  # It is fixed after the right.
            m.stop(t, m.forward(t, t, t + 1) > 0.07)
            if strike:
                m.exercise(t, strike, by="issuer")
        m.pay(2, 100)

    problem, market = pemc.define_from_payoff(note, "hjm"), {"steps_per_year": 4}
    assert_near(bounded(problem, market), price(problem, market | {"strike": 0}, method="sobol"))

    # If it is used at once, the call before it stands.
    def first(m):
        m.pay(1.1, 50 * m.forward(0.6, 0.6, 1.1))
        m.pay(0.5, 1 - (m.forward(0.5, 0.5, 1.5) > 0.07))

    truth = price(pemc.define_from_payoff(first, "hjm"), market, method="sobol")
    assert_near(bounded(problem, market | {"strike": 1}), truth)


def test_a_call_lowers_a_range_accrual():
    problem, market = (
        pemc.define_from_payoff(callable_range_accrual, "hjm"),
        {"steps_per_year": 12, "sigma0": 0.008, "end": 3},
    )
    result = bounded(problem, market)
    assert result.half_width < 0.1
    assert 95 < result.value < 103 * np.exp(-0.5 * 0.023)


def test_a_result_repeats_from_its_fields():
    for size in ({"tolerance": 0.004}, {"budget": 0.3}):
        result = bounded("gbm-bermudan", FEW, **size)
        assert result.half_width <= size.get("tolerance", 1)
        again = price(
            "gbm-bermudan", FEW, **{k: getattr(result, k) for k in ("method", "recipe", "paths")}
        )
        assert (again.lower, again.upper) == (result.lower, result.upper)


def test_a_gap_that_will_not_close_is_a_warning(monkeypatch):
    monkeypatch.setattr(_effort, "fit", lambda sampler, *_: _effort.unfitted(sampler))
    monkeypatch.setattr(_run, "_LONG", 0.3)
    result = bounded("gbm-bermudan", FEW, tolerance=1e-3)
    assert "has stopped shrinking" in result.warnings[0]
    assert_holds(result, oracles.quadrature_put()[0], 3)


@pytest.mark.slow
def test_ray_gives_the_same_digits():
    here, spread = (bounded("basket-bermudan", max_call(3), workers=count) for count in (0, 2))
    assert (here.ci_low, here.ci_high) == (spread.ci_low, spread.ci_high)


@pytest.mark.parametrize(("by", "sign"), [("issuer", 1), ("holder", -1)])
def test_a_right_may_have_a_condition(by, sign):
    def soft_call(m):
        m.exercise(0.5, sign * 100, by=by, when=m.price(0.5) > 110)
        m.pay(1, sign * m.price(1))

    d = (np.log(100 / 110) + 0.0 * 0.5) / (0.2 * 0.5**0.5)  # The drift of log S is 0.
    truth = sign * (100 * np.exp(-0.01) * norm.cdf(d) + 100 * norm.cdf(-d - 0.2 * 0.5**0.5))
    problem = pemc.define_from_payoff(soft_call, "gbm")
    assert_holds(bounded(problem), truth, 0.1)
    table = pemc.payments(problem, paths=2**14, seed=0)
    assert table.rows[0]["exercise"] == pytest.approx(norm.cdf(d), abs=SIGMAS * 0.5 / 2**7)


@pytest.mark.parametrize("size", [{"paths": 4096}, {"tolerance": 1e-3}])
def test_a_run_that_seldom_meets_the_money_says_so(size):
    result = bounded("gbm-bermudan", FEW | {"spot": 100}, **size)
    assert re.search("rare event|may be too narrow", result.warnings[-1])


@pytest.mark.parametrize("name", ["hjm-swaption", "shifted-hjm-swaption"])
def test_a_bermudan_swaption_that_may_be_used_today_keeps_its_later_rights(name):
    terms = {"f0": 0.04, "curve_rise": 0, "sigma0": 0.009, "vol_decay": 0.03, "side": "receiver"}
    terms |= {"exercise": "bermudan", "steps_per_year": 4, "expiry": 0, "tenor": 5}
    size = {"paths": 2048, "seed": 0, "workers": 0}
    today, later = (
        pemc.estimate(name, terms | {"strike": 0.04} | dates, **size)
        for dates in ({}, {"expiry": 1, "tenor": 4})
    )
    assert today.value == pytest.approx(later.value, abs=later.half_width)
    bonds, deep = np.exp(-0.04 * np.arange(1, 6)), terms | {"strike": 0.08}
    assert pemc.estimate(name, deep, **size).value == pytest.approx(
        8 * bonds.sum() - 100 * (1 - bonds[-1])
    )
    assert abs(pemc.greeks(name, deep, names="theta", **size)["theta"].value) < 1e-3


@pytest.mark.parametrize(("first", "value"), [(0, 104), (1, 104 * np.exp(-0.02))])
def test_a_callable_bond_on_which_nothing_is_random(first, value):
    def bond(m):
        for t in range(first, 3):
            m.pay(t, 4)
            m.exercise(t, 100, by="issuer")
        m.pay(3, 104)

    problem, size = pemc.define_from_payoff(bond, "heston"), {"paths": 512, "seed": 0, "workers": 0}
    assert pemc.estimate(problem, **size).value == pytest.approx(value, 1e-5)
    theta = pemc.greeks(problem, names="theta", **size)["theta"]
    assert theta.value == pytest.approx(0.02 * value * first, abs=0.01)


def test_a_bermudan_swaptions_vega_meets_finite_differences():
    terms = oracles.random_swaption(1, 1)
    low, high = (
        oracles.swaption(terms | {"sigma0": terms["sigma0"][0] + by}) for by in (-2e-4, 2e-4)
    )
    vega = pemc.greeks("hjm-swaption", terms, names="vega", paths=8192, seed=0, workers=0)["vega"]
    assert vega.derivative == "adjoint"
    assert vega.value == pytest.approx((high - low) / 4e-4, abs=2 * vega.half_width)
