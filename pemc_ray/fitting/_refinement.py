"""A quick fit at one θ, by least squares and without torch.

Payoffs tend to bend along one direction, so the fit is a broken line in an index: the stored
model's g, or failing that the best linear score. Richer bases add the inputs, their squares, and
their products with the index. Held-out rows choose among them.
"""

from dataclasses import dataclass, replace

import numpy as np

from pemc_ray.core import Array

_KNOTS = (0.02, 0.08, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.92, 0.98)
_MAX_CROSSED = 16
_ROWS_A_COEFFICIENT = 12
# A richer basis costs time on every draw, so it must cut the error by this share.
_WORTHWHILE = 0.05


@dataclass(frozen=True, eq=False)
class Refinement:
    centre: Array
    gain: Array
    #: The index is the inputs along this direction, unless there is a g to refine.
    direction: Array
    knots: Array
    richness: int
    coefficients: Array
    #: The fit is in this unit, so that its squares stay within range at any scale.
    unit: float

    @property
    def cost(self) -> float:
        """Nominal seconds a row."""
        return 1.5e-9 * self.coefficients.size

    def __call__(self, inputs: Array, g: Array | None) -> Array:
        return np.asarray(self.unit * (self.coefficients @ self.basis(inputs, g)))

    def basis(self, inputs: Array, g: Array | None) -> Array:
        """A row for each basis function, and a column for each sample."""
        x = (inputs.T - self.centre[:, None]) * self.gain[:, None]
        index = self.direction @ x if g is None else g / self.unit
        rows = [np.ones((1, len(index))), index[None], x]
        if self.richness >= 1:
            rows.append(np.maximum(index - self.knots[:, None], 0))
        if self.richness >= 2:
            ramp = np.clip(index, self.knots[1], self.knots[-2]) - self.knots[len(_KNOTS) // 2]
            rows += [x * x, x * ramp, x * np.abs(ramp)]
        if self.richness >= 3:
            first, second = np.triu_indices(min(len(x), _MAX_CROSSED), 1)
            rows.append(x[first] * x[second])
        return np.concatenate(rows)


def refine(inputs: Array, g: Array | None, payoffs: Array) -> Refinement:
    """Fit `payoffs` from the `inputs`, and from the predictions `g` if there are any."""
    centre, std = inputs.mean(axis=0, dtype=np.float64), inputs.std(axis=0, dtype=np.float64)
    gain = (std > 0) / np.where(std > 0, std, 1.0)
    x = ((inputs - centre) * gain).T
    payoffs = payoffs / (unit := float(np.ptp(payoffs)) or 1.0)
    direction = _solve(x, payoffs - payoffs.mean())
    knots = np.quantile(direction @ x if g is None else g / unit, _KNOTS)
    best, least_error = None, np.inf
    for richness in range(4):
        candidate = Refinement(centre, gain, direction, knots, richness, np.empty(0), unit)
        basis, held = candidate.basis(inputs, g), max(len(payoffs) // 4, 1)
        if best and len(basis) * _ROWS_A_COEFFICIENT > len(payoffs):
            break
        error = np.var(payoffs[:held] - _solve(basis[:, held:], payoffs[held:]) @ basis[:, :held])
        if not best or error < (1 - _WORTHWHILE) * least_error:
            best, least_error = replace(candidate, coefficients=_solve(basis, payoffs)), error
    assert best
    return best


def _solve(basis: Array, targets: Array) -> Array:
    gram = basis @ basis.T
    norms = np.sqrt(np.diag(gram)) + (np.diag(gram) == 0)
    ridge = gram / np.outer(norms, norms) + 1e-11 * np.eye(len(gram))
    return np.asarray(np.linalg.solve(ridge, basis @ targets / norms) / norms)
