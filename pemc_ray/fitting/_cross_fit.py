"""A control for a recorded model, fitted from the run that it serves.

Every column of the fit has mean exactly 0. The replications are dealt into folds, and each fold's
control is fitted on the others alone, so no replication meets a control that has seen it.

A first fit finds how each source's uniforms bear on the output. A second adds that score times the
model's states, the square of the first fit, and a backlog. For the backlog, each block's score
feeds a random walk that cannot fall below zero, as a queue's work or a shortage does. The score is
then weighted by how long its effect on that walk is likely to last.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array
from pemc_ray.fitting._shrinkage import Columns, shrunk
from pemc_ray.kernels import kernel

FOLDS = 5
#: With fewer replications, a fit costs more variance than it removes.
FEWEST = 40
# How fast a backlog drains, in standard deviations of a block's score.
_DRIFTS = (0.0, 0.25, 0.7)
# Waves over each source's own draws. With so few draws, each can have a weight of its own.
_WAVES = 15
# Each kind of column, with the likely size of its coefficient before the fit.
_KINDS = {
    "z": 1.0,
    "z²": 0.45,
    "low score": 0.1,
    "middle score": 0.1,
    "high score": 0.1,
    "time": 0.3,
    "wave": 0.1,
    "memory": 0.3,
    "gap": 0.4,
    "gap in time": 0.2,
    "square": 0.4,
    "backlog": 1.0,
    "backlog's curvature": 0.4,
    "model": 4.0,
}
_SCORE_KINDS = ("z", "z²", *["low score"] * 2, *["middle score"] * 4, *["high score"] * 8)
_BACKLOG_KINDS = ("backlog", "backlog's curvature") * 2 * len(_DRIFTS)


@dataclass(frozen=True, eq=False)
class Recorded:
    """The features of some replications. They serve every output."""

    #: Of the streams, as (replications, blocks, sources, scores), and the uniforms in each block.
    blocks: Array
    sizes: Array
    #: Of the draws that were made, as `States.features` gives them, and the kind of each state.
    sums: Array
    weighted: Array
    kinds: tuple[str, ...]

    def __getitem__(self, rows: slice | Array) -> "Recorded":
        parts = self.blocks[rows], self.sizes, self.sums[rows], self.weighted[rows]
        return Recorded(*parts, self.kinds)

    def beside(self, other: "Recorded") -> "Recorded":
        """For the difference between two runs on the same streams. It has the states of both."""
        weighted = np.concatenate([self.weighted, other.weighted], axis=3)
        sums, kinds = (self.sums + other.sums) / 2, self.kinds + other.kinds
        return Recorded(self.blocks, self.sizes, sums, weighted, kinds)

    @functools.cached_property
    def shares(self) -> Array:
        """Of each block in its source's standardised sum."""
        return np.asarray(np.sqrt(self.sizes / self.sizes.sum(axis=0)), np.float32)

    @functools.cached_property
    def states(self) -> tuple[Array, tuple[str, ...]]:
        """With the waves, as (sources, scores, states, replications), and their kinds."""
        count, scores = min(len(self.sizes) - 1, _WAVES), self.weighted.shape[2]
        angles = np.outer(np.arange(1, count + 1), np.arange(len(self.sizes)) + 0.5)
        weights = np.cos(np.pi * angles / len(self.sizes)) * self.shares.T[:, None, None]
        waves = weights.astype(np.float32) @ self.blocks[..., :scores].transpose(2, 3, 1, 0).copy()
        both = np.concatenate([self.weighted.transpose(1, 2, 3, 0), waves], axis=2)
        return np.ascontiguousarray(both), self.kinds + ("wave",) * count


@dataclass(frozen=True, eq=False)
class Fit:
    """The control of one fold."""

    #: By source and score: the first fit's coefficients, scaled to a length of 1, or zeros.
    direction: Array
    coefficients: Array
    #: The share of the variance that it is likely to remove.
    explains: float
    #: The size of g, which the columns hold as float32.
    unit_of_g: float

    def __call__(self, recorded: Recorded, g: Array) -> Array:
        (scores,) = _block_scores(recorded, [self.direction])
        columns = _second(recorded, _first(recorded, g / self.unit_of_g), self.direction, scores)
        return np.asarray(self.coefficients @ columns.values)


def cross_fit(recorded: Recorded, g: Array, f: Array) -> tuple[Array, float, list[Fit]]:
    """Each replication's control, the deviation that their noise hides, and the fits.

    Args:
        g: A trained model's control, or zeros. It is one more column.
        f: What is to be predicted. It may have a row for each fold.
    """
    unit, folds = float(np.ptp(f)) or 1.0, np.arange(len(g)) % FOLDS
    size = float(np.abs(g).max()) or 1.0
    first, targets = _first(recorded, g / size), np.broadcast_to(f / unit, (FOLDS, len(g)))

    def without(fold: int, columns: Columns) -> tuple[Array, float]:
        rest = folds != fold
        return shrunk(
            columns._replace(values=columns.values.compress(rest, axis=1)), targets[fold, rest]
        )

    shape, directions = recorded.sums.shape[1:], []
    for fold in range(FOLDS):
        found = without(fold, first)[0][: math.prod(shape)].reshape(shape)
        directions.append(found / (np.linalg.norm(found) or 1.0))
    fits, controls = [], np.zeros((FOLDS, len(g)))
    for fold, scores in enumerate(_block_scores(recorded, directions)):
        columns = _second(recorded, first, directions[fold], scores)
        coefficients, explains = without(fold, columns)
        fits.append(Fit(directions[fold], unit * coefficients, explains, size))
        controls[fold] = coefficients[used := coefficients != 0] @ columns.values[used]
    # Each fold helps to fit the others, which correlates their errors. That adds about as much
    # variance as the fit's own noise does, and the jackknife over folds measures the latter.
    hidden = (FOLDS - 1) * float(controls.var(axis=0).mean())
    return unit * controls[folds, np.arange(len(g))], unit * math.sqrt(hidden), fits


def _columns(values: Array, kinds: Sequence[str], sources: Array, weights: Array) -> Columns:
    """From values of shape (sources, kinds, replications)."""
    priors = np.outer(weights, [_KINDS[kind] for kind in kinds]).ravel()
    numbers = np.tile(np.array([list(_KINDS).index(kind) for kind in kinds], int), len(sources))
    flat = values.reshape(-1, values.shape[2]).astype(np.float32, copy=False)
    return Columns(flat, priors, sources.repeat(len(kinds)), numbers)


def _joined(*parts: Columns) -> Columns:
    return Columns(*map(np.concatenate, zip(*parts, strict=True)))


def _first(recorded: Recorded, g: Array) -> Columns:
    """Each source's sums, and g."""
    count = recorded.sums.shape[1]
    sums = _columns(
        recorded.sums.transpose(1, 2, 0), _SCORE_KINDS, np.arange(count), np.ones(count)
    )
    return _joined(sums, _columns(g[None, None], ["model"], np.array([count]), np.ones(1)))


def _second(recorded: Recorded, first: Columns, direction: Array, scores: Array) -> Columns:
    (states, kinds), count = recorded.states, len(direction)
    # A source that the first fit left out may still matter in some states, through its z.
    own = direction[:, : states.shape[1]].copy()
    own[:, 0] += np.copysign(0.03, own[:, 0])
    sizes = np.linalg.norm(own, axis=1)
    own = (own / sizes[:, None]).astype(np.float32)
    in_states = (own[:, None] @ states.reshape(*own.shape, -1)).reshape(count, *states.shape[2:])
    norms = np.sqrt(recorded.shares**2 @ (direction**2).sum(axis=1))
    whole = np.zeros((1 + len(_BACKLOG_KINDS), scores.shape[1]))
    whole[0] = scores.sum(axis=0) ** 2 - float(norms @ norms)
    _backlogs(scores / np.where(norms, norms, 1)[:, None], 1.0 * (norms > 0), whole[1:])
    return _joined(
        first,
        _columns(in_states, kinds, np.arange(count), 0.3 + sizes / sizes.max()),
        _columns(whole[None], ("square", *_BACKLOG_KINDS), np.array([count + 1]), np.ones(1)),
    )


def _block_scores(recorded: Recorded, directions: Sequence[Array]) -> Array:
    """As (directions, blocks, replications). One pass over the features serves them all."""
    x, weights = (
        recorded.blocks,
        recorded.shares[:, None, :, None] * np.array(directions, np.float32),
    )
    flat = x.reshape(*x.shape[:2], -1).transpose(1, 2, 0)
    return np.asarray(weights.reshape(*weights.shape[:2], -1) @ flat).swapaxes(0, 1)


@kernel
def _backlogs(scores: Array, variances: Array, out: Array) -> None:
    """Two rows for each sign and drift: the scores and their centred squares, each by its reach."""
    blocks, count = scores.shape
    for row in range(2 * len(_DRIFTS)):
        sign, drift = 1 - 2 * (row % 2), _DRIFTS[row // 2]
        backlogs = np.zeros(count)
        for block in range(blocks):
            remaining = blocks - block
            reach = drift * remaining + math.sqrt(remaining)
            for i in range(count):
                score, depth = sign * scores[block, i], (backlogs[i] + 0.6) / reach
                share = depth / math.sqrt(1 + depth * depth)
                slope = remaining / reach * (1 - share * share)
                out[2 * row, i] += remaining * share * score
                out[2 * row + 1, i] += slope * (score * score - variances[block])
                backlogs[i] = max(backlogs[i] + score - drift, 0.0)
