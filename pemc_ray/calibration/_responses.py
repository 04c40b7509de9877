"""How a fit follows its quotes, by the implicit function theorem at the least squares' optimum."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.calibration._fit import Unknown, is_on
from pemc_ray.core import Array

_STEP = 3e-4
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
    steps = np.diag(
        _STEP * (np.abs(x) + 1e-2 * np.array([min(high - low, 1) for _, low, high in unknowns]))
    )[free]
    if slopes is not None:
        rises, bends = slopes @ steps.T, np.zeros((len(free), len(free)))
    else:
        left, up, down = (
            errors(x),
            *(np.array([errors(x + way * step) for step in steps]) for way in (1, -1)),
        )
        rises, bends = (up - down).T / 2, np.diag((up + down - 2 * left) @ left)
        for i, j in itertools.combinations(range(len(free)), 2):
            both = errors(x + steps[i] + steps[j]) + errors(x - steps[i] - steps[j]) - 2 * left
            bends[i, j] = bends[j, i] = (both @ left - bends[i, i] - bends[j, j]) / 2
    curvature = rises.T @ rises + bends
    if np.linalg.eigvalsh(curvature)[0] <= 0:  # The search stopped short of a minimum.
        curvature = rises.T @ rises
    moves = np.linalg.pinv(curvature, _LOOSE, hermitian=True) @ (rises[: len(weights)].T * weights)
    ends = [(values(x + step), values(x - step)) for step in steps]
    changes = {
        name: np.array([np.subtract(a[name], b[name]) for a, b in ends]) for name in ends[0][0]
    }
    return {name: np.tensordot(moves.T, own / 2, 1) for name, own in changes.items() if own.any()}
