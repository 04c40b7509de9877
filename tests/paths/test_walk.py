"""Paths that are saved at dates, started from one, and shared by several contracts."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose, assert_array_equal

from examples.term_sheets import phoenix, tarf
from pemc_ray import define_from_payoff
from pemc_ray.contracts import ASIAN, AUTOCALL, EUROPEAN, LOOKBACK
from pemc_ray.kernels import normals
from pemc_ray.paths import Saved, Walk, lay
from pemc_ray.problems.pairs import combine
from pemc_ray.processes import BASKET, GBM, HESTON, SHIFTED_HJM
from tests.helpers import SIGMAS, assert_near, price
from tests.sheets.test_rates import CURVE, FACTORS, note

N = 700  # Lanes do not divide it.


def laid(process, market, *book):
    """Each contract or term sheet comes with its own terms."""
    own, thetas = [], []
    for contract, terms in book:
        if callable(contract):
            problem = define_from_payoff(contract, process.name)
            simulation = problem.simulation(problem.theta(market | terms))
            contract, theta, names = simulation.contract, simulation.theta, ["sheet", "discount"]
        else:
            theta = combine(process, contract).theta(market | terms)
            names = [p.name for p in contract.parameters]
        own.append((contract, {name: theta[name] for name in ("maturity", *names)}))
        thetas.append(theta)
    return lay(process, max(thetas, key=lambda theta: theta["maturity"]), own)


@pytest.mark.parametrize(
    ("process", "market", "contract", "terms"),
    [
        (GBM, {}, ASIAN, {"fixings": 50}),
        (HESTON, {"steps_per_year": 36}, LOOKBACK, {"observations_per_year": 4}),
        (BASKET, {"combine": "worst"}, AUTOCALL, {}),
        (SHIFTED_HJM, FACTORS | {"steps_per_year": 12}, note, {"floor": 0.03}),
        (HESTON, {"steps_per_year": 12}, phoenix, {}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_paths_that_start_where_they_were_saved_give_the_same_digits(
    process, market, contract, terms
):
    stepper, (trade,) = laid(process, market, (contract, terms))
    walk, steps = Walk(stepper, [trade.smoothed()]), len(stepper.variances)
    whole = walk(N, default_rng(0), save_at=[1, steps // 2, steps - 1])
    assert np.ptp(trade.payoffs(whole.states[0])) > 0
    assert_array_equal(whole.states, walk(N, default_rng(0)).states)
    another = Walk(stepper, [trade.smoothed()])
    for saved in whole.saved:
        assert_array_equal(another(N, None, start=saved).states, whole.states)


@pytest.mark.parametrize("step", [1, 2])
def test_inner_paths_from_one_state_have_its_conditional_law(step):
    """After an odd step a normal is waiting, which inner paths must not share."""
    stepper, trades = laid(GBM, {}, (EUROPEAN, {"strike": 0}), (ASIAN, {"fixings": 4}))
    walk, n, left = Walk(stepper, trades), 2**15, 0.04 * (1 - step / 4)
    ((_, state),) = walk(1, default_rng(0), save_at=[step]).saved
    start = Saved(step, type(state)(*(part.repeat(n, axis=1) for part in state)))
    x = np.log(trades[0].payoffs(walk(n, default_rng(1), start=start).states[0]) / 100)
    z = (x - state.values[0] + left / 2) / left**0.5
    assert abs(z.mean()) < SIGMAS / n**0.5
    assert abs(z.var() - 1) < SIGMAS * (2 / n) ** 0.5


def test_contracts_that_share_paths_each_get_what_they_would_alone():
    market = {"steps_per_year": 12, "curve": CURVE, "dividend": 0.01}
    book = (ASIAN, {"fixings": 12}), (AUTOCALL, {"maturity": 2}), (tarf, {})
    stepper, trades = laid(HESTON, market, *book)
    shocks = normals(default_rng(0), N, 2 * 24).T
    together = Walk(stepper, trades)(N, default_rng(0), shocks)
    for pair, trade, state in zip(book, trades, together.states, strict=True):
        own, (alone,) = laid(HESTON, market, pair)
        (last,) = Walk(own, [alone])(N, default_rng(0), shocks).states
        assert_allclose(trade.payoffs(state), alone.payoffs(last), rtol=1e-6, atol=1e-5)


def test_contracts_whose_dates_interleave_keep_their_prices():
    market, n = {"curve": CURVE, "dividends": (0, 0.03, 0.06)}, 2**16
    book = (ASIAN, {"fixings": 7, "maturity": 0.9}), (EUROPEAN, {"maturity": 2.1}), (AUTOCALL, {})
    stepper, trades = laid(BASKET, market, *book)
    states = Walk(stepper, trades)(n, default_rng(0)).states
    for (contract, terms), trade, state in zip(book, trades, states, strict=True):
        alone, payoffs = price(combine(BASKET, contract), market | terms), trade.payoffs(state)
        assert_near(alone, payoffs.mean(), SIGMAS * payoffs.std() / n**0.5)


def test_threads_may_share_a_sampler():
    problem = combine(HESTON, ASIAN)
    sampler = problem.simulate(problem.theta())

    def draw(seed):
        return sampler.draw(default_rng(seed), 8192)

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(draw, range(8))), list(map(draw, range(8))))
