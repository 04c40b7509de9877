"""Reading a volatility surface from a file."""

import logging
import os
import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from pemc_ray.core._errors import InputError
from pemc_ray.core._types import Array
from pemc_ray.market._dates import tenor
from pemc_ray.market._surface import MAX_POINTS, Surface
from pemc_ray.market._table import Row, Table, heading, is_blank, is_number, read_table
from pemc_ray.market._units import SCALES, stated_units, volatility_units

_logger = logging.getLogger(__name__)

_STRIKE = ("k", "strike", "strikes", "s", "spot", "level")
_TIME = ("t", "time", "years", "year", "expiry", "maturity", "tenor", "term", "ttm")
_VOLATILITY = re.compile(r"((loc|local|forward)_?)?(vol|vols|volatility|sigma|σ)")
_EXPECTED = (
    "columns named strike, years and volatility, or time, maturity and volatility, or a matrix "
    "with its strikes and times along its edges"
)
# No expiry is this many years away.
_ONLY_A_STRIKE = 60

_Axis: TypeAlias = Literal["strike", "maturity"]
#: The time, the strike or maturity, the volatility's cell and its row.
_Point: TypeAlias = tuple[float, float, str, Row]


def read_surface(
    path: str | os.PathLike[str], *, units: str | None = None, decimal: str | None = None
) -> Surface:
    """Read a volatility surface in long form or in matrix form.

    Args:
        path: A CSV, .xlsx or Parquet file.
        units: "percent", "decimal" or "bp", where the file leaves that in doubt.
        decimal: The decimal mark, "point" or "comma", likewise.
    """
    table = read_table(path, lambda c: bool(_columns(c)) or _is_edge(c), _EXPECTED, decimal=decimal)
    columns = _columns(table.header.cells)
    axis, points = _long(table, columns) if columns else _matrix(table)
    points = [point for point in points if not is_blank(point[2])]
    values: dict[tuple[float, float], float] = {}
    for time, point, cell, row in points:
        with table.at(row):
            if (value := table.number(cell)) < 0:
                raise InputError(f"A volatility must be at least 0, not {cell}.")
            if values.setdefault((time, point), value) != value:
                raise InputError(f"{axis} {point:g} at {time:g} years has two values. Keep one.")
    with table.at():
        if not values:
            raise InputError("There are no volatilities.")
        title = table.header.cells[columns[2] if columns else 0]
        units = stated_units(title, [cell for _, _, cell, _ in points], units)
        units = units or volatility_units(list(values.values()), of_rates=axis == "maturity")
        times, across, vols = _grid(values, axis)
        source = f"{'long' if columns else 'matrix'} form, {units}, {times.size} times × "
        source += f"{across.size} {'strikes' if axis == 'strike' else 'maturities'}"
        surface = Surface(times, across, vols * SCALES[units], axis=axis, source=source)
    _logger.info("Read %s: %s.", table.path, source)
    return surface


def _columns(cells: Sequence[str]) -> tuple[int, int, int] | None:
    """For long form, the columns of the time, of the strike or maturity, and of the volatility."""
    names = [heading(cell) for cell in cells]
    vols = [index for index, name in enumerate(names) if _VOLATILITY.fullmatch(name)]
    strikes = [index for index, name in enumerate(names) if name in _STRIKE]
    # Of two times, the one named maturity or T is the second.
    times = [index for index, name in enumerate(names) if name in _TIME]
    times.sort(key=lambda index: names[index] == "maturity" or cells[index] == "T")
    if not (vols and times and (strikes or len(times) == 2)):
        return None
    strikes.sort(key=lambda index: _STRIKE.index(names[index]))
    return times[0], (strikes or times[1:])[0], vols[0]


def _is_edge(cells: Sequence[str]) -> bool:
    return len(cells) >= 2 + (bool(cells) and not is_number(cells[0]) and not tenor(cells[0])) and (
        all(is_number(cell) or tenor(cell) for cell in cells[1:])
    )


def _coordinate(table: Table, row: Row, column: int) -> float:
    cell = row.cells[column]
    with table.at(row):
        if cell.endswith("%"):
            raise InputError(f"Strikes must be absolute and times in years, not {cell!r}.")
        return tenor(cell) or table.number(cell)


def _long(table: Table, columns: tuple[int, int, int]) -> tuple[_Axis, list[_Point]]:
    time, point, vol = columns
    points = [
        (_coordinate(table, row, time), _coordinate(table, row, point), row.cells[vol], row)
        for row in table.rows
        if not all(map(is_blank, row.cells))
    ]
    return "strike" if heading(table.header.cells[point]) in _STRIKE else "maturity", points


def _matrix(table: Table) -> tuple[_Axis, list[_Point]]:
    header = table.header
    if is_number(header.cells[0]):
        raise InputError(f"{table.path} has no header that we know. Expected {_EXPECTED}.")
    tops = [_coordinate(table, header, column) for column in range(1, len(header.cells))]
    sides = [_coordinate(table, row, 0) for row in table.rows]
    labels = [heading(label) for label in re.split(r"[\\/|]", header.cells[0])]
    axis: _Axis = "strike"
    if len(labels) == 2 and all(label in _TIME for label in labels):
        axis, times_down = "maturity", labels[0] != "maturity" and header.cells[0][:2] != "T\\"
    elif labels[0] in _TIME + _STRIKE:
        times_down = labels[0] in _TIME
    elif (down := bool(tenor(table.rows[0].cells[0]))) != bool(tenor(header.cells[1])):
        times_down = down
    elif (max(tops) > _ONLY_A_STRIKE) != (max(sides) > _ONLY_A_STRIKE):
        times_down = max(tops) > _ONLY_A_STRIKE
    else:
        raise InputError(
            f"{table.path}: it is ambiguous which edge holds the times. Write rows\\columns in "
            "the corner cell, as years\\strike, strike\\years or time\\maturity."
        )
    return axis, [
        (side, top, cell, row) if times_down else (top, side, cell, row)
        for side, row in zip(sides, table.rows, strict=True)
        for top, cell in zip(tops, row.cells[1:], strict=True)
    ]


def _grid(values: dict[tuple[float, float], float], axis: _Axis) -> tuple[Array, Array, Array]:
    keys = np.array(list(values))
    times, rows = np.unique(keys[:, 0], return_inverse=True)
    across, columns = np.unique(keys[:, 1], return_inverse=True)
    if times.size * across.size > MAX_POINTS:
        raise InputError(f"The grid is past the limit of {MAX_POINTS:,} points. Thin it.")
    vols = np.full((times.size, across.size), np.nan)
    vols[rows, columns] = list(values.values())
    for time, row in zip(times, vols, strict=True):
        if axis == "maturity":
            # A forward that has matured has no volatility, so σ(t, T) may be a triangle.
            first = np.isfinite(row).argmax()
            row[:first][across[:first] <= time] = row[first]
        if (holes := np.isnan(row)).any():
            raise InputError(
                f"The surface has a hole at {axis} {across[holes][0]:.10g} and {time:.10g} years. "
                f"Give a volatility for every {axis} at every time."
            )
    return times, across, vols
