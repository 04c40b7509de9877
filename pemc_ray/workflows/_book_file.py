"""Reading a book. A fault in the file stops everything, and a fault in a row only that row."""

import datetime
import functools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pemc_ray.core import InputError, Problem, unknown
from pemc_ray.market import Row, is_blank, is_unnamed, name_of, read_curve, read_surface, read_table
from pemc_ray.problems import built_in, resolve
from pemc_ray.workflows._book_columns import Column, find_column, parameter_of

T = TypeVar("T")

MAX_TRADES = 100_000
#: `date` picks a row of the trade's curve file, and the last three are ignored.
_OWN_COLUMNS = ("id", "problem", "date", "notes", "comment", "remarks")
_TOTAL = re.compile(r"\b((grand|sub)?totals?|sum)\b", re.IGNORECASE)
#: A default for one of these is an invented market, which a blank cell seldom intends.
_MARKET = ("spot", "vol", "v0", "long_variance", "sigma0", "curve", "surface")
# The first needs no value where one of the others is given.
_STAND_INS = {"sigma0": ("surface",), "surface": ("sigma0",), "curve": ("f0",)}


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
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """Market files for the rows that name none, and how to read files."""

    curve: str | os.PathLike[str] | None = None
    curve_kind: str | None = None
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
        self._columns: dict[str, dict[int, Column]] = {}
        self._table = table = read_table(
            path,
            _lacks,
            "columns named id and problem, and one for each parameter",
            decimal=defaults.decimal,
            max_rows=MAX_TRADES,
        )
        self._names = list(map(_name, table.header.cells))
        self._require_columns()
        if not (rows := [row for row in table.rows if not self._is_total(row)]):
            raise InputError(f"{table.path} has no trades.")
        self._require_ids(rows)
        self.trades = [self._trade(row) for row in rows]
        self._require_known_columns()
        table.report()

    @property
    def inputs(self) -> list[Path]:
        files = [key for key in (*self.markets, *self._failures) if isinstance(key, MarketFile)]
        return [self._table.path, *(file.path for file in files)]

    def _cell(self, row: Row, name: str) -> str:
        return row.cells[self._names.index(name)] if name in self._names else ""

    def _reference(self, row: Row) -> str:
        cell = self._cell(row, "problem")
        return cell if ":" in cell else cell.lower()

    def _is_total(self, row: Row) -> bool:
        label, problem = next(filter(None, row.cells)), self._cell(row, "problem")
        no_trade = is_blank(problem) or (problem == label and not self._cell(row, "id"))
        return no_trade and bool(_TOTAL.search(label))

    def _require_columns(self) -> None:
        if missing := [name for name in ("id", "problem") if name not in self._names]:
            raise self._table.lacking(missing)
        own = [name for name in self._names if name in _OWN_COLUMNS]
        self._require_once(own)

    def _require_once(self, names: Sequence[str]) -> None:
        if twice := [name for name in names if names.count(name) > 1]:
            with self._table.at(self._table.header):
                raise InputError(f"Two columns are named {twice[0]}. Keep one.")

    def _require_ids(self, rows: Sequence[Row]) -> None:
        lines: dict[str, int] = {}
        for row in rows:
            if (name := self._cell(row, "id")) and lines.setdefault(name, row.line) != row.line:
                with self._table.at(row):
                    raise InputError(f"The id {name!r} is a duplicate of line {lines[name]}.")

    def _require_known_columns(self) -> None:
        # A template may have columns for problems that this book does not use.
        used = [p for problem in self.problems.values() for p in problem.parameters]
        names = []
        for name, text in zip(self._names, self._table.header.cells, strict=True):
            if name and name not in _OWN_COLUMNS:
                found = parameter_of(text, used)
                if not found:
                    every = used + [
                        p for problem in built_in().values() for p in problem.parameters
                    ]
                    if not (found := parameter_of(text, every)):
                        known = dict.fromkeys([*_OWN_COLUMNS, *(p.name for p in every)])
                        with self._table.at(self._table.header):
                            raise unknown("column", text, known)
                names.append(found[0].name)
        self._require_once(names)

    def _trade(self, row: Row) -> Trade:
        name, reference = self._cell(row, "id"), self._reference(row)
        try:
            if not name:
                raise InputError(f"id is blank on line {row.line}. Give each trade an id.")
            problem = self._once(self.problems, reference, lambda: resolve(self._beside(reference)))
        except InputError as error:
            return Trade(name, error=str(error))
        if reference not in self._columns:  # A fault in a heading stops the whole book.
            rows = [r for r in self._table.rows if self._reference(r) == reference]
            used = {i for r in rows for i, cell in enumerate(r.cells) if not is_blank(cell)}
            self._columns[reference] = {
                index: column
                for index, text in enumerate(self._table.header.cells)
                if (column := find_column(self._table, problem, text, used=index in used))
            }
        try:
            values = self._values(problem, self._columns[reference], row)
        except InputError as error:
            return Trade(name, error=str(error))
        warnings = tuple(self._warnings(self._columns[reference], row, values))
        return Trade(name, reference, values, warnings=warnings)

    def _values(self, problem: Problem, columns: Mapping[int, Column], row: Row) -> dict[str, Any]:
        # A spreadsheet's #N/A is a failed look-up, not a wish for the default.
        cells = {i: c for i, c in enumerate(row.cells) if c.startswith("#") or not is_blank(c)}
        values: dict[str, Any] = {}
        files = {}
        # The spot comes first, since other prices may be shares of it.
        for index in sorted(
            cells, key=lambda i: i in columns and columns[i].parameter.name != "spot"
        ):
            name, cell = self._names[index], cells[index]
            if column := columns.get(index):
                if column.parameter.market:
                    files[column.parameter.name] = cell
                else:
                    values[column.parameter.name] = column.read(cell, values)
            elif name and name not in _OWN_COLUMNS and not is_blank(cell):
                title = self._table.header.cells[index]
                raise InputError(f"{problem.name} has no {title}, but the row gives {cell!r}.")
        for p in problem.parameters:
            if p.market and (file := self._market(p.market, p.name, files.get(p.name), row)):
                values[p.name] = file
        return values

    def _warnings(
        self, columns: Mapping[int, Column], row: Row, values: Mapping[str, Any]
    ) -> Iterator[str]:
        for index, column in columns.items():
            name, default = column.parameter.name, column.parameter.default
            if name in values:
                yield from column.doubts(row.cells[index])
            elif name in _MARKET and not any(n in values for n in _STAND_INS.get(name, ())):
                # A swaption with no surface has sigma0, which speaks for itself if it has a column.
                if name == "surface" and any(
                    c.parameter.name == "sigma0" for c in columns.values()
                ):
                    continue
                taken = f"{default:g}" if isinstance(default, float | int) else f"built-in {name}"
                yield f"{name} is blank, so it took the default: {taken}."
        for value in values.values():
            if isinstance(value, MarketFile):
                yield from self.markets[value].warnings

    def _market(self, kind: str, column: str, cell: str | None, row: Row) -> MarketFile | None:
        date, given = self._cell(row, "date"), self._defaults
        date = given.date if is_blank(date) else date  # type: ignore[assignment]
        if not (path := self._beside(cell) if cell else getattr(given, kind)):
            if kind == "curve" and not is_blank(self._cell(row, "date")):
                raise InputError(f"date is {date!r}, but the row has no curve file.")
            return None
        file = MarketFile(kind, Path(path), str(date) if date and kind == "curve" else None)
        options = {"units": given.units, "decimal": given.decimal}
        read = functools.partial(
            read_curve, date=file.date, kind=given.curve_kind, date_order=given.date_order
        )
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


def _name(cell: str) -> str:
    name = "" if is_unnamed(cell) else name_of(cell) or cell
    return "id" if name == "tradeid" else name


def _lacks(cells: Sequence[str]) -> list[str]:
    """One of the two is enough to mark the header, where the other is then asked for."""
    found = len(cells) > 1 and any(_name(cell) in ("id", "problem") for cell in cells)
    return [] if found else ["id", "problem"]
