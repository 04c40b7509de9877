"""Saying so when a trade lies beyond the edge of its surface."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from pemc_ray.market import Surface


def beyond_edges(
    surface: Surface,
    axis: Literal["times", "points"],
    place: float,
    what: str,
    *,
    slack: float = 0.0,
) -> Iterator[str]:
    """A warning if `place` is off that axis, by more than the share `slack`."""
    low, high = getattr(surface, axis)[[0, -1]]
    if low * (1 - slack) <= place <= high * (1 + slack):
        return
    # A surface that is the same all along the axis was meant to be flat.
    if np.diff(surface.vols, axis=0 if axis == "times" else 1).any():
        yield (
            f"{what}, {place:.4g}, is beyond the edge of the surface, which runs from {low:.4g} "
            f"to {high:.4g}. Volatility is taken to be flat out there. Give a wider surface."
        )
