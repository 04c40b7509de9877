"""Fitting a hedge at one θ, on fresh paths at every step and without torch."""

import itertools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from pemc_ray.core import Array, Hedge, Rng
from pemc_ray.fitting._soap import soap
from pemc_ray.predictors import first_sizes, gains, layer_shapes, slopes

E = lambda k, d: float(os.environ.get(k, d))
#: The paths of one step.
BATCH = 512
FEWEST_STEPS = 32
_SHAPES, _WARM_UP = int(E("K", 12)), 0.05
# From a random start, and from a stored model's.
_RATES = E("LR", 0.012), E("LR", 0.003)


def fit_hedge(
    hedge: Hedge,
    blocks: Array,
    start: Array | None,
    sample: Callable[[int], tuple[Array, Array]],
    steps: int,
    rng: Rng,
) -> Array:
    """The code of each block, given a row about each, and `sample(n)` of features and targets."""
    basis, sizes, rate = _shapes(blocks), first_sizes(hedge), _RATES[start is not None]
    if start is None:
        start = np.tile(sizes * rng.standard_normal(len(sizes), np.float32), (len(blocks), 1))
    edges = np.cumsum([0, *(units * (inputs + 1) for units, inputs in layer_shapes(hedge))])
    layers: list[tuple[slice, Any]] = [(slice(*ends), {}) for ends in itertools.pairwise(edges)]
    code = start.astype(np.float32)
    for step in range(steps):
        features, targets = sample(BATCH)
        errors = gains(hedge, code[None], features[None])[0] - targets
        errors -= errors.mean()
        errors /= np.linalg.norm(errors) or 1.0
        gradient = basis.T @ slopes(hedge, code[None], features[None], errors[None])[0]
        size = rate * min((step + 1) / (_WARM_UP * steps), 1 - step / steps)
        for part, state in layers:
            code[:, part] -= size * basis @ soap(np, state, gradient[:, part])
    return code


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
