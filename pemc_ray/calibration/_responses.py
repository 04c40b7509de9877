"""How a fit follows its quotes, by the implicit function theorem at the least squares' optimum."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.calibration._fit import Unknown, is_on
from pemc_ray.core import Array

# A share of each unknown, which lifts a curvature above the noise of a formula. Slopes take less.
_STEP, _FINER = 0.01, 30
# A direction that the quotes settle this much less firmly than the best is left where it is.
_LOOSE = 1e-12


def responses(
    unknowns: Sequence[Unknown],
    errors: Callable[[Array], Array],
    x: Array,
    weights: Array,
    values: Callable[[Array], Mapping[str, Any]],
    slopes: Array | None = None,
) -> dict[str, Array]:
    """Of `values`, as a `Fit` has them. A unit rise in a quote lowers its error by its weight.

    An unknown that is on a bound stays there. With the errors' own `slopes`, their curvature is
    left out, as it may be where a fit is close.
    """
    free = [
        k
        for k, (_, *ends) in enumerate(unknowns)
        if not any(is_on(x[k], end, *ends) for end in ends)
    ]
    if not free:
        return {}
    low, high = np.array([ends for _, *ends in unknowns]).T
    sizes = _STEP * (np.abs(x) + 0.01 * np.minimum(high - low, 1))
    steps = np.diag(np.minimum(sizes, np.minimum(x - low, high - x)))[free]
    if slopes is not None:
        rises, bends = slopes @ steps.T, np.zeros((len(free), len(free)))
    else:
        rises = (
            np.array([errors(x + step / _FINER) - errors(x - step / _FINER) for step in steps]).T
            * _FINER
            / 2
        )
        left = errors(x)

        def bend(step: Array) -> float:
            return float((errors(x + step) + errors(x - step) - 2 * left) @ left)

        bends = np.diag(list(map(bend, steps)))
        for i, j in itertools.combinations(range(len(free)), 2):
            bends[i, j] = bends[j, i] = (bend(steps[i] + steps[j]) - bends[i, i] - bends[j, j]) / 2
    curvature = rises.T @ rises + bends
    if np.linalg.eigvalsh(curvature)[0] <= 0:  # The search stopped short of a minimum.
        curvature = rises.T @ rises
    moves = np.linalg.pinv(curvature, _LOOSE, hermitian=True) @ (rises[: len(weights)].T * weights)
    ends = [(values(x + step / _FINER), values(x - step / _FINER)) for step in steps]
    changes = {
        name: np.array([np.subtract(a[name], b[name]) for a, b in ends]) for name in ends[0][0]
    }
    return {
        name: np.tensordot(moves.T, own * _FINER / 2, 1)
        for name, own in changes.items()
        if own.any()
    }
