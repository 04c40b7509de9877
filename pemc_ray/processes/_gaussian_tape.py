"""Adjoints under HJM with deterministic volatility, where every read is linear in the shocks."""

from collections.abc import Callable

import numpy as np

from pemc_ray.core import Array, Theta, power_of_two
from pemc_ray.paths import Pull, Request, Tape
from pemc_ray.processes._forward_curve import OF_THE_CURVE, ForwardCurve


def gaussian_tape(
    request: Request, curve: Callable[[Theta], ForwardCurve], reads: Array
) -> Tape | None:
    """Each of `reads` has the number of steps before it, and the two places that it spans."""
    centre, (places, ends) = curve(request.theta), np.unique(reads[:, 1:], return_inverse=True)
    step, ends = np.arange(centre.shocks) // centre.factors, ends.reshape(-1, 2)

    def table(theta: Theta) -> Array:
        """For each read: its loadings on the shocks, and then its mean."""
        moving = places > 0
        bonds = np.zeros((len(places), centre.shocks))
        bonds[moving] = curve(theta).loadings(places[moving]) * (step < places[moving, None])
        early, late = bonds[ends.T] * (step < reads[:, :1])
        return np.column_stack([early - late, ((early - late) * (early + late)).sum(axis=1) / 2])

    if not (own := table(request.theta))[:, :-1].any():
        return None
    moves = [k for k, move in enumerate(request.moves) if not OF_THE_CURVE.issuperset(move.names)]
    tables = np.array([own, *(request.tangent(table, request.moves[k], own) for k in moves)])
    loadings, steps, factors = tables[..., :-1], centre.widths[: centre.steps], centre.factors
    axes = None
    if not request.walked:
        # Other shocks are independent of the payoff, so they add nothing to a mean but noise.
        _, sizes, axes = np.linalg.svd(own[:, :-1], full_matrices=False)
        axes = axes[sizes > 1e-6 * sizes[0]]
        loadings = loadings @ axes.T
        steps, factors = np.ones(1), loadings.shape[2]
    loadings, means = loadings.astype(np.float32), tables[..., -1:].astype(np.float32)

    def run(shocks: Array) -> tuple[Array, Pull]:
        def pull(given: Array) -> tuple[Array, Callable[[], Array]]:
            slopes = np.zeros((len(request.moves), given.shape[1]), np.float32)
            slopes[moves] = np.einsum("krn,rn->kn", loadings[1:] @ shocks + means[1:], given)
            return slopes, lambda: loadings[0].T @ given

        return loadings[0] @ shocks + means[0], pull

    cost, batch = 3e-11 * loadings.size + 5e-10 * means.size, power_of_two(2**18 / means.size)
    return Tape(run=run, steps=steps, factors=factors, cost=cost, batch=max(batch, 256), axes=axes)
