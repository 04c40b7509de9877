"""One contract with payments on several dates, under processes of both families."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import QuantLib as ql

import pemc_ray as pemc
from pemc_ray.contracts import ASIAN
from pemc_ray.kernels import inline
from pemc_ray.problems.pairs import combine
from pemc_ray.processes import BASKET, GBM, HESTON, HJM, SHIFTED_HJM
from tests.helpers import SIGMAS, assert_near, price
from tests.paths.notes import NOTE, PERIOD, Coupons

YEARS = np.arange(1, 41) * PERIOD
CURVE = pemc.Curve(YEARS, np.exp(-(0.02 + 0.002 * YEARS) * YEARS))
MARKET = {"curve": CURVE, "maturity": 3}
#: A floating note is worth par when it resets, so only its first coupon is left to discount.
AT_PAR = 101 * CURVE.discount(PERIOD)
FACTORS = {"sigma0": (0.012, 0.008), "vol_decay": (0.05, 0.8), "correlation": -0.4}


@pytest.mark.parametrize("method", ["mc", "sobol", "pemc"])
@pytest.mark.parametrize(
    ("process", "market", "share"),
    [
        (GBM, {"dividend": 0.03}, 100 * np.exp(-0.09)),
        (HESTON, {"dividend": 0.03, "steps_per_year": 12}, 100 * np.exp(-0.09)),
        (BASKET, {"dividends": (0, 0.03, 0.06)}, 100 * np.exp([0, -0.09, -0.18]).mean()),
        (HJM, {"steps_per_year": 12}, 1),
        (HJM, FACTORS | {"steps_per_year": 4}, 1),
        (SHIFTED_HJM, FACTORS | {"steps_per_year": 12}, 1),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_floating_note_and_a_share_are_worth_what_replicates_them(process, market, share, method):
    hedged = {"recipe": "hedge", "adapt": True} if method == "pemc" else {}
    result = price(combine(process, NOTE), MARKET | market | {"shares": 2}, method=method, **hedged)
    assert_near(result, AT_PAR + 2 * share)
    assert result.half_width < 1


def test_a_hedge_trains_under_hjm(tmp_path):
    problem, fixed = combine(HJM, NOTE), {"maturity": 3, "steps_per_year": 12, "floor": 0.03}
    options = {"recipe": "hedge", "store": tmp_path, "seed": 0, "workers": 0}
    pemc.train(problem, samples=20_000, parameters=fixed, **options)
    trained, truth = price(problem, fixed, method="pemc", **options), price(problem, fixed)
    fitted = price(problem, fixed, method="pemc", adapt=True)
    for result in (trained, fitted):
        assert_near(result, truth)
        assert result.rho > 0.7


def test_under_known_rates_a_floor_is_worth_its_intrinsic_value():
    bonds = CURVE.discount(YEARS[:12])
    floorlets = np.maximum(0.026 * PERIOD - (bonds[:-1] / bonds[1:] - 1), 0) * bonds[1:]
    assert 0 < np.count_nonzero(floorlets) < 11
    result = price(combine(GBM, NOTE), MARKET | {"floor": 0.026}, method="mc")
    assert result.value == pytest.approx(AT_PAR + 100 * floorlets.sum(), abs=result.half_width)


def test_under_gaussian_hjm_a_floor_is_quantlibs_hull_white_floor():
    flat = ql.FlatForward(0, ql.NullCalendar(), 0.03, ql.Actual365Fixed())
    model, growth = ql.HullWhite(ql.YieldTermStructureHandle(flat), 0.3, 0.015), 1 + 0.03 * PERIOD
    calls = [model.discountBondOption(1, 1 / growth, t, t + PERIOD) for t in YEARS[:11]]
    terms = {"maturity": 3, "floor": 0.03, "f0": 0.03, "curve_rise": 0, "sigma0": 0.015}
    result = price(combine(HJM, NOTE), terms | {"vol_decay": 0.3}, method="sobol")
    assert_near(result, 101 * np.exp(-0.03 * PERIOD) + 100 * growth * sum(calls))
    assert result.half_width < 1e-3 * 100 * sum(calls)


def test_under_shifted_hjm_a_floorlet_is_the_built_in_swaption_on_one_period():
    market = FACTORS | {"curve": CURVE, "shift": 0.01, "steps_per_year": 24}
    note = price(combine(SHIFTED_HJM, NOTE), market | {"maturity": 0.5, "floor": 0.02})
    swap = {"expiry": PERIOD, "tenor": PERIOD, "period": PERIOD, "strike": 0.02}
    floorlet = price("shifted-hjm-swaption", market | swap)
    assert_near(note, AT_PAR + floorlet.value, SIGMAS * floorlet.std_error)
    assert note.half_width < 0.02 * floorlet.value


def test_under_hjm_it_takes_dates_and_has_a_step_bias():
    terms = {"valuation_date": "2025-01-02", "maturity": "1Y", "floor": 0.03, "curve": CURVE}
    result = price(combine(SHIFTED_HJM, NOTE), terms, check_steps=True)
    assert abs(result.step_bias) < 1e-3 < result.value - AT_PAR


def test_a_contract_that_watches_a_price_is_refused_under_hjm():
    with pytest.raises(pemc.InputError, match="watches each step of a price"):
        combine(HJM, ASIAN)


class Listed(NamedTuple):
    coupons: np.ndarray

    def pay(self, date, market, state, amounts):
        amounts[:] = self.coupons[date]


@inline
def second_row(state):
    return state[1, 0]


class Indirect(NamedTuple):
    coupon: float

    def pay(self, date, market, state, amounts):
        amounts[0] = second_row(state)


class Helped(NamedTuple):
    coupon: float

    def pay(self, date, market, state, amounts):
        amounts[0] = price(self.coupon)


@pytest.mark.parametrize("process", [GBM, HJM], ids=lambda process: process.name)
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"start": lambda theta: ()}, "Coupons.pay goes past the end"),
        ({"bonds": lambda theta: ()}, "Coupons.pay goes past the end"),
        ({"ledger": lambda *_: Listed(np.ones(3))}, "Listed.pay goes past the end"),
        ({"ledger": lambda *_: Indirect(1.0)}, "Indirect.pay goes past the end"),
        ({"ledger": lambda *_: Helped(1.0)}, "Helped.pay cannot be compiled"),
        ({"ledger": lambda *_: tuple(Coupons(0.0, 0.0, 3))}, "needs a ledger with `pay`"),
        ({"bonds": lambda theta: [-0.25]}, "0 or more years"),
        ({"dates": lambda theta: [0, 0.5, 0.25, 1]}, "start at 0 and rise"),
        ({"dates": lambda theta: [0, 0.5, 0.5 + 1e-12, 1]}, "start at 0 and rise"),
        ({"dates": lambda theta: [0.5, 1]}, "start at 0 and rise"),
        ({"dates": lambda theta: [0]}, "start at 0 and rise"),
    ],
)
def test_a_mistake_in_a_contract_is_named_and_never_priced(process, mistake, message):
    with pytest.raises(pemc.InputError, match=message):
        price(combine(process, replace(NOTE, **mistake)), {"maturity": 1}, method="mc")


def test_a_contract_that_settles_at_maturity_has_no_later_date():
    late = replace(ASIAN, dates=lambda theta: [0, 1, 2])
    with pytest.raises(pemc.InputError, match="raise that to 2"):
        price(combine(GBM, late))
