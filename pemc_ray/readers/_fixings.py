"""A seasoned trade's past fixings: from a list, from dates with values, or from a file of those.

In θ they are one line of text, such as `2029-10-15=98.2 2030-01-15=101`, which can be stored and
read again. A date may have a value for each asset, and a rate may be named, as in `2029-10-15:10Y`.
"""

import functools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pemc_ray.core import InputError, Parameter, items_of
from pemc_ray.market import is_dated, read_date, read_dates, tenor
from pemc_ray.readers._files import Row, is_frame
from pemc_ray.readers._headings import date_column
from pemc_ray.readers._table import FileOptions, Table, is_missing, is_number, read_table
from pemc_ray.readers._units import SCALES

#: By date or time, and then by a rate's years, or by None: the values.
Dated = Mapping[str, dict[float | None, list[float]]]
_FORMS = "Give DATE=VALUE for each, a list of values in order, or a file of dates and values."


class Stated(float):
    """A rate whose unit was given, so that it may be of any size."""


def read_fixings(value: Any, options: FileOptions | None = None) -> str:
    """As θ holds them."""
    if (is_frame(value) and value.ndim == 2) or names_a_file(value):
        value = _from_table(value, options or FileOptions())
    if hasattr(value, "items"):
        words = [word for when, values in value.items() for word in _entries(when, values)]
    else:
        words = [str(item) for item in items_of(value)]
    fixings_in(text := " ".join(words))
    return text


def names_a_file(value: Any) -> bool:
    if not isinstance(value, str):
        return isinstance(value, os.PathLike)
    return os.path.isfile(value) or ("=" not in value and Path(value).suffix[1:].isalpha())


@functools.lru_cache(maxsize=64)
def fixings_in(text: str) -> tuple[Sequence[float], Dated]:
    """Those that are only listed, or else those that have dates."""
    listed, dated = list[float](), dict[str, dict[float | None, list[float]]]()
    values = listed
    for word in text.split():
        head, _, number = word.rpartition("=")
        if head:
            when, _, name = head.partition(":")
            if listed or (name and not tenor(name)):
                raise InputError(f"past_fixings has {word!r}, which cannot be read. {_FORMS}")
            own = dated.setdefault(_when(when), {})
            if tenor(name) in own:
                raise InputError(f"past_fixings gives {head} twice. Keep one.")
            values = own[tenor(name)] = []
        values.append(_number(number))
    return listed, dated


def _when(value: Any) -> str:
    if is_dated(value) and not tenor(str(value)):
        return str(read_date(value, "past_fixings"))
    return repr(_number(str(value)))


def _number(text: str) -> float:
    try:
        number = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"past_fixings has {text[:60]!r}, which is not a number. {_FORMS}")
    return Stated(number) if text.endswith("%") else number


def _entries(when: Any, values: Any) -> Iterator[str]:
    if hasattr(values, "items"):
        for name, value in values.items():
            yield f"{_when(when)}:{''.join(str(name).split())}={value}"
    elif not (isinstance(values, float) and math.isnan(values)):  # As in a series with gaps.
        yield f"{_when(when)}={' '.join(map(str, items_of(values)))}"


def _from_table(source: Any, options: FileOptions) -> dict[Any, Any]:
    def lacks(cells: Sequence[str]) -> list[str]:
        return [] if len(cells) > 1 and date_column(cells) is not None else ["date"]

    table = read_table(
        source, lacks, "a column of dates, and one of values", decimal=options.decimal
    )
    assert table.dated is not None
    columns = _columns(table)
    rows = table.rows_with(*columns)
    with table.at():
        days = read_dates([row.cells[table.dated] for row in rows], options.date_order)
    found: dict[Any, Any] = {}
    for day, row in zip(days, rows, strict=True):
        cells = {k: row.cells[k] for k in columns if not is_missing(row.cells[k])}
        values = {table.header.cells[k]: _scaled(table, k, cell, row) for k, cell in cells.items()}
        if all(map(tenor, values)):
            own: Any = {f"{tenor(name):.8f}Y": value for name, value in values.items()}
        elif len(values) == len(columns):
            own = list(values.values())
        else:  # With an asset left out, the others would be taken for the wrong ones.
            continue
        if found.setdefault(day, own) != own:
            raise table.error(f"{day} comes twice, with different values. Keep one.", row)
    table.report()
    return found


def _columns(table: Table) -> list[int]:
    """A history of one price has others beside it, such as the day's high."""
    if (close := table.column("close|closingprice|fixing")) is not None:
        return [close]
    others = (k for k in range(len(table.header.cells)) if k != table.dated)
    if not (found := [k for k in others if any(is_number(row.cells[k]) for row in table.rows)]):
        raise table.error("No column has numbers. Give a column of dates, and one of values.")
    return found


def _scaled(table: Table, column: int, cell: str, row: Row) -> str:
    unit = "percent" if "%" in cell else table.headings[column].units.scale or table.units.scale
    number = table.number(cell, row)
    return f"{100 * SCALES[unit] * number:.12g}%" if unit else repr(number)


PAST_FIXINGS = Parameter(
    "past_fixings",
    None,
    parse=read_fixings,
    doc="DATE=VALUE for each, the values in order, or a file of dates and values.",
)
