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
# miss that tail. So they are taken to have at least this much squared skewness.
_UNSEEN = 0.6
# Past this, one scramble is an outlier, which has widened the interval by itself.
_MOST_SKEW = 0.12


@dataclass(frozen=True)
class Mean:
    """An estimate of a mean, with the cumulants of its error."""

    value: float
    variance: float = 0.0
    third_cumulant: float = 0.0
    #: Degrees of freedom of `variance`.
    freedom: float = math.inf
    #: Skewness, squared, that the sample may be too small to show.
    unseen: float = 0.0

    @staticmethod
    def of_samples(moments: Moments) -> "Mean":
        """From independent samples."""
        n = moments.count
        return Mean(moments.mean, moments.variance / n, moments.m3 / n**3, n - 1)

    @staticmethod
    def of_scrambles(sums: Array, sizes: Array) -> "Mean":
        """From the sums over independent scrambles of a Sobol sequence.

        Points within a scramble are dependent by design, so only the spread across scrambles
        says anything about the error. Scrambles may differ in size.
        """
        count, total = len(sums), float(sizes.sum())
        value = float(sums.sum()) / total
        errors = (sums - sizes * value) / total
        variance = float(np.sum(errors**2)) * count / (count - 1)
        return Mean(value, variance, float(np.sum(errors**3)), count - 1, _UNSEEN / count)

    def __add__(self, other: "Mean") -> "Mean":
        """The sum of independent estimates, with Welch-Satterthwaite degrees of freedom."""
        variance = self.variance + other.variance
        doubt = sum((m.variance / variance) ** 2 / m.freedom for m in (self, other) if m.variance)
        return Mean(
            self.value + other.value,
            variance,
            self.third_cumulant + other.third_cumulant,
            1 / doubt if doubt else math.inf,
            sum(m.unseen * m.variance / variance for m in (self, other) if m.variance),
        )

    def __rmul__(self, a: float) -> "Mean":
        cumulants = a * self.value, a**2 * self.variance, a**3 * self.third_cumulant
        return Mean(*cumulants, self.freedom, self.unseen)

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance)

    def half_width(self, confidence: float) -> float:
        """Student's interval, widened for skewness.

        A good g leaves a small and lopsided residual, on which Student's interval covers too
        rarely. The extra term is the skewness term of the Edgeworth expansion for a two-sided
        studentised mean. It is doubled, since the runs that miss are those that have not seen
        the tail, and they understate their own skewness.
        """
        from scipy.special import ndtri, stdtrit

        if not (self.std_error**3):
            return 0.0
        level = (1 + confidence) / 2
        z = float(ndtri(level))
        skewness = self.third_cumulant / self.std_error**3
        squared = min(skewness**2 + self.unseen, _MOST_SKEW) if self.unseen else skewness**2
        edgeworth = squared * z * max(z**4 + 2 * z**2 - 3, 0) / 18
        return (float(stdtrit(min(self.freedom, 1e9), level)) + 2 * edgeworth) * self.std_error
