"""Antithetic sampling, added as a method in this one file."""

import dataclasses

import pytest

import pemc_ray as pemc
from pemc_ray.evaluation.methods import METHODS, Estimator, Method
from pemc_ray.evaluation.sampling import PAYOFFS, Integrand, uncontrolled
from pemc_ray.kernels import normals
from tests.evaluation.toy import CALL, exact
from tests.helpers import assert_near, price


def mirrored_pairs(leg):
    plain = leg.payoffs

    def pairs(z, rng):
        return (plain.from_normals(-z, rng) + plain.from_normals(z, rng)) / 2

    def draw(rng, n):
        return pairs(normals(rng, n, plain.normals), rng)

    cost = plain.cost and 2 * plain.cost
    return uncontrolled(dataclasses.replace(plain, draw=draw, from_normals=pairs, cost=cost))


def estimators(samplers):
    if not samplers[PAYOFFS].from_normals:
        return "needs paths made from normals"
    return [Estimator(ANTITHETIC, Integrand("pairs", mirrored_pairs), sees_payoffs=False)]


ANTITHETIC = Method("antithetic", estimators)


@pytest.fixture(autouse=True)
def listed():
    METHODS.append(ANTITHETIC)
    yield
    METHODS.remove(ANTITHETIC)


@pytest.mark.parametrize("size", [{"paths": 4096}, {"tolerance": 1e-4}, {"budget": 0.05}])
def test_it_runs_by_name_at_any_size(size):
    result = price(CALL, method="antithetic", **size)
    assert result.method == "antithetic"
    assert_near(result, exact())


def test_auto_takes_it_where_it_wins_and_only_there():
    odd = pemc.define_from_normals(
        "odd", [], lambda _, z: z.prod(axis=1) + 0.01 * z[:, 0] ** 2, shape=3
    )
    result = price(odd)
    assert result.notes[0] == "auto chose antithetic from sobol, mc, antithetic."
    assert result.gain > 100
    assert_near(result, 0.01)
    assert "antithetic" not in price("ambulance-diversion", {"days": 1}, paths=64).notes[0]


def test_greeks_and_sweeps_take_it():
    options = {"method": "antithetic", "paths": 4096, "seed": 0, "workers": 0}
    gap = pemc.sweep(CALL, "strike", [1.0, 1.01], **options).difference(1, 0)
    assert abs(gap.value - (exact(1.01) - exact(1.0))) < 4.5 * gap.std_error
    european = {"fixings": 1, "rate": 0}
    delta = pemc.greeks("gbm-asian", european, names=["delta"], **options)["delta"]
    assert_near(delta, 0.539828)  # Black and Scholes: N(0.1).
