"""An estimator's terms with their tallies, and what they say about the mean and its error."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array, Mean, Tally
from pemc_ray.evaluation.inference._means import Part
from pemc_ray.evaluation.methods import Estimator
from pemc_ray.evaluation.sampling import Term

# With fewer varied payoffs than this, a pilot says nothing of variances.
_BLIND = 8
_RATES = (1.0, 2.0)
#: The relative errors of float32 normals, and of float64 sums.
FLOAT32, _FLOAT64 = 1e-7, 1e-15


@dataclass(frozen=True)
class Trial:
    """A pilot or a run. The first term is the paths, and any second one is the draws."""

    estimator: Estimator
    terms: tuple[Term, ...]
    tallies: tuple[Tally, ...]
    #: The a of the estimator. A first pilot is run with a = 1, and chooses this afterwards.
    coefficient: float = 1.0
    #: The rate α of the paths, where other pilots have had a say in it.
    rate: float | None = None

    @property
    def blind(self) -> bool:
        return self.tallies[0].varied < _BLIND

    def mean(self) -> Mean:
        """The estimate, for a trial whose terms were run with its coefficient."""
        return self._mean

    @functools.cached_property
    def _mean(self) -> Mean:
        paths, *draws = (t.mean(y) for t, y in zip(self.terms, self.tallies, strict=True))
        control = draws[0] if draws else Mean(self.estimator.control_mean)
        return paths + self.terms[0].coefficient * control

    def parts(self, *, aligned: bool = False) -> list[Part]:
        """Of a run. Scrambles are `aligned` groups if they draw nothing from a chunk's stream."""
        a, parts = self.coefficient, []
        shares = ((1.0, a * self.estimator.control_mean), (a, 0.0))
        for term, tally, (weight, known) in zip(self.terms, self.tallies, shares, strict=False):
            mean, groups = weight * term.mean(tally) + Mean(known), None
            if term.grouped or aligned:
                sums = term.residual_cells(tally, a).sum(axis=1)
                groups = weight * sums + known * term.sizes, term.sizes
            parts.append(Part((term.purpose, term.count), mean, groups))
        return parts

    @property
    def resolution(self) -> float:
        """A bound on the bias from rounding: the sampler's own, or that of float32 normals."""
        own, f = self.terms[0].resolution, self.tallies[0].f
        bound = FLOAT32 * f.rms if own is None else own
        bound += abs(self.coefficient) * self.tallies[-1].bias
        return max(bound, _FLOAT64 * abs(f.mean)) if f.rms else bound

    def half_width(self, confidence: float) -> float:
        return math.hypot(self.mean().half_width(confidence), self.resolution)

    def best_coefficient(self) -> float:
        """Cov(f, g) / Var g."""
        term, tally = self.terms[0], self.tallies[0]
        if term.integrand.recipe and not (self.estimator.draws or tally.f.rms):
            return 0.0  # A hedge of a payoff that never varies would only add noise.
        if self.blind or not tally.g.rms:
            return 1.0
        return tally.correlation(term.coefficient) * tally.f.rms / tally.g.rms

    def noise(self, index: int) -> tuple[float, float]:
        """The standard error that a term adds to the estimate, and its variance's rate α."""
        term, tally, a = self.terms[index], self.tallies[index], self.coefficient
        weight = abs(a) if index else 1.0
        if term.sobol:
            deviation, rate = _across_scrambles(term.residual_cells(tally, a))
            error = weight * deviation / math.sqrt(term.net * term.count)
            return error, (not index and self.rate) or rate
        return weight * tally.deviation(term.coefficient, a) / math.sqrt(term.count), 1.0

    def effective(self, index: int) -> float:
        return self.tallies[index].residual.effective


def _across_scrambles(cells: Array) -> tuple[float, float]:
    """The standard deviation of a scramble's sum, and the rate α of its mean.

    Aligned parts of a scrambled net are scrambled nets too. A line through the logarithms of
    their variances gives the rate, and steadies the variance of the whole.
    """
    unit = float(np.ptp(cells, axis=0).max()) or 1.0
    cells, variances = (cells - cells[0]) / unit, []
    while True:
        variances.append(float(cells.var(axis=0, ddof=1).mean()))
        if cells.shape[1] == 1:
            break
        cells = cells[:, ::2] + cells[:, 1::2]
    if len(variances) == 1 or not min(variances):
        return unit * math.sqrt(variances[-1]), 1.0
    doublings = np.arange(1 - len(variances), 1)
    slope, level = np.polyfit(doublings, np.log2(variances), 1, w=2.0 ** (-doublings / 3))
    return unit * math.pow(2, level / 2), float(np.clip(2 - slope, *_RATES))
