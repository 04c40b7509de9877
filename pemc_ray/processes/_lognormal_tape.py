"""Adjoints of assets whose volatilities are constant: one under GBM, or a basket of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pemc_ray.core import Array, Theta, power_of_two
from pemc_ray.kernels import exp, f32, kernel, log
from pemc_ray.paths import COMBINED, FREE, WIDTH, Pull, Request, Tape, subdivide

# Below this eigenvalue of their correlation, the assets have no common part to smooth by.
_SINGULAR = 1e-6
# A tape's arrays stay in the cache at this many numbers each.
_NUMBERS = 2**17


class Lognormals(NamedTuple):
    vols: Array
    #: The loading of each asset on each shock.
    loadings: Array
    #: What each price is multiplied by in the combined one, and `Assets.way`.
    sizes: Array
    way: float


def lognormal_tape(
    request: Request, market: Callable[[Theta, Array], tuple[Lognormals, Array, Array]]
) -> Tape | None:
    """`market` also gives the steps' lengths, and at each time the log of each asset's forward."""
    times, places = subdivide(request.dates, 0, request.refine)
    known: dict[int, tuple[Lognormals, Array, Array]] = {}

    def at(theta: Theta) -> tuple[Lognormals, Array, Array]:
        if id(theta) not in known:
            known[id(theta)] = market(theta, times)
        return known[id(theta)]

    assets, _, levels = at(request.theta)
    where, what = (np.array(each, np.intp) for each in zip(*request.reads, strict=True))
    where, count = places[where], len(assets.vols)
    split = np.unique(where[what < COMBINED]) - 1
    is_singular = np.linalg.svd(assets.loadings, compute_uv=False)[-1] ** 2 < _SINGULAR
    # With no volatility, a path may lie on a kink, where a payoff has no derivative.
    if not (assets.vols.all() and assets.sizes.all()) or (is_singular and len(split)):
        return None

    def deviations(theta: Theta) -> Array:
        return np.outer(np.sqrt(at(theta)[1]), at(theta)[0].vols)

    def common(theta: Theta) -> Array:
        """For each step that is split: its free part's loadings on the shocks, and its width."""
        if not len(split):
            return np.empty((0, count + 1))
        along = np.linalg.solve(at(theta)[0].loadings, 1 / deviations(theta)[split].T).T
        lengths: Array = np.linalg.norm(along, axis=1, keepdims=True)
        return np.hstack([along / lengths, 1 / lengths])

    spread, loadings = (a.astype(np.float32) for a in (deviations(request.theta), assets.loadings))
    shares, way = levels + np.log(assets.sizes), assets.way
    shares -= (way * (way * shares).max(axis=1) if way else np.logaddexp.reduce(shares, 1))[:, None]
    # For each time: the read of each asset and then of the combined price, or -1 if it has none.
    rows, prices = np.full((len(times), count + 1), -1), np.flatnonzero(what >= COMBINED)
    rows[where[prices], what[prices]] = prices
    tables = np.pad(spread, ((1, 0), (0, 0))), shares.astype(np.float32), f32(way), rows
    on_levels = request.tangents(lambda theta: at(theta)[2])
    sparse = _sparse(on_levels, np.pad(request.tangents(deviations), ((0, 0), (1, 0), (0, 0))))
    on_loadings = request.tangents(lambda theta: at(theta)[0].loadings).astype(np.float32)
    on_parts = request.tangents(common).reshape(len(request.moves), -1).astype(np.float32)
    parts, part = common(request.theta).astype(np.float32), np.searchsorted(split, where - 1)
    free, wide = what == FREE, what == WIDTH

    def run(shocks: Array) -> tuple[Array, Pull]:
        n = shocks.shape[1]
        z, reads = shocks.reshape(-1, count, n), np.zeros((len(what), n), np.float32)
        mixed, x = loadings @ z if count > 1 else z, np.empty((len(times), count, n), np.float32)
        _forward(mixed, *tables, x, reads)
        reads[free] = (parts[:, None, :-1] @ z[split])[part[free], 0]
        reads[wide] = parts[part[wide], -1:]

        def pull(given: Array) -> tuple[Array, Callable[[], Array]]:
            """It uses x up, and leaves the derivatives in the assets' own shocks there."""
            by_part = np.zeros((len(split), count + 1, n), np.float32)
            by_free = np.zeros((len(split), 1, n), np.float32)
            by_free[part[free], 0], by_part[part[wide], -1] = given[free], given[wide]
            np.multiply(by_free, z[split], out=by_part[:, :-1])
            slopes = on_parts @ by_part.reshape(-1, n)
            _backward(mixed, *tables, x, reads, given, *sparse, slopes)
            for move in np.flatnonzero(on_loadings.any(axis=(1, 2))):
                slopes[move] += np.einsum("san,san->n", on_loadings[move] @ z, x[1:])
            return slopes, functools.partial(in_shocks, x[1:], by_free)

        return reads, pull

    def in_shocks(by_mixed: Array, by_free: Array) -> Array:
        found = loadings.T @ by_mixed
        found[split] += parts[:, :-1, None] * by_free
        return np.asarray(found.reshape(spread.size, -1))

    cost, batch = spread.size * (1.2e-9 + 5e-11 * count), power_of_two(_NUMBERS / spread.size)
    return Tape(run=run, steps=np.diff(times), factors=count, cost=cost, batch=max(batch, 256))


def _sparse(*tangents: Array) -> tuple[Array, Array, Array]:
    """Most moves bear on one asset. For each time and asset: where its moves begin, and then each
    move with its tangents."""
    table = np.stack(tangents, axis=-1).reshape(len(tangents[0]), -1, len(tangents)).swapaxes(0, 1)
    places, moves = np.nonzero(table.any(axis=2))
    starts = np.searchsorted(places, np.arange(len(table) + 1))
    return starts, np.ascontiguousarray(moves), table[places, moves].astype(np.float32)


@kernel
def _forward(
    mixed: Array, spread: Array, shares: Array, way: float, rows: Array, x: Array, reads: Array
) -> None:
    x[0], n = 0, x.shape[2]
    for time in range(1, len(x)):
        out, wanted = reads[rows[time, -1]], n * (rows[time, -1] >= 0)
        out[:wanted] = -1e30 if way else 1e-37
        for asset in range(x.shape[1]):
            before, now, shock = x[time - 1, asset], x[time, asset], mixed[time - 1, asset]
            size, share, own = spread[time, asset], shares[time, asset], reads[rows[time, asset]]
            for path in range(n):
                now[path] = before[path] + size * (shock[path] - f32(0.5) * size)
            for path in range(n * (rows[time, asset] >= 0)):
                own[path] = now[path]
            for path in range(wanted * (way != 0)):
                out[path] = max(out[path], way * (now[path] + share))
            for path in range(wanted * (way == 0)):
                out[path] += exp(now[path] + share)
        for path in range(wanted):
            out[path] = way * out[path] if way else log(out[path])


@kernel
def _backward(
    mixed: Array,
    spread: Array,
    shares: Array,
    way: float,
    rows: Array,
    x: Array,
    reads: Array,
    given: Array,
    starts: Array,
    moves: Array,
    tangents: Array,
    slopes: Array,
) -> None:
    count, n = x.shape[1:]
    # The derivatives in all of an asset's later prices, in one of them, and in a step's deviation.
    later = np.zeros((count + 2, n), np.float32)
    by_price, by_size = later[count], later[count + 1]
    for time in range(len(x) - 1, -1, -1):
        price, left = reads[rows[time, -1]], given[rows[time, -1]]
        wanted = n * (rows[time, -1] >= 0)
        for asset in range(count):
            now, own, share = x[time, asset], given[rows[time, asset]], shares[time, asset]
            is_read = rows[time, asset] >= 0
            for path in range(n):
                by_price[path] = own[path] if is_read else f32(0)
            for path in range(wanted * (way != 0)):
                taken = left[path] * f32(now[path] + share == price[path])
                by_price[path] += taken
                left[path] -= taken  # Of two assets that tie, only one counts.
            for path in range(wanted * (way == 0)):
                by_price[path] += left[path] * exp(now[path] + share - price[path])
            total, shock, size = later[asset], mixed[max(time - 1, 0), asset], spread[time, asset]
            for path in range(n):
                total[path] += by_price[path]
                by_size[path], now[path] = total[path] * (shock[path] - size), total[path] * size
            for entry in range(starts[time * count + asset], starts[time * count + asset + 1]):
                out, first, second = slopes[moves[entry]], tangents[entry, 0], tangents[entry, 1]
                for path in range(n):
                    out[path] += first * by_price[path] + second * by_size[path]
