"""Reading a book. A fault in the file stops everything, and a fault in a row only that row."""

import datetime
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

from pemc_ray.core._errors import InputError, unknown
from pemc_ray.core._parameters import Parameter
from pemc_ray.core._problem import Problem
from pemc_ray.market._curve_file import read_curve
from pemc_ray.market._surface_file import read_surface
from pemc_ray.market._table import Row, Table, heading, is_blank, is_number, read_table
from pemc_ray.problems._registry import built_in, resolve

T = TypeVar("T")

MAX_TRADES = 100_000
#: `date` picks a row of the trade's curve file, and the last three are ignored.
_OWN_COLUMNS = ("id", "problem", "date", "notes", "comment", "remarks")


@dataclass(frozen=True)
class MarketFile:
    """Stands for a curve or surface in a trade, so that each is read and sent only once."""

    kind: str
    path: Path
    date: str | None


@dataclass(frozen=True)
class Trade:
    id: str
    problem: str = ""
    values: Mapping[str, Any] = field(default_factory=dict)
    error: str = ""


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """Market files for the rows that name none, and how to read files."""

    curve: str | os.PathLike[str] | None = None
    surface: str | os.PathLike[str] | None = None
    date: str | datetime.date | None = None
    units: str | None = None
    date_order: str | None = None
    decimal: str | None = None


class BookFile:
    def __init__(self, path: str | os.PathLike[str], defaults: Defaults) -> None:
        self.problems: dict[str, Problem] = {}
        self.markets: dict[MarketFile, Any] = {}
        self._defaults, self._failures = defaults, dict[Any, str]()
        self._table = table = read_table(
            path,
            lambda cells: len(cells) > 1 and any(heading(c) in ("id", "problem") for c in cells),
            "columns named id and problem, and one for each parameter",
            decimal=defaults.decimal,
            max_rows=MAX_TRADES,
        )
        self._names = [heading(cell) for cell in table.header.cells]
        self._require_columns()
        self._require_ids()
        self.trades = [self._trade(row) for row in table.rows]
        self._require_known_columns()

    @property
    def inputs(self) -> list[Path]:
        files = [key for key in (*self.markets, *self._failures) if isinstance(key, MarketFile)]
        return [self._table.path, *(file.path for file in files)]

    def _cell(self, row: Row, name: str) -> str:
        return row.cells[self._names.index(name)] if name in self._names else ""

    def _require_columns(self) -> None:
        with self._table.at(self._table.header):
            for name in ("id", "problem"):
                if name not in self._names:
                    raise InputError(f"There is no column named {name}. Add it, or respell it.")
            if twice := [name for name in self._names if self._names.count(name) > 1]:
                raise InputError(f"Two columns are named {twice[0]}. Keep one.")

    def _require_ids(self) -> None:
        lines: dict[str, int] = {}
        for row in self._table.rows:
            if (name := self._cell(row, "id")) and lines.setdefault(name, row.line) != row.line:
                with self._table.at(row):
                    raise InputError(f"The id {name!r} is a duplicate of line {lines[name]}.")

    def _require_known_columns(self) -> None:
        def known(problems: Sequence[Problem]) -> list[str]:
            names = [heading(p.name) for problem in problems for p in problem.parameters]
            return list(dict.fromkeys([*_OWN_COLUMNS, *names]))

        if set(self._names) - set(known(list(self.problems.values()))):
            # A template may have columns for problems that this book does not use.
            names = known([*self.problems.values(), *built_in().values()])
            for name, written in zip(self._names, self._table.header.cells, strict=True):
                if name not in names:
                    with self._table.at(self._table.header):
                        raise unknown("column", written, names)

    def _trade(self, row: Row) -> Trade:
        name, reference = self._cell(row, "id"), self._cell(row, "problem")
        try:
            if not name:
                raise InputError(f"id is blank on line {row.line}. Give each trade an id.")
            reference = reference if ":" in reference else reference.lower()
            problem = self._once(self.problems, reference, lambda: resolve(self._beside(reference)))
            return Trade(name, reference, self._values(problem, row))
        except InputError as error:
            return Trade(name, error=str(error))

    def _values(self, problem: Problem, row: Row) -> dict[str, Any]:
        parameters, values = {heading(p.name): p for p in problem.parameters}, {}
        for name, title, cell in zip(self._names, self._table.header.cells, row.cells, strict=True):
            # A spreadsheet's #N/A is a failed look-up, not a wish for the default.
            if name in parameters and (cell.startswith("#") or not is_blank(cell)):
                if not parameters[name].market:
                    values[parameters[name].name] = _value(
                        self._table, parameters[name], title, cell
                    )
            elif name not in _OWN_COLUMNS and not is_blank(cell):
                raise InputError(f"{problem.name} has no {title}, but the row gives {cell!r}.")
        for name, parameter in parameters.items():
            if parameter.market and (file := self._market(parameter.market, name, row)):
                values[parameter.name] = file
        return values

    def _market(self, kind: str, column: str, row: Row) -> MarketFile | None:
        cell, date, given = self._cell(row, column), self._cell(row, "date"), self._defaults
        named = cell.startswith("#") or not is_blank(cell)
        date = given.date if is_blank(date) else date  # type: ignore[assignment]
        if not (path := self._beside(cell) if named else getattr(given, kind)):
            if kind == "curve" and not is_blank(self._cell(row, "date")):
                raise InputError(f"date is {date!r}, but the row has no curve file.")
            return None
        file = MarketFile(kind, Path(path), str(date) if date and kind == "curve" else None)
        options = {"units": given.units, "decimal": given.decimal}
        read = functools.partial(read_curve, date=file.date, date_order=given.date_order)
        try:
            self._once(
                self.markets,
                file,
                lambda: (read if kind == "curve" else read_surface)(path, **options),
            )
        except InputError as error:
            raise InputError(f"{column}: {error}") from None
        return file

    def _beside(self, name: str) -> str:
        """A relative path is looked for beside the book first."""
        near = self._table.path.parent / name
        return (
            str(near)
            if os.path.isfile(str(near).rpartition(".py:")[0] + ".py") or os.path.isfile(near)
            else name
        )

    def _once(self, found: dict[Any, T], key: Any, make: Callable[[], T]) -> T:
        if key not in found and key not in self._failures:
            try:
                found[key] = make()
            except InputError as error:
                self._failures[key] = str(error)
        if key in self._failures:
            raise InputError(self._failures[key])
        return found[key]


def _value(table: Table, parameter: Parameter, title: str, cell: str) -> Any:
    def number(text: str) -> Any:
        if not is_number(text):
            return text  # The parameter will name itself and the text.
        try:
            value = table.number(text)
        except InputError as error:
            raise InputError(f"{parameter.name}: {error}") from None
        # Decimal division gives 20.1% the very bits of 0.201.
        return float(Decimal(repr(value)) / 100) if "%" in text + title else value

    if parameter.is_list:
        separators = ";|" if table.mark == "comma" else ";|,"
        items = cell.strip("[]()").translate(dict.fromkeys(map(ord, separators), " ")).split()
        if table.mark is None and any(
            is_number(item) and "," in item for item in cell.replace(";", " ").split()
        ):
            raise InputError(
                f"{parameter.name}: in {cell!r} a comma may be a decimal mark or may part the "
                "numbers. Give --decimal point or --decimal comma."
            )
        return parameter.read([number(item.rstrip(",")) for item in items])
    return parameter.read(number(cell) if parameter.is_number else cell)
