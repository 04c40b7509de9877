"""Features of the shifted model's second-order terms, which Sobol points leave behind.

Volatility follows the rate, so a path's value depends on how large its shocks were, and not only on
their sums. Time is cut into blocks. In each, the shocks of each factor are projected on a few
directions, and the sum of squares that is left is χ² and independent of those projections. Every
feature is one fixed function of the projections and the χ², so its law is exact.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pemc_ray.core import Array, Rng, Sampler
from pemc_ray.kernels import normals, orthonormal
from pemc_ray.problems._projections import chi_square
from pemc_ray.problems.swaption._swaption import Swaption

LINEAR = ("swap shock", "discount shock", "third shock", "fourth shock")
#: These are changes: in the swap's value over its deviation, and in the log of the discount factor.
SECOND_ORDER = ("drift shock", "swap curvature", "drift curvature", "discount curvature")

# With one factor and with several, which would make draws costly.
_BLOCKS = (6, 4)
_DIRECTIONS, _UNTURNED = 3, 2
# Neighbouring forwards move alike, so this many stand for those of the swap, and for earlier ones.
_FORWARDS = 16


@dataclass(frozen=True, eq=False)
class Curvature:
    """A part is the shocks of one block, along one of the axes that the factors are turned to."""

    #: Orthonormal rows over the shocks. The first is the swap's own direction.
    basis: Array
    #: The axes, as rows over the factors, and the steps at which blocks begin.
    axes: Array
    starts: Array
    #: From the projections on `basis` to those within the parts, and the part that each is in.
    local: Array
    members: Array
    #: Of each part's χ².
    freedom: Array
    #: The features: linear ones, then quadratic forms with their weights on the χ² and their means.
    linear: Array
    forms: Array
    on_squares: Array
    means: Array

    def of_shocks(self, shocks: Array) -> Array:
        """X, from the shocks (steps × factors, n) of some paths."""
        factors, n = len(self.axes), shocks.shape[1]
        turned = self.axes @ shocks.reshape(-1, factors, n) if factors > 1 else shocks
        blocks = np.split(turned.reshape(-1, factors, n), self.starts[1:])
        squares = np.concatenate([np.einsum("ikn,ikn->kn", z, z) for z in blocks])
        projections = self.basis @ shocks
        left = squares - self.members @ np.square(self.local @ projections)
        return self._features(projections, left[self.freedom > 0])

    @property
    def law(self) -> Sampler[Array]:
        """Of X. It suits Sobol points: its normals come in order of importance, and are turned so
        that the swap's curvature has no products of the lesser ones."""
        count, freedom = len(self.basis), self.freedom[self.freedom > 0]
        turn, lead = np.eye(count), min(_UNTURNED, count)
        sizes, axes = np.linalg.eigh(self.forms[0, lead:, lead:].astype(np.float64))
        turn[lead:, lead:] = axes * np.where(np.sqrt(np.arange(lead, count)) @ axes < 0, -1, 1)
        weights = [np.full(lead, np.inf), sizes, self.on_squares[0] * np.sqrt(freedom)]
        places = np.argsort(np.argsort(-np.abs(np.concatenate(weights)), kind="stable"))
        linear, forms = _rounded(self.linear @ turn), _rounded(turn.T @ self.forms @ turn)
        turned = replace(self, linear=linear, forms=forms)

        def from_normals(z: Array, rng: Rng) -> Array:
            squares = np.empty((len(freedom), len(z)), np.float32, like=z)
            for row, (place, own) in enumerate(zip(places[count:], freedom, strict=True)):
                squares[row] = chi_square(z[:, place], int(own))
            return turned._features(z.T[places[:count]], squares)

        work = 1e-8 + 8e-9 * len(freedom) + 1.5e-10 * count**2
        return Sampler(
            lambda rng, n: from_normals(normals(rng, n, len(places)), rng),
            cost=work + 8e-10 * len(places),
            from_normals=from_normals,
            normals=len(places),
            normals_cost=work,
        )

    def _features(self, projections: Array, squares: Array) -> Array:
        curved = np.einsum("fkn,kn->fn", self.forms @ projections, projections)
        curved += self.on_squares @ squares - self.means[:, None]
        return np.concatenate([self.linear @ projections, curved]).T


def curvature(swaption: Swaption) -> Curvature:
    steps, factors = swaption.curve.steps, swaption.curve.factors
    drift_shock, terms = _second_order(swaption)
    # Itô's correction, -½ Σ weight × (move at each step)², has a small matrix for each step.
    by_step = [(weights, moves.reshape(len(moves), steps, factors)) for weights, moves in terms]
    corrections = np.array([np.einsum("c,cik,cil->ikl", w, m, m) for w, m in by_step])
    corrections[1] = 0  # The drift has its own, which is small.
    sizes = np.abs(np.trace(corrections[0], axis1=1, axis2=2))
    shares = np.cumsum(sizes + sizes.mean() / 2 + 1e-300)
    quantiles = np.linspace(0, shares[-1], _BLOCKS[factors > 1], endpoint=False)
    starts = np.unique(np.searchsorted(shares, quantiles))
    axes = np.linalg.eigh(-swaption.sign * corrections[0].sum(axis=0))[1].T[::-1]
    axes = axes * np.where(axes @ np.arange(1.0, factors + 1) < 0, -1.0, 1.0)[:, None]

    exposures = np.reshape([swaption.exposure, swaption.loadings[0]], (2, steps, factors))
    rows, parts, weights = [], [], []
    spans = itertools.pairwise([*starts, steps])
    for part, ((first, stop), axis) in enumerate(itertools.product(spans, axes)):
        shapes = np.vander(np.linspace(-1, 1, stop - first), _DIRECTIONS, increasing=True).T
        for shape in orthonormal(np.vstack([exposures[:, first:stop] @ axis, shapes]), _DIRECTIONS):
            rows.append(np.zeros((steps, factors)))
            rows[-1][first:stop] = np.outer(shape, axis)
            parts.append(part)
        weights.append(-0.5 * (corrections[:, first:stop] @ axis @ axis).mean(axis=1))
    within, on_squares = np.reshape(rows, (len(rows), -1)), np.transpose(weights)
    members = np.arange(len(weights))[:, None] == np.array(parts)
    freedom = np.repeat(np.diff([*starts, steps]), factors) - members.sum(axis=1)

    leading = orthonormal(swaption.directions[: len(LINEAR)] @ within.T)
    turn = np.vstack([leading, np.linalg.qr(leading.T, "complete")[0].T[len(leading) :]])
    basis = turn @ within
    forms = []
    for (sizes, moves), own in zip(terms, on_squares @ members, strict=True):
        seen = moves @ basis.T
        forms.append(0.5 * (seen.T * sizes) @ seen + (turn * own) @ turn.T)
    quadratic = np.array(forms)
    quadratic[:, 0, 0] = 0  # The network sees that shock itself.
    on_squares = on_squares[:, freedom > 0]
    means = np.trace(quadratic, axis1=1, axis2=2) + on_squares @ freedom[freedom > 0]
    linear = np.vstack([np.eye(len(LINEAR), len(basis)), basis @ drift_shock])
    linear[-1, 0] = 0

    return Curvature(
        *(_rounded(basis), _rounded(axes), starts, _rounded(turn.T), _rounded(members), freedom),
        *map(_rounded, (linear, quadratic, on_squares, means)),
    )


def _rounded(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32)


def _second_order(swaption: Swaption) -> tuple[Array, list[tuple[Array, Array]]]:
    """The drift's loadings on the shocks, and each curvature as ½ Σ weight × (moves · shocks)²."""
    steps, dates, widths = swaption.curve.steps, swaption.dates, swaption.curve.widths
    levels = np.maximum(swaption.curve.forwards + swaption.theta["shift"], 1e-6)
    root, unit = np.sqrt(widths[:steps]), 1 / (swaption.deviation or np.inf)

    def forwards(first: int, weights: Array) -> tuple[Array, Array]:
        """Runs of cells from `first`: the weight of each, and the moves in its level's log."""
        # Volatility decays, so the swap's runs start short.
        shares = np.linspace(0, 1, _FORWARDS + 1) ** (2 if first else 1)
        edges = np.unique((shares * len(weights)).astype(int))
        cells = first + (edges[:-1] + edges[1:]) // 2
        vols = swaption.curve.volatilities(cells=cells) * root[:, None] / levels[cells]
        sizes = np.add.reduceat(weights * levels[first : first + len(weights)], edges[:-1])
        return sizes, vols.T.reshape(len(cells), -1)

    later = np.repeat(np.cumsum(swaption.weights[::-1])[::-1][1:], np.diff(dates))
    swap = forwards(steps, -unit * widths[steps:] * later)
    discount = forwards(0, -widths[:steps] * swaption.theta["discount"])

    # The drift goes with the square of the forwards' level, so it follows that level's whole path.
    level = np.abs(swap[0]) @ swap[1] / (np.abs(swap[0]).sum() or 1.0)
    variances = np.square(swaption.loadings).reshape(len(dates), steps, -1).sum(axis=2)
    accrued = -0.5 * unit * swaption.weights @ (variances - variances[0])
    edges = np.unique(np.linspace(0, steps, _FORWARDS + 1).astype(int))
    step = np.arange(swaption.curve.shocks) // swaption.curve.factors
    so_far = level * (step < ((edges[:-1] + edges[1:]) // 2)[:, None])
    drift_shock = 2 * level * (accrued.sum() - np.cumsum(accrued))[step]
    return drift_shock, [swap, (4 * np.add.reduceat(accrued, edges[:-1]), so_far), discount]
