"""Adjoints under shifted HJM, whose step is that of `Cells`.

A record of every cell at every step would take a megabyte for each path. So the grid is cut into
tiles, and the way out keeps only what enters each. The way back works each tile out again, while
its record fits in the cache.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from pemc_ray.core import Array, Theta
from pemc_ray.kernels import (
    VECTOR_LANES as V,
    f32,
    gated,
    inline,
    kernel,
    larger,
    load,
    repeat,
    smaller,
    store,
)
from pemc_ray.paths import Pull, Request, Tape
from pemc_ray.processes._forward_curve import OF_THE_CURVE, ForwardCurve

# A tile's cells and steps, the paths that share its table, and the moves that one way back takes.
_CELLS, _STEPS, _BATCH, _MOVES = 64, 64, 128, 4
_MOST_NUMBERS = 10**8
# A tile's table has a row of cells for each step and each of: ½ |loadings|², the factors'
# loadings, and their derivatives along each move.
_ROWS = 1 + 5 * (1 + _MOVES)


def shifted_tape(
    request: Request, curve: Callable[[Theta], ForwardCurve], reads: Array
) -> Tape | None:
    """As `gaussian_tape`."""
    centre = curve(request.theta)
    steps, factors, cells = centre.steps, centre.factors, len(centre.widths)
    moves = [k for k, move in enumerate(request.moves) if not OF_THE_CURVE.issuperset(move.names)]
    runs, passes = -(-cells // _CELLS), max(-(-len(moves) // _MOVES), 1)
    if (1 + len(moves)) * factors * steps * cells > _MOST_NUMBERS or not (
        own := centre.sizes()
    ).any():
        return None
    # Cells that never move fill up the last tile.
    sizes = np.zeros((1 + len(moves), factors, steps, runs * _CELLS), np.float32)
    sizes[0, ..., :cells] = own
    for table, move in zip(sizes[1:], moves, strict=True):
        table[..., :cells] = request.tangent(lambda t: curve(t).sizes(), request.moves[move], own)
    limits = np.ones((runs * _CELLS, 2), np.float32)
    limits[:cells] = centre.limits()
    on_limits = np.zeros((len(request.moves), *limits.shape), np.float32)
    on_limits[:, :cells] = request.tangents(lambda theta: curve(theta).limits())
    level = sizes[0, ..., min(steps, cells - 1) :].sum(axis=2).T.ravel()
    # Reads come in order of time.
    starts = np.searchsorted(reads[:, 0], np.arange(steps + 1), "right")
    kept_sums = np.empty((runs + 1, _BATCH // V, steps * factors * V), np.float32)
    kept_cells = np.empty((runs, -(-steps // _STEPS), _BATCH // V, _CELLS * V), np.float32)
    spans, unrolled = np.ascontiguousarray(reads[:, 1:]), (0,) * factors
    out, back = (
        functools.partial[None](
            way, sizes[0], limits.ravel(), starts, spans, unrolled, kept_sums, kept_cells
        )
        for way in cast(Any, (_out, _back))
    )

    def run(shocks: Array) -> tuple[Array, Pull]:
        """The way back must come before the next way out."""
        # Paths that pay nothing need no way back, so those that move alike go side by side.
        order = np.argsort(level @ shocks)
        n, first, places = len(order), _grouped(shocks, order), np.argsort(order)
        kept_sums[0, : len(first)], found = (
            first,
            np.zeros((len(first), len(reads) * V), np.float32),
        )
        out(found)

        def pull(given: Array) -> tuple[Array, Callable[[], Array]]:
            slopes = np.zeros((len(request.moves), n), np.float32)
            for done in range(0, passes * _MOVES, _MOVES):
                some = moves[done : done + _MOVES]
                counts = _MOVES, limits.size, steps * factors
                along, by_limits, by_shocks = (
                    np.zeros((len(first), k * V), np.float32) for k in counts
                )
                tangents = sizes[1 + done :][:_MOVES]
                back(tangents, _grouped(given, order), along, by_limits, by_shocks)
                slopes[some] = _by_path(along, places)[: len(some)]
            levels = on_limits.reshape(len(slopes), -1) @ by_limits.reshape(len(first), -1, V)
            return slopes + _by_path(levels, places), lambda: _by_path(by_shocks, places)

        return _by_path(found, places), pull

    cost = (1 + factors) * steps * (cells - steps / 2) * (3e-11 + 1e-10 * passes)
    return Tape(run=run, steps=centre.widths[:steps], factors=factors, cost=cost, batch=_BATCH)


def _grouped(rows: Array, order: Array) -> Array:
    """With a row for each vector of paths, in which each of `rows` has its turn."""
    whole = np.zeros((len(rows), -(-rows.shape[1] // V) * V), np.float32)
    whole[:, : rows.shape[1]] = rows[:, order]
    return whole.reshape(len(rows), -1, V).swapaxes(0, 1).reshape(whole.shape[1] // V, -1)


def _by_path(groups: Array, places: Array) -> Array:
    return groups.reshape(len(groups), -1, V).swapaxes(0, 1).reshape(-1, len(groups) * V)[:, places]


@kernel
def _out(
    sizes: Array,
    limits: Array,
    starts: Array,
    spans: Array,
    factors: tuple[int, ...],
    sums: Array,
    kept: Array,
    reads: Array,
) -> None:
    """`sums` are each step's shocks, plus the drift from the cells before each run of them."""
    table, steps = np.empty(_STEPS * _ROWS * _CELLS, np.float32), sizes.shape[1]
    states = np.empty((len(reads), _CELLS * V), np.float32)
    for run in range(len(kept)):
        states[:], low = 0, run * _CELLS
        for tile in range(kept.shape[1]):
            _tabulate(table, sizes, 0, tile, low, len(factors))
            for group in range(len(reads)):
                state, out = states[group], reads[group]
                for cell in range(_CELLS):
                    store(kept[run, tile, group], cell * V, load(state, cell * V))
                for step in range(tile * _STEPS, min((tile + 1) * _STEPS, steps)):
                    both = sums[run, group], sums[run + 1, group]
                    _step(table, limits, step, low, factors, both, state, state)
                    for read in range(starts[step], starts[step + 1]):
                        total = load(out, read * V)
                        for cell in _within(spans[read], low):
                            total = total - load(state, cell * V)
                        store(out, read * V, total)


@kernel
def _back(
    sizes: Array,
    limits: Array,
    starts: Array,
    spans: Array,
    factors: tuple[int, ...],
    sums: Array,
    kept: Array,
    tangents: Array,
    given: Array,
    along: Array,
    by_limits: Array,
    by_sums: Array,
) -> None:
    table, steps = np.zeros(_STEPS * _ROWS * _CELLS, np.float32), sizes.shape[1]
    record, row = np.empty((_STEPS + 1) * _CELLS * V, np.float32), _CELLS * V
    by_states = np.empty((len(given), row), np.float32)
    live = [group for group in range(len(given)) if given[group].any()]
    for run in range(len(kept) - 1, -1, -1):
        by_states[:], low = 0, run * _CELLS
        for tile in range(kept.shape[1] - 1, -1, -1):
            _tabulate(table, sizes, 0, tile, low, len(factors))
            for move in range(len(tangents)):
                _tabulate(table, tangents[move], 1 + move, tile, low, len(factors))
            first, stop = tile * _STEPS, min((tile + 1) * _STEPS, steps)
            for group in live:
                by_state, both = by_states[group], (sums[run, group], sums[run + 1, group])
                for cell in range(_CELLS):
                    store(record, cell * V, load(kept[run, tile, group], cell * V))
                for step in range(first, min(stop, low + _CELLS)):
                    state = record[(step - first) * row :]
                    _step(table, limits, step, low, factors, both, state, state[row:])
                for step in range(stop - 1, first - 1, -1):
                    for read in range(starts[step], starts[step + 1]):
                        for cell in _within(spans[read], low):
                            store(
                                by_state,
                                cell * V,
                                load(by_state, cell * V) - load(given[group], read * V),
                            )
                    if step < low + _CELLS:
                        outputs = by_state, by_sums[group], by_limits[group], along[group]
                        state = record[(step - first) * row :]
                        _step_back(table, limits, step, low, factors, both[1], state, outputs)


@inline
def _within(span: Array, low: int) -> range:
    return range(max(span[0] - low, 0), min(span[1] - low, _CELLS))


@inline
def _place(step: int, factors: int) -> int:
    return step % _STEPS * (1 + factors * (1 + _MOVES)) * _CELLS


@inline
def _tabulate(table: Array, sizes: Array, part: int, tile: int, low: int, factors: int) -> None:
    for step in range(tile * _STEPS, min((tile + 1) * _STEPS, sizes.shape[1], low + _CELLS)):
        rows = table[_place(step, factors) :]
        for cell in range(0, _CELLS, V):
            squares = larger(f32(0), f32(0))
            for factor in range(factors):
                size = load(sizes[factor, step], low + cell)
                store(rows, (1 + part * factors + factor) * _CELLS + cell, size)
                squares = size * size + squares
            if not part:
                store(rows, cell, squares * f32(0.5))


@inline
def _step(
    table: Array,
    limits: Array,
    step: int,
    low: int,
    factors: tuple[int, ...],
    sums: tuple[Array, Array],
    state: Array,
    out: Array,
) -> None:
    count, zero = len(factors), larger(f32(0), f32(0))
    rows, own, pushes = (
        table[_place(step, count) :],
        limits[2 * low :],
        (zero, zero, zero, zero, zero),
    )
    for factor in range(count):
        pushes = tuple_setitem(pushes, factor, load(sums[0], (step * count + factor) * V))
    for cell in range(max(step + 1 - low, 0), _CELLS):
        change = load(state, cell * V)
        size = smaller(
            larger(change * repeat(own, 2 * cell) + f32(1), zero), repeat(own, 2 * cell + 1)
        )
        total = size * repeat(rows, cell)
        for factor in range(count):
            loading = repeat(rows, (1 + factor) * _CELLS + cell)
            total = pushes[factor] * loading + total
            pushes = tuple_setitem(pushes, factor, size * loading + pushes[factor])
        store(out, cell * V, size * total + change)
    for factor in range(count):
        store(sums[1], (step * count + factor) * V, pushes[factor])


@inline
def _step_back(
    table: Array,
    limits: Array,
    step: int,
    low: int,
    factors: tuple[int, ...],
    sums: Array,
    state: Array,
    outputs: tuple[Array, Array, Array, Array],
) -> None:
    by_state, by_sums, by_limits, along = outputs
    count, zero, by_own = len(factors), larger(f32(0), f32(0)), by_limits[2 * low * V :]
    rows, own = table[_place(step, count) :], limits[2 * low :]
    pushes = pulls = slopes = (zero, zero, zero, zero, zero)
    for factor in range(count):
        pushes = tuple_setitem(pushes, factor, load(sums, (step * count + factor) * V))
        pulls = tuple_setitem(pulls, factor, load(by_sums, (step * count + factor) * V))
    for cell in range(_CELLS - 1, max(step - low, -1), -1):
        change, by_change = load(state, cell * V), load(by_state, cell * V)
        per_level, cap = repeat(own, 2 * cell), repeat(own, 2 * cell + 1)
        level = change * per_level + f32(1)
        size, by_size = smaller(larger(level, zero), cap), zero
        by_total, sums_so_far = by_change * size, (zero, zero, zero, zero)
        for factor in range(count):
            loading = repeat(rows, (1 + factor) * _CELLS + cell)
            by_vol = by_change * pushes[factor] + pulls[factor]
            by_size = by_vol * loading + by_size
            pushes = tuple_setitem(pushes, factor, pushes[factor] - size * loading)
            pulls = tuple_setitem(pulls, factor, by_total * loading + pulls[factor])
            for move in range(_MOVES):
                tangent = repeat(rows, (1 + (1 + move) * count + factor) * _CELLS + cell)
                sums_so_far = tuple_setitem(sums_so_far, move, by_vol * tangent + sums_so_far[move])
        for move in range(_MOVES):
            slopes = tuple_setitem(slopes, move, sums_so_far[move] * size + slopes[move])
        capped = gated(level - cap, by_size)
        by_level = gated(level, by_size) - capped
        store(by_state, cell * V, by_level * per_level + by_change)
        store(by_own, 2 * cell * V, by_level * change + load(by_own, 2 * cell * V))
        store(by_own, (2 * cell + 1) * V, capped + load(by_own, (2 * cell + 1) * V))
    for factor in range(count):
        store(by_sums, (step * count + factor) * V, pulls[factor])
    for move in range(_MOVES):
        store(along, move * V, slopes[move] + load(along, move * V))
