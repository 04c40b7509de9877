"""The hedge's part of the path kernel. Each block adds h(its first state) · (its increments) to g.

Every increment is a martingale of the scheme as it is stepped, whatever the process and the
contract, so g has mean exactly 0 for any network h.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pemc_ray.core import Array
from pemc_ray.hedge._states import CHANGES, STATE, STATES, Blocks
from pemc_ray.kernels import (
    DENSE_LANES,
    LANES,
    VECTOR_LANES,
    affine,
    bind,
    f32,
    load,
    store,
    zero_lanes,
)
from pemc_ray.paths import Stage, View

WIDTH = 16
_MOST_INCREMENTS = WIDTH
_BELOW = CHANGES + _MOST_INCREMENTS * LANES
_ABOVE = _BELOW + WIDTH * DENSE_LANES
_SCRATCH = _ABOVE + WIDTH * DENSE_LANES


@dataclass(frozen=True, kw_only=True)
class Definition:
    """Of the increments. The first eight are of the same kinds in each."""

    names: tuple[str, ...]
    #: Of each in a Taylor series, and the same where `Blocks.local` holds.
    orders: tuple[int, ...]
    local_orders: tuple[int, ...]
    #: The most that a path has.
    blocks: int
    #: Whether the encoder is told how each block lies among the contract's dates.
    sees_dates: bool
    #: Those for before a step and after it, which leave a block's states and increments in scratch.
    stages: Callable[[Blocks, View, Array], tuple[list[Stage], list[Stage]]]
    #: Nominal seconds.
    step_cost: float
    states: tuple[str, ...] = STATES
    #: Where many steps are near to normal, more blocks than this cost more than they save.
    enough: int = 32

    @property
    def features(self) -> int:
        return len(self.states) + len(self.names)


@dataclass(frozen=True)
class Hedger:
    """It watches a walk. Its output is g, or else every block's features."""

    definition: Definition
    blocks: Blocks
    #: The network of each block, (blocks, 3, WIDTH, WIDTH + 1). With none, features are recorded.
    layers: Array | None = None
    bridged = False

    @property
    def rows(self) -> int:
        return self.definition.blocks * self.definition.features if self.layers is None else 1

    @property
    def cost(self) -> float:
        return self.definition.step_cost + 2e-8 * len(self.blocks.scales) / len(self.blocks.block)

    def stages(self, view: View, out: Array) -> tuple[Iterable[Stage], Iterable[Stage]]:
        s, blocks = zero_lanes(_SCRATCH // LANES).ravel(), self.blocks
        before, after = self.definition.stages(blocks, view, s)
        states = len(self.definition.states)
        if self.layers is None:
            last = bind(_record, s, states, blocks.scales[:, 3:], out)
        else:
            # A size scales its unit of the last layer, so that it costs nothing on a path.
            layers, sizes = self.layers[: len(blocks.scales)].copy(), blocks.scales[:, 3:]
            layers[:, 2, : sizes.shape[1]] *= sizes[..., None]
            last = bind(_apply, s, layers, states, sizes.shape[1], out[0])
        return before, [*after, blocks.stage(last, closing=True)]


def _apply(s: Array, block: int, networks: Array, states: int, count: int, g: Array) -> None:
    below, above, layers = s[_BELOW:_ABOVE], s[_ABOVE:], networks[block]
    for first in range(0, LANES, DENSE_LANES):
        for k in range(states):
            source, target = s[STATE + k * LANES + first :], below[k * DENSE_LANES :]
            for lane in range(DENSE_LANES):
                target[lane] = source[lane]
        affine(layers[0], WIDTH, states, below, above, True)
        affine(layers[1], WIDTH, WIDTH, above, below, True)
        affine(layers[2], count, WIDTH, below, above, False)
        for lane in range(0, DENSE_LANES, VECTOR_LANES):
            total = load(g, first + lane)
            for k in range(count):
                increment = load(s, CHANGES + k * LANES + first + lane)
                total = load(above, k * DENSE_LANES + lane) * increment + total
            store(g, first + lane, total)


def _record(s: Array, block: int, states: int, sizes: Array, out: Array) -> None:
    count = states + sizes.shape[1]
    for k in range(count):
        place = CHANGES + (k - states) * LANES if k >= states else STATE + k * LANES
        source, target = s[place:], out[block * count + k]
        size = sizes[block, k - states] if k >= states else f32(1)
        for lane in range(LANES):
            target[lane] = size * source[lane]
