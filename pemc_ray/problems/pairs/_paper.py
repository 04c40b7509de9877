"""The paper's recipes: sums of Brownian increments, or a Brownian minimum, and its networks."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pemc_ray.core import (
    Array,
    BranchNetwork,
    Convolution,
    Coupling,
    Recipe,
    Rng,
    Sampler,
    transformed,
)
from pemc_ray.kernels import normals
from pemc_ray.paths import Contract, Paper, Process, Simulation, Statistics, block_sums

#: What the kernel gathers, the map from its rows to X, and the law of X.
_Design: TypeAlias = tuple[Statistics, Callable[[Array], Array], Sampler[Array]]
_Designer: TypeAlias = Callable[[Simulation, Paper], _Design]


def paper_recipes(process: Process, contract: Contract) -> dict[str, Recipe]:
    if not (paper := process.training.paper) or contract.hints.conditioned:
        return {}

    def recipe(design: _Designer, names: list[str], boost: bool = False) -> Recipe:
        return Recipe(
            lambda theta: _couple(Simulation(process, contract, theta), paper, design, boost),
            tuple(names),
            predictor=_SURFACE_NETWORK if paper.image else _vector_network(len(names)),
            ranges={**paper.ranges, **contract.training.paper_ranges},
            draw=paper.draw,
            samples=3_000_000 if paper.image else 1_280_000,
            paths_per_theta=256 if paper.image else 64,
            literal=True,
        )

    totals, names = functools.partial(_sums, 1), [f"W {name}" for name in process.law.shocks]
    if contract.training.paper_extreme:
        return {"paper": recipe(_extreme, ["W price", "Brownian extreme"])}
    recipes = {"paper": recipe(totals, names)}
    if process.law.lognormal and contract.hints.control:
        blocks = [f"block sum {block + 1}" for block in range(14)]
        recipes["paper-14"] = recipe(functools.partial(_sums, len(blocks)), blocks)
        recipes["paper-boost"] = recipe(totals, names, boost=True)
    return recipes


def _vector_network(features: int) -> BranchNetwork:
    width = max(32, 2 * features)
    return BranchNetwork(
        theta_branch=(256, 10),
        feature_branch=(width, width),
        synthesizer=(256, 256),
        skip=True,
        dropout=0.5,
    )


_SURFACE_NETWORK = BranchNetwork(
    convolutions=(
        Convolution(
            key="surface",
            channels=(4, 8),
            kernel=(3, 3),
            stride=(1, 1),
            padding=1,
            pool="max",
            batch_norm=False,
        ),
    ),
    dropout=0.1,
)


def _couple(simulation: Simulation, paper: Paper, design: _Designer, boost: bool) -> Coupling:
    statistics, arrange, law = design(simulation, paper)
    names = dict.fromkeys(["rate", *paper.ranges, *simulation.contract.training.paper_ranges])
    context = {"vector": np.array([simulation.theta[name] for name in names])}
    if paper.image:
        context["surface"] = paper.image(simulation.theta)
    if not boost:
        walker = simulation.walker(statistics)
        paths = transformed(walker, lambda w: (arrange(w.watched), simulation.payoffs(w)))
        return Coupling(paths, law, context=context, controlled=simulation.odds.spread > 1)
    # Boost PEMC learns what the classical control leaves over.
    sampler, mean = simulation.controlled(statistics)
    paths = transformed(sampler, lambda t: (arrange(t[2]), t[1] - t[0] + mean))
    return Coupling(paths, law, context=context, offset=mean, controlled=True)


def _sums(blocks: int, simulation: Simulation, paper: Paper) -> _Design:
    """The increments of each correlated Brownian motion over equal blocks of steps."""
    sums, factors = block_sums(np.diff(simulation.times), blocks), simulation.factors
    rho = paper.correlation(simulation.theta)
    mix = np.array([[1.0, 0.0], [rho, np.sqrt(1 - rho**2)]])[:factors, :factors]
    mixing = np.kron(mix, np.eye(blocks))
    roots = mixing * np.tile(np.linalg.norm(sums, axis=1), factors)
    statistics = Statistics(np.tile(sums, (factors, 1)), np.repeat(np.arange(factors), blocks))
    law = Sampler(
        lambda rng, n: normals(rng, n, len(roots)) @ roots.T,
        cost=4e-9 * len(roots),
        from_normals=lambda z, _: z @ roots.T,
        normals=len(roots),
    )
    return statistics, lambda rows: (mixing @ rows).T, law


def _extreme(simulation: Simulation, paper: Paper) -> _Design:
    """W_T, and the continuous extreme of (r - η/2) t + √η W_t, for a constant variance η."""
    theta, steps, horizon = simulation.theta, np.diff(simulation.times), simulation.times[-1]
    mean = simulation.grid.variances.sum() / horizon
    variance = paper.variance(theta) if paper.variance else mean
    assert simulation.contract.training.paper_extreme
    sign = simulation.contract.training.paper_extreme(theta)
    drift, deviation = sign * (theta["rate"] - variance / 2), sign * np.sqrt(variance)

    def draw(rng: Rng, n: int) -> Array:
        total = np.sqrt(horizon) * rng.standard_normal(n)
        end = drift * horizon + deviation * total
        reach = np.sqrt(end**2 + 2 * variance * horizon * rng.standard_exponential(n))
        return np.column_stack([total, sign * (end - reach) / 2])

    brownian = np.array([drift * steps, deviation * np.sqrt(steps)])
    statistics = Statistics(np.sqrt(steps)[None], (0,), brownian=brownian)
    law = Sampler(draw, cost=3e-8)
    return statistics, lambda rows: np.column_stack([rows[0], sign * rows[-1]]), law
