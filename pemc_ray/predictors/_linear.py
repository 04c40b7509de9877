"""Least squares, from normal equations that are summed as the data streams past."""

from collections.abc import Iterable, Mapping

import numpy as np

from pemc_ray.core import Array, Linear
from pemc_ray.predictors._block import Block, Head, Weights, restore_targets, standardise


def fit(architecture: Linear, blocks: Iterable[Block], scales: Weights, seed: int) -> Weights:
    """The output is [1, θ] · coefficients · [1, X]."""
    gram: Array | float = 0.0
    moments: Array | float = 0.0
    for block in blocks:
        vector = _with_one(standardise(scales, "vector", block.context["vector"]))
        inputs = _with_one(standardise(scales, "inputs", block.inputs))
        targets = standardise(scales, "targets", block.targets)
        outer = vector[:, :, None] * vector[:, None, :]
        gram = gram + np.tensordot(outer, inputs.mT @ inputs, (0, 0)).transpose(0, 2, 1, 3)
        moments = moments + vector.T @ np.einsum("tpk,tp->tk", inputs, targets)
    coefficients = np.zeros_like(moments)
    used = np.full(coefficients.shape, architecture.interactions)
    used[0] = used[:, 0] = True
    system = np.asarray(gram)[used][:, used]
    coefficients[used] = np.linalg.lstsq(system, np.asarray(moments)[used], rcond=1e-9)[0]
    return {**scales, "coefficients": coefficients}


def bind(_: Linear, weights: Weights, context: Mapping[str, Array]) -> Head:
    line = _with_one(standardise(weights, "vector", context["vector"])) @ weights["coefficients"]
    slopes = line[1:] * weights["gain.inputs"]
    intercept = line[0] - slopes @ weights["centre.inputs"]
    return lambda inputs: restore_targets(weights, intercept + inputs @ slopes)


def _with_one(values: Array) -> Array:
    return np.concatenate([np.ones((*values.shape[:-1], 1)), values], axis=-1)
