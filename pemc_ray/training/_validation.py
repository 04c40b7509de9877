"""Judging a predictor on θ that training never saw, and timing it."""

import functools
import statistics
import time
from collections.abc import Callable

import numpy as np

from pemc_ray.cluster import spread
from pemc_ray.core import (
    Architecture,
    Array,
    Purpose,
    during,
    guard_coupling,
    guard_payoffs,
    one_thread,
    power_of_two,
    stream,
)
from pemc_ray.predictors import Block, Weights, bind
from pemc_ray.store import Costs, Metrics
from pemc_ray.training._plan import Plan
from pemc_ray.training._simulate import random_theta, simulate

_PART, _MOST_PARTS, _MOST_PATHS = 8, 32, 256
_TIMED_THETAS, _TIMED_SECONDS = 7, 0.004
_BEST_RATIO = 1e12


def unseen(
    plan: Plan, purpose: Purpose, workers: int | None, address: str | None
) -> tuple[Block, float]:
    """Data that is about a twentieth of the training data at most, and its seconds a row."""
    paths = min(max(power_of_two(plan.samples / 2000), 16), _MOST_PATHS)
    parts = min(max(plan.samples // (20 * _PART * paths), 4), _MOST_PARTS)
    task = functools.partial(_part, plan, purpose, paths)
    first = task(0)  # This one compiles, and meets any fault before Ray starts.
    started = time.perf_counter()
    second = task(1)
    seconds = time.perf_counter() - started
    # Only work that repays it goes to Ray, whatever the number of Train workers.
    local = workers == 0 or parts * seconds < 10
    rest = spread(
        task,
        range(2, parts),
        workers=0 if local else None,
        address=None if local else address,
        seconds=parts * seconds,
    )
    return Block.join([first, second, *(block for _, block in rest)]), seconds / (_PART * paths)


def _part(plan: Plan, purpose: Purpose, paths: int, index: int) -> Block:
    with during(f"validation block {index} (seed {plan.seed})"):
        return simulate(plan, stream(plan.seed, purpose, index), _PART, paths)


def predictions(architecture: Architecture, weights: Weights, block: Block) -> Array:
    """What estimates will compute, by the code that they use, in the units of the targets."""
    contexts = ({k: v[row] for k, v in block.context.items()} for row in range(len(block)))
    with one_thread():
        heads = (bind(architecture, weights, context) for context in contexts)
        return np.array([head(x) for head, x in zip(heads, block.inputs, strict=True)])


def metrics(block: Block, outputs: Array) -> Metrics:
    scale = block.scale[:, None]
    payoffs, errors = (
        block.offset[:, None] + scale * block.targets,
        scale * (block.targets - outputs),
    )
    means, spreads = payoffs.mean(axis=1), block.targets.var(axis=1)
    left = np.maximum((block.targets - outputs).var(axis=1), spreads / _BEST_RATIO)
    ratios = spreads[spreads > 0] / left[spreads > 0]
    relative = np.abs(errors.mean(axis=1)[means != 0] / means[means != 0])
    return Metrics(
        mse=float(np.mean(errors**2)),
        mare=float(relative.mean()) if relative.size else 0.0,
        variance_ratio=float(np.median(ratios)) if ratios.size else 1.0,
    )


def costs(plan: Plan, weights: Weights) -> Costs:
    """Medians over a few θ."""
    with one_thread(), during("the timing of the model"):
        timings = [_costs_at(plan, weights, index) for index in range(_TIMED_THETAS)]
    return Costs(**{name: statistics.median(t[name] for t in timings) for name in timings[0]})


def _costs_at(plan: Plan, weights: Weights, index: int) -> dict[str, float]:
    rng = stream(plan.seed, Purpose.PROBE, index)
    theta = random_theta(plan, rng)
    coupling = guard_coupling(plan.recipe.couple, theta, len(plan.recipe.features))
    plain = guard_payoffs(plan.problem.simulate, theta)
    head = bind(plan.recipe.predictor, weights, coupling.context)
    x = coupling.features.draw(rng, 4)

    def predict(n: int) -> None:
        rows = np.asfortranarray(np.resize(x, (n, x.shape[1]))) if n not in kept else kept[n]
        kept[n] = rows
        head(coupling.inputs(rows) if coupling.inputs else rows)

    kept: dict[int, Array] = {}
    path = _seconds_a_sample(functools.partial(coupling.paths.draw, rng))
    return {
        "plain": _seconds_a_sample(functools.partial(plain.draw, rng)),
        "path": path,
        "draw": _seconds_a_sample(functools.partial(coupling.features.draw, rng)),
        "predict": _seconds_a_sample(predict),
        "pace": path / coupling.paths.cost if coupling.paths.cost else 1.0,
    }


def _seconds_a_sample(run: Callable[[int], object]) -> float:
    def seconds(n: int) -> float:
        started = time.perf_counter()
        run(n)
        return time.perf_counter() - started

    n = 4
    seconds(n)
    # A vector kernel takes nearly as long for a few samples as for all of its lanes.
    while (spent := seconds(n)) < _TIMED_SECONDS * (1 if n >= 256 else 10) and n < 4096:
        n *= 4
    return max(min(spent, seconds(n)) / n, 1e-10)
