"""Fitting a policy and its hedge together, at one θ or at many, without torch.

On each batch, the current policy says what holding on goes on to pay, less its hedge's gains. The
value and the hedge of every period are then fitted to that at once.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pemc_ray.core import Array, Policy, Rng
from pemc_ray.exercise import ABOUT, Record, Stages, unpacked
from pemc_ray.fitting._soap import soap
from pemc_ray.predictors import Block, Weights, first_weights, read_out, roll_back, through

# The rate for this many steps, which is less for more.
_RATE, _STEPS, _WARM_UP = 0.02, 300, 0.04
# The weight of a path after it has stopped, and the most that one near the boundary gets on top.
_STOPPED, _NEAR = 0.2, 2.0
_PIECE, _THETAS = 64, 4


def fit_policy(
    start: Weights, batches: Iterable[Sequence[tuple[Stages, Record]]], steps: int, pace: float = 1
) -> dict[str, Array]:
    """Each batch has paths of one θ or of a few. A good start takes a slower `pace`."""
    weights = {name: layer.copy() for name, layer in start.items()}
    states, rate = {name: dict[str, Array]() for name in weights}, pace * _RATE
    rate *= min(math.sqrt(_STEPS / steps), 1.0)
    for step, batch in zip(range(steps), batches, strict=False):
        gradients = [_gradient(weights, *pair) for pair in batch]
        size = rate * min((step + 1) / (_WARM_UP * steps), 1 - step / steps)
        for name, layer in weights.items():
            gradient = np.sum([each[name] for each in gradients], axis=0)
            layer -= size * soap(np, states[name], gradient, brisk=steps < 1000)
    return weights


def train_policy(
    policy: Policy, blocks: Iterable[Block], samples: int, start: Weights | None, rng: Rng
) -> dict[str, Array]:
    """A batch has a few paths of each of several θ."""

    def batches() -> Iterator[list[tuple[Stages, Record]]]:
        for block in blocks:
            contexts = ({k: v[row] for k, v in block.context.items()} for row in range(len(block)))
            pairs = [unpacked(policy, *pair) for pair in zip(contexts, block.inputs, strict=True)]
            parts = range(0, block.targets.shape[1], _PIECE)
            pieces = [(s, r.part(slice(k, k + _PIECE))) for k in parts for s, r in pairs]
            yield from (pieces[k : k + _THETAS] for k in range(0, len(pieces), _THETAS))

    first = start or first_weights(policy, rng, policy.states, policy.increments)
    return fit_policy(first, batches(), max(samples // (_PIECE * _THETAS), 1), 0.3 if start else 1)


def _gradient(weights: Weights, stages: Stages, record: Record) -> dict[str, Array]:
    blocks = slice(len(record.size))
    layers, slopes = through(weights, record.states, stages.about[blocks])
    values, gains = read_out(layers[-1], stages, record, blocks)
    rolled = roll_back(stages, record, values, gains)
    marks = np.flatnonzero(np.append(True, stages.right[1:-1]))
    errors = values[marks] - rolled.held[marks]
    # Each period counts by the root of its error, as the bounds' widths do.
    sizes = np.sqrt(np.square(errors).mean(axis=1, keepdims=True)) + 1e-9
    stopped = np.cumsum(rolled.stops[marks], axis=0) - rolled.stops[marks] > 0
    margins = (record.amounts[marks] - values[marks]) / sizes
    near = (record.amounts[marks] > stages.floor[marks, None]) / (1 + margins**2)
    errors *= np.where(stopped, _STOPPED, 1) * (1 + _NEAR * near) / np.sqrt(sizes)
    errors = (errors / (np.linalg.norm(errors) or 1.0)).astype(np.float32)

    above, count = np.zeros_like(layers[-1]), record.increments.shape[1]
    above[marks, 0] = errors * record.size[marks] * stages.scale[marks, None]
    periods = np.searchsorted(marks, np.arange(len(above)), "right") - 1
    np.multiply(record.increments, errors[periods, None], out=above[:, 1 : 1 + count])
    found = {}
    for k in reversed(range(len(weights))):
        layer, below = weights[f"layer.{k}"], layers[k]
        found[f"layer.{k}"] = gradient = np.zeros_like(layer)
        biases = above @ np.ones(above.shape[2], np.float32)
        gradient[:, : below.shape[1]], gradient[:, -1] = (
            (above @ below.mT).sum(axis=0),
            biases.sum(axis=0),
        )
        if k:
            above = layer[:, :-1].T @ above
            above *= slopes[k - 1]
        else:
            gradient[:, -1 - ABOUT : -1] = biases.T @ stages.about[blocks]
    return found
