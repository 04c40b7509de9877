"""A local volatility surface, as the kernel reads it: from a table that is even in log price."""

import math
from collections.abc import Iterator

import numpy as np

from pemc_ray.core import Array, Rng
from pemc_ray.kernels import LANES, f32, i32, inline
from pemc_ray.market import Surface
from pemc_ray.processes._edges import beyond_edges

NODES = 512
# The nodes cover the surface's strikes, as far as this from the spot in log price.
_REACH = 5.0
#: The rows of a process's state that `look_up` needs as scratch.
SCRATCH_ROWS = 5
# After the smile come two rows, for its values on either side of each lane's place.
_ENDS = 3 * LANES


def _nodes(surface: Surface, spot: float) -> tuple[float, float]:
    """The log of the first node over the spot, and the nodes' spacing."""
    low, high = np.log(np.clip(surface.points[[0, -1]] / spot, math.exp(-_REACH), math.exp(_REACH)))
    return low, max(high - low, 1e-6) / (NODES - 1)


def tabulate(surface: Surface, spot: float, starts: Array, growths: Array) -> tuple[Array, Array]:
    """σ at the surface's times and the nodes, and a schedule for steps that begin at `starts`.

    `growths` are the logs of the forward over the spot. The schedule's columns are the table's row,
    the share of the next row, the node of the forward, and the nodes in a unit of log price.
    """
    low, spacing = _nodes(surface, spot)
    row = np.interp(starts, surface.times, np.arange(surface.times.size))
    known = surface.times[np.minimum(np.arange(int(row[-1]) + 2), surface.times.size - 1)]
    table = surface.at(known, spot * np.exp(low + spacing * np.arange(NODES + 1)))
    origin = (growths - low) / spacing
    return table, np.column_stack([row // 1, row % 1, origin, np.full_like(row, 1 / spacing)])


@inline
def look_up(
    table: Array, schedule: Array, x: Array, smile: Array, places: Array, out: Array
) -> None:
    """σ at each x, the log of a price over its forward. `smile` and `places` are scratch."""
    row, share, origin, nodes_per_log = int(schedule[0]), schedule[1], schedule[2], schedule[3]
    early, late, nodes = table[row], table[row + 1], out.view(np.uint32)
    for node in range(NODES + 1):
        smile[node] = early[node] + share * (late[node] - early[node])
    for lane in range(LANES):
        place = origin + nodes_per_log * x[lane]
        place = place if place > f32(0.0) else f32(0.0)
        places[lane] = place if place < f32(NODES - 1) else f32(NODES - 1)
    for lane in range(LANES):
        nodes[lane] = i32(places[lane])
    # The one loop that cannot use vectors is kept apart from the others, and does the least.
    ends, following = smile[_ENDS:], smile[1:]
    for lane in range(LANES):
        node = nodes[lane]
        ends[lane], ends[LANES + lane] = smile[node], following[node]
    for lane in range(LANES):
        share, below = places[lane] - f32(i32(places[lane])), ends[lane]
        out[lane] = below + share * (ends[LANES + lane] - below)


def at_the_money(surface: Surface, spot: float, times: Array) -> Array:
    return surface.at(times, np.array([spot]))[:, 0]


def _variance(surface: Surface, spot: float, times: Array) -> float:
    return float((at_the_money(surface, spot, times[:-1]) ** 2 * np.diff(times)).sum())


def step_bias(surface: Surface, spot: float, times: Array) -> float:
    """Fitted to measured biases, nine in ten of which are within four times of it."""
    horizon, steps = float(times[-1]), np.diff(times)
    if not (total := float(at_the_money(surface, spot, times[:-1] + steps / 2) ** 2 @ steps)):
        return 0.0
    dt, deviation = float(steps @ steps) / horizon, math.sqrt(total)
    strikes = spot * np.exp(min(deviation, _REACH) * np.array([-1, 0, 1]))
    smile = surface.at(np.array([horizon / 2]), strikes)[0]
    skew = np.abs(np.diff(smile)).max() / (smile.mean() or 1.0)
    return float(
        0.3 * abs(_variance(surface, spot, times) / total - 1)  # A step keeps its first time,
        + (0.2 + 0.03 * deviation) * skew * dt / horizon  # and its first price.
    )


def warnings(
    surface: Surface, spot: float, growth: float, times: Array, *, of_time: bool = True
) -> Iterator[str]:
    horizon = float(times[-1])
    if of_time:
        yield from beyond_edges(surface, "times", horizon, "The trade's last date", slack=0.05)
    yield from beyond_edges(surface, "points", spot, "The spot")
    # The mean variance over the prices that paths reach: by the surface, and by the kernel's nodes.
    variance, (low, spacing) = _variance(surface, spot, times), _nodes(surface, spot)
    scores, middle = np.linspace(-3, 3, 61), np.array([horizon / 2])
    logs = np.clip(growth * horizon - variance / 2 + math.sqrt(variance) * scores, -50, 50)
    nodes, weights = low + spacing * np.arange(NODES), np.exp(-(scores**2) / 2)
    meant = surface.at(middle, spot * np.exp(logs))[0] ** 2 @ weights
    used = np.interp(logs, nodes, surface.at(middle, spot * np.exp(nodes))[0]) ** 2 @ weights
    if abs(used - meant) > 0.02 * meant:
        yield (
            f"The surface is read at {NODES} strikes from {spot * math.exp(nodes[0]):.3g} to "
            f"{spot * math.exp(nodes[-1]):.3g}, and no further than {math.exp(_REACH):.0f} times "
            "from the spot. That moves this trade's volatility by more than 1%. Give a surface "
            "that is smoother, or has a narrower range of strikes."
        )


def skewed_smile(rng: Rng, times: Array, logs: Array) -> Array:
    """A random shape of the kind that markets show, which is about 1 at the money."""
    years = np.clip(times[:, None], 0.1, 3.0)
    moneyness = np.clip(logs, -0.4, 0.4) * years ** -rng.uniform(0, 0.4)
    smile = rng.uniform(-2.5, 0.3) * moneyness + rng.uniform(0, 2) * moneyness**2
    return np.asarray(np.exp(np.clip(smile, -1, 1)) * years ** rng.uniform(-0.15, 0.15))
