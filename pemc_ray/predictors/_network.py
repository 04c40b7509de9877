"""Running a `Network` without torch. `_modules.NetworkModule` is the same function, for training.

The encoder's gains are folded into the head's weights once for each θ. That leaves a small
perceptron, which a kernel runs over lanes of rows.
"""

from collections.abc import Mapping
from typing import cast

import numpy as np

from pemc_ray.core import Array, Network
from pemc_ray.kernels import DENSE_LANES, affine, exp, f32, kernel, log
from pemc_ray.predictors._block import Head, Weights, dense, restore_targets, silu, standardise

#: The softplus of a hinge has this width when the encoder says 0.
HINGE_WIDTH = 0.1


def modulation_sizes(network: Network, inputs: int) -> list[int]:
    """The parts of the encoder's output.

    Gains on the inputs, slopes straight to the output, weights of the last layer, the output's
    bias, the hinge's width, and then gains and biases for each layer.
    """
    return [inputs, inputs, network.width, 1, 1] + [network.width] * (2 * network.depth)


def bind(network: Network, weights: Weights, context: Mapping[str, Array]) -> Head:
    code = standardise(weights, "vector", context["vector"]).astype(np.float64)
    for index in range(network.encoder_depth):
        code = silu(dense(weights, f"encoder.{index}", code))
    code = dense(weights, "modulation", code)
    inputs = weights["gain.inputs"].size
    edges = np.cumsum(modulation_sizes(network, inputs))
    input_gains, slopes, last, bias, log_width, *rest = np.split(code, edges[:-1])

    # Layers are padded with zeros to the blocks of the kernel.
    sizes = np.array([-(-size // 8) * 8 for size in [inputs] + [network.width] * network.depth])
    layers = np.zeros((network.depth, sizes[-1], sizes.max() + 1), dtype=np.float32)
    for index, layer in enumerate(layers):
        matrix = (1 + rest[2 * index][:, None]) * weights[f"layers.{index}.weight"]
        if index == 0:
            matrix *= 1 + input_gains
        layer[: network.width, : matrix.shape[1]] = matrix
        layer[: network.width, -1] = rest[2 * index + 1] + weights[f"layers.{index}.bias"]
    centres, gains = weights["centre.inputs"], weights["gain.inputs"]
    columns = np.array([centres, gains, slopes], dtype=np.float32)
    width = HINGE_WIDTH * np.exp(np.clip(log_width, -6, 3)) * (network.link == "hinge")
    output = np.concatenate([bias, width, [network.proxy], last]).astype(np.float32)

    def head(rows: Array) -> Array:
        if not isinstance(rows, np.ndarray):  # Traced for a GPU.
            return restore_targets(weights, _in_numpy(rows.T, columns, layers, output))
        by_column = np.ascontiguousarray(rows.T, dtype=np.float32)
        return restore_targets(weights, _forward(by_column, columns, layers, sizes, output))

    return head


def _in_numpy(x: Array, columns: Array, layers: Array, output: Array) -> Array:
    """`_forward`, on whole arrays."""
    x, (centres, gains, slopes), (bias, hinge, proxy) = x.astype(np.float32), columns, output[:3]
    values = np.clip((x - centres[:, None]) * gains[:, None], -30, 30)
    out = bias + slopes @ values + proxy * x[0]
    for layer in layers:
        values = layer[:, : len(values)] @ values + layer[:, -1:]
        values /= 1 + np.exp(-values)
    out += output[3:] @ values[: len(output) - 3]
    if hinge:
        out = np.maximum(out, 0) + hinge * np.log(1 + np.exp(-abs(out) / hinge))
    return cast(Array, out.astype(np.float64))


@kernel
def _forward(x: Array, columns: Array, layers: Array, sizes: Array, output: Array) -> Array:
    result = np.empty(x.shape[1], dtype=np.float32)
    below = np.zeros(sizes.max() * DENSE_LANES, dtype=np.float32)
    above = np.zeros(sizes.max() * DENSE_LANES, dtype=np.float32)
    bias, hinge, proxy, last = output[0], output[1], output[2], output[3:]
    for start in range(0, result.size, DENSE_LANES):
        out = result[start : start + DENSE_LANES]
        out[:] = bias
        below[:] = 0
        for k in range(len(x)):
            raw, scaled = x[k, start : start + DENSE_LANES], below[k * DENSE_LANES :]
            centre, gain, slope = columns[0, k], columns[1, k], columns[2, k]
            direct = proxy if k == 0 else f32(0.0)
            for lane in range(out.size):
                scaled[lane] = min(max((raw[lane] - centre) * gain, f32(-30.0)), f32(30.0))
                out[lane] += slope * scaled[lane] + direct * raw[lane]
        for index in range(len(layers)):
            affine(layers[index], len(layers[index]), sizes[index], below, above, False)
            for i in range(len(layers[index]) * DENSE_LANES):  # SiLU.
                above[i] /= f32(1.0) + exp(-above[i])
            below, above = above, below
        for unit in range(last.size):
            weight, values = last[unit], below[unit * DENSE_LANES :]
            for lane in range(out.size):
                out[lane] += weight * values[lane]
        if hinge:
            for lane in range(out.size):
                tail = log(f32(1.0) + exp(-abs(out[lane]) / hinge))
                out[lane] = max(out[lane], f32(0.0)) + hinge * tail
    return result
