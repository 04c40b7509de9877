"""The interpreter and the smoothing, against the same functions on plain numpy paths."""

import functools
import random

import numpy as np
import pytest
from numpy.random import default_rng

import pemc_ray as pemc
from examples.term_sheets import cliquet, phoenix, snowball, tarf
from pemc_ray.kernels import normals
from tests.helpers import SIGMAS
from tests.sheets.plain import on_plain_paths, simulation

BASKET = {"spots": (90, 100, 120), "vols": (0.2, 0.3, 0.25), "dividends": (0, 0.02, 0.05)}
MARKETS = [
    ("gbm", {"vol": 0.3, "dividend": 0.01}),
    ("heston", {"steps_per_year": 8}),
    ("basket", BASKET | {"combine": "worst"}),
    ("basket", BASKET),
]


def random_sheet(seed):
    """Each call makes the same choices. Its numbers stay near 1, and its conditions in doubt."""

    def sheet(m):
        rng = random.Random(seed)
        numbers, truths = [1.0], []

        def number():
            return rng.choice(numbers[-6:]) if rng.random() < 0.8 else rng.uniform(0.7, 1.3)

        def truth(a):
            b, other = (
                rng.uniform(0.8, 1.2) * rng.choice([1, number()]),
                rng.choice(truths or [a > 1]),
            )
            found = rng.choice([a >= b, a > b, a < b, a <= b])
            return rng.choice([found, found, found, found & other, found | other, ~found])

        for t in m.schedule(0, rng.choice([0.5, 1, 2]), "3M"):
            prices = m.prices(t)
            level = rng.choice([m.price(t), rng.choice(prices), sum(prices) / len(prices)]) / 100
            numbers.append(level)
            for _ in range(rng.randrange(5)):
                a, b, c = rng.choice([level, numbers[-1]]), number(), truth(level)
                truths.append(c)
                size = np.clip(a, 0.2, 3)
                safe = [
                    *((a + b) / 2, 2 * a - b, a * b, np.maximum(a, b), np.minimum(b, a)),
                    *(np.where(c, a, b), 0.8 + 0.3 * c, a * c + 0.5, abs(a - b) + 0.8, a**2),
                    *(level / m.price(t - 0.25) * 100, 1 + np.log(level), level**-0.7, 2 - a),
                    *(np.maximum(a - 1, 0) + 0.9, a * m.discount(t, t + 1), size),
                ]
                risky = [b / size, np.sqrt(size), np.exp(1 - size), 1 + np.log(size), 2**size / 2]
                risky += [np.where(a > 1, np.sqrt(a - 1) + 1, b), size**1.5, size**-2]
                numbers.append(rng.choice(safe + risky * (seed % 3 == 0)))
            if rng.random() < 0.7:
                m.pay(t + rng.choice([0, 0, 0.1]), number() * rng.choice([1, truth(level)]))
            if rng.random() < 0.5:
                limit = rng.uniform(1.05, 1.3)
                ended = [
                    level >= limit,
                    (level >= limit) | (level < 0.8),
                    truth(numbers[-1]) & (level > 1),
                ]
                m.stop(t, rng.choice(ended))
        m.pay(t, np.where(truth(level), number(), level))

    return sheet


def assert_alike(function, process, market):
    problem = pemc.define_from_payoff(function, process)
    plain, n = simulation(problem, market), 2**14
    shocks = normals(default_rng(0), n, plain.steps * plain.factors).T
    ours = plain.given_shocks(shocks, default_rng(0))
    by_step = shocks.reshape(plain.steps, plain.factors, n)
    theirs = on_plain_paths(function, problem.theta(market), plain.times, by_step)
    # Rounding puts about one path in 100,000 on the other side of each jump.
    same = np.isclose(ours, theirs, rtol=2e-4, atol=2e-4 * theirs.std())
    assert (~same).sum() <= 3
    sampler = plain.sampler()
    assert abs((ours - theirs)[same].mean()) < sampler.resolution + 1e-8

    smooth = simulation(problem, market, smooth=True)
    gaps = smooth.given_shocks(shocks, default_rng(0)) - ours
    assert abs(gaps.mean()) < SIGMAS * gaps.std() / n**0.5 + sampler.resolution
    return smooth


@pytest.mark.parametrize("seeds", [range(k, 120, 4) for k in range(4)], ids=str)
def test_random_programs_agree_with_numpy(seeds):
    smoothed = 0
    for seed in seeds:
        smoothed += assert_alike(random_sheet(seed), *MARKETS[seed % 4]).grid.conditioned.any()
    assert smoothed > len(seeds) / 2


@pytest.mark.parametrize("function", [phoenix, snowball, tarf, cliquet])
@pytest.mark.parametrize(("process", "market"), MARKETS[1:3], ids=["heston", "worst"])
def test_the_examples_agree_with_numpy(function, process, market):
    assert_alike(function, process, market)


def digital(m):
    m.pay(1, m.price(1) > 105)


def double_knock_out(m):
    for t in m.schedule(0, 1, "1M"):
        out = (m.price(t) > 125) | (m.price(t) <= 85)
        m.pay(t, 0.5 * out)
        m.stop(t, out)
    m.pay(1, 1)


def every_asset_is_up(m):
    for t in m.schedule(0, 1, "3M"):
        called = functools.reduce(np.logical_and, [price >= 95 for price in m.prices(t)])
        m.pay(t, t * called)
        m.stop(t, called)
    m.pay(1, sum(m.prices(1)) > 280)


@pytest.mark.parametrize(
    ("function", "process"),
    [(digital, "gbm"), (double_knock_out, "gbm"), (tarf, "gbm"), (every_asset_is_up, "basket")],
)
def test_a_smoothed_payoff_has_no_jump(function, process):
    """Its change over a small bump is then small on every path."""
    problem, n = pemc.define_from_payoff(function, process), 2**16

    def largest_change(smooth):
        runs = [simulation(problem, {"dividend": q}, smooth) for q in (0, 1e-4)]
        one, other = (run.payoffs(run.walker().draw(default_rng(0), n)) for run in runs)
        return np.abs(one - other).max()

    assert largest_change(True) < 0.01 < 0.1 < largest_change(False)
    assert_alike(function, process, {})


def test_a_payment_that_was_promised_before_a_stop_is_not_smoothed_away():
    def sheet(m):
        m.pay(1, m.price(1))
        m.stop(0.5, m.price(0.5) > 100)
        m.pay(1, 10)

    assert_alike(sheet, "gbm", {})


@pytest.mark.parametrize("notional", [1, 0.3, 7e6])
def test_a_target_that_is_met_exactly_counts_as_met(notional):
    """However the sums round. So do three coupons of 0.1 against 0.3."""

    def sheet(m):
        gained = coupons = 0
        for t in m.schedule(0, 1, "1M"):
            gain = notional * np.maximum(m.price(t) - 70, 0)
            gained = gained + np.minimum(gain, 51.7 * notional - gained)
            coupons = coupons + 0.1 * (m.price(t) > 1)
        m.pay(1, (gained >= 51.7 * notional) & (coupons == 1.2) & ~(coupons > 1.2))

    run = simulation(pemc.define_from_payoff(sheet, "gbm"), {"vol": 0.05, "rate": 0})
    assert (run.sampler().draw(default_rng(0), 2**14) == 1).all()


def test_a_level_that_is_exactly_at_its_barrier_with_no_volatility():
    def sheet(m):
        m.pay(1, (m.price(1) >= 100) + 2 * (m.price(1) > 100) + 4 * (m.price(1) <= 100))

    for method in ("mc", "sobol"):
        still = {"vol": 0, "rate": 0}
        assert (
            pemc.estimate(
                pemc.define_from_payoff(sheet, "gbm"), still, method=method, paths=256
            ).value
            == 5
        )
