"""Reading a volatility surface from a file."""

import logging
import os
import statistics

import numpy as np

from pemc_ray.core import Array, InputError
from pemc_ray.market._surface import MAX_POINTS, Surface
from pemc_ray.market._surface_layouts import EXPECTED, Layout, find_points, lacks
from pemc_ray.market._table import Table, is_missing, read_table
from pemc_ray.market._units import SCALES, stated_units, volatility_units

_logger = logging.getLogger(__name__)


def read_surface(
    path: str | os.PathLike[str], *, units: str | None = None, decimal: str | None = None
) -> Surface:
    """Read a volatility surface in long form or in matrix form.

    Args:
        path: A CSV, .xlsx or Parquet file.
        units: "percent", "decimal" or "bp", where the file leaves that in doubt.
        decimal: The decimal mark, "point" or "comma", likewise.
    """
    table = read_table(path, lacks, EXPECTED, decimal=decimal)
    layout = find_points(table)
    axis, points = layout.axis, [point for point in layout.points if not is_missing(point.cell)]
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
        units = stated_units(layout.scale, [point.cell for point in points], units)
        units = units or volatility_units(list(values.values()), of_rates=axis == "maturity")
        times, across, vols = _grid(table, layout, values)
        noun = "strikes" if axis == "strike" else "maturities"
        if layout.share:
            across, noun = _moneyness(across, layout.share), "shares of the spot"
        source = f"{layout.form} form, {units}, {times.size} times × {across.size} {noun}"
        surface = Surface(
            times,
            across,
            vols * SCALES[units],
            axis=axis,
            moneyness=bool(layout.share),
            source=source,
            warnings=table.report(),
        )
    _logger.info("Read %s: %s.", table.path, source)
    return surface


def _moneyness(points: Array, share: str) -> Array:
    middle = statistics.median(points.tolist())
    if points[0] >= 0 and 30 <= middle <= 300:
        return points / 100
    if points[0] >= 0 and 0.3 <= middle <= 3 and share != "percent":
        return points
    raise InputError(
        f"Moneyness is the strike over the spot, near {100 if share == 'percent' else '1 or 100%'}"
        f", but here it runs from {points[0]:g} to {points[-1]:g}. Convert it, or give strikes."
    )


def _grid(
    table: Table, layout: Layout, values: dict[tuple[float, float], float]
) -> tuple[Array, Array, Array]:
    keys, axis = np.array(list(values)), layout.axis
    times, rows = np.unique(keys[:, 0], return_inverse=True)
    across, columns = np.unique(keys[:, 1], return_inverse=True)
    if times.size * across.size > MAX_POINTS:
        raise InputError(f"The grid is past the limit of {MAX_POINTS:,} points. Thin it.")
    vols = np.full((times.size, across.size), np.nan)
    vols[rows, columns] = list(values.values())
    # Strikes that differ by expiry leave many gaps. A few, or blank cells, may be an oversight.
    gaps = np.argwhere(np.isnan(vols))
    blanks = any(is_missing(point.cell) for point in layout.points)
    if axis == "strike" and gaps.size and (blanks or len(gaps) <= vols.size / 5):
        table.warn(
            f"There is no volatility at strike {across[gaps[0, 1]]:.10g} and "
            f"{times[gaps[0, 0]]:.10g} years. Each such gap ({len(gaps):,} in all) is filled from "
            "the nearest strikes of its expiry."
        )
    for time, row in zip(times, vols, strict=True):
        known = np.isfinite(row)
        if axis == "maturity":
            # A forward that has matured has no volatility, so σ(t, T) may be a triangle.
            first = known.argmax()
            row[:first][across[:first] <= time] = row[first]
        elif known.sum() > 1:
            row[~known] = np.interp(across[~known], across[known], row[known])
        if (holes := np.isnan(row)).any():
            needed = "two strikes or more" if axis == "strike" else "every maturity"
            raise InputError(
                f"The surface has a hole at {axis} {across[holes][0]:.10g} and {time:.10g} years. "
                f"Give a volatility for {needed} at every time."
            )
    return times, across, vols
