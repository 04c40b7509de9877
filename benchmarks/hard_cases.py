"""Problems with jumps, rare events and heavy tails, whose means are known.

The warnings' thresholds were chosen with `hard_cases` in view, and with none of `unseen_cases`.
If one is changed to suit an unseen case, that case moves, and a new one takes its place.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

import pemc_ray as pemc

_TAIL, _DENSITY = stats.norm.sf, stats.norm.pdf
_BOTH = {"paths": 4096, "draws": 2**16}
#: Each case's label, problem, parameters, mean and options.
Cases = Iterator[tuple[str, pemc.Problem | str, dict[str, Any], float, dict[str, Any]]]


def of_normals(payoff: Callable[[Any], Any], shape: int) -> pemc.Problem:
    return pemc.define_from_normals("hard", [], lambda _, z: payoff(z), shape=shape)


def first_feature(_: Any, x: Any) -> Any:
    return x[:, 0]


sobol, plain = {"method": "sobol"}, {"method": "mc"}
with_g = {"method": "pemc", "model": first_feature}


def hard_cases() -> Cases:
    for level, size in (
        (0.001, {"paths": 6144}),
        (1.151, {"paths": 20_000}),
        (-0.318, {"tolerance": 2e-4}),
    ):
        digital = of_normals(lambda z, level=level: 1.0 * (z[:, 0] > level), 1)
        yield f"a jump at {level}", digital, {}, _TAIL(level), {"method": "auto", **size}
    gap = of_normals(lambda z: np.tanh(z[:, 0]) + 2 * (z[:, 2] < 0.004), 3)
    yield "a jump on a slope", gap, {}, 2 * _TAIL(-0.004), sobol | {"paths": 8192}
    window = of_normals(lambda z: 1.0 * (np.abs(z[:, 0]) < 0.6746), 1)
    yield "two jumps", window, {}, 1 - 2 * _TAIL(0.6746), sobol | {"paths": 3000}
    corner = of_normals(lambda z: 1.0 * (z.min(axis=1) > 0.002), 2)
    yield "jumps in two directions", corner, {}, _TAIL(0.002) ** 2, sobol | {"paths": 4096}
    walk = of_normals(lambda z: 1.0 * (z.sum(axis=1) > 4), 32)
    yield "a jump at a walk's end", walk, {}, _TAIL(4 / 32**0.5), sobol | {"paths": 4096}
    step = of_normals(lambda z: z[:, 0] + (z[:, 0] > 0.675), 1)
    yield "a jump that g lacks", step, {}, _TAIL(0.675), with_g | {"paths": 4096}

    for chance, noise in ((2e-4, 0.0), (1e-3, 0.02), (1e-2, 0.02)):
        level = stats.norm.isf(chance)
        rare = of_normals(
            lambda z, level=level, noise=noise: z[:, 0] + noise * z[:, 1] + 9 * (z[:, 2] > level), 3
        )
        yield f"a residual of chance {chance:g}", rare, {}, 9 * chance, with_g | _BOTH
    for way in (plain, sobol):
        sized = way | {"paths": 4096}
        loss = of_normals(lambda z: z[:, 0] + 200 * (z[:, 1] > 3.1), 2)
        yield "a rare loss beside noise", loss, {}, 200 * _TAIL(3.1), sized
        far = of_normals(lambda z: np.maximum(z[:, 0] - 3.3, 0), 1)
        yield "a payoff past 3.3 σ", far, {}, _DENSITY(3.3) - 3.3 * _TAIL(3.3), sized
        for vol in (1.5, 2.5):
            lognormal = of_normals(lambda z, vol=vol: np.exp(vol * z[:, 0]), 1)
            yield f"a lognormal of σ = {vol}", lognormal, {}, math.exp(vol**2 / 2), sized
        pareto = of_normals(lambda z: _TAIL(z[:, 0]) ** (-1 / 2.5), 1)
        yield "a Pareto tail of index 2.5", pareto, {}, 2.5 / 1.5, sized
        call = {"fixings": 1, "vol": 1.2, "maturity": 3, "rate": 0}
        black = 100 * math.erf(1.2 * math.sqrt(3 / 8))
        yield "a call at volatility 1.2", "gbm-asian", call, black, sized


def unseen_cases() -> Cases:
    stairs = of_normals(lambda z: np.floor(2 * z[:, 0]), 1)
    yield "a staircase", stairs, {}, -0.5, sobol | {"paths": 5000}
    asset = of_normals(lambda z: np.exp(0.3 * z[:, 0] - 0.045) * (z[:, 0] > 0.85), 1)
    yield "an asset-or-nothing call", asset, {}, _TAIL(0.55), {"method": "auto", "tolerance": 3e-4}
    disc = of_normals(lambda z: 1.0 * ((z * z).sum(axis=1) < 1.7), 2)
    yield "the inside of a circle", disc, {}, 1 - math.exp(-0.85), sobol | {"paths": 10_000}
    default = of_normals(lambda z: z[:, 0] + 0.05 * z[:, 1] - 4 * (z[:, 2] < -3.2), 3)
    yield "a default that g lacks", default, {}, -4 * _TAIL(3.2), with_g | _BOTH
    for way in (plain, sobol):
        joint = of_normals(lambda z: 1.0 * (z.min(axis=1) > 1.2), 3)
        yield "three defaults at once", joint, {}, _TAIL(1.2) ** 3, way | {"paths": 20_000}
        weibull = of_normals(lambda z: (-stats.norm.logsf(z[:, 0])) ** (1 / 0.3), 1)
        yield "a Weibull of shape 0.3", weibull, {}, math.gamma(1 + 1 / 0.3), way | {"paths": 2500}
        losses = of_normals(lambda z: -np.exp(1.8 * z).sum(axis=1), 4)
        yield "four lognormal losses", losses, {}, -4 * math.exp(1.62), way | {"paths": 10_000}
        layer = of_normals(lambda z: np.maximum(_TAIL(z[:, 0]) ** (-1 / 2.2) - 2, 0), 1)
        yield "a Pareto claim's excess", layer, {}, 2**-1.2 / 1.2, way | {"paths": 6000}
