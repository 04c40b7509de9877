"""A control for a recorded model, fitted from the run that it serves.

Every column of the fit has mean exactly 0. The replications are dealt into folds, and each fold's
control is fitted on the others alone, so no replication meets a control that has seen it.

Besides each source's sums, the columns describe a backlog. The best linear score of each block
feeds a random walk that cannot fall below zero, as the work in a queue or a shortage of stock does.
Each block's score is then weighted by how long its effect on that walk is likely to last.
"""

import math
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array

FOLDS = 5
#: With fewer replications, a fit costs more variance than it removes.
FEWEST = 40
# How fast a backlog drains, in standard deviations of a block's score.
_DRIFTS = (0.0, 0.25, 0.7)
# Before the fit: the likely size of a coefficient for each score, for each trend in time, and for
# the first and second orders of a backlog, beside that of a source's plain sum.
_SCORE_PRIORS, _TREND_PRIORS, _BACKLOG_PRIORS = (1.0, 0.45, 0.1), (0.4, 0.3), (1.0, 0.4)


@dataclass(frozen=True, eq=False)
class Fit:
    """The control of one fold."""

    #: By source and score: the direction of a block's score.
    direction: Array | None
    coefficients: Array

    def __call__(self, x: Array, sizes: Array, g: Array) -> Array:
        columns = np.hstack([_sums(x, sizes, g), _backlogs(x, sizes, self.direction)])
        return np.asarray(g + columns @ self.coefficients)


def cross_fit(x: Array, sizes: Array, g: Array, f: Array) -> tuple[Array, float, list[Fit]]:
    """Each replication's control, the deviation that their noise hides, and each fold's fit.

    Args:
        x: Features, as (replications, blocks, sources, scores).
        sizes: The number of uniforms in each block of each source.
        g: A trained model's control, or zeros.
        f: The output.
    """
    unit, folds = float(np.ptp(f)) or 1.0, np.arange(len(f)) % FOLDS
    sums, left = _sums(x, sizes, g), (f - g) / unit
    _, _, sources, scores = x.shape
    priors = _priors(sources, scores, g)
    fits, controls = [], []
    for fold in range(FOLDS):
        rest = folds != fold
        first = _ridge(sums[rest], left[rest], priors)
        # A trained model has backlogs of its own.
        direction = None if g.any() else first[: sources * scores].reshape(sources, scores)
        columns = np.hstack([sums, _backlogs(x, sizes, direction)])
        if direction is not None:
            more = np.tile(_BACKLOG_PRIORS, 2 * len(_DRIFTS))
            first = _ridge(columns[rest], left[rest], np.r_[priors, more])
        coefficients = unit * first
        fits.append(Fit(direction, coefficients))
        controls.append(columns @ coefficients)
    # Each fold helps to fit the others, which correlates their errors. That adds about as much
    # variance as the fit's own noise does, and the jackknife over folds measures the latter.
    hidden = (FOLDS - 1) * float((np.array(controls) / unit).var(axis=0).mean())
    return g + np.array(controls)[folds, np.arange(len(f))], unit * math.sqrt(hidden), fits


def _sums(x: Array, sizes: Array, g: Array) -> Array:
    """Of each source: every score over the whole run, and two trends of the first. Then g."""
    weights = np.sqrt(sizes / sizes.sum(axis=0)).astype(np.float32)
    time = np.linspace(-1, 1, len(sizes), dtype=np.float32)[:, None]
    totals = np.einsum("nbsk,bs->nsk", x, weights).reshape(len(x), -1)
    trends = (np.einsum("nbs,bs->ns", x[..., 0], weights * t) for t in (time, time**2 - 1 / 3))
    return np.column_stack([totals, *trends, g]).astype(np.float64)


def _priors(sources: int, scores: int, g: Array) -> Array:
    by_score = [_SCORE_PRIORS[min(k, len(_SCORE_PRIORS) - 1)] for k in range(scores)]
    priors = np.r_[np.tile(by_score, sources), np.repeat(_TREND_PRIORS, sources)]
    return np.append(priors * (0.3 if g.any() else 1.0), 2.0)


def _backlogs(x: Array, sizes: Array, direction: Array | None) -> Array:
    if direction is None:
        return np.zeros((len(x), 0))
    weights = np.sqrt(sizes / sizes.sum(axis=0))[..., None] * direction
    norms = np.sqrt((weights**2).sum(axis=(1, 2)))
    weights = (weights / np.where(norms, norms, 1)[:, None, None]).astype(np.float32)
    blocks = len(sizes)
    scores = np.matmul(x.reshape(len(x), blocks, -1).swapaxes(0, 1), weights.reshape(blocks, -1, 1))
    scores = scores[..., 0]
    squares = scores**2 - (norms > 0)[:, None]
    remaining = np.arange(blocks, 0, -1, dtype=np.float32)[:, None]
    columns = []
    for signed in (scores, -scores):
        before = np.cumsum(signed, axis=0) - signed
        for drift in _DRIFTS:
            walk = before - drift * (blocks - remaining)
            backlog = walk - np.minimum.accumulate(walk, axis=0)
            reach = drift * remaining + np.sqrt(remaining)
            share = np.tanh((backlog + 0.6) / reach)
            columns.append((remaining * share * signed).sum(axis=0))
            columns.append((remaining / reach * (1 - share**2) * squares).sum(axis=0))
    return np.column_stack(columns)


def _ridge(columns: Array, targets: Array, priors: Array) -> Array:
    """Ridge regression, in which a second round eases the penalty on the columns that matter."""
    n, centred = len(targets), columns - columns.mean(axis=0)
    targets = targets - targets.mean()
    centred /= (largest := np.where(centred.any(axis=0), np.abs(centred).max(axis=0), 1.0))
    scale = centred.std(axis=0)
    centred /= (scale := np.where(scale > 0, scale, 1.0))
    gram, moments, total = centred.T @ centred, centred.T @ targets, float(targets @ targets)
    if not total:
        return np.zeros(len(priors))
    noise, variances = total / n / 2, priors**2 / (priors @ priors) * total / n / 2
    for _ in range(2):
        root = np.sqrt(variances)
        system = root[:, None] * gram * root + noise * np.eye(len(root))
        inverse = np.linalg.inv(system)
        coefficients = root * (inverse @ (root * moments))
        # MacKay's updates. `used` is the share of a degree of freedom that each column takes.
        used = np.maximum(1 - noise * np.diag(inverse), 1e-12)
        errors = total - 2 * coefficients @ moments + coefficients @ gram @ coefficients
        noise = max(errors / max(n - 1 - used.sum(), 1), 1e-9 * total / n)
        variances = coefficients**2 / (used + 0.2)
    return np.asarray(coefficients / scale / largest)
