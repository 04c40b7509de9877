"""A volatility surface."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np

from pemc_ray.core import Array, InputError
from pemc_ray.market._curve import frozen

MAX_POINTS = 4_000_000
# A spot this many times beyond the strikes is in other units than they are.
_FAR_OFF = 3


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """Volatilities `vols[time, point]` on a grid: bilinear inside it, and flat beyond its edges.

    The points are strikes for a local volatility, or maturities T for a volatility σ(t, T) of
    forward rates. Strikes are absolute, unless `moneyness` is set.

    Raises `InputError` unless the times and points increase from 0 or more, and `vols` fills their
    grid. Only the volatility of a forward rate may be negative.

    >>> Surface([0, 1], [90, 110], [[0.3, 0.2], [0.3, 0.2]]).at([0.5], [100, 200]).tolist()
    [[0.25, 0.2]]
    """

    times: Array
    points: Array
    vols: Array
    _: KW_ONLY
    #: What the points are, where that is known. A problem refuses the wrong kind.
    axis: Literal["strike", "maturity"] | None = None
    #: Whether the points are strikes over the spot, so that 1 is at the money.
    moneyness: bool = False
    #: Whether the points are times to maturity, T - t, and not maturities.
    to_maturity: bool = False
    #: What was read, for a surface from a file.
    source: str = ""
    #: What the reader had to assume.
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("times", "points", "vols"):
            object.__setattr__(self, name, frozen(getattr(self, name), f"surface's {name}"))
        for name, nodes in (("times", self.times), ("points", self.points)):
            if nodes.ndim != 1 or not nodes.size or nodes[0] < 0 or (np.diff(nodes) <= 0).any():
                raise InputError(f"A surface's {name} must be at least 0 and increasing.")
        if self.vols.shape != (shape := (self.times.size, self.points.size)):
            raise InputError(f"The surface's vols must have shape {shape}, not {self.vols.shape}.")
        if self.vols.size > MAX_POINTS:
            raise InputError(f"A surface may have {MAX_POINTS:,} points. Thin this one's grid.")
        # A forward rate's volatility is its loading on a shock, which may have either sign.
        if (lowest := self.vols.min()) < 0 and self.axis != "maturity":
            row, column = np.unravel_index(self.vols.argmin(), shape)
            raise InputError(
                f"A volatility must be at least 0, not {lowest:g} "
                f"(at {self.times[row]:g} years and {self.points[column]:g})."
            )

    def at(self, times: Array, points: Array) -> Array:
        """The volatilities at these times (rows) and points (columns)."""
        if self.to_maturity:
            rows = zip(times, _blend(self.vols, self.times, times), strict=True)
            return np.array([np.interp(np.subtract(points, t), self.points, v) for t, v in rows])
        return _blend(_blend(self.vols, self.times, times).T, self.points, points).T

    def with_vols(self, vols: Array) -> "Surface":
        """A surface with other volatilities on the same grid. Raises as `Surface` does."""
        return replace(self, vols=vols, source="")

    def for_spot(self, spot: float) -> "Surface":
        """The surface by absolute strike. Raises `InputError` for a spot far off the strikes."""
        if self.moneyness:
            return replace(self, points=spot * self.points, moneyness=False)
        low, high = self.points[[0, -1]]
        if low < high and not low / _FAR_OFF <= spot <= high * _FAR_OFF:
            raise InputError(
                f"The spot, {spot:g}, is far off the surface, whose strikes run from {low:g} to "
                f"{high:g}. Set spot to the surface's own. If its strikes are shares of the spot, "
                "head them 'moneyness' in the file, or give Surface(..., moneyness=True)."
            )
        return self

    def __repr__(self) -> str:
        return f"Surface({self.source or f'{self.times.size} × {self.points.size} points'})"


def _blend(rows: Array, nodes: Array, wanted: Array) -> Array:
    if np.array_equal(nodes, wanted):
        return rows
    position = np.interp(wanted, nodes, np.arange(nodes.size))
    lower = position.astype(np.int64)
    below = rows[lower]
    above = rows[np.minimum(lower + 1, nodes.size - 1)]
    return np.asarray(below + (position - lower)[:, None] * (above - below))
