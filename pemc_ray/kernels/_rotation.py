"""An orthogonal map from normals in order of importance to the shocks of a path.

Sobol points are best in their first coordinates. The map sends those to directions that the
problem names, and the rest to a Brownian bridge, coarse scales first. Being orthogonal, it keeps
the law: independent standard normals go in, and independent standard normals come out.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels._compile import kernel


@dataclass(frozen=True, eq=False)
class Rotation:
    """Shocks are rows: row `step × factors + factor` drives that factor over that step."""

    #: Householder vectors in the coordinates of the bridge. All their reflections together are
    #: I - update.T @ mirrors, which takes two passes over z however many there are.
    mirrors: Array
    update: Array
    #: Each split of the bridge: its interval's first step and middle step, and its cosine and sine.
    splits: Array
    angles: Array
    factors: int

    @staticmethod
    def of(steps: Array, factors: int, leading: Array) -> "Rotation":
        """`steps` holds the lengths of the time steps, and `leading` orthonormal rows."""
        splits, angles = _bridge(np.asarray(steps, dtype=np.float64))
        whole = leading.T.reshape(len(steps), -1).astype(np.float64, order="C")
        _unbridge(splits, angles, whole, rest := np.empty_like(whole))
        rest = rest.reshape(len(steps) * factors, -1).T.copy()
        mirrors, update = np.zeros((2, -(-len(rest) // 4) * 4, rest.shape[1]))
        for index, direction in enumerate(rest):
            # The reflection that swaps this axis with the direction.
            mirror = direction.copy()
            mirror[index] -= 1.0
            if (length := np.sqrt(mirror @ mirror)) > 1e-7:
                mirrors[index] = mirror = mirror * (np.sqrt(2) / length)
                update[index] = mirror - (mirrors @ mirror) @ update
                rest[index + 1 :] -= np.outer(rest[index + 1 :] @ mirror, mirror)
        first, second, turns = (a.astype(np.float32) for a in (mirrors, update, angles))
        return Rotation(first, second, splits, turns, factors)

    def __call__(self, z: Array) -> Array:
        """Shocks (steps × factors, n) from normals (n, steps × factors), which are overwritten."""
        rows = np.ascontiguousarray(z.T, dtype=np.float32)
        _subtract(self.update, self.mirrors @ rows, rows)
        shocks = np.empty_like(rows)
        steps = len(rows) // self.factors
        _build(self.splits, self.angles, rows.reshape(steps, -1), shocks.reshape(steps, -1))
        return shocks


def orthonormal(vectors: Array, count: int | None = None) -> Array:
    """Gram-Schmidt on the rows of `vectors`, leaving out those that add nothing.

    With `count`, slow cosines fill up to that many rows, as far as their length allows. The result
    moves smoothly with its input, which bumps on common random numbers rely on.
    """
    size = vectors.shape[1]
    basis, found = np.zeros((min(len(vectors) if count is None else count, size), size)), 0
    for index in range(len(vectors) + (size if count else 0)):
        if found == len(basis):
            break
        wave = index - len(vectors)
        vector = vectors[index] if wave < 0 else _cosine(wave, size)
        rest = vector - (basis @ vector) @ basis
        if rest @ rest > 1e-12 * (vector @ vector) > 0:
            rest -= (basis @ rest) @ basis
            basis[found] = rest / np.sqrt(rest @ rest)
            found += 1
    return basis[:found]


def _cosine(wave: int, size: int) -> Array:
    """The shocks of a Brownian path's principal component number `wave`."""
    return np.cos((wave + 0.5) * np.pi * (np.arange(size) + 0.5) / (size + 0.5))


def _bridge(steps: Array) -> tuple[Array, Array]:
    spans, splits = deque([(0, len(steps))]), []
    while spans:
        first, stop = spans.popleft()
        if stop - first > 1:
            middle = (first + stop) // 2
            splits.append((first, middle, stop))
            spans += [(first, middle), (middle, stop)]
    table = np.array(splits, dtype=np.int64).reshape(-1, 3)
    lengths = np.diff(np.concatenate([[0.0], np.cumsum(steps)])[table], axis=1)
    return table[:, :2].copy(), np.sqrt(lengths / lengths.sum(axis=1, keepdims=True))


@kernel
def _build(splits: Array, angles: Array, z: Array, shocks: Array) -> None:
    """An interval's standardised increment waits in the row of its first step until it splits."""
    for lane in range(z.shape[1]):
        shocks[0, lane] = z[0, lane]
    for index in range(len(splits)):
        left, right = splits[index, 0], splits[index, 1]
        cosine, sine = angles[index, 0], angles[index, 1]
        for lane in range(z.shape[1]):
            whole, detail = shocks[left, lane], z[index + 1, lane]
            shocks[left, lane] = cosine * whole + sine * detail
            shocks[right, lane] = sine * whole - cosine * detail


@kernel
def _unbridge(splits: Array, angles: Array, whole: Array, z: Array) -> None:
    """The inverse of `_build`. It overwrites the shocks in `whole`."""
    for index in range(len(splits) - 1, -1, -1):
        cosine, sine = angles[index, 0], angles[index, 1]
        for lane in range(z.shape[1]):
            left, right = whole[splits[index, 0], lane], whole[splits[index, 1], lane]
            z[index + 1, lane] = sine * left - cosine * right
            whole[splits[index, 0], lane] = cosine * left + sine * right
    for lane in range(z.shape[1]):
        z[0, lane] = whole[0, lane]


@kernel
def _subtract(update: Array, amounts: Array, z: Array) -> None:
    """z -= update.T @ amounts, in place, four rows of `update` at a time."""
    for k in range(0, len(update), 4):
        for axis in range(len(z)):
            a, b = update[k, axis], update[k + 1, axis]
            c, d = update[k + 2, axis], update[k + 3, axis]
            for lane in range(z.shape[1]):
                first = a * amounts[k, lane] + b * amounts[k + 1, lane]
                z[axis, lane] -= first + c * amounts[k + 2, lane] + d * amounts[k + 3, lane]
