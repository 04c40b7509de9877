"""All that a chunk of samples hands back."""

import math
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
    #: The term's first values of f, which show the shape of its tails.
    first: tuple[Array, ...] = ()
    #: The first residuals of the first few batches, which show a simulator that repeats itself.
    heads: tuple[Array, ...] = ()
    #: For Sobol points, sums of f (row 0) and of g (row 1) over runs of consecutive points.
    cells: Array | float = 0.0
    #: Time spent computing.
    seconds: float = 0.0
    #: A bound on the bias that a GPU's rounding leaves in the mean.
    bias: float = 0.0

    @staticmethod
    def of(f: Array, g: Array | None, coefficient: float, first: int = 0, head: int = 0) -> "Tally":
        moments, usual = Moments.of(f), sorted(f[:5].tolist())
        varied = int(np.count_nonzero(f != usual[len(usual) // 2]))
        residual = f if g is None else f - np.multiply(g, coefficient, dtype=np.float64)
        start = (f[:first].copy(),) if first > 0 else ()
        heads = (residual[:head].copy(),) if head else ()
        if g is None:
            return Tally(moments, Moments(), moments, varied, start, heads)
        return Tally(moments, Moments.of(g), Moments.of(residual), varied, start, heads)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.f + other.f,
            self.g + other.g,
            self.residual + other.residual,
            self.varied + other.varied,
            self.first + other.first,
            self.heads + other.heads,
            self.cells + other.cells,
            self.seconds + other.seconds,
            max(self.bias, other.bias),
        )

    def correlation(self, coefficient: float) -> float:
        """Of f and g, from the three deviations. `coefficient` is the a of the residual."""
        if not (self.f.rms and coefficient * self.g.rms):
            return 0.0
        g, residual = coefficient * self.g.rms / self.f.rms, self.residual.rms / self.f.rms
        return max(-1.0, min((1 / g + g - residual * (residual / g)) / 2, 1.0))

    def deviation(self, coefficient: float, other: float) -> float:
        """The standard deviation of f - `other` × g."""
        if other == coefficient or not self.g.count:
            return self.residual.deviation
        rho, f = self.correlation(coefficient), self.f.deviation
        return math.hypot(f * math.sqrt(1 - rho**2), rho * f - other * self.g.deviation)
