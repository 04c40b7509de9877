"""Fitting a hedge at one θ, on fresh paths at every step and without torch."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pemc_ray.core import Array, Hedge, Rng
from pemc_ray.fitting._soap import soap
from pemc_ray.predictors import first_sizes, gains, layer_shapes, slopes

#: The paths of one step, and the steps of the smallest fit.
BATCH, FEWEST_STEPS = 512, 32
_SHAPES, _WARM_UP, _MOST_JUDGED = 12, 0.05, 64
# The rate for 200 steps from a random start, which is less for more. Hidden layers take these
# multiples of it, and the last takes it as it is when the targets have their usual deviation.
_RATE, _STEPS, _MULTIPLES, _USUAL = 0.025, 200, (3.0, 1.5), 0.6


def fit_hedge(
    hedge: Hedge,
    blocks: Array,
    start: Array | None,
    sample: Callable[[int], tuple[Array, Array]],
    steps: int,
    rng: Rng,
) -> Array:
    """The code of each block, given a row about each, and `sample(n)` of features and targets."""
    basis, sizes, (features, targets) = _shapes(blocks), first_sizes(hedge), sample(4 * BATCH)
    edges = np.cumsum([0, *(units * (inputs + 1) for units, inputs in layer_shapes(hedge))])
    parts = [slice(*ends) for ends in itertools.pairwise(edges)]
    # A user's contract may not know its own scale, which is that of the last layer.
    unit, rate = float(targets.std()) or 1.0, _RATE * min(math.sqrt(_STEPS / steps), 1.0)
    multiples, states = (*_MULTIPLES, unit / _USUAL), [dict[str, Array]() for _ in parts]
    if start is None:
        code = np.tile(sizes * rng.standard_normal(len(sizes), np.float32), (len(blocks), 1))
        code[:, parts[-1]] *= multiples[-1]
    else:  # The better it is, the less it is to be shaken.
        code = start.astype(np.float32)
        rate *= min(2 * float(_errors(hedge, code, features, targets).std()) / unit, 0.4)
    for step in range(steps):
        features, targets = sample(BATCH)
        errors = _errors(hedge, code, features, targets)
        errors -= errors.mean()
        errors /= np.linalg.norm(errors) or 1.0
        gradient = basis.T @ slopes(hedge, code[None], features[None], errors[None])[0]
        size = rate * min((step + 1) / (_WARM_UP * steps), 1 - step / steps)
        for part, state, multiple in zip(parts, states, multiples, strict=True):
            change = soap(np, state, gradient[:, part], brisk=True)
            code[:, part] -= (multiple * size) * basis @ change
    if start is None:
        return code
    # A short fit may spoil a good start, above all where a few paths carry the variance.
    fresh = (sample(BATCH) for _ in range(min(steps // 2, _MOST_JUDGED)))
    before, after = np.sum(
        [[_errors(hedge, c, *own).var() for c in (start, code)] for own in fresh], 0
    )
    return code if after < before else start


def _errors(hedge: Hedge, code: Array, features: Array, targets: Array) -> Array:
    return np.asarray(gains(hedge, code[None], features[None])[0] - targets)


def _shapes(blocks: Array) -> Array:
    """A few smooth functions of the blocks, so that like blocks share what they learn."""
    used = blocks.any(axis=1)
    rows = blocks[used] / (blocks[used].std(axis=0) + 0.05)
    distances = np.square(rows[:, None] - rows).mean(axis=2)
    sizes, vectors = np.linalg.eigh(np.exp(-np.sqrt(distances) / 4))
    shapes = (vectors * np.abs(sizes / sizes[-1]) ** 0.5)[:, -_SHAPES:] * math.sqrt(used.sum())
    basis = np.zeros((len(blocks), shapes.shape[1]), np.float32)
    basis[used] = shapes
    return basis
