"""Running a `Recurrent` without torch. `_modules.RecurrentModule` is its twin, for training.

Each block's features drive the states. Half of them are backlogs, which drain at a rate set by θ
and never fall below zero, and half are averages that fade. A small network reads the states from
before a block, and weights that block's drives and their centred squares. So g has mean exactly 0.
"""

from collections.abc import Mapping

import numpy as np

from pemc_ray.core import Array, Recurrent
from pemc_ray.predictors._block import Head, Weights, dense, silu, standardise
from pemc_ray.recording import SCORES, Layout


def layout_of(network: Recurrent) -> Layout:
    return Layout(network.sources, network.lengths, network.blocks)


def variances(network: Recurrent) -> Array:
    """Of each feature, by block: 1, or 0 where the block has no uniform."""
    return np.repeat(layout_of(network).sizes > 0, len(SCORES), axis=1).astype(np.float32)


def fading(network: Recurrent) -> Array:
    """The weight of each earlier block in each fading state, as (states, blocks, blocks)."""
    lags = np.subtract.outer(*[np.arange(network.blocks)] * 2)
    memory = np.geomspace(1, 2 * network.blocks, network.states // 2)[:, None, None]
    return np.asarray((lags > 0) * np.exp(-np.abs(lags - 1) / memory) / memory**0.5, np.float32)


def bind(network: Recurrent, weights: Weights, context: Mapping[str, Array]) -> Head:
    half, width = network.states // 2, network.width
    vector = standardise(weights, "vector", context["vector"])
    code = dense(weights, "writer", silu(dense(weights, "encoder", vector)))
    gains, drains, shifts, log_scale = np.split(code, np.cumsum([2 * half, half, width]))
    drive = weights["drive.weight"] * (1 + gains[:, None])
    centres, fades = variances(network) @ drive.T**2, fading(network)
    scale = np.exp(np.clip(log_scale, -8, 8)) / network.blocks**0.5 / weights["gain.targets"]

    def head(rows: Array) -> Array:
        drives = rows.reshape(len(rows), network.blocks, -1) @ drive.T
        steps = drives[..., :half] - drains
        walks = np.cumsum(steps, axis=1) - steps
        backlogs = walks - np.minimum.accumulate(walks, axis=1)
        faded = (drives[..., half:].transpose(2, 0, 1) @ fades.mT).transpose(1, 2, 0)
        states = np.concatenate([np.sqrt(1 + backlogs) - 1, faded], axis=-1)
        first, places = dense(weights, "first", states), dense(weights, "places", clock(network))
        hidden = silu(first + shifts + places)
        slopes = dense(weights, "last", hidden + silu(dense(weights, "second", hidden)))
        increments = np.concatenate([drives, drives**2 - centres], axis=-1)
        return np.asarray(scale * np.einsum("nbk,nbk->n", slopes, increments, dtype=np.float64))

    return head


def clock(network: Recurrent) -> Array:
    """Where each block lies in the run."""
    time = (np.arange(network.blocks) + 0.5) / network.blocks
    ends = np.exp(-10 * time), np.exp(-10 * (1 - time))
    return np.column_stack([4 * time - 2, np.cos(2 * np.pi * time), *ends]).astype(np.float32)
