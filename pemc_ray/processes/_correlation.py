"""A correlation between several factors: one number for every pair, or a matrix."""

import math
import re
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from pemc_ray.core import Array, InputError, Parameter
from pemc_ray.paths import Shift

Correlation: TypeAlias = float | tuple[tuple[float, ...], ...]

_ENTRIES = Parameter("correlation", (), at_least=-1, at_most=1)
# What rounding can leave below zero in an eigenvalue, or between an entry and its mirror.
_SLACK = 1e-9


def read_correlation(value: Any) -> Correlation:
    """From a number, rows of numbers, or text such as "1 0.3; 0.3 1"."""
    if isinstance(value, str):
        value = [row for row in re.split(r"[;|\n\[\]()]", value) if row.strip(" ,")]
    rows = [_ENTRIES.read(row) for row in (value if np.iterable(value) else [value])]
    entries = [float(entry) for row in rows for entry in row]
    size = math.isqrt(len(entries))
    flat = len(rows) == 1 or all(len(row) == 1 for row in rows)
    if not entries or size**2 != len(entries) or not (flat or all(len(r) == size for r in rows)):
        raise InputError(f"correlation must be one number or a square matrix, not {value!r}.")
    if size == 1:
        return entries[0]
    return tuple(tuple(entries[row * size : (row + 1) * size]) for row in range(size))


def correlation_matrix(correlation: Correlation, size: int) -> Array:
    """Raises `InputError` unless it is a correlation matrix of that size."""
    matrix = np.array(correlation)
    if not matrix.ndim:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if len(matrix) != size:
        raise InputError(f"correlation is {len(matrix)} by {len(matrix)}, but needs {size} rows.")
    wanted = np.where(np.eye(size, dtype=bool), 1.0, matrix.T)
    if len(wrong := np.argwhere(np.abs(matrix - wanted) > _SLACK)):
        row, column = wrong[0]
        raise InputError(
            f"correlation has {matrix[row, column]:g} in row {row + 1}, column {column + 1}. "
            "It must be symmetric, with 1 on its diagonal."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_SLACK:
        bound = f" For {size} it must be at least {-1 / (size - 1):.4g}."
        raise InputError(
            f"correlation {correlation} is not positive semi-definite: it has an eigenvalue of "
            f"{least:.3g}.{bound if np.ndim(correlation) == 0 else ' Correct its entries.'}"
        )
    return matrix


def rise(matrix: Array, pairs: Iterable[tuple[int, int]]) -> Shift:
    """In the correlations of these pairs, which count from 1. The matrix must stay valid."""
    change = np.zeros_like(matrix)
    for first, second in pairs:
        change[first - 1, second - 1] = change[second - 1, first - 1] = 1
    down, up = (_room(matrix, way * change) for way in (-1, 1))
    return lambda size: {"correlation": nearest_correlation(matrix + size * change)}, (down, up)


def _room(matrix: Array, change: Array) -> float:
    """To within a factor of 2."""
    sizes = 2.0 ** -np.arange(20)
    fits = np.linalg.eigvalsh(matrix + sizes[:, None, None] * change)[:, 0] > -(_SLACK**1.5)
    return float(sizes[fits].max(initial=0.0))


def nearest_correlation(values: Array) -> Correlation:
    """A valid one, from a number or a matrix that a small move may have taken past its limits."""
    if not values.ndim:
        return float(np.clip(values, -1, 1))
    sizes, vectors = np.linalg.eigh(values)
    if sizes[0] < 0:
        values = (vectors * np.maximum(sizes, 0)) @ vectors.T
        values = np.clip(values / np.sqrt(np.outer(*[np.diag(values)] * 2)), -1, 1)
    return tuple(map(tuple, values.tolist()))


def loadings(matrix: Array) -> Array:
    """L with L Lᵀ = `matrix`. Its first factor moves everything together.

    Unlike principal components it is smooth in the matrix, which common random numbers rely on.
    """
    values, vectors = np.linalg.eigh(matrix)
    root, size = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, len(matrix)
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(size)) / size)
    return np.asarray(root @ (waves / np.linalg.norm(waves, axis=0)))
