"""A call on a lognormal, whose mean is known. X is the larger of its two shocks."""

import dataclasses
import functools

import numpy as np
from scipy.stats import norm

import pemc_ray as pemc


def exact(strike=1.0, vol=0.3, noise=0.03):
    total = np.hypot(vol, noise)
    d = -np.log(strike) / total
    return np.exp(total**2 / 2) * norm.cdf(d + total) - strike * norm.cdf(d)


def payoff(theta, z):
    return np.maximum(np.exp(z @ [theta["vol"], theta["noise"]]) - theta["strike"], 0)


def good(theta, x):
    return np.maximum(np.exp(theta["vol"] * x[:, 0]) - theta["strike"], 0)


def sampler(function, sobol):
    return pemc.Sampler(
        lambda rng, n: function(rng.standard_normal((n, 2))),
        cost=5e-6,
        from_normals=(lambda z, _: function(z)) if sobol else None,
        normals=2,
    )


def couple(theta, sobol_paths, sobol_draws):
    law = pemc.standard_normal(1)
    return pemc.Coupling(
        sampler(lambda z: (z[:, :1], payoff(theta, z)), sobol_paths),
        law if sobol_draws else dataclasses.replace(law, from_normals=None),
    )


def recipe(sobol_paths, sobol_draws, **options):
    coupling = functools.partial(couple, sobol_paths=sobol_paths, sobol_draws=sobol_draws)
    return pemc.Recipe(coupling, ("shock",), predictor=pemc.Linear(), **options)


def control(theta):
    pairs = sampler(lambda z: (good(theta, z), payoff(theta, z)), sobol=False)
    return pemc.Control(pairs, exact(theta["strike"], theta["vol"], 0.0))


CALL = pemc.Problem(
    "call",
    (
        pemc.Parameter("strike", 1.0, range=(0.9, 1.1), above=0),
        pemc.Parameter("vol", 0.3, at_least=0),
        pemc.Parameter("noise", 0.03, at_least=0),
    ),
    lambda theta: sampler(functools.partial(payoff, theta), sobol=True),
    {
        "tuned": recipe(False, True),
        "all-sobol": recipe(True, True),
        "independent": recipe(False, False),
        "paper": recipe(True, True, literal=True),
    },
    control=control,
)
