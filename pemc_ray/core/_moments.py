"""Float64 moments that merge, so that actors return a few numbers in place of their paths.

They are kept standardised, since the fourth power of a payoff may be beyond float64's range.
"""

import math
from dataclasses import dataclass

import numpy as np

from pemc_ray.core._types import Array


@dataclass(frozen=True, slots=True)
class Moments:
    count: int = 0
    mean: float = 0.0
    #: The root mean square deviation from the mean.
    rms: float = 0.0
    skewness: float = 0.0
    kurtosis: float = 0.0

    @staticmethod
    def of(values: Array) -> "Moments":
        if not (count := len(values)):
            return Moments()
        # Measuring from the first value gives a constant sample no deviation at all.
        deviations = np.subtract(values, values[0], dtype=np.float64)
        deviations -= (shift := float(deviations.sum()) / count)
        # einsum, not dot: BLAS would split a sum by its thread count and change the last bits.
        unit, m2 = 1.0, float(np.einsum("i,i", deviations, deviations))
        if not 1e-100 < m2 < 1e100:
            deviations /= (unit := float(np.abs(deviations).max()) or 1.0)
            m2 = float(np.einsum("i,i", deviations, deviations))
        squares = deviations * deviations
        m3, m4 = (float(np.einsum("i,i", squares, other)) for other in (deviations, squares))
        return _standardised(count, float(values[0]) + shift, unit, m2, m3, m4)

    @staticmethod
    def of_sums(count: int, mean: float, m2: float, m3: float, m4: float) -> "Moments":
        """From the sums of the second to fourth powers of the deviations."""
        return _standardised(count, float(mean), 1.0, float(m2), float(m3), float(m4))

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both samples together."""
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        unit = max(self.rms, other.rms, abs(gap)) or 1.0
        m2 = m3 = m4 = 0.0
        for part, away in ((self, -other.count), (other, self.count)):
            s, d = part.rms / unit, gap / unit * away / count
            third = part.skewness * s**3
            m2 += part.count * (s**2 + d**2)
            m3 += part.count * (third + 3 * s**2 * d + d**3)
            m4 += part.count * (part.kurtosis * s**4 + 4 * third * d + 6 * s**2 * d**2 + d**4)
        return _standardised(count, self.mean + gap * other.count / count, unit, m2, m3, m4)

    @property
    def deviation(self) -> float:
        """The root of the unbiased sample variance."""
        return self.rms * math.sqrt(self.count / max(self.count - 1, 1))

    @property
    def effective(self) -> float:
        """How many samples carry the variance: a third of normal ones, or just the rare hits."""
        return self.count / self.kurtosis if self.rms else 0.0


def _standardised(count: int, mean: float, unit: float, m2: float, m3: float, m4: float) -> Moments:
    """From the sums of the second to fourth powers of deviations, measured in `unit`."""
    if not (variance := m2 / count):
        return Moments(count, mean)
    rms = math.sqrt(variance)
    return Moments(count, mean, unit * rms, m3 / m2 / rms, m4 / m2 / variance)
