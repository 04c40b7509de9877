"""The tuned recipe: projections of the shocks that θ picks, and the squares that they leave."""

import functools
import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from pemc_ray.core import (
    Array,
    Coupling,
    Network,
    Ranges,
    Recipe,
    Rng,
    Theta,
    numbers_of,
    transformed,
    uniform,
)
from pemc_ray.paths import Contract, Process, Simulation, Statistics, Walked, direction_factors
from pemc_ray.problems._projections import leftover, padded, projection_law
from pemc_ray.processes import RATE, Diffusion

MARKET_RANGES = {"rate": (-0.01, 0.08), "dividend": (0.0, 0.06), "maturity": (1 / 13, 3.0)}


def tuned_recipe(process: Process, contract: Contract) -> Recipe:
    factors = direction_factors(len(process.law.shocks))
    names = [
        f"{process.law.shocks[factor]} shock {factors[: index + 1].count(factor)}"
        for index, factor in enumerate(factors)
    ]

    def locate(theta: Theta) -> Mapping[str, float]:
        position = Simulation(process, contract, theta).sketch.position
        return {**numbers_of(theta), **process.training.locate(theta), **position}

    return Recipe(
        lambda theta: _couple(Simulation(process, contract, theta)),
        (*names, "leftover squares"),
        predictor=Network(proxy=True, link="hinge" if contract.hints.hinged else "identity"),
        ranges={**MARKET_RANGES, **process.training.ranges, **contract.training.ranges},
        draw=functools.partial(_draw, process, contract),
        locate=locate,
        follows_market=process.training.follows_market,
        samples=12_000_000,
        paths_per_theta=256,
    )


def _couple(simulation: Simulation) -> Coupling:
    count = len(wanted := direction_factors(len(simulation.process.law.shocks)))
    used, factors, vectors = map(np.array, zip(*simulation.directions(wanted), strict=True))
    sketch, on_price = simulation.sketch, factors == 0
    freedom = simulation.steps - int(on_price.sum())

    def pair(walked: Walked) -> tuple[Array, Array]:
        rows = walked.watched
        projected = rows[:-1][on_price]
        rows[-1] = leftover(rows[-1] - np.einsum("kn,kn->n", projected, projected), freedom)
        return padded(rows.T, np.append(used, count), count + 1), simulation.payoffs(walked)

    def inputs(x: Array) -> Array:
        columns = np.empty((count + 2, len(x)), dtype=np.float32, like=x)
        columns[0], columns[1:] = sketch.proxy(x[:, 0]) if sketch.proxy else 0.0, x.T
        return columns.T

    return Coupling(
        transformed(simulation.walker(Statistics(vectors, factors, squares=True)), pair),
        projection_law(count + 1, used, freedom),
        context={"vector": np.array(simulation.summary)},
        inputs=inputs,
        offset=simulation.discount * sketch.offset,
        scale=simulation.discount * sketch.scale,
        controlled=simulation.odds.spread > 1,
    )


def draw_market(
    process: Process, rng: Rng, ranges: Ranges, fixed: Theta
) -> tuple[dict[str, Any], Theta]:
    """The values that were drawn, and the market with those that were not."""
    market = (*process.law.market, *process.parameters)
    numbers = [p for p in market if p.name in ranges and p.is_number]
    ranged = {p.name: type(p.default)(uniform(rng, ranges, p.name)) for p in numbers}
    # Short trades are the usual ones.
    ranged["maturity"] = min(ranged.get("maturity", math.inf), uniform(rng, ranges, "maturity"))
    if curve := fixed.get("curve"):
        ranged |= {"rate": RATE.default, "maturity": min(ranged["maturity"], curve.times[-1])}
    theta = {p.name: p.default for p in market} | ranged | dict(fixed)
    ranged |= process.training.draw(rng, ranges, theta)
    return ranged, theta


def _draw(
    process: Process, contract: Contract, rng: Rng, ranges: Ranges, fixed: Theta
) -> Mapping[str, Any]:
    ranged, theta = draw_market(process, rng, ranges, fixed)
    drawn = process.derived({**process.defaults, **theta, **ranged, **fixed})
    variance = (
        cast(Diffusion, process.law).variances(drawn, np.linspace(0, drawn["maturity"], 5)).sum()
    )
    terms = contract.training.draw(rng, ranges, drawn, math.sqrt(variance / drawn["maturity"]))
    return ranged | {name: value for name, value in terms.items() if name not in ranges}
