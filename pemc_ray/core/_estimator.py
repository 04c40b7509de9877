"""The estimator and its interval.

    mean over n paths of [f(Y) - a g(X)]  +  a × mean over N draws of g(X~)

Each of the two terms is a `Mean`, and their errors are independent.
"""

import math
from dataclasses import dataclass

import numpy as np

from pemc_ray.core._moments import Moments
from pemc_ray.core._types import Array

# A scramble's error often comes from its one most extreme point, and a few dozen scrambles can
# miss that tail. So they are taken to have this much more squared skewness than they show.
_UNSEEN = 0.6
# Past this squared skewness, one scramble is an outlier, which has widened the interval by itself.
_MOST_SKEW = 0.12
_FEW_VALUES = 4


@dataclass(frozen=True)
class Mean:
    """An estimate of a mean, with the size and shape of its error."""

    value: float
    std_error: float = 0.0
    skewness: float = 0.0
    #: Degrees of freedom of `std_error`.
    freedom: float = math.inf
    #: Skewness, squared, that the sample may be too small to show.
    unseen: float = 0.0

    @staticmethod
    def of_samples(moments: Moments) -> "Mean":
        """From independent samples."""
        n = moments.count
        skewness = moments.skewness * (n - 1) ** 1.5 / n**2
        return Mean(moments.mean, moments.deviation / math.sqrt(n), skewness, n - 1)

    @staticmethod
    def of_scrambles(sums: Array, sizes: Array) -> "Mean":
        """From the sums over independent scrambles of a Sobol sequence.

        Points within a scramble are dependent by design, so only the differences between
        scrambles say anything about the error. Scrambles may differ in size.
        """
        count, value = len(sums), float(sums.sum() / sizes.sum())
        error = Mean.of_samples(Moments.of(gaps := (sums - sizes * value) / sizes.mean()))
        unseen = min(_UNSEEN / count, _MOST_SKEW)
        most = math.sqrt(_MOST_SKEW - unseen)
        skewness = min(max(error.skewness, -most), most)
        std_error = math.hypot(error.std_error, _for_counts(gaps[sizes == sizes[0]]) / count)
        return Mean(value, std_error, skewness, count - 1, unseen)

    def __add__(self, other: "Mean") -> "Mean":
        """The sum of independent estimates, with Welch-Satterthwaite degrees of freedom."""
        error = math.hypot(self.std_error, other.std_error)
        parts = [(mean, mean.std_error / error) for mean in (self, other) if mean.std_error]
        doubt = sum(share**4 / mean.freedom for mean, share in parts)
        return Mean(
            self.value + other.value,
            error,
            sum(share**3 * mean.skewness for mean, share in parts),
            1 / doubt if doubt else math.inf,
            sum(share**2 * mean.unseen for mean, share in parts),
        )

    def __rmul__(self, a: float) -> "Mean":
        skewness = math.copysign(1, a) * self.skewness
        return Mean(a * self.value, abs(a) * self.std_error, skewness, self.freedom, self.unseen)

    def half_width(self, confidence: float) -> float:
        """Student's interval, widened for skewness.

        A good g leaves a small and lopsided residual, on which Student's interval covers too
        rarely. The extra term is the skewness term of the Edgeworth expansion for a two-sided
        studentised mean. It is doubled, since the runs that miss are those that have not seen
        the tail, and they understate their own skewness.
        """
        from scipy.special import ndtri, stdtrit

        if not self.std_error:
            return 0.0
        level = (1 + confidence) / 2
        z = float(ndtri(level))
        edgeworth = (self.skewness**2 + self.unseen) * z * max(z**4 + 2 * z**2 - 3, 0) / 18
        return (float(stdtrit(min(self.freedom, 1e9), level)) + 2 * edgeworth) * self.std_error


def _for_counts(gaps: Array) -> float:
    """What to add, in squares, to deviations that take only a few values, as a jump's do.

    Their variance rests on a few counts, and an interval from it alone covers as little as 91%.
    Agresti and Coull's remedy is two more observations at each end.
    """
    if not (span := float(np.ptp(gaps))) or len(np.unique(np.round(gaps / span, 6))) > _FEW_VALUES:
        return 0.0
    return math.sqrt(2) * math.hypot(gaps.min(), gaps.max()) if len(gaps) > 2 * _FEW_VALUES else 0.0
