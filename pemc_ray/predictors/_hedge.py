"""Running a `Hedge` without torch. `_modules.HedgeModule` is the same function, for training.

An encoder of θ and of a block writes the weights of that block's small network, once for each θ.
"""

from collections.abc import Mapping

import numpy as np

from pemc_ray.core import Array, Hedge
from pemc_ray.predictors._block import Head, Weights, as_context, dense, silu, standardise


def layer_shapes(hedge: Hedge) -> list[tuple[int, int]]:
    """Units and inputs. Each unit has a bias too."""
    return [
        (hedge.width, hedge.states),
        (hedge.width, hedge.width),
        (hedge.increments, hedge.width),
    ]


def hedge_layers(hedge: Hedge, weights: Weights, context: Mapping[str, Array]) -> Array:
    """Each block's network, (blocks, 3, width, width + 1), padded with zeros before the biases."""
    vector, blocks = (standardise(weights, k, as_context(context)[k]) for k in ("vector", "blocks"))
    code = np.column_stack([np.tile(vector, (len(blocks), 1)), blocks])
    for index in range(hedge.encoder_depth):
        code = silu(dense(weights, f"encoder.{index}", code))
    code = dense(weights, "writer", code)
    layers = np.zeros((len(blocks), 3, hedge.width, hedge.width + 1), np.float32)
    for index, (units, inputs) in enumerate(layer_shapes(hedge)):
        part, code = np.split(code, [units * (inputs + 1)], axis=1)
        part, layer = part.reshape(-1, units, inputs + 1), layers[:, index, :units]
        layer[..., :inputs], layer[..., -1] = part[..., :-1], part[..., -1]
    return layers


def bind(hedge: Hedge, weights: Weights, context: Mapping[str, Array]) -> Head:
    """On recorded features. An estimate applies the same layers inside its path kernel."""
    layers = hedge_layers(hedge, weights, context)

    def head(rows: Array) -> Array:
        values, increments = np.split(rows.T.reshape(len(layers), -1, len(rows)), [hedge.states], 1)
        for index, (units, inputs) in enumerate(layer_shapes(hedge)):
            if index:
                values = np.maximum((np.clip(values, -1, 1) + 1) ** 2 / 4, values)
            values = layers[:, index, :units, :inputs] @ values + layers[:, index, :units, -1:]
        return np.asarray(np.einsum("bkn,bkn->n", values, increments))

    return head
