"""The paper's recipe: three Brownian block sums, and a network of three branches."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pemc_ray.core import (
    Array,
    BranchNetwork,
    Convolution,
    Coupling,
    InputError,
    Ranges,
    Recipe,
    Rng,
    Theta,
    transformed,
    uniform,
)
from pemc_ray.kernels import normals
from pemc_ray.market import Curve, Surface
from pemc_ray.paths import block_sums
from pemc_ray.problems._projections import padded, projection_law
from pemc_ray.problems.swaption._measure import is_reweighted
from pemc_ray.problems.swaption._shifted import dynamics_of
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.problems.swaption._terms import GAUSSIAN
from pemc_ray.processes import factor_count

RANGES = {
    "sigma0": (0.01, 0.03),
    "vol_decay": (0.001, 0.9),
    "f0": (0.01, 0.03),
    "curve_rise": (0.01, 0.05),
    "curve_speed": (0.001, 0.9),
}
_BLOCKS = 3
# The paper's grid is 260 × 1300. Averaged down to these sizes, it trains on a CPU.
_GRID, _CURVE = (8, 144), 256

_NETWORK = BranchNetwork(
    convolutions=(
        Convolution(key="surface", channels=(8, 16), kernel=(1, 3), stride=(1, 3)),
        Convolution(key="curve", channels=(8, 16), kernel=(10,), stride=(3,)),
    )
)


def _couple(theta: Theta) -> Coupling:
    swaption = Swaption(theta)
    # Of several factors, it sees the first, which moves them all together.
    sums = np.kron(
        block_sums(swaption.curve.widths[: swaption.curve.steps], _BLOCKS),
        np.eye(1, swaption.curve.factors),
    )
    deviations = np.linalg.norm(sums, axis=1).astype(np.float32)
    (used,) = np.nonzero(deviations)
    leading = sums[used] / np.linalg.norm(sums[used], axis=1, keepdims=True)
    step = 1 / theta["steps_per_year"]
    contract = [theta["tenor"], theta["period"], 100.0, swaption.strike, theta["expiry"], step]
    return Coupling(
        transformed(
            dynamics_of(swaption).paths(leading),
            lambda pair: (padded(pair[0], used, _BLOCKS) * deviations, pair[1]),
        ),
        transformed(projection_law(_BLOCKS, used), lambda x: x * deviations),
        context={
            "vector": np.array(contract),
            "surface": _thin(_thin(swaption.curve.volatilities()[0], _GRID[0]).T, _GRID[1]).T,
            "curve": _thin(swaption.curve.forwards, _CURVE),
        },
        # The paper trains on undiscounted receivers of notional 100. A payer mirrors a receiver.
        inputs=lambda x: swaption.sign * x,
        scale=swaption.numeraire * theta["notional"] / 100,
        controlled=is_reweighted(swaption),
    )


def _thin(values: Array, size: int) -> Array:
    """Means over `size` runs of the first axis. Short axes repeat their entries."""
    edges = np.arange(size + 1) * len(values) // size
    return np.asarray((np.add.reduceat(values, edges[:-1]).T / np.maximum(np.diff(edges), 1)).T)


def _draw(rng: Rng, ranges: Ranges, fixed: Theta) -> Mapping[str, Any]:
    """The paper's θ: its two formulas, with its noise on every point of each grid."""
    values = {p.name: uniform(rng, ranges, p.name) for p in GAUSSIAN if p.name in RANGES}
    theta = {p.name: p.default for p in GAUSSIAN} | values | dict(fixed)
    if factor_count(theta) > 1:
        raise InputError("The paper's recipe trains on one factor. Use recipe tuned.")
    ends = {name: ranges[name][1] for name in ("expiry", "tenor") if name in ranges}
    swaption = Swaption(theta | ends)
    maturities, steps = swaption.curve.middles, swaption.curve.middles[: swaption.curve.steps]
    forwards = swaption.curve.forwards + rng.standard_normal(len(maturities)) / (
        100 * (maturities + 5)
    )
    noise = normals(rng, len(maturities), len(steps)).T * (theta["sigma0"] / (2 * (maturities + 5)))
    return values | {
        "curve": Curve(
            swaption.curve.times[1:], np.exp(-np.cumsum(forwards * swaption.curve.widths))
        ),
        "surface": Surface(
            steps, maturities, swaption.curve.volatilities()[0] + noise, axis="maturity"
        ),
        "discount": False,
    }


PAPER = Recipe(
    _couple,
    tuple(f"block sum {block + 1}" for block in range(_BLOCKS)),
    predictor=_NETWORK,
    ranges=RANGES,
    draw=_draw,
    samples=3_000_000,
    paths_per_theta=256,
    literal=True,
)
