"""Reading a book. A fault in the file stops everything, and a fault in a row only that row."""

import datetime
import os
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pemc_ray.core import InputError, Parameter, Problem, unknown
from pemc_ray.market import (
    Column,
    FileOptions,
    Row,
    find_column,
    flag_of,
    is_blank,
    is_unnamed,
    name_of,
    parameter_of,
    read_dates,
    read_market,
    read_table,
    split_files,
)
from pemc_ray.problems import built_in, is_built_in, resolve

T = TypeVar("T")

MAX_TRADES = 100_000
#: `date` picks a row of the trade's curve file, and the last three are ignored.
_OWN_COLUMNS = ("id", "problem", "date", "notes", "comment", "remarks")
_TOTAL = re.compile(r"\b((grand|sub)?totals?|sum)\b", re.IGNORECASE)
#: A default for one of these is an invented market, which a blank cell seldom intends.
_MARKET = (
    *("spot", "vol", "v0", "long_variance", "sigma0", "curve", "surface"),
    *("spots", "vols", "correlation"),
)
# The first needs no value where the second is given.
_STAND_INS = {"sigma0": "surface", "surface": "sigma0", "curve": "f0", "vols": "surfaces"}


@dataclass(frozen=True)
class MarketFile:
    """Stands for a curve or surface in a trade, so that each is read and sent only once."""

    kind: str
    path: Path
    date: str | None


@dataclass(frozen=True)
class Trade:
    """A row of a book: a problem and its parameters, or why the row cannot be priced."""

    id: str
    problem: str = ""
    values: Mapping[str, Any] = field(default_factory=dict)
    error: str = ""
    warnings: tuple[str, ...] = ()


def files_in(values: Mapping[str, Any]) -> Iterator[MarketFile]:
    for value in values.values():
        items = value if isinstance(value, tuple) else (value,)
        yield from (item for item in items if isinstance(item, MarketFile))


def with_markets(value: Any, markets: Mapping[MarketFile, Any]) -> Any:
    """A trade's value, with the curve or surface in place of each file."""
    if isinstance(value, tuple):
        return tuple(with_markets(item, markets) for item in value)
    return markets[value] if isinstance(value, MarketFile) else value


class BookFile:
    """A book's `trades`, with the `problems` and `markets` that they name."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        given: FileOptions,
        defaults: Callable[[Problem], Mapping[str, Any]] = lambda problem: {},
        equity_curve: bool = False,
    ) -> None:
        #: For each problem, the values of rows that leave them out.
        self.defaults: dict[str, Mapping[str, Any]] = {}
        self._defaults_of, self._equity_curve = defaults, equity_curve
        self.problems: dict[str, Problem] = {}
        self.markets: dict[MarketFile, Any] = {}
        self._given, self._failures = given, dict[Any, str]()
        self._columns: dict[str, dict[int, Column]] = {}
        expected = "columns named id and problem, and one for each parameter"
        table = read_table(path, _lacks, expected, decimal=given.decimal, max_rows=MAX_TRADES)
        self._table, self._names = table, list(map(_name, table.header.cells))
        if missing := [name for name in ("id", "problem") if name not in self._names]:
            raise table.lacking(missing)
        self._require_once([name for name in self._names if name in _OWN_COLUMNS])
        if not (rows := [row for row in table.rows if not self._is_total(row)]):
            raise InputError(f"{table.path} has no trades.")
        self._require_ids(rows)
        faults = [self._prepare(row) for row in rows]
        self._dates = self._read_dates(rows)
        self.trades = [fault or self._trade(row) for fault, row in zip(faults, rows, strict=True)]
        others = [text for text in table.header.cells if _name(text) not in ("", *_OWN_COLUMNS)]
        self._require_once(list(map(self._parameter_name, others)))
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

    def _require_once(self, names: Sequence[str]) -> None:
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise self._table.error(f"Two columns are named {twice}. Keep one.", self._table.header)

    def _require_ids(self, rows: Sequence[Row]) -> None:
        lines: dict[str, int] = {}
        for row in rows:
            if (name := self._cell(row, "id")) and lines.setdefault(name, row.line) != row.line:
                message = f"The id {name!r} is a duplicate of line {lines[name]}."
                raise self._table.error(message, row)

    def _parameter_name(self, text: str) -> str:
        parameters = [p for problem in self.problems.values() for p in problem.parameters]
        # A template may have columns for problems that this book does not use.
        if not parameter_of(text, parameters):
            parameters += [p for problem in built_in().values() for p in problem.parameters]
        if not (found := parameter_of(text, parameters)):
            known = dict.fromkeys([*_OWN_COLUMNS, *(p.name for p in parameters)])
            raise self._table.error(unknown("column", text, known), self._table.header)
        return found[0].name

    def _prepare(self, row: Row) -> Trade | None:
        """Find the row's problem and its columns. If that fails, return the failed trade."""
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
            self.defaults[reference] = self._defaults_of(problem)
        return None

    def _read_dates(self, rows: Sequence[Row]) -> dict[str, datetime.date]:
        """All of the book's dates together settle the order of day and month."""
        cells = {
            text: None
            for row in rows
            for index, column in self._columns.get(self._reference(row), {}).items()
            for text in column.dates_in(row.cells[index])
        }
        with self._table.at():
            dates = read_dates(list(cells), self._given.date_order) if cells else []
        return dict(zip(cells, dates, strict=True))

    def _trade(self, row: Row) -> Trade:
        name, reference = self._cell(row, "id"), self._reference(row)
        try:
            values = self._values(self.problems[reference], self._columns[reference], row)
        except InputError as error:
            return Trade(name, error=str(error))
        warnings = tuple(self._warnings(self._columns[reference], row, values))
        return Trade(name, reference, values, warnings=warnings)

    def _values(self, problem: Problem, columns: Mapping[int, Column], row: Row) -> dict[str, Any]:
        # A spreadsheet's #N/A is a failed look-up, not a wish for the default.
        cells = {i: c for i, c in enumerate(row.cells) if c.startswith("#") or not is_blank(c)}
        values, files = dict[str, Any](), {}
        known = ChainMap(values, dict(self.defaults[self._reference(row)]))
        # The spot comes first, since other prices may be shares of it.
        later = {index for index, column in columns.items() if column.parameter.name != "spot"}
        for index in sorted(cells, key=lambda index: index in later):
            name, cell = self._names[index], cells[index]
            if column := columns.get(index):
                if column.parameter.market:
                    files[column.parameter.name] = cell
                else:
                    values[column.parameter.name] = column.read(cell, known, self._dates)
            elif name and name not in _OWN_COLUMNS and not is_blank(cell):
                title = self._table.header.cells[index]
                raise InputError(f"{problem.name} has no {title}, but the row gives {cell!r}.")
        for p in problem.parameters:
            cell = files.get(p.name, "")
            if cell and (p.many or p.several):
                values[p.name] = tuple(self._market(p, name, row) for name in split_files(cell))
            elif (cell or self._takes_books_file(problem, p, values)) and (
                file := self._market(p, cell, row)
            ):
                values[p.name] = file
        return values

    def _takes_books_file(self, problem: Problem, p: Parameter, values: Mapping[str, Any]) -> bool:
        if p.market == "curve" and _has_flat_rate(problem):
            return self._equity_curve and "rate" not in values
        # A basket's surfaces are its assets' own, so the book's one surface is not for it.
        return bool(p.market) and not p.many

    def _warnings(
        self, columns: Mapping[int, Column], row: Row, values: Mapping[str, Any]
    ) -> Iterator[str]:
        # A swaption with no surface has sigma0, which speaks for itself if it has a column.
        has_sigma0 = any(column.parameter.name == "sigma0" for column in columns.values())
        known = {*values, *self.defaults[self._reference(row)]}
        # Most swaptions have one factor, and most equity trades a flat rate.
        usual = "" if isinstance(values.get("sigma0"), tuple) else "correlation"
        for index, column in columns.items():
            name, default = column.parameter.name, column.parameter.default
            stood_in = {name, _STAND_INS.get(name)} & known or (name == "surface" and has_sigma0)
            stood_in = stood_in or name == ("curve" if _has_flat_rate(column.problem) else usual)
            if name in values:
                yield from column.doubts(row.cells[index])
            elif name in _MARKET and not stood_in:
                numbers = default if isinstance(default, tuple) else (default,)
                taken = (
                    f"built-in {name}" if default is None else " ".join(f"{n:g}" for n in numbers)
                )
                yield f"{name} is blank, so it took the default: {taken}."
        for file in dict.fromkeys(files_in(values)):
            yield from self.markets[file].warnings

    def _market(self, parameter: Parameter, cell: str | None, row: Row) -> MarketFile | None:
        """The row's curve or surface, or else the one for the whole book."""
        kind, own = str(parameter.market), self._cell(row, "date")
        if not (path := self._beside(cell) if cell else getattr(self._given, flag_of(parameter))):
            if parameter.name == "curve" and not is_blank(own):
                raise InputError(f"date is {own!r}, but the row has no curve file.")
            return None
        date = self._given.date if is_blank(own) else own
        file = MarketFile(kind, Path(path), str(date) if date and kind == "curve" else None)
        given = replace(self._given, date=file.date)
        try:
            self._once(self.markets, file, lambda: read_market(kind, path, given))
        except InputError as error:
            raise InputError(f"{parameter.name}: {error}") from None
        return file

    def _beside(self, name: str) -> str:
        """A relative path, or the file in 'file.py:name', is looked for beside the book first."""
        near = str(self._table.path.parent / name)
        files = (near, near.rpartition(".py:")[0] + ".py")
        return near if any(map(os.path.isfile, files)) else name

    def _once(self, found: dict[Any, T], key: Any, make: Callable[[], T]) -> T:
        if key not in found and key not in self._failures:
            try:
                found[key] = make()
            except InputError as error:
                self._failures[key] = str(error)
        if key in self._failures:
            raise InputError(self._failures[key])
        return found[key]


def _has_flat_rate(problem: Problem) -> bool:
    return is_built_in(problem) and any(p.name == "rate" for p in problem.parameters)


def _name(cell: str) -> str:
    name = "" if is_unnamed(cell) else name_of(cell) or cell
    return "id" if name == "tradeid" else name


def _lacks(cells: Sequence[str]) -> list[str]:
    """One of the two is enough to mark the header, where the other is then asked for."""
    found = len(cells) > 1 and any(_name(cell) in ("id", "problem") for cell in cells)
    return [] if found else ["id", "problem"]
