"""Running a `Hedge` without torch. `_modules.HedgeModule` is the same function, for training.

An encoder of θ and of a block writes that block's code, which is the weights of its small network.
"""

from collections.abc import Mapping

import numpy as np

from pemc_ray.core import Array, Hedge
from pemc_ray.predictors._block import Head, Weights, as_context, dense, silu, standardise


def layer_shapes(hedge: Hedge) -> list[tuple[int, int]]:
    """Units and inputs. In a code, each unit's weights end in its bias."""
    return [
        (hedge.width, hedge.states),
        (hedge.width, hedge.width),
        (hedge.increments, hedge.width),
    ]


def first_sizes(hedge: Hedge) -> Array:
    """The deviation of each entry of a random code that gives almost no hedge."""
    counts = [units * (inputs + 1) for units, inputs in layer_shapes(hedge)]
    return np.repeat(np.array([0.25, 0.15, 0.02], np.float32), counts)


def hedge_code(hedge: Hedge, weights: Weights, context: Mapping[str, Array]) -> Array:
    """A row for each block."""
    vector, blocks = (standardise(weights, k, as_context(context)[k]) for k in ("vector", "blocks"))
    code = np.column_stack([np.tile(vector, (len(blocks), 1)), blocks])
    for index in range(hedge.encoder_depth):
        code = silu(dense(weights, f"encoder.{index}", code))
    return dense(weights, "writer", code)


def hedge_layers(hedge: Hedge, code: Array) -> Array:
    """Each block's network, (blocks, 3, width, width + 1), padded with zeros before the biases."""
    layers = np.zeros((len(code), 3, hedge.width, hedge.width + 1), np.float32)
    for index, (units, inputs) in enumerate(layer_shapes(hedge)):
        part, code = np.split(code, [units * (inputs + 1)], axis=1)
        part, layer = part.reshape(-1, units, inputs + 1), layers[:, index, :units]
        layer[..., :inputs], layer[..., -1] = part[..., :-1], part[..., -1]
    return layers


def bind(hedge: Hedge, weights: Weights, context: Mapping[str, Array]) -> Head:
    """On recorded features. An estimate applies the same layers inside its path kernel."""
    from pemc_ray.predictors._gains import gains

    code = hedge_code(hedge, weights, context)
    return lambda rows: gains(hedge, code[None], rows[None])[0]
