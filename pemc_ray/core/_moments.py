"""Float64 moments that merge, so that actors return a few numbers in place of their paths."""

from dataclasses import dataclass

import numpy as np

from pemc_ray.core._types import Array


@dataclass(frozen=True, slots=True)
class Moments:
    """Count, mean, and sums of the second to fourth powers of deviations from the mean."""

    count: int = 0
    mean: float = 0.0
    m2: float = 0.0
    m3: float = 0.0
    m4: float = 0.0

    @staticmethod
    def of(values: Array) -> "Moments":
        deviations = np.array(values, dtype=np.float64)
        if not deviations.size:
            return Moments()
        mean = float(deviations.sum()) / deviations.size
        deviations -= mean
        squares = deviations * deviations
        # einsum, not dot: BLAS would split a sum by its thread count and change the last bits.
        m2, m3, m4 = (
            float(np.einsum("i,i", a, b))
            for a, b in ((deviations, deviations), (squares, deviations), (squares, squares))
        )
        return Moments(deviations.size, mean, m2, m3, m4)

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both samples together (Pébay's pairwise update)."""
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        p, q = self.count / count, other.count / count
        gap = other.mean - self.mean
        spread = gap * gap * count * p * q
        return Moments(
            count,
            self.mean + q * gap,
            self.m2 + other.m2 + spread,
            self.m3 + other.m3 + spread * gap * (p - q) + 3 * gap * (p * other.m2 - q * self.m2),
            self.m4
            + other.m4
            + spread * gap * gap * (p * p - p * q + q * q)
            + 6 * gap * gap * (p * p * other.m2 + q * q * self.m2)
            + 4 * gap * (p * other.m3 - q * self.m3),
        )

    @property
    def variance(self) -> float:
        """The unbiased sample variance."""
        return self.m2 / (self.count - 1) if self.count > 1 else 0.0
