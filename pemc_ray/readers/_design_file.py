"""Reading the scenarios of a comparison: a row for each, with its name and then its parameters."""

import os
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

from pemc_ray.core import InputError, Problem, unknown
from pemc_ray.market import read_dates
from pemc_ray.readers._book_columns import Column, find_column, parameter_of
from pemc_ray.readers._files import Row, Tabular
from pemc_ray.readers._headings import name_of
from pemc_ray.readers._parameters import with_files
from pemc_ray.readers._scenario_file import MAX_SCENARIOS, NAMES, NOTES, by_name, filled
from pemc_ray.readers._table import FileOptions, Table, is_unnamed, read_table


def read_designs(
    source: Tabular, problem: Problem, base: Mapping[str, Any], given: FileOptions
) -> tuple[dict[str, dict[str, Any]], tuple[str, ...]]:
    """Each one's values, read as a book's are, and any warnings. A blank keeps that of `base`."""

    def lacks(cells: Sequence[str]) -> list[str]:
        known = (NAMES.fullmatch(name_of(c)) or parameter_of(c, problem.parameters) for c in cells)
        return [] if len(cells) > 1 and any(known) else ["scenario"]

    names = [parameter.name for parameter in problem.parameters]
    expected = f"a column named scenario, and others such as {' and '.join(names[:2])}"
    table = read_table(source, lacks, expected, decimal=given.decimal, max_rows=MAX_SCENARIOS)
    first, columns = _columns(table, problem, expected)
    rows, found = by_name(table, first), {}
    if len(rows) < 2:
        raise table.error("A comparison needs two scenarios or more. Give a row for each.")
    cells = {
        d: None for r in rows.values() for k, c in columns.items() for d in c.dates_in(r.cells[k])
    }
    with table.at():
        dates = dict(
            zip(cells, read_dates([*cells], given.date_order) if cells else (), strict=True)
        )
    for name, row in rows.items():
        values: dict[str, Any] = {}
        with table.at(row):
            for index in _given(row, columns):
                column, cell = columns[index], row.cells[index]
                _refuse_a_lone_comma(column, cell, given)
                if not column.parameter.market:
                    cell = column.read(cell, ChainMap(values, dict(base)), dates)
                elif os.path.isfile(beside := table.path.parent / cell):
                    cell = str(beside)
                values[column.parameter.name] = cell
                for doubt in column.doubts(row.cells[index]):
                    table.warn(f"In the scenario {name!r}, {doubt}")
            reading = FileOptions(
                units=given.units, date_order=given.date_order, decimal=given.decimal
            )
            found[name] = with_files(problem, values, reading)
    return found, table.report()


def _given(row: Row, columns: Mapping[int, Column]) -> list[int]:
    """The spot comes first, since other prices may be shares of it. As text, NA may be a name."""
    texts = (k for k, c in columns.items() if type(c.parameter.default) is str and row.cells[k])
    own = {*filled(row, columns), *(k for k in texts if not columns[k].parameter.choices)}
    return sorted(own, key=lambda k: (columns[k].parameter.name != "spot", k))


def _refuse_a_lone_comma(column: Column, cell: str, given: FileOptions) -> None:
    if column.parameter.is_list and not given.decimal and re.fullmatch(r"-?\d+,\d+", cell):
        raise InputError(
            f"{column.parameter.name}: {cell!r} may be one number or two. Write it as "
            f"{cell.replace(',', '.')} or as {cell.replace(',', ' ')}."
        )


def _columns(table: Table, problem: Problem, expected: str) -> tuple[int, dict[int, Column]]:
    """That of the names, and those of the parameters."""
    columns, others = dict[int, Column](), []
    for index, text in enumerate(table.header.cells):
        if column := find_column(table, problem, text, used=True):
            if any(column.parameter is other.parameter for other in columns.values()):
                raise table.error(
                    f"Two columns give {column.parameter.name}. Keep one.", table.header
                )
            columns[index] = column
        elif not NOTES.fullmatch(name_of(text)):
            others.append(index)
    named = [index for index in others if NAMES.fullmatch(name_of(table.header.cells[index]))]
    if not named and 0 not in others:
        raise table.lacking(["scenario"], expected)
    first = named[0] if named else 0
    for index in others:
        # A data frame's index has no heading, and comes first.
        if index != first and not (is_unnamed(text := table.header.cells[index]) and index == 0):
            fault = unknown("parameter", text, [parameter.name for parameter in problem.parameters])
            if name_of(text) == "volatility":
                fault = InputError(f"{fault} To move a market, give the file to `pemc book`.")
            elif is_unnamed(text):
                fault = InputError(f"Column {index + 1} has no heading. Name its parameter.")
            raise table.error(fault, table.header)
    return first, columns
