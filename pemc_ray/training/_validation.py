"""Judging a predictor on θ that training never saw, alone or against another, and timing it."""

import functools
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pemc_ray.cluster import map_in_order
from pemc_ray.core import (
    Architecture,
    Array,
    Mean,
    Moments,
    Purpose,
    during,
    guard_coupling,
    guard_payoffs,
    one_thread,
    power_of_two,
    seconds_a_sample,
    stream,
)
from pemc_ray.evaluation import Job, Options, solve
from pemc_ray.predictors import Block, Weights, bind, read_architecture
from pemc_ray.store import Costs, Metrics, Model
from pemc_ray.training._simulate import random_theta, simulate
from pemc_ray.training._specification import Specification

_PART, _MOST_PARTS = 8, 32
_TIMED_SECONDS = 0.004
_RACED_THETAS, _RACED_PATHS = 24, 8192
_BEST_RATIO = 1e12
# A residual below this share of the payoff's variance is float32 rounding, which is no one's fault.
_ROUNDING = 1e-10


def unseen(
    spec: Specification, purpose: Purpose, workers: int | None, address: str | None
) -> tuple[Block, float]:
    """Data that is about a twentieth of the training data at most, and its seconds a row."""
    most = spec.recipe.predictor.needs.validation_paths
    paths = min(max(power_of_two(spec.samples / 2000), 16), most)
    parts = min(max(spec.samples // (20 * _PART * paths), 4), _MOST_PARTS)
    task = functools.partial(_part, spec, purpose, paths)
    first = task(0)  # This one compiles, and meets any fault before Ray starts.
    started = time.perf_counter()
    second = task(1)
    seconds = time.perf_counter() - started
    # Only work that repays it goes to Ray, whatever the number of Train workers.
    total = parts * seconds
    workers, address = (0, None) if workers == 0 or total < 10 else (None, address)
    rest = map_in_order(task, range(2, parts), workers=workers, address=address, seconds=total)
    return Block.join([first, second, *(block for _, block in rest)]), seconds / (_PART * paths)


def _part(spec: Specification, purpose: Purpose, paths: int, index: int) -> Block:
    with during(f"validation block {index} (seed {spec.seed})"):
        return simulate(spec, stream(spec.seed, purpose, index), _PART, paths)


def predictions(architecture: Architecture, weights: Weights, block: Block) -> Array:
    """What estimates will compute, by the code that they use, in the units of the targets."""
    contexts = ({k: v[row] for k, v in block.context.items()} for row in range(len(block)))
    with one_thread():
        heads = (bind(architecture, weights, context) for context in contexts)
        return np.array([head(x) for head, x in zip(heads, block.inputs, strict=True)])


def metrics(architecture: Architecture, block: Block, outputs: Array) -> Metrics:
    if not architecture.needs.mean:
        outputs = outputs + (block.targets - outputs).mean(axis=1, keepdims=True)
    scale = block.scale[:, None]
    payoffs, residuals = block.offset[:, None] + scale * block.targets, block.targets - outputs
    errors = scale * residuals
    means, variances = payoffs.mean(axis=1), block.targets.var(axis=1)
    left = np.maximum(residuals.var(axis=1), variances / _BEST_RATIO)
    ratios = variances[variances > 0] / left[variances > 0]
    relative = np.abs(errors.mean(axis=1)[means != 0] / means[means != 0])
    return Metrics(
        mse=float(np.mean(errors**2)),
        mare=float(relative.mean()) if relative.size else 0.0,
        variance_ratio=float(np.median(ratios)) if ratios.size else 1.0,
    )


@dataclass(frozen=True)
class Duel:
    #: The champion's residual variance over the challenger's: its geometric mean over θ, with a
    #: 95% interval.
    improvement: float
    ci_low: float
    ci_high: float
    thetas: int

    @property
    def won(self) -> bool:
        """A challenger must be better beyond chance, so that noise never churns the model."""
        return self.ci_low > 1


def duel(champion: Model, challenger: Model, fresh: Block, older: Block | None = None) -> Duel:
    """`older` holds the same paths with the champion's features, if those are other ones."""
    variances = fresh.targets.var(axis=1)
    fresh, floor = fresh[variances > 0], _ROUNDING * variances[variances > 0]
    if len(fresh) < 2:
        return _verdict(np.zeros(len(fresh)))
    logs = []
    for model, own in ((champion, older[variances > 0] if older else fresh), (challenger, fresh)):
        outputs = predictions(read_architecture(model.manifest.predictor), model.weights, own)
        logs.append(np.log((own.targets - outputs).var(axis=1) + floor))
    return _verdict(logs[0] - logs[1])


def race(champion: Model, challenger: Model, spec: Specification) -> Duel:
    """For models of two recipes, whose paths differ in cost. It compares their nominal gains."""
    logs = []
    for index in range(_RACED_THETAS):
        rng = stream(spec.seed, Purpose.COMPARE, index)
        theta, seed = random_theta(spec, rng), int(rng.integers(2**48))
        options = Options(method="pemc", paths=_RACED_PATHS, seed=seed, workers=0)
        jobs = (Job(spec.problem, m.manifest.recipe, m).at(theta) for m in (champion, challenger))
        old, new = (solve(job, options).gain for job in jobs)
        logs += [math.log(new / old)] if old and new else []
    return _verdict(np.array(logs))


def _verdict(logs: Array) -> Duel:
    if len(logs) < 2:
        return Duel(1.0, 1.0, 1.0, len(logs))
    mean = Mean.of_samples(Moments.of(logs))
    margin = mean.half_width(0.95)
    low, middle, high = (math.exp(mean.value + side * margin) for side in (-1, 0, 1))
    return Duel(middle, low, high, len(logs))


def costs(spec: Specification, weights: Weights) -> Costs:
    """Medians over a few θ."""
    count = spec.recipe.predictor.needs.timed_thetas
    with one_thread(), during("the timing of the model"):
        timings = [_costs_at(spec, weights, index) for index in range(count)]
    return Costs(**{name: statistics.median(t[name] for t in timings) for name in timings[0]})


def _costs_at(spec: Specification, weights: Weights, index: int) -> dict[str, float]:
    rng = stream(spec.seed, Purpose.PROBE, index)
    theta = random_theta(spec, rng)
    coupling = guard_coupling(spec.recipe.couple, theta, len(spec.recipe.features))
    plain = guard_payoffs(spec.problem.simulate, theta)
    path = _seconds_a_sample(functools.partial(coupling.paths.draw, rng))
    seconds = {"plain": _seconds_a_sample(functools.partial(plain.draw, rng)), "path": path}
    if not spec.recipe.predictor.needs.draws:  # Its sampler's own cost includes the network.
        return seconds | {"draw": 0.0, "predict": 0.0}
    head = bind(spec.recipe.predictor, weights, coupling.context)
    x = coupling.features.draw(rng, 4)
    rows = functools.cache(lambda n: np.asfortranarray(np.resize(x, (n, x.shape[1]))))

    def predict(n: int) -> None:
        head(coupling.inputs(rows(n)) if coupling.inputs else rows(n))

    return seconds | {
        "draw": _seconds_a_sample(functools.partial(coupling.features.draw, rng)),
        "predict": _seconds_a_sample(predict),
        "pace": path / coupling.paths.cost if coupling.paths.cost else 1.0,
    }


def _seconds_a_sample(run: Callable[[int], object]) -> float:
    # A vector kernel takes nearly as long for a few samples as for all of its lanes.
    return seconds_a_sample(run, 4, lambda n: _TIMED_SECONDS * (1 if n >= 256 else 10))
