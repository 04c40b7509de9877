"""The basket's part of the path kernel: correlated assets, and the one price that they make.

Every way of combining them is homogeneous, so a shift of all log prices shifts x alike. That is
what lets a contract condition on the part of a step that the assets have in common.
"""

from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import LANES, exp, f32, inline, log
from pemc_ray.paths import Paths, Reads
from pemc_ray.processes._local import SCRATCH_ROWS, look_up

# The rows of the state: the combined log price as the assets give it; the variance of the asset
# that a hedge follows, over the typical one; and scratch. Two rows for each asset follow: its log
# price over its forward, and its volatility.
_COMBINED, _LEAD, _ONE, _TWO, _SMILE = range(5)
_FIRST = _SMILE + SCRATCH_ROWS
_TINY = f32(1e-9)


def first_state(vols: Array) -> tuple[float, ...]:
    return 0.0, 1.0, *[0.0] * (_FIRST - 2 + len(vols)), *vols


class Assets(NamedTuple):
    #: -1 for the worst, 1 for the best, and 0 for the sum.
    way: float
    #: The loading of each asset on each shock, and its inverse, which is 0 if there is none.
    loadings: Array
    inverse: Array
    #: Loadings with a little independence mixed in, so that no two rows are parallel.
    distinct: Array
    #: For each time and asset: its log share of the price's forward, if no asset has moved.
    shares: Array
    #: For each step: √dt, the typical variance, and 1 / the typical deviation to come.
    clock: Array
    #: For each asset, `tabulate`'s table and schedule. They are empty if volatility is constant.
    tables: Array
    schedules: Array

    def advance(self, step: int, paths: Paths, state: Array) -> None:
        if self.tables.size:
            _local_vols(self.tables, self.schedules[step], paths, state)
        _step(self.loadings, self.clock[step, 0], paths.shocks, state)
        _combine(self.way, self.shares[step + 1], state)
        typical, move, variance = self.clock[step, 1], paths.move, paths.variance
        for lane in range(LANES):
            move[lane] = state[_ONE, lane] - state[_COMBINED, lane]
            state[_COMBINED, lane] = state[_ONE, lane]
            variance[lane] = typical * state[_LEAD, lane]

    def split(self, step: int, paths: Paths, state: Array) -> None:
        _common_part(
            self.inverse, self.clock[step, 0], paths.shocks, state, paths.free, paths.width
        )

    def aim(self, step: int, paths: Paths, state: Array, directions: Array, outlook: Array) -> None:
        """Choose the two shocks to hedge from this step on.

        Each lane of `directions`, (2, factors, lanes), gets two orthonormal vectors. The rows of
        `outlook` stand in for the hedge's tables.
        """
        _aim(
            self.way, self.distinct, self.shares[step], self.clock[step], state, directions, outlook
        )


class Prices(NamedTuple):
    reads: Reads

    def read(self, date: int, paths: Paths, state: Array, out: Array) -> None:
        for index in range(self.reads.starts[date], self.reads.starts[date + 1]):
            row, asset = out[self.reads.rows[index]], int(self.reads.what[index])
            own = state[_FIRST + asset if asset >= 0 else _COMBINED]
            for lane in range(LANES):  # Conditioning may have moved x, and with it every asset.
                row[lane] = own[lane] + (paths.x[lane] + paths.move[lane] - state[_COMBINED, lane])


@inline
def _local_vols(tables: Array, schedules: Array, paths: Paths, state: Array) -> None:
    count, smile = len(tables), state.reshape(state.size)[_SMILE * LANES :]
    for asset in range(count):
        # Conditioning may have moved x, and with it every asset.
        for lane in range(LANES):
            state[_ONE, lane] = state[_FIRST + asset, lane] + (
                paths.x[lane] - state[_COMBINED, lane]
            )
        vols = state[_FIRST + count + asset]
        look_up(tables[asset], schedules[asset], state[_ONE], smile, state[_TWO], vols)


@inline
def _mix(weights: Array, rows: Array, out: Array) -> None:
    for lane in range(LANES):
        out[lane] = weights[0] * rows[0, lane]
    for row in range(1, len(weights)):
        weight, values = weights[row], rows[row]
        for lane in range(LANES):
            out[lane] += weight * values[lane]


@inline
def _step(loadings: Array, root: float, shocks: Array, state: Array) -> None:
    count, shock = len(loadings), state[_ONE]
    for asset in range(count):
        _mix(loadings[asset], shocks, shock)
        own, vols = state[_FIRST + asset], state[_FIRST + count + asset]
        for lane in range(LANES):
            deviation = root * vols[lane]
            own[lane] += deviation * (shock[lane] - f32(0.5) * deviation)


@inline
def _combine(way: float, shares: Array, state: Array) -> None:
    """Into the row `_ONE`."""
    out = state[_ONE]
    for lane in range(LANES):
        out[lane] = f32(-1e30) if way else f32(1e-37)
    for asset in range(len(shares)):
        own, share = state[_FIRST + asset], shares[asset]
        if way:
            for lane in range(LANES):
                out[lane] = max(out[lane], way * (own[lane] + share))
        else:
            for lane in range(LANES):
                out[lane] += exp(own[lane] + share)
    if way:
        for lane in range(LANES):
            out[lane] *= way
    else:
        for lane in range(LANES):
            out[lane] = log(out[lane])


@inline
def _common_part(
    inverse: Array, root: float, shocks: Array, state: Array, free: Array, width: Array
) -> None:
    """The shock of the portfolio of least variance. It is independent of the assets' gaps."""
    count, along, least = len(inverse), state[_ONE], state[_TWO]
    vols = state[_FIRST + count :]
    for lane in range(LANES):
        free[lane], width[lane], least[lane] = 0, 0, 1
    for factor in range(count):
        for lane in range(LANES):
            along[lane] = 0
        for asset in range(count):
            for lane in range(LANES):
                along[lane] += inverse[factor, asset] / (vols[asset, lane] + _TINY)
        for lane in range(LANES):
            free[lane] += along[lane] * shocks[factor, lane]
            width[lane] += along[lane] * along[lane]
            least[lane] = min(least[lane], vols[factor, lane])
    for lane in range(LANES):
        exists = width[lane] > f32(0) and least[lane] > f32(1e-4)
        unit = f32(exists) / np.sqrt(width[lane] + _TINY)
        free[lane], width[lane] = unit * free[lane], unit * root


@inline
def _aim(
    way: float, rows: Array, shares: Array, clock: Array, state: Array, out: Array, outlook: Array
) -> None:
    """The first direction is the price's own. The second is that of its rivals, or for a sum the
    spread of its largest asset. Their weights on assets add to 1 and 0, so they never coincide."""
    count, top, total, sign = len(shares), state[_ONE], state[_TWO], way or f32(1)
    vols, taken, weight = state[_FIRST + count :], state[_SMILE], state[_SMILE + 1]
    lead, others, gap, cosine = outlook[1], outlook[0], outlook[2], outlook[3]
    for lane in range(LANES):
        top[lane], total[lane], taken[lane], lead[lane], others[lane] = -1e30, 0, 0, 0, 0
    for asset in range(count):
        for lane in range(LANES):
            top[lane] = max(top[lane], sign * (state[_FIRST + asset, lane] + shares[asset]))
    out.fill(0)
    sharpness = f32(2.5) * clock[2] if way else f32(1)
    for asset in range(count):
        is_top = state[_SMILE + 2]
        for lane in range(LANES):
            behind = sign * (state[_FIRST + asset, lane] + shares[asset]) - top[lane]
            is_top[lane] = f32(behind >= f32(0)) * (f32(1) - taken[lane])
            taken[lane] += is_top[lane]
            weight[lane] = exp(max(sharpness * behind, f32(-20)))
        if way:
            for lane in range(LANES):
                weight[lane] *= f32(1) - is_top[lane]
                total[lane] += weight[lane]
                lead[lane] += is_top[lane] * vols[asset, lane]
                weight[lane] *= vols[asset, lane] + f32(1e-3)
                others[lane] += weight[lane]
        else:
            for lane in range(LANES):
                total[lane] += weight[lane]
                rival = is_top[lane] - f32(1 / count)
                is_top[lane], weight[lane] = weight[lane] * (vols[asset, lane] + f32(1e-3)), rival
        for factor in range(count):
            for lane in range(LANES):
                out[0, factor, lane] += rows[asset, factor] * is_top[lane]
                out[1, factor, lane] += rows[asset, factor] * weight[lane]
    _normalise(out[0], taken)
    _normalise(out[1], weight)
    _take_out(out[0], out[1], cosine)
    _normalise(out[1], weight)
    _take_out(out[0], out[1], weight)  # Once more, for what rounding left.
    per_typical = clock[0] * clock[0] / (clock[1] + f32(1e-30))
    for lane in range(LANES):
        vol = lead[lane] if way else taken[lane] / total[lane]
        rival = others[lane] / total[lane] if way else vol
        state[_LEAD, lane] = lead[lane] = min(vol * vol * per_typical, f32(1e3))
        others[lane] = min(rival * rival * per_typical, f32(1e3))
        gap[lane] = f32(3) * np.sqrt(total[lane]) - f32(2) if way else total[lane] / f32(count)
        cosine[lane] *= f32(2)


@inline
def _normalise(vectors: Array, lengths: Array) -> None:
    _dot(vectors, vectors, lengths)
    for lane in range(LANES):
        lengths[lane] = np.sqrt(lengths[lane])
    for factor in range(len(vectors)):
        for lane in range(LANES):
            vectors[factor, lane] /= lengths[lane]


@inline
def _take_out(units: Array, vectors: Array, amounts: Array) -> None:
    _dot(units, vectors, amounts)
    for factor in range(len(vectors)):
        for lane in range(LANES):
            vectors[factor, lane] -= amounts[lane] * units[factor, lane]


@inline
def _dot(first: Array, second: Array, out: Array) -> None:
    for lane in range(LANES):
        out[lane] = 0
    for factor in range(len(first)):
        for lane in range(LANES):
            out[lane] += first[factor, lane] * second[factor, lane]
