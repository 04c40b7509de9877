"""Sums of many means from one run."""

import dataclasses
import random

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from pemc_ray.evaluation import Options, Sharing, make_job, run
from tests.evaluation.toy import CALL, exact, good

#: By strike. The errors of a butterfly's legs nearly cancel, and those of a strip's add up.
BUTTERFLY, STRIP = {0.9: 1, 1.0: -2, 1.1: 1}, {0.9: 1, 1.0: 2, 1.1: 0.5}
DRAWS = {"method": "pemc", "model": good, "recipe": "independent", "draws": 2048}
#: What is shared, the options, and whether a sum's error is then exact or only a bound.
WAYS = {
    "nothing": (Sharing.NOTHING, {"method": "sobol"}, False),
    "paths": (Sharing.PATHS, {"method": "cv"}, True),
    "paths with draws": (Sharing.PATHS, DRAWS, False),
    "plan": (Sharing.PLAN, {"method": "sobol"}, True),
    "plan with draws": (Sharing.PLAN, DRAWS, True),
}
SEEDS = 50


def means_of(problem, name, values, sharing, **keywords):
    options = Options(workers=0, **keywords)
    job = make_job(problem, options)
    return run({v: job.at(problem.theta({name: v})) for v in values}, options, sharing)


@pytest.mark.parametrize(("sharing", "way", "is_exact"), WAYS.values(), ids=WAYS)
def test_the_interval_of_a_sum_of_three_covers(sharing, way, is_exact):
    runs = [
        means_of(CALL, "strike", STRIP, sharing, paths=1024, seed=seed, **way)
        for seed in range(SEEDS)
    ]
    for weights in (BUTTERFLY, STRIP):
        truth = sum(weight * exact(strike) for strike, weight in weights.items())
        sums = [means.interval(weights, 0.95) for means in runs]
        assert sums[0].value == pytest.approx(sum(w * runs[0][k].value for k, w in weights.items()))
        covered = sum(each.ci_low <= truth <= each.ci_high for each in sums)
        assert covered >= stats.binom.ppf(1e-3, SEEDS, 0.95)
        if is_exact:
            excess = [(each.value - truth) ** 2 - each.std_error**2 for each in sums]
            assert abs(np.mean(excess)) < 4 * stats.sem(excess)


def test_errors_add_up_on_shared_streams_and_in_squares_on_others():
    options = Options(method="mc", paths=1000, seed=0, workers=0)
    jobs = {strike: make_job(CALL, options).at(CALL.theta({"strike": strike})) for strike in STRIP}
    same = run(jobs, options, Sharing.NOTHING)
    errors = [abs(weight) * same[strike].std_error for strike, weight in BUTTERFLY.items()]
    assert same.sum(BUTTERFLY).std_error == pytest.approx(sum(errors))
    # Each tolerance takes its own number of paths, and a count keys its streams.
    apart = run(jobs, dataclasses.replace(options, paths=None, tolerance=3e-3), Sharing.NOTHING)
    assert len({apart[strike].paths for strike in STRIP}) == 3
    errors = [weight * apart[strike].std_error for strike, weight in BUTTERFLY.items()]
    assert apart.sum(BUTTERFLY).std_error == pytest.approx(np.linalg.norm(errors))


def test_a_sum_over_replications_is_that_of_a_function_that_returns_it():
    def payoff(strike=0.0):
        price, legs = random.lognormvariate(0, 0.3), {strike: 1} if strike else BUTTERFLY
        return sum(weight * max(price - k, 0) for k, weight in legs.items())

    problem, options = pemc.define_from_function(payoff), {"method": "mc", "paths": 300, "seed": 0}
    means = means_of(problem, "strike", BUTTERFLY, Sharing.PLAN, **options)
    whole = pemc.estimate(problem, workers=0, **options)
    found = means.sum(BUTTERFLY)
    assert (found.value, found.std_error) == pytest.approx((whole.value, whole.std_error))
