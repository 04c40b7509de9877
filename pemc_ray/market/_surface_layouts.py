"""Finding the points of a surface in its table, in long form or in matrix form."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from pemc_ray.core import InputError
from pemc_ray.market._dates import tenor
from pemc_ray.market._headings import STRIKE, Heading, Units, heading
from pemc_ray.market._table import Row, Table, is_missing, is_number, is_unnamed
from pemc_ray.market._times import (
    TIME_WORDS,
    column_years,
    date_column,
    is_time,
    time_columns,
    years,
)

EXPECTED = (
    "columns named strike (or moneyness), years and volatility, or time, maturity and volatility, "
    "or a matrix with its strikes and times along its edges"
)
_LEVEL = r"s|spot|level"
_STRIKE_WORDS = rf"{STRIKE}|{_LEVEL}|price|points|index|underlying"
_IMPLIED = r"implied|impl?|ivs?|ivol|black|swaptions?"
_VOLATILITY = r"vols?|volatilit(y|ies)|sigma|σ|lv|ivs?|ivol"
_VOLATILITY_WORDS = rf"{_VOLATILITY}|loc|local|forward|dupire|surface|normal|rate|points"
_CORNER_WORDS = rf"{TIME_WORDS}|{_STRIKE_WORDS}|{_VOLATILITY_WORDS}|by|vs|and|x|rows?|columns?"
# No option's expiry is this many years away.
_ONLY_A_STRIKE = 60
# Few are further away than this.
_USUAL_EXPIRY = 10


class Point(NamedTuple):
    time: float
    #: The strike or the maturity.
    across: float
    cell: str
    row: Row


@dataclass(frozen=True)
class Layout:
    form: Literal["long", "matrix"]
    axis: Literal["strike", "maturity"]
    points: list[Point]
    #: As in `Units`: the scale of the volatilities, and whether strikes are shares of the spot.
    scale: str | None
    share: str | None = None


def lacks(cells: Sequence[str]) -> list[str]:
    """The columns that these headings lack to be a surface's."""
    cornered = bool(cells) and not is_number(cells[0]) and not tenor(cells[0])
    if len(cells) >= 2 + cornered and all(is_number(cell) or tenor(cell) for cell in cells[1:]):
        return []
    return _long_form_lacks(cells)


def find_points(table: Table) -> Layout:
    layout = _matrix(table) if _long_form_lacks(table.header.cells) else _long(table)
    _require_local(table, heading(table.title))
    if layout.axis == "strike" and layout.points:
        last = max(layout.points, key=lambda point: point.time)
        if last.time > _ONLY_A_STRIKE:
            with table.at(last.row):
                raise InputError(
                    f"An expiry of {last.time:g} years is too far away. Give the times' unit in "
                    "their heading, as in 'expiry (days)' or 'days\\strike'."
                )
    return layout


def _is_volatility(found: Heading) -> bool:
    return found.has(_VOLATILITY)


def _is_strike(found: Heading) -> bool:
    named = found.has(STRIKE) or (found.has(_LEVEL) and not found.strange(_STRIKE_WORDS))
    return (named or bool(found.units.share)) and not _is_volatility(found)


def _long_form_lacks(cells: Sequence[str]) -> list[str]:
    found = [heading(cell) for cell in cells]
    times = sum(is_time(h) and not _is_volatility(h) for h in found)
    has = {
        "strike or moneyness": any(map(_is_strike, found)) or times == 2,
        "years or expiry": times,
        "volatility": any(map(_is_volatility, found)),
    }
    return [name for name, present in has.items() if not present] or ["strike"] * (len(cells) < 3)


def _require_local(table: Table, found: Heading) -> None:
    if found.has("variances?") and not found.has("swaps?") and not _is_volatility(found):
        raise InputError(f"{table.path} holds variances. Give their square roots, as volatility.")
    if found.has(_IMPLIED) and not found.has("loc|local|dupire|forward|hjm"):
        raise InputError(
            f"{table.path}: {found.text.strip()[:80]!r} names implied volatilities, but a surface "
            "holds local volatilities or those of forward rates, which give other prices. Convert "
            "them. To use them as they are, call them 'local volatility'."
        )


def _refuse_swaptions(table: Table) -> InputError:
    return InputError(
        f"{table.path}: both edges are tenors, as in a matrix of swaptions' implied volatilities, "
        "which is no surface. Give strikes along one edge. For the volatility σ(t, T) of forward "
        "rates, name the edges time and maturity, as in the corner time\\maturity."
    )


def _are_swaptions(one: Heading, other: Heading) -> bool:
    return any(
        a.has(r"expir\w+") and b.has("tenors?|terms?") for a, b in ((one, other), (other, one))
    )


def _strikes(
    table: Table, cells: Sequence[tuple[Row, str]], units: Units
) -> tuple[list[float], str | None]:
    """The strikes, and whether they are shares of the spot."""
    strikes, signs = [], {cell.endswith("%") for _, cell in cells}
    for row, cell in cells:
        with table.at(row):
            if len(signs) > 1 or units.scale == "bp":
                raise InputError("Give every strike as a price, or every one in % of spot.")
            strikes.append(table.number(cell))
    percent = True in signs or units.scale == "percent"
    return strikes, "percent" if percent else units.share or table.units.share


def _long(table: Table) -> Layout:
    found = list(enumerate(table.headings))

    def vol_rank(h: Heading) -> tuple[bool, bool]:
        return h.has(_IMPLIED), bool(h.strange(_VOLATILITY_WORDS))

    def strike_rank(h: Heading) -> tuple[bool, bool, bool]:
        relative = bool(h.units.share or h.units.scale)
        return not (h.has(STRIKE) or relative), bool(h.strange(_STRIKE_WORDS)), relative

    vol, named = min((f for f in found if _is_volatility(f[1])), key=lambda f: vol_rank(f[1]))
    strikes = sorted((f for f in found if _is_strike(f[1])), key=lambda f: strike_rank(f[1]))
    times = [column for column in time_columns(table) if column != vol]
    rows = [row for row in table.rows if not all(map(is_missing, row.cells))]
    if not strikes and _are_swaptions(*(table.headings[column] for column in times)):
        raise _refuse_swaptions(table)
    _require_local(table, named)
    with table.at(table.header):
        scale = named.require(_VOLATILITY_WORDS, "scale").scale or table.units.scale
        units = strikes[0][1].require(_STRIKE_WORDS, "scale", "share") if strikes else None
    share = None
    if units:
        if not units.share and len(strikes) > 1 and strikes[1][1].units.share:
            # The title's moneyness is that other column.
            table = replace(table, title=re.sub(r"(?i)moneyness|of spot", "", table.title))
        across, share = _strikes(table, [(row, row.cells[strikes[0][0]]) for row in rows], units)
    else:
        # Of two times, the one named maturity or T is the second.
        times.sort(key=lambda i: (_is_maturity(table.headings[i], table.headings), i))
        across = column_years(table, times[1], rows)
    usual = _USUAL_EXPIRY if strikes else _ONLY_A_STRIKE
    cells = [row.cells[vol] for row in rows]
    down = column_years(table, times[0], rows, usual=usual)
    if (dated := date_column(table.header.cells)) is not None:
        days = {(time, row.cells[dated][:10]) for time, row in zip(down, rows, strict=True)}
        if len(days) > len(set(down)):
            raise InputError(f"{table.path} holds the surfaces of several dates. Keep one.")
    points = list(map(Point, down, across, cells, rows))
    return Layout("long", "strike" if strikes else "maturity", points, scale, share)


def _is_maturity(label: Heading, labels: Sequence[Heading]) -> bool:
    if any(other.has("maturity") for other in labels):
        return label.has("maturity")
    return re.match(r"\s*T\b", label.text) is not None


def _corner(table: Table) -> list[Heading]:
    """The labels in the corner of a matrix, which may say rows\\columns."""
    corner, above = table.header.cells[0], table.above
    # A slash in K/S, or in brackets, parts nothing.
    whole = re.sub(r"(?i)\b(k|strike) ?/ ?(?=(s0?|spot|f)\b)|\b(s) ?/ ?(?=k\b)", r"\1\3 ", corner)
    parts = re.split(r"[\\|]|/(?![^(]*\))", whole)
    labels = [] if is_unnamed(corner) else [heading(part.strip()) for part in parts]
    known = any(is_time(h) or _is_strike(h) or _is_volatility(h) for h in labels)
    # What was taken for an edge may be the first row under headings that we do not know.
    headed = above and len(_long_form_lacks(above.cells)) == 1 and not known
    if is_number(corner) or tenor(corner) or (headed and corner):
        header = above or table.header
        raise replace(table, header=header).lacking(_long_form_lacks(header.cells), EXPECTED)
    return labels


def _matrix(table: Table) -> Layout:
    header, labels = table.header, _corner(table)
    tops = [(header, cell) for cell in header.cells[1:]]
    sides = [(row, row.cells[0]) for row in table.rows]
    times = [label for label in labels if is_time(label)]
    said = Units()
    with table.at(header):
        for label in labels:
            _require_local(table, label)
            # A corner may be only a name, such as the underlying's, which states no unit.
            meant = is_time(label) or _is_strike(label) or len(labels) > 1
            if meant or re.search(r"(?i)[(\[]|\bin\b|delta", label.text):
                label.require(_CORNER_WORDS, "time", "scale", "share")
            said |= label.units
    unit, scale, share = said.time or table.units.time, said.scale, None
    if len(times) == 2:
        if _are_swaptions(*times):
            raise _refuse_swaptions(table)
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
    points = [
        Point(side, top, cell, row) if times_down else Point(top, side, cell, row)
        for side, row in zip(down, table.rows, strict=True)
        for top, cell in zip(along, row.cells[1:], strict=True)
    ]
    axis: Literal["strike", "maturity"] = "maturity" if len(times) == 2 else "strike"
    return Layout("matrix", axis, points, scale or table.units.scale, share)


def _times_down(
    table: Table,
    labels: Sequence[Heading],
    tops: Sequence[tuple[Row, str]],
    sides: Sequence[tuple[Row, str]],
) -> bool:
    """Whether the times run down the side of a matrix of strikes and times."""
    across, down = (any(tenor(cell) for _, cell in edge) for edge in (tops, sides))
    if across and labels and is_time(labels[0]) and not down:
        # The corner heads a side of bare times, unless that side can only hold strikes.
        down = max(years(table, row, c.rstrip("%"), "years") for row, c in sides) <= _ONLY_A_STRIKE
    if across and down:
        raise _refuse_swaptions(table)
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
        f"{table.path}: it is ambiguous which edge holds the times. Write rows\\columns in "
        "the corner cell, as years\\strike, strike\\years or time\\maturity."
    )
