"""The paper's recipes: sums of Brownian increments, or a Brownian minimum, and its networks."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from pemc_ray.core import (
    Array,
    BranchNetwork,
    Convolution,
    Coupling,
    Ranges,
    Recipe,
    Rng,
    Sampler,
    Theta,
    transformed,
    uniform,
)
from pemc_ray.kernels import normals
from pemc_ray.problems._steps import block_sums
from pemc_ray.problems.equity._parts import Contract, Process, option_sign
from pemc_ray.problems.equity._trade import Trade
from pemc_ray.problems.equity._walk import Features
from pemc_ray.problems.equity.processes import mixture_surface, surface_of

_SURFACE_NOISE = 0.02
# The size of the picture of σ² that the network sees.
_IMAGE = 16

#: What the kernel gathers, the map from its rows to X, and the law of X.
_Design: TypeAlias = tuple[Features, Callable[[Array], Array], Sampler[Array]]


def paper_recipes(process: Process, contract: Contract) -> dict[str, Recipe]:
    def recipe(design: Callable[[Trade], _Design], names: list[str], boost: bool = False) -> Recipe:
        gridded = any(parameter.market for parameter in process.parameters)
        return Recipe(
            functools.partial(_couple, process, contract, design, boost),
            tuple(names),
            predictor=_SURFACE_NETWORK if gridded else _vector_network(len(names)),
            ranges={**process.paper_ranges, **contract.paper_ranges},
            draw=_noisy_surface if gridded else None,
            samples=3_000_000 if gridded else 1_280_000,
            paths_per_theta=256 if gridded else 64,
            literal=True,
        )

    totals, names = functools.partial(_sums, 1), ["W price", "W volatility"][: process.factors]
    if contract.follows_extreme:
        return {"paper": recipe(_extreme, ["W price", "Brownian extreme"])}
    recipes = {"paper": recipe(totals, names)}
    if process.lognormal and contract.control:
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


def _couple(
    process: Process,
    contract: Contract,
    design: Callable[[Trade], _Design],
    boost: bool,
    theta: Theta,
) -> Coupling:
    trade = Trade.of(process, contract, theta)
    features, arrange, law = design(trade)
    names = dict.fromkeys(["rate", *process.paper_ranges, *contract.paper_ranges])
    context = {"vector": np.array([theta[name] for name in names])}
    if "surface" in theta:
        strikes = theta["spot"] * np.linspace(0.4, 2.0, _IMAGE)
        times = np.linspace(0, theta["maturity"], _IMAGE)
        context["surface"] = surface_of(theta).at(times, strikes) ** 2
    if not boost:
        paths = transformed(trade.walker(features), lambda w: (arrange(w[1]), trade.payoffs(w[0])))
        return Coupling(paths, law, context=context)
    # Boost PEMC learns what the classical control leaves over.
    sampler, mean = trade.control(features)
    paths = transformed(sampler, lambda t: (arrange(t[2]), t[1] - t[0] + mean))
    return Coupling(paths, law, context=context, offset=mean, controlled=True)


def _sums(blocks: int, trade: Trade) -> _Design:
    """The increments of each correlated Brownian motion over equal blocks of steps."""
    sums, factors = block_sums(np.diff(trade.times), blocks), trade.process.factors
    rho = trade.theta.get("rho", 0.0)
    mix = np.array([[1.0, 0.0], [rho, np.sqrt(1 - rho**2)]])[:factors, :factors]
    mixing = np.kron(mix, np.eye(blocks))
    roots = mixing * np.tile(np.linalg.norm(sums, axis=1), factors)
    features = Features.of(np.tile(sums, (factors, 1)), np.repeat(np.arange(factors), blocks))
    law = Sampler(lambda rng, n: normals(rng, n, len(roots)) @ roots.T, cost=4e-9 * len(roots))
    return features, lambda rows: (mixing @ rows).T, law


def _extreme(trade: Trade) -> _Design:
    """W_T, and the continuous extreme of (r - η/2) t + √η W_t, for a constant variance η."""
    theta, steps, horizon = trade.theta, np.diff(trade.times), trade.times[-1]
    variance = theta.get("long_variance", trade.variances.sum() / horizon)
    sign = option_sign(theta)
    drift, deviation = sign * (theta["rate"] - variance / 2), sign * np.sqrt(variance)

    def draw(rng: Rng, n: int) -> Array:
        total = np.sqrt(horizon) * rng.standard_normal(n)
        end = drift * horizon + deviation * total
        reach = np.sqrt(end**2 + 2 * variance * horizon * rng.standard_exponential(n))
        return np.column_stack([total, sign * (end - reach) / 2])

    brownian = np.array([drift * steps, deviation * np.sqrt(steps)])
    features = Features.of(np.sqrt(steps)[None], (0,), brownian=brownian)
    law = Sampler(draw, cost=3e-8)
    return features, lambda rows: np.column_stack([rows[0], sign * rows[-1]]), law


def _noisy_surface(rng: Rng, ranges: Ranges, fixed: Theta) -> Mapping[str, Any]:
    spot = fixed.get("spot") or uniform(rng, ranges, "spot")
    base = mixture_surface(spot)
    noise = _SURFACE_NOISE * normals(rng, *base.vols.shape)
    return {"spot": spot, "surface": base.with_vols(np.maximum(base.vols + noise, 0))}
