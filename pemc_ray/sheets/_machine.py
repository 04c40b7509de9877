"""The interpreter. It compiles once, and the cost of choosing an operation is shared by all lanes.

An operation reads one or two rows, each through a scale and a shift, and writes a third.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array
from pemc_ray.kernels import LANES, exp, expm1, f32, inline, log, normal_quantile, normal_tails
from pemc_ray.paths import Paths

ADD, MULTIPLY, MAXIMUM, AT_LEAST, EXPM1, COPY, DIVIDE, EXP, LOG, SQRT = range(10)
#: For smoothing: the nearer tail of a normal, with its side's sign; Φ from that; its inverse from
#: both tails; the step's free part; and a change to the step.
TAIL, PHI, QUANTILE, FREE, WIDTH, SHIFT = range(10, 16)
#: The process does this one itself, before a date's other operations.
READ = 16
#: Nominal seconds for each, on one path.
COSTS = 1e-11 * np.array([5, 6, 6, 6, 25, 4, 10, 25, 35, 12, 60, 5, 70, 4, 4, 4, 5])

#: Numbers that differ by less than this share are equal, so rounding cannot break a tie.
TIE = 3e-7
_TIE, _LEAST, _NAN, _INF = f32(TIE), f32(1.2e-38), f32(math.nan), f32(math.inf)
# It keeps the sign of a tail that is 0.
_SOME = f32(1e-18)

#: The same operations on constants, which numpy lets pass infinities and NaN.
ON_NUMBERS: dict[int, Callable[..., Any]] = {
    ADD: lambda a, b: a + b,
    MULTIPLY: lambda a, b: a and a * b,
    MAXIMUM: lambda a, b: a if a > b or a != a else b,
    AT_LEAST: lambda a, b: a >= b or math.isclose(a, b, rel_tol=1e-12),
    EXPM1: np.expm1,
    DIVIDE: np.divide,
    EXP: np.exp,
    LOG: np.log,
    SQRT: np.sqrt,
}


class Code(NamedTuple):
    #: Where each date's operations begin, and where the last one's end.
    starts: Array
    #: For each operation: its kind, the row that it writes and the two that it reads.
    operations: Array
    #: The scale and shift of the first row that it reads, and of the second.
    numbers: Array

    def run(self, date: int, paths: Paths, state: Array) -> None:
        for index in range(self.starts[date], self.starts[date + 1]):
            kind, rows, numbers = self.operations[index, 0], self.operations[index], self.numbers
            out, a, b = state[rows[1]], state[rows[2]], state[rows[3]]
            i, j, k, m = numbers[index, 0], numbers[index, 1], numbers[index, 2], numbers[index, 3]
            if kind == ADD:
                for lane in range(LANES):
                    out[lane] = i * a[lane] + k * b[lane]
            elif kind == MULTIPLY:  # A zero weight voids whatever it weighs, even NaN.
                for lane in range(LANES):
                    weight, value = i * a[lane] + j, k * b[lane] + m
                    out[lane] = weight * (value if weight != f32(0) else f32(0))
            elif kind == MAXIMUM:
                for lane in range(LANES):
                    one, other = i * a[lane] + j, k * b[lane] + m
                    out[lane] = one if (one > other) | (one != one) else other
            elif kind == AT_LEAST:
                for lane in range(LANES):
                    one, other = i * a[lane] + j, k * b[lane] + m
                    out[lane] = f32((one >= other) | (other - one < f32(2) * _TIE * abs(one)))
            elif kind == EXPM1:
                for lane in range(LANES):
                    out[lane] = expm1(i * a[lane] + j)
            elif kind == COPY:
                for lane in range(LANES):
                    out[lane] = i * a[lane] + j
            elif kind == DIVIDE:
                for lane in range(LANES):
                    out[lane] = (i * a[lane] + j) / (k * b[lane] + m)
            elif kind == EXP:
                for lane in range(LANES):
                    out[lane] = exp(i * a[lane] + j)
            elif kind == LOG:
                for lane in range(LANES):
                    out[lane] = _any_log(i * a[lane] + j)
            elif kind == SQRT:
                for lane in range(LANES):
                    out[lane] = np.sqrt(i * a[lane] + j)
            elif kind == TAIL:
                for lane in range(LANES):
                    z = i * a[lane] + j
                    tail = normal_tails(abs(z))[1] + _SOME
                    out[lane] = tail if z > f32(0) else -tail
            elif kind == PHI:
                for lane in range(LANES):
                    tail = i * a[lane]
                    out[lane] = f32(1) - tail if tail > f32(0) else -tail - _SOME
            elif kind == QUANTILE:
                for lane in range(LANES):
                    below, above = i * a[lane] + j, k * b[lane] + m
                    out[lane] = normal_quantile(below - above, log(f32(4) * below * above))
            elif kind == SHIFT:
                for lane in range(LANES):
                    paths.move[lane] += i * a[lane] + j
            else:
                source = paths.free if kind == FREE else paths.width
                for lane in range(LANES):
                    out[lane] = source[lane]


@inline
def _any_log(x: float) -> Any:
    usual, edge = log(x), _NAN if x < f32(0) else -_INF if x < _LEAST else x
    return usual if (x >= _LEAST) & (x < _INF) else edge
