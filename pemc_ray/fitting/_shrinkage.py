"""Ridge regression on many columns, of which few matter, with penalties that the data choose.

Each column belongs to a source and is of a kind. Its coefficient's prior variance is a factor for
its source times one for its kind. Both come from the evidence, as in MacKay's method, but a factor
must beat chance by a standard error to stay. So an output that nothing explains gets almost no fit.
"""

import math
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import kernel

_ROUNDS, _UPDATES = 3, 3
# A column that was picked from hundreds explains about this many times what one fixed column would.
_LUCK = 4.0
# The solve takes this many columns at most, and none whose signal is a smaller share of its noise.
_MOST, _FAINTEST = 120, 0.02


class Columns(NamedTuple):
    #: As (columns, rows).
    values: Array
    #: For each column: the likely size of its coefficient, and the numbers of its source and kind.
    priors: Array
    sources: Array
    kinds: Array


def shrunk(columns: Columns, targets: Array) -> tuple[Array, float]:
    """The coefficients, and the share of the variance that they are likely to explain afresh."""
    x, n, y = columns.values, len(targets), targets - targets.mean()
    coefficients, total = np.zeros(len(x)), float(y @ y)
    squares = np.einsum("pn,pn->p", x, x, dtype=np.float64)
    variances = squares / n - x.mean(axis=1, dtype=np.float64) ** 2
    if not total or not (varied := variances > 1e-6 * squares / n).any():
        return coefficients, 0.0
    scale = np.sqrt(np.where(varied, variances, np.inf))
    priors = varied * columns.priors**2
    priors *= total / n / priors.sum()
    noise, left = total / n, y
    # Each column's own estimate, with the others held at their fit, and that estimate's variance.
    estimates, errors = x @ left.astype(x.dtype) / scale / n, np.full(len(x), noise / n)
    for _ in range(_ROUNDS):
        _weigh(ratios := priors / errors, estimates**2 / errors, columns.kinds, columns.sources)
        used = np.argsort(-ratios, kind="stable")[: min(np.sum(ratios > _FAINTEST), _MOST)]
        root = np.sqrt(ratios[used] * errors[used])
        some = x[used] * (root / scale[used])[:, None]
        some -= some.mean(axis=1, keepdims=True)
        inverse = np.linalg.inv(some @ some.T + noise * np.eye(len(used)))
        solved = inverse @ (some @ y)
        # The share of a degree of freedom that each column takes.
        taken = 1 - noise * np.diag(inverse)
        left = y - solved @ some
        noise = max(float(left @ left) / max(n - 1 - taken.sum(), 1), 1e-9 * total / n)
        estimates, errors = x @ left.astype(x.dtype) / scale / n, np.full(len(x), noise / n)
        estimates[used] += root * solved
    # James and Stein's factor, for what the choice of the columns owes to luck.
    luck = _LUCK * (taken.sum() + 1) * noise
    trust = 1 - luck / max(total - float(left @ left), luck)
    coefficients[used] = trust * root * solved / scale[used]
    return coefficients, max(float(trust * (1 - noise * (n + taken.sum()) / total)), 0.0)


@kernel
def _weigh(ratios: Array, evidence: Array, kinds: Array, sources: Array) -> None:
    """Move the `ratios` of signal to noise towards the `evidence`, which is a squared t each."""
    for _ in range(_UPDATES):
        for groups in (kinds, sources):
            seen, expected, spread = np.zeros((3, groups.max() + 1))
            for column, group in enumerate(groups):
                share = ratios[column] / (1 + ratios[column])
                seen[group] += share * evidence[column] / (1 + ratios[column])
                expected[group] += share
                spread[group] += 2 * share * share
            for column, group in enumerate(groups):
                ratios[column] *= seen[group] / (
                    expected[group] + math.sqrt(spread[group]) + 1e-300
                )
