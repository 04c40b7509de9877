"""A hedge's gains on recorded features, and their slopes in its code, for fitting on a CPU.

A vector holds one path's 16 units, so a sum over paths needs no sum across a vector.
"""

import numpy as np

from pemc_ray.core import Array, Hedge
from pemc_ray.kernels import VECTOR_LANES, f32, inline, kernel, larger, load, repeat, smaller, store

_W, _PATHS = VECTOR_LANES, 64
_TILE, _MATRIX = _PATHS * _W, (_W + 1) * _W
# In the scratch, each layer has a tile for its inputs, for their slopes and for its errors. Its
# weights come by input and by unit, and then their slopes.
_INPUTS, _BENDS, _ERRORS = 0, 3 * _TILE, 6 * _TILE
_INCREMENTS, _OUTPUTS = 9 * _TILE, 10 * _TILE
_BY_INPUT, _BY_UNIT, _SLOPES = (11 * _TILE + 3 * k * _MATRIX for k in range(3))
_ZEROS = _SLOPES + 3 * _MATRIX


def gains(hedge: Hedge, code: Array, features: Array) -> Array:
    """g, of shape (θ, paths), from a code (θ, blocks, k) and features (θ, paths, k)."""
    out = np.zeros(features.shape[:2], np.float32)
    _run(hedge, code, features, out, np.empty((0, 0, 0), np.float32))
    return out


def slopes(hedge: Hedge, code: Array, features: Array, weights: Array) -> Array:
    """Of Σ weights × g, in the code."""
    out = np.zeros(code.shape, np.float32)
    _run(hedge, code, features, np.ascontiguousarray(weights, np.float32), out)
    return out


def _run(hedge: Hedge, code: Array, features: Array, by_path: Array, out: Array) -> None:
    assert hedge.width == _W >= max(hedge.states, hedge.increments)
    assert features.shape[2] == code.shape[1] * (hedge.states + hedge.increments)
    # Paths come from the kernel by columns and from Ray by rows, and neither is copied.
    rows = np.asarray(features, np.float32)
    rows = rows if rows.flags.c_contiguous else np.ascontiguousarray(rows.mT).mT
    steps = np.array(rows.strides) // 4
    sizes = np.array([hedge.states, _W, _W, hedge.increments])
    scratch = np.zeros(_ZEROS + 2 * _W, np.float32)
    scratch = scratch[-(scratch.ctypes.data // 4) % _W :]
    code = np.ascontiguousarray(code, np.float32)
    _through(code, rows.ravel("K"), steps, sizes, by_path, out, scratch)


@kernel
def _through(
    code: Array, rows: Array, steps: Array, sizes: Array, by_path: Array, out: Array, s: Array
) -> None:
    """With an empty `out`, add g to `by_path`. Otherwise take the weights from it."""
    thetas, paths = by_path.shape
    for theta in range(thetas):
        for block in range(code.shape[1]):
            place = theta * steps[0] + block * (sizes[0] + sizes[3]) * steps[2]
            if _is_idle(rows[place + sizes[0] * steps[2] :], paths, steps[1]):
                continue
            _unpack(code[theta, block], sizes, s)
            for first in range(0, paths, _PATHS):
                own = by_path[theta, first : first + _PATHS]
                _gather(rows[place + first * steps[1] :], steps, 0, sizes[0], len(own), s)
                _gather(rows[place + first * steps[1] :], steps, sizes[0], sizes[3], len(own), s)
                _forward(s, sizes, not out.size)
                if out.size:
                    _backward(s, sizes, own)
                else:
                    _add_gains(s, own)
            if out.size:
                _pack(s, sizes, out[theta, block])


@inline
def _is_idle(rows: Array, paths: int, step: int) -> bool:
    """A path of few steps leaves its last blocks empty."""
    for path in range(paths):  # noqa: SIM110
        if rows[path * step]:
            return False
    return True


@inline
def _gather(rows: Array, steps: Array, first: int, count: int, paths: int, s: Array) -> None:
    tile, by_path, by_column = s[_INCREMENTS if first else _INPUTS :], steps[1], steps[2]
    for column in range(count):
        source, target = rows[(first + column) * by_column :], tile[column:]
        for path in range(paths):
            target[np.uint64(path * _W)] = source[np.uint64(path * by_path)]
        for path in range(paths, _PATHS):
            target[path * _W] = 0


@inline
def _unpack(code: Array, sizes: Array, s: Array) -> None:
    for layer in range(3):
        inputs, units = sizes[layer], sizes[layer + 1]
        by_input, by_unit = s[_BY_INPUT + layer * _MATRIX :], s[_BY_UNIT + layer * _MATRIX :]
        for unit in range(units):
            for k in range(inputs):
                by_input[k * _W + unit] = code[np.uint64(k)]
            if layer:
                store(by_unit, unit * _W, load(code, 0))
            by_input[_W * _W + unit], code = code[inputs], code[inputs + 1 :]
    for place in range(0, 3 * _MATRIX, _W):
        store(s, _SLOPES + place, load(s, _ZEROS))


@inline
def _pack(s: Array, sizes: Array, code: Array) -> None:
    for layer in range(3):
        inputs, own = sizes[layer], s[_SLOPES + layer * _MATRIX :]
        for unit in range(sizes[layer + 1]):
            for k in range(inputs):
                code[np.uint64(k)] = own[k * _W + unit]
            code[inputs], code = own[_W * _W + unit], code[inputs + 1 :]


@inline
def _forward(s: Array, sizes: Array, to_the_end: bool) -> None:
    for layer in range(3 if to_the_end else 2):
        weights, below = s[_BY_INPUT + layer * _MATRIX :], s[_INPUTS + layer * _TILE :]
        above = s[_INPUTS + (layer + 1) * _TILE :] if layer < 2 else s[_OUTPUTS:]
        _product(below, _W, 1, _PATHS, sizes[layer], weights, weights[_W * _W :], 0, above)
        for place in range(0, _TILE if layer < 2 else 0, _W):
            value = load(above, place)
            rise = smaller(larger(value * f32(0.5) + f32(0.5), f32(1e-15)), f32(1))
            store(above, place, larger(rise * rise, value))
            store(s, _BENDS + layer * _TILE + place, rise)


@inline
def _add_gains(s: Array, out: Array) -> None:
    for place in range(0, _TILE, _W):
        store(s, _OUTPUTS + place, load(s, _OUTPUTS + place) * load(s, _INCREMENTS + place))
    for path in range(len(out)):
        total, own = out[path], s[_OUTPUTS + path * _W :]
        for unit in range(_W):
            total += own[unit]
        out[path] = total


@inline
def _backward(s: Array, sizes: Array, weights: Array) -> None:
    for path in range(_PATHS):
        weight = weights[path] if path < len(weights) else f32(0)
        store(s, _ERRORS + 2 * _TILE + path * _W, load(s, _INCREMENTS + path * _W) * weight)
    for layer in range(2, -1, -1):
        errors, own = s[_ERRORS + layer * _TILE :], s[_SLOPES + layer * _MATRIX :]
        _product(s[_INPUTS + layer * _TILE :], 1, _W, sizes[layer], _PATHS, errors, own, _W, own)
        total = load(own, _W * _W)
        for place in range(0, _TILE, _W):
            total = total + load(errors, place)
        store(own, _W * _W, total)
        if layer:
            matrix, below = s[_BY_UNIT + layer * _MATRIX :], s[_ERRORS + (layer - 1) * _TILE :]
            _product(errors, _W, 1, _PATHS, sizes[layer + 1], matrix, s[_ZEROS:], 0, below)
            for place in range(0, _TILE, _W):
                bend = load(s, _BENDS + (layer - 1) * _TILE + place)
                store(below, place, load(below, place) * bend)


@inline
def _product(
    left: Array,
    down: int,
    across: int,
    rows: int,
    depth: int,
    right: Array,
    start: Array,
    step: int,
    out: Array,
) -> None:
    """out[i] = start[i × step] + Σ left[i × down + k × across] × right[k], for vectors right[k]."""
    for row in range(0, rows, 8):
        a, b = load(start, row * step), load(start, (row + 1) * step)
        c, d = load(start, (row + 2) * step), load(start, (row + 3) * step)
        e, f = load(start, (row + 4) * step), load(start, (row + 5) * step)
        g, h = load(start, (row + 6) * step), load(start, (row + 7) * step)
        for k in range(depth):
            vector, at = load(right, k * _W), row * down + k * across
            a, b = repeat(left, at) * vector + a, repeat(left, at + down) * vector + b
            c, d = (
                repeat(left, at + 2 * down) * vector + c,
                repeat(left, at + 3 * down) * vector + d,
            )
            e, f = (
                repeat(left, at + 4 * down) * vector + e,
                repeat(left, at + 5 * down) * vector + f,
            )
            g, h = (
                repeat(left, at + 6 * down) * vector + g,
                repeat(left, at + 7 * down) * vector + h,
            )
        for index, total in enumerate((a, b, c, d, e, f, g, h)):
            store(out, (row + index) * _W, total)
