"""Noticing that a handful of samples hold most of a term's variance.

The interval then rests on how many of them happened to come up, and a run may as well see none.
"""

import math
from collections.abc import Mapping

import numpy as np

from pemc_ray.core._tally import Tally
from pemc_ray.core._types import Array
from pemc_ray.evaluation._terms import Term

_HANDFUL = 5
# A scramble stands out at this multiple of the distance within which three quarters of them lie.
_STANDS_OUT = 20


def outlier(term: Term, seen: Mapping[Term, Tally]) -> float:
    """The size of any sample, in the run's `term` or its pilots, that outweighs the run's rest."""
    a, run = term.coefficient, seen[term].residual
    usual = float(np.quantile(_distances(term, seen[term], a), 0.75)) if term.sobol else math.inf
    sizes = [0.0]
    for other, tally in seen.items():
        if other.kind == term.kind:
            residual = tally.residual
            # A pilot's residual has its own a, and counts if that makes little difference.
            alike = abs(a - other.coefficient) * tally.g.rms <= residual.rms / 2
            size = residual.rms * math.pow(residual.count * residual.kurtosis, 0.25)
            if alike and residual.effective < _HANDFUL and size > run.rms * term.count**0.5 / 2:
                sizes.append(size)
            if other.sobol and (size := _distances(other, tally, a).max()) > _STANDS_OUT * usual:
                sizes.append(size)
    return max(sizes)


def _distances(term: Term, tally: Tally, a: float) -> Array:
    """Of each full scramble's sum from their median."""
    sums = term.residual_cells(tally, a).sum(axis=1)[: term.count // term.net]
    return np.asarray(np.abs(sums - np.median(sums)))
