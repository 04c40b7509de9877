"""What a process shows a contract, in float32 arrays with a lane for each path."""

from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import LANES, f32, inline


class Reads(NamedTuple):
    """What a script reads on its dates. Each is the log of a price over its forward."""

    #: Where each date's reads begin, and where the last one's end.
    starts: Array
    #: For each: the row of the script's state that it goes in, and an asset's number, or -1 for the
    #: process's own price. Under a model
    #: of rates it has instead the two times between which it discounts, in increasing order.
    rows: Array
    what: Array


class Paths(NamedTuple):
    """A step of x = log(price / forward). With no drift, x is exact in float32 at no volatility.

    A factor is an independent Brownian motion, and a shock is its standard normal over one step.
    """

    #: x at the start of the step, and a row of shocks for each factor.
    x: Array
    shocks: Array
    #: The step's change in x, and its variance.
    move: Array
    variance: Array
    #: A standard exponential, if the contract is `bridged`.
    exponential: Array
    #: On a conditioned step, the move has a part width × free. The standard normal `free` bears
    #: on nothing but x, so a contract may average over it or replace it. Otherwise width is 0.
    free: Array
    width: Array


@inline
def split_price_shock(paths: Paths, rho: float) -> None:
    """For a move of √variance × the first shock, of which volatility takes the share `rho`."""
    z, rest, second = paths.shocks, np.sqrt(f32(1) - rho * rho), min(1, len(paths.shocks) - 1)
    for lane in range(LANES):
        paths.free[lane] = rest * z[0, lane] - rho * z[second, lane]
        paths.width[lane] = rest * np.sqrt(paths.variance[lane])


@inline
def bridge_minimum(start: float, move: float, variance: float, exponential: float) -> float:
    """The exact minimum of a Brownian bridge over one step."""
    return start + f32(0.5) * (move - np.sqrt(move * move + f32(2.0) * variance * exponential))  # type: ignore[no-any-return]
