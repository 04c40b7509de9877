"""HJM with deterministic volatility.

Under Glasserman's discrete drift, each discounted bond is P(0,T) exp(-B·Z - |B|²/2), for loadings
B and a path's shocks Z. So a path needs only the few combinations of shocks that B spans.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array, Rng, Sampler
from pemc_ray.kernels import LANES, exp, expm1, kernel, normals, orthonormal
from pemc_ray.problems.swaption._swaption import Swaption


@dataclass(frozen=True)
class Gaussian:
    swaption: Swaption

    @property
    def cost(self) -> float:
        return 5e-10 * self.swaption.loadings.size

    def swap_values(self, shocks: Array) -> Array:
        """The swap's value on each path, from all its shocks: (steps × factors, n)."""
        return swap_given(self.swaption, None)(shocks)

    def paths(self, leading: Array) -> Sampler[tuple[Array, Array]]:
        """Payoffs, with the projections of their shocks on the orthonormal rows `leading`."""
        basis = orthonormal(np.vstack([leading, self.swaption.directions]))
        swap, rank = swap_given(self.swaption, basis), max(len(basis), 1)

        def from_normals(z: Array, _: Rng) -> tuple[Array, Array]:
            values = swap(z.T[: len(basis)])
            return z[:, : len(leading)], np.maximum(values, 0, out=values)

        work = 1e-9 + len(self.swaption.dates) * (3.5e-10 + 4e-11 * rank)
        work *= len(self.swaption.amounts) ** 2
        value, changes = self.swaption.rounded
        # A bump to the curve rounds the weights anew, and leaves the table as it is.
        by_weights, by_table = 1.2e-7 * value + 4e-8 * changes, 1.2e-7 * changes
        return Sampler(
            lambda rng, n: from_normals(normals(rng, n, rank), rng),
            cost=work + 8e-10 * rank,
            from_normals=from_normals,
            normals=rank,
            normals_cost=work,
            resolution=by_weights + by_table,
            rounding=(_rounding_key(self.swaption, basis), by_table),
            rare=self.swaption.rare,
        )


def swap_given(swaption: Swaption, basis: Array | None) -> Callable[[Array], Array]:
    """The swap's mean value, given projections (k, n) of the shocks on the rows of `basis`."""
    table = _table(swaption, basis)

    def values(z: Array) -> Array:
        if isinstance(z, np.ndarray):
            rows = [_swap(np.ascontiguousarray(z), table, amounts) for amounts in swaption.amounts]
        else:  # On a device, where no kernel runs.
            logs = table[:, 1:] @ z + table[:, :1]
            bonds, discount = np.expm1(logs[1:]), np.exp(logs[0])
            rows = [(amounts[1:] @ bonds + amounts[0]) * discount for amounts in swaption.amounts]
        return swaption.settled(rows)

    return values


def _table(swaption: Swaption, basis: Array | None) -> Array:
    loadings = swaption.loadings if basis is None else swaption.loadings @ basis.T
    drifts = -0.5 * np.einsum("kr,kr->k", loadings, loadings)
    # Row 0 is the discount factor, and the others are bonds at expiry, relative to their forwards.
    table = np.column_stack([drifts, -loadings])
    table[1:] -= table[0]
    table[0] *= swaption.theta["discount"]
    return table.astype(np.float32)


def _rounding_key(swaption: Swaption, basis: Array) -> bytes:
    """The table, less the entries that would be zero but for float64's own noise."""
    table = _table(swaption, basis)
    return np.where(np.abs(table) > 1e-10 * np.abs(table).max(), table, 0).tobytes()


@kernel
def _swap(z: Array, table: Array, weights: Array) -> Array:
    values = np.empty(z.shape[1], dtype=np.float32)
    logs = np.empty(LANES, dtype=np.float32)
    for start in range(0, values.size, LANES):
        out = values[start : start + LANES]
        out[:] = 0
        for date in range(len(table) - 1, -1, -1):
            logs[:] = table[date, 0]
            for axis in range(len(z)):
                loading, row = table[date, axis + 1], z[axis, start : start + LANES]
                for lane in range(out.size):
                    logs[lane] += loading * row[lane]
            weight = weights[date]
            if date:
                # Summing changes, not prices, keeps the digits that the two legs would cancel.
                for lane in range(out.size):
                    out[lane] += weight * expm1(logs[lane])
            else:
                for lane in range(out.size):
                    out[lane] = (out[lane] + weight) * exp(logs[lane])
    return values
