"""A policy of exercise and its hedge. One network gives the value of holding on, and hedge ratios.

The policy stops where exercise pays more than that value. Whatever the weights, that is a stopping
rule and the hedge has mean 0, so both bounds hold.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Policy, Rng
from pemc_ray.exercise import ABOUT, Record, Stages, unpacked
from pemc_ray.kernels import f32, kernel
from pemc_ray.predictors._block import Head, Weights

# Blocks × paths in one pass, few enough to stay in the cache.
_TILE = 3072


def first_weights(policy: Policy, rng: Rng, states: int, increments: int) -> dict[str, Array]:
    """Each layer has a row for each unit, which ends in its bias."""
    shapes = [(policy.width, states + ABOUT), *[(policy.width, policy.width)] * (policy.depth - 1)]
    layers = [rng.normal(0, inputs**-0.5, (units, inputs + 1)) for units, inputs in shapes]
    layers[0] = rng.normal(
        0, [*[0.7 * min(states, 8) ** -0.5] * states, *[0.1] * ABOUT, 0.5], layers[0].shape
    )
    layers.append(np.zeros((1 + increments, policy.width + 1)))
    return {f"layer.{k}": layer.astype(np.float32) for k, layer in enumerate(layers)}


def through(weights: Weights, states: Array, about: Array) -> tuple[list[Array], list[Array]]:
    """Each layer's inputs and then the outputs, as (blocks, units, paths), and their slopes."""
    values, slopes = [states], []
    for k in range(len(weights)):
        layer, below = weights[f"layer.{k}"], values[-1]
        biases = np.tile(layer[:, -1], (len(about), 1))
        if not k:
            biases += about @ layer[:, -1 - ABOUT : -1].T
        values.append(above := layer[:, : below.shape[1]] @ below)
        if k + 1 < len(weights):
            slopes.append(np.empty_like(above))
            _bend(above, biases, slopes[-1])
        else:
            above += biases[..., None]
    return values, slopes


@kernel
def _bend(values: Array, biases: Array, slopes: Array) -> None:
    """max(·, 0), with its corner rounded by a parabola."""
    for block in range(len(values)):
        for unit in range(values.shape[1]):
            row, rises, bias = values[block, unit], slopes[block, unit], biases[block, unit]
            for path in range(len(row)):
                value = row[path] + bias
                rises[path] = rise = min(max(f32(0.5) * value + f32(0.5), f32(0)), f32(1))
                row[path] = max(rise * rise, value)


def read_out(outputs: Array, stages: Stages, record: Record, blocks: slice) -> tuple[Array, Array]:
    """The value of holding on at the start of each block, and the hedge's gain over it."""
    level, scale = (
        array[blocks, None].astype(np.float32) for array in (stages.level, stages.scale)
    )
    increments = record.increments[blocks]
    gains = np.einsum("bkn,bkn->bn", outputs[:, 1 : 1 + increments.shape[1]], increments)
    return record.size[blocks] * (level + scale * outputs[:, 0]), gains


def assess(weights: Weights, stages: Stages, record: Record, first: int = 0) -> tuple[Array, Array]:
    """`read_out` for every block from `first` on."""
    values, gains = np.zeros((2, *record.size.shape))
    step = max(_TILE // values.shape[1], 1)
    for start in range(first, len(values), step):
        blocks = slice(start, min(start + step, len(values)))
        outputs = through(weights, record.states[blocks], stages.about[blocks])[0][-1]
        values[blocks], gains[blocks] = read_out(outputs, stages, record, blocks)
    return values, gains


class Rolled(NamedTuple):
    """Rows are for the first block, each right and the end. The others are left at 0."""

    #: What holding on goes on to pay under the policy, less the hedge's gains until it stops.
    held: Array
    #: What the policy takes that to be worth, and where it stops.
    values: Array
    stops: Array


def roll_back(
    stages: Stages, record: Record, values: Array, gains: Array, first: int = 0
) -> Rolled:
    last, held = len(values), np.zeros(record.amounts.shape)
    stops, worth = np.zeros(held.shape, bool), record.paid[-1]
    values = np.maximum(
        np.vstack([values, worth]), stages.floor[:, None]
    )  # At the end all is known.
    marks = [first, *(int(b) for b in np.flatnonzero(stages.right[:-1]) if b > first)]
    totals = np.add.reduceat(gains, marks)
    for block, gain in zip([*marks, last][:0:-1], totals[::-1], strict=True):
        held[block] = worth
        if stages.right[block]:
            stops[block] = record.amounts[block] > values[block]
            worth = np.where(stops[block], record.amounts[block], worth) + record.paid[block]
        worth = worth - gain
    held[first] = worth
    return Rolled(held, values, stops)


def bind(policy: Policy, weights: Weights, context: Mapping[str, Array]) -> Head:
    """For validation: the payoff in hindsight, less the dual's payoff with this hedge."""

    def head(rows: Array) -> Array:
        stages, record = unpacked(policy, context, rows)
        gains = np.cumsum(assess(weights, stages, record)[1], axis=0)
        due = np.cumsum(record.paid, axis=0)
        hedged = (due[1:-1] + record.amounts[1:] - gains)[stages.right[1:]]
        return np.asarray(record.foreseen - np.maximum(hedged.max(axis=0), due[-1] - gains[-1]))

    return head
