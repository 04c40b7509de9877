"""The change of measure that bounds a long swaption's payoff.

A discounted bond is about lognormal, and over decades its tail grows heavy. A swaption is worth no
more than the cash that it receives. So with that cash as the numeraire, its payoff is bounded. For
a payer this is the forward measure of the expiry. For a receiver it is a mixture of the payments'
forward measures, for which a normal of the same mean and variance stands in.
"""

import numpy as np

from pemc_ray.core import Array, Sampler
from pemc_ray.paths import FURTHEST, HEAVY, lognormal_tail, reweighted
from pemc_ray.problems.swaption._swaption import Swaption

# The change comes in by degrees from this tail on, so that nearby θ keep nearby paths.
_ONSET = 0.75 * HEAVY


def is_reweighted(swaption: Swaption) -> bool:
    return swaption.tail > _ONSET


def with_light_tail(swaption: Swaption, payoffs: Sampler[Array]) -> Sampler[Array]:
    """`payoffs` must take their first normals along the swaption's `directions`."""
    if not is_reweighted(swaption):
        return payoffs
    tail, cash = swaption.tail, np.maximum(swaption.weights, 0)
    share = min((tail - _ONSET) / (HEAVY - _ONSET), 1.0, FURTHEST / tail)
    centres = share * swaption.receipts @ swaption.directions[:2].T
    means = np.average(centres, axis=0, weights=cash)
    spreads = np.average((centres - means) ** 2, axis=0, weights=cash)
    left = lognormal_tail((1 - share) * tail, swaption.numeraire * swaption.deviation)
    return reweighted(payoffs, means, np.sqrt(1 + spreads), (left,))
