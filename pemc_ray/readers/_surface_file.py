"""Reading a surface: find its points, in long form or in matrix form, and put them on a grid."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from pemc_ray.core import Array, InputError
from pemc_ray.market import MAX_POINTS, Surface, tenor
from pemc_ray.readers._files import Row, Tabular, at_most
from pemc_ray.readers._headings import STRIKE, TIME_WORDS, Heading, heading, is_time
from pemc_ray.readers._table import Edge, Table, is_missing, is_number, is_unnamed, read_table
from pemc_ray.readers._times import column_years, time_columns, years
from pemc_ray.readers._units import SCALES, Units, scale_by_size, stated_scale

# By axis: a median volatility is a decimal up to the first size, and percent above the second.
_SIZES = {"strike": (1.0, 3.0), "maturity": (0.05, 0.2)}
_EXPECTED = (
    "columns named strike (or moneyness), years and volatility, or time, maturity and volatility, "
    "or a matrix with its strikes and times along its edges"
)
_SWAPTIONS = (
    "both edges are tenors, as in a matrix of swaptions' implied volatilities, which is no "
    "surface. Give those to `pemc calibrate` as --quotes. For the volatility σ(t, T) of forward "
    "rates, name the edges time and maturity, as in the corner time\\maturity."
)
_LEVEL = r"s|spot|level"
_STRIKE_WORDS = rf"{STRIKE}|{_LEVEL}|price|points|index|underlying"
IMPLIED = r"implied|impl?|ivs?|ivol|black|swaptions?"
VOLATILITY = r"vols?|volatilit(y|ies)|sigma|σ|lv|ivs?|ivol"
_VOLATILITY_WORDS = rf"{VOLATILITY}|loc|local|forward|dupire|surface|normal|rate|points"
_CORNER_WORDS = rf"{TIME_WORDS}|{_STRIKE_WORDS}|{_VOLATILITY_WORDS}|by|vs|and|x|rows?|columns?"
# No option's expiry is this many years away.
_ONLY_A_STRIKE = 60
# Few are further away than this.
_USUAL_EXPIRY = 10


class Point(NamedTuple):
    time: float
    #: The strike, the maturity, or a swaption's tenor.
    across: float
    cell: str
    row: Row


class Layout(NamedTuple):
    axis: Literal["strike", "maturity"]
    points: list[Point]
    #: As in `Units`: the scale of the volatilities, and whether strikes are shares of the spot.
    scale: str | None
    share: str | None = None


def read_surface(path: Tabular, *, units: str | None = None, decimal: str | None = None) -> Surface:
    """Read a volatility surface in long form or in matrix form.

    Args:
        path: A data frame, or a CSV, .xlsx or Parquet file.
        units: "percent", "decimal" or "bp", where the file leaves that in doubt.
        decimal: The decimal mark, "point" or "comma", likewise.

    Returns:
        A `Surface`. Its `source` says what was read, and its `warnings` what had to be assumed.

    Raises:
        InputError: The file cannot be read, is ambiguous, has a hole or holds implied volatilities.
    """
    table = read_table(path, lacks, _EXPECTED, decimal=decimal, max_cells=MAX_POINTS)
    with table.at():
        return _surface(table, units)


def _surface(table: Table, units: str | None) -> Surface:
    is_matrix = _long_form_lacks(table.header.cells)
    for label in corner(table) if is_matrix else ():
        _require_local(label)
    layout = matrix(table) if is_matrix else _long(table)
    _require_local(heading(table.title))
    axis, points = layout.axis, [point for point in layout.points if not is_missing(point.cell)]
    values: dict[tuple[float, float], float] = {}
    for time, point, cell, row in points:
        value = quoted(table, cell, row, time if axis == "strike" else 0)
        if values.setdefault((time, point), value) != value:
            raise table.error(f"{axis} {point:g} at {time:g} years has two values. Keep one.", row)
    if not values:
        raise InputError("There are no volatilities.")
    units = stated_scale(layout.scale, [point.cell for point in points], units)
    units = units or scale_by_size(statistics.median(values.values()), *_SIZES[axis])
    times, across, vols = _grid(table, layout, values)
    noun = "strikes" if axis == "strike" else "maturities"
    if layout.share:
        across, noun = as_moneyness(across, layout.share), "shares of the spot"
    surface = Surface(times, across, vols * SCALES[units], axis=axis, moneyness=bool(layout.share))
    form = "matrix" if is_matrix else "long"
    source = f"{form} form, {units}, {times.size} times × {across.size} {noun}"
    return replace(surface, source=source, warnings=table.report(source))


def quoted(table: Table, cell: str, row: Row, expiry: float, small: bool = True) -> float:
    """An option's volatility or price."""
    if expiry > _ONLY_A_STRIKE:
        raise table.error(
            f"An expiry of {expiry:g} years is too far away. Give the times' unit in their "
            "heading, as in 'expiry (days)' or 'days\\strike'.",
            row,
        )
    if (value := table.number(cell, row, small=small)) < 0:
        raise table.error(f"A volatility or a price must be at least 0, not {cell}.", row)
    return value


def lacks(cells: Sequence[str]) -> list[str]:
    """The columns that these headings lack to be a surface's."""
    cornered = bool(cells) and not is_number(cells[0]) and not tenor(cells[0])
    if len(cells) >= 2 + cornered and all(is_number(cell) or tenor(cell) for cell in cells[1:]):
        return []
    return _long_form_lacks(cells)


def _is_strike(found: Heading) -> bool:
    named = found.has(STRIKE) or (found.has(_LEVEL) and not found.strange(_STRIKE_WORDS))
    return (named or bool(found.units.share)) and not found.has(VOLATILITY)


def _long_form_lacks(cells: Sequence[str]) -> list[str]:
    found = [heading(cell) for cell in cells]
    times = sum(is_time(h) and not h.has(VOLATILITY) for h in found)
    has = {
        "strike or moneyness": any(map(_is_strike, found)) or times == 2,
        "years or expiry": times,
        "volatility": any(h.has(VOLATILITY) for h in found),
    }
    return [name for name, present in has.items() if not present] or ["strike"] * (len(cells) < 3)


def _require_local(found: Heading) -> None:
    if found.has("variances?") and not found.has("swaps?") and not found.has(VOLATILITY):
        raise InputError("It holds variances. Give their square roots, as volatility.")
    if found.has(IMPLIED) and not found.has("loc|local|dupire|forward|hjm"):
        raise InputError(
            f"{found.text.strip()[:80]!r} names implied volatilities, but a surface "
            "holds local volatilities or those of forward rates, which give other prices. Give "
            "the file to `pemc calibrate` as --quotes, which fits a model to them."
        )


def _refuse_swaptions(*times: Heading) -> None:
    """An expiry beside a tenor marks a swaption."""
    if any(a.has(r"expir\w+") and b.has("tenors?|terms?") for a, b in (times, times[::-1])):
        raise InputError(_SWAPTIONS)


def _strike_columns(table: Table) -> list[int]:
    """The plainest first: a strike before a level of the spot, and a price before a share."""

    def rank(index: int) -> tuple[bool, ...]:
        label = table.headings[index]
        relative = bool(label.units.share or label.units.scale)
        return not (label.has(STRIKE) or relative), bool(label.strange(_STRIKE_WORDS)), relative

    return sorted(table.columns(_is_strike, _STRIKE_WORDS), key=rank)


def listed_strikes(table: Table, rows: Sequence[Row]) -> tuple[list[float], str | None]:
    column, *others = _strike_columns(table)
    units = table.require(column, _STRIKE_WORDS, "scale", "share")
    if not units.share and any(table.headings[index].units.share for index in others):
        # The title's moneyness is that other column.
        table = replace(table, title=re.sub(r"(?i)moneyness|of spot", "", table.title))
    return _strikes(table, [(row, row.cells[column]) for row in rows], units)


def _strikes(table: Table, cells: Edge, units: Units) -> tuple[list[float], str | None]:
    """The strikes, and whether they are shares of the spot."""
    signs = {cell.endswith("%") for _, cell in cells}
    if len(signs) > 1 or units.scale == "bp":
        raise table.error("Give every strike as a price, or every one in % of spot.", cells[0][0])
    strikes = [table.number(cell, row, small=bool(units.share)) for row, cell in cells]
    percent = True in signs or units.scale == "percent"
    return strikes, "percent" if percent else units.share or table.units.share


def _long(table: Table) -> Layout:
    found, rows = table.headings, table.rows_with(*range(len(table.headings)))
    vols = table.columns(lambda label: label.has(VOLATILITY), _VOLATILITY_WORDS)
    vol = min(vols, key=lambda index: found[index].has(IMPLIED))
    strikes, times = _strike_columns(table), [i for i in time_columns(table) if i != vol]
    if not strikes:
        _refuse_swaptions(*(found[column] for column in times))
    _require_local(found[vol])
    scale, share = table.require(vol, _VOLATILITY_WORDS, "scale").scale or table.units.scale, None
    if strikes:
        across, share = listed_strikes(table, rows)
    else:
        # Of two times, the one named maturity or T is the second.
        times.sort(key=lambda i: (_is_maturity(found[i], found), i))
        across = column_years(table, times[1], rows)
    usual = _USUAL_EXPIRY if strikes else _ONLY_A_STRIKE
    down = column_years(table, times[0], rows, usual=usual)
    if table.dated is not None:
        days = {(time, row.cells[table.dated][:10]) for time, row in zip(down, rows, strict=True)}
        if len(days) > len(set(down)):
            raise InputError("It holds the surfaces of several dates. Keep one.")
    points = list(map(Point, down, across, [row.cells[vol] for row in rows], rows))
    return Layout("strike" if strikes else "maturity", points, scale, share)


def _is_maturity(label: Heading, labels: Sequence[Heading]) -> bool:
    if any(other.has("maturity") for other in labels):
        return label.has("maturity")
    return re.match(r"\s*T\b", label.text) is not None


def corner(table: Table) -> list[Heading]:
    """The labels in the corner of a matrix, which may say rows\\columns."""
    text, above = table.header.cells[0], table.above
    # A slash in K/S, or in brackets, parts nothing.
    whole = re.sub(r"(?i)\b(k|strike) ?/ ?(?=(s0?|spot|f)\b)|\b(s) ?/ ?(?=k\b)", r"\1\3 ", text)
    parts = re.split(r"[\\|]|/(?![^(]*\))", whole)
    labels = [] if is_unnamed(text) else [heading(part.strip()) for part in parts]
    known = any(is_time(h) or _is_strike(h) or h.has(VOLATILITY) for h in labels)
    # What was taken for an edge may be the first row under headings that we do not know.
    headed = above and len(_long_form_lacks(above.cells)) == 1 and not known
    if is_number(text) or tenor(text) or (headed and text):
        header = above or table.header
        raise replace(table, header=header).lacking(_long_form_lacks(header.cells), _EXPECTED)
    return labels


def matrix(table: Table) -> Layout:
    header, labels = table.header, corner(table)
    tops = [(header, cell) for cell in header.cells[1:]]
    sides = [(row, row.cells[0]) for row in table.rows]
    at_most(table.path, len(tops) * len(sides), MAX_POINTS, "points")
    times, said = [label for label in labels if is_time(label)], Units()
    for label in labels:
        # A corner may be only a name, such as the underlying's, which states no unit.
        meant = is_time(label) or _is_strike(label) or len(labels) > 1
        if meant or re.search(r"(?i)[(\[]|\bin\b|delta", label.text):
            table.require(label, f"{_CORNER_WORDS}|{IMPLIED}", "time", "scale", "share")
        said |= label.units
    unit, scale, share = said.time or table.units.time, said.scale, None
    if len(times) == 2:
        _refuse_swaptions(*times)
        down, along = (
            [years(table, *cell, label.units.time or unit) for cell in edge]
            for edge, label in zip((sides, tops), times, strict=True)
        )
        times_down = not _is_maturity(times[0], times)
    else:
        times_down = _times_down(table, labels, tops, sides)
        expiries, edge = (sides, tops) if times_down else (tops, sides)
        strikes, share = _strikes(table, edge, Units(share=said.share))
        # 'years\strike (%)' may speak of the strikes or of the volatilities.
        signed = any(h.units.scale == "percent" and _is_strike(h) for h in labels)
        if signed and not share and 10 <= min(strikes) <= 100 <= max(strikes) <= 400:
            share, scale = "percent", None
            table.warn(
                "The % in the corner is read as strikes in % of spot. Write '% of spot' to settle "
                "it, or put 'volatility (%)' in a title if the strikes are prices."
            )
        spans = [years(table, *cell, unit, _USUAL_EXPIRY) for cell in expiries]
        down, along = (spans, strikes) if times_down else (strikes, spans)
    points, scale = points_in(table, down, along, times_down), scale or table.units.scale
    return Layout("maturity" if len(times) == 2 else "strike", points, scale, share)


def points_in(table: Table, down: list[float], along: list[float], times_down: bool) -> list[Point]:
    """The cells of a matrix, given the numbers `down` its side and `along` its top."""
    return [
        Point(side, top, cell, row) if times_down else Point(top, side, cell, row)
        for side, row in zip(down, table.rows, strict=True)
        for top, cell in zip(along, row.cells[1:], strict=True)
    ]


def _times_down(table: Table, labels: Sequence[Heading], tops: Edge, sides: Edge) -> bool:
    """Whether the times run down the side of a matrix of strikes and times."""
    across, down = (any(tenor(cell) for _, cell in edge) for edge in (tops, sides))
    if across and labels and is_time(labels[0]) and not down:
        # The corner heads a side of bare times, unless that side can only hold strikes.
        down = max(years(table, row, c.rstrip("%"), "years") for row, c in sides) <= _ONLY_A_STRIKE
    if across and down:
        raise InputError(_SWAPTIONS)
    if across or down:
        return down
    across, down = (any(cell.endswith("%") for _, cell in edge) for edge in (tops, sides))
    if across != down:
        return across
    for place, label in enumerate(labels[:2]):
        if is_time(label) != _is_strike(label):
            return is_time(label) == (place == 0)
    across, down = (
        max(years(table, *cell, "years") for cell in edge) > _ONLY_A_STRIKE
        for edge in (tops, sides)
    )
    # In any unit but years, a large number may be a time too.
    in_years = all(u.time in (None, "years") for u in (table.units, *(h.units for h in labels)))
    if across != down and in_years:
        return across
    raise InputError(
        "it is ambiguous which edge holds the times. Write rows\\columns in "
        "the corner cell, as years\\strike, strike\\years or time\\maturity."
    )


def as_moneyness(points: Array, share: str) -> Array:
    middle = statistics.median(points.tolist())
    if points.min() >= 0 and 30 <= middle <= 300:
        return points / 100
    if points.min() >= 0 and 0.3 <= middle <= 3 and share != "percent":
        return points
    raise InputError(
        f"Moneyness is the strike over the spot, near {100 if share == 'percent' else '1 or 100%'}"
        f", but here it runs from {points.min():g} to {points.max():g}. Convert it, or use strikes."
    )


def _grid(
    table: Table, layout: Layout, values: dict[tuple[float, float], float]
) -> tuple[Array, Array, Array]:
    keys, axis = np.array(list(values)), layout.axis
    times, rows = np.unique(keys[:, 0], return_inverse=True)
    across, columns = np.unique(keys[:, 1], return_inverse=True)
    at_most(table.path, times.size * across.size, MAX_POINTS, "points")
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
