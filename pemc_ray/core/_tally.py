"""All that a chunk of samples hands back."""

from dataclasses import dataclass, field

import numpy as np

from pemc_ray.core._moments import Moments
from pemc_ray.core._types import Array


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over samples of f and, where there is one, of its control g. They merge with `+`.

    Floating-point addition is not associative, so tallies must be merged in chunk order.
    """

    f: Moments = field(default_factory=Moments)
    g: Moments = field(default_factory=Moments)
    #: Of f - a g, summed directly, since it may be a millionth of either.
    residual: Moments = field(default_factory=Moments)
    #: Samples of f away from its usual value: for an option, the non-zero payoffs.
    varied: int = 0
    #: For Sobol points, sums of f (row 0) and of g (row 1) over runs of consecutive points.
    cells: Array | float = 0.0
    #: Time spent computing.
    seconds: float = 0.0

    @staticmethod
    def of(f: Array, g: Array | None, coefficient: float) -> "Tally":
        moments = Moments.of(f)
        head = sorted(f[:5].tolist())
        varied = int(np.count_nonzero(f != head[len(head) // 2]))
        if g is None:
            return Tally(moments, residual=moments, varied=varied)
        residual = f - np.multiply(g, coefficient, dtype=np.float64)
        return Tally(moments, Moments.of(g), Moments.of(residual), varied)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.f + other.f,
            self.g + other.g,
            self.residual + other.residual,
            self.varied + other.varied,
            self.cells + other.cells,
            self.seconds + other.seconds,
        )

    def covariance(self, coefficient: float) -> float:
        """Cov(f, g), from the three variances. `coefficient` is the a of the residual."""
        both = self.f.variance + coefficient**2 * self.g.variance
        return (both - self.residual.variance) / (2 * coefficient) if coefficient else 0.0
