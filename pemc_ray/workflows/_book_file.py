"""Reading a book. A fault in the file stops everything, and a fault in a row only that row."""

import datetime
import os
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pemc_ray.core import InputError, Parameter, Problem, message_of
from pemc_ray.market import read_dates
from pemc_ray.problems import Inputs, Source, built_in, gather, names_a_payoff, resolve, under
from pemc_ray.readers import (
    MARKET_FILES,
    PAST_FIXINGS,
    Column,
    FileOptions,
    Row,
    Tabular,
    find_column,
    flag_of,
    is_blank,
    is_number,
    is_unnamed,
    name_of,
    names_a_file,
    parameter_of,
    read_fixings,
    read_market,
    read_table,
    split_files,
)
from pemc_ray.workflows._book_extras import require_harmless

T = TypeVar("T")

MAX_TRADES = 100_000
#: `date` picks a row of the trade's curve file. Where a row's problem has a parameter with one of
#: the last two names, the column is that parameter's.
_FIXED = ("id", "problem", "date", "quantity", "currency")
_SPELLINGS = {"tradeid": "id", "qty": "quantity", "ccy": "currency"}
_TOTAL = re.compile(r"\b((grand|sub)?totals?|sum)\b", re.IGNORECASE)


@dataclass(frozen=True)
class MarketFile:
    """Stands for a curve or surface in a trade, so that each is read and sent only once."""

    kind: str
    path: Path
    #: How it is read, with a curve's date.
    options: FileOptions


@dataclass(frozen=True)
class Trade:
    """A row of a book: a problem and its parameters, or why the row cannot be priced."""

    id: str
    problem: str = ""
    values: Mapping[str, Any] = field(default_factory=dict)
    error: str = ""
    warnings: tuple[str, ...] = ()
    #: The book's market files, as of the row's date, and the parameters whose cells are blank.
    files: Mapping[str, MarketFile] = field(default_factory=dict)
    blank: tuple[str, ...] = ()
    quantity: float = 1.0
    underlying: str = ""
    currency: str = ""

    def sources(self, markets: Mapping[MarketFile, Any]) -> tuple[Source, Source]:
        """The row, and then the book's files."""
        own, shared = (
            {name: _with_markets(value, markets) for name, value in values.items()}
            for values in (self.values, self.files)
        )
        row = Source("the row", own, blank=self.blank, warnings=self.warnings)
        return row, Source("the book", shared)


@dataclass(frozen=True)
class BookMarket:
    """What the rows of one problem take where they are silent: files, and then other sources."""

    files: FileOptions
    sources: tuple[Source, ...] = ()


def files_in(trade: Trade) -> Iterator[MarketFile]:
    for value in (*trade.values.values(), *trade.files.values()):
        items = value if isinstance(value, tuple) else (value,)
        yield from (item for item in items if isinstance(item, MarketFile))


def _with_markets(value: Any, markets: Mapping[MarketFile, Any]) -> Any:
    """A trade's value, with the curve or surface in place of each file."""
    if isinstance(value, tuple):
        return tuple(_with_markets(item, markets) for item in value)
    return markets[value] if isinstance(value, MarketFile) else value


class BookFile:
    """A book's `trades`, with the `problems` and `markets` that they name."""

    def __init__(
        self,
        path: Tabular,
        given: FileOptions,
        market_of: Callable[[Problem], BookMarket] | None = None,
    ) -> None:
        """`market_of` may raise `InputError`, which fails that problem's rows."""
        self._market_of = market_of or (lambda problem: BookMarket(given))
        #: By problem, as the book names it.
        self.shared: dict[str, BookMarket] = {}
        self.problems: dict[str, Problem] = {}
        self.markets: dict[MarketFile, Any] = {}
        self._given, self._failures = given, dict[Any, str]()
        self._columns: dict[str, dict[int, Column]] = {}
        self._is_sheet, self._read_fixings = dict[str, bool](), dict[str, str]()
        expected = "columns named id and problem, and one for each parameter"
        table = read_table(
            path, _lacks, expected, decimal=given.decimal, max_rows=MAX_TRADES, keep_cut=True
        )
        self._table, self._names = table, list(map(_name, table.header.cells))
        if missing := [name for name in ("id", "problem") if name not in self._names]:
            raise table.lacking(missing)
        self._require_once([name for name in self._names if name in _FIXED])
        if not (rows := [row for row in table.rows if not self._is_total(row)]):
            raise InputError(f"{table.path} has no trades.")
        self._require_ids(rows)
        faults = [self._prepare(row) for row in rows]
        self._dates = self._read_dates(rows)
        self._extras = self._find_extras(rows)
        self.trades = [fault or self._trade(row) for fault, row in zip(faults, rows, strict=True)]
        #: For each trade, its currency and the cells of the desk's own columns.
        self.labels = list(map(self._labels, rows))
        self.has_quantities = "quantity" in self._names
        self.warnings = table.report()

    @property
    def paths(self) -> list[Path]:
        files = [key for key in (*self.markets, *self._failures) if isinstance(key, MarketFile)]
        return [self._table.path, *(file.path for file in files)]

    def inputs(self, trade: Trade) -> Inputs:
        """Of a trade that has no error."""
        sources = (*trade.sources(self.markets), *self.shared[trade.problem].sources)
        return gather(self.problems[trade.problem], *sources)

    def _cell(self, row: Row, name: str) -> str:
        return row.cells[self._names.index(name)] if name in self._names else ""

    def _reference(self, row: Row) -> str:
        """To any other problem than a term sheet, a column named process means what it did."""
        cell, process = self._cell(row, "problem"), self._cell(row, "process")
        if ":" not in cell:
            return cell.lower()
        if cell not in self._is_sheet and not is_blank(process):
            self._is_sheet[cell] = names_a_payoff(self._beside(cell))
        return under(cell, process) if not is_blank(process) and self._is_sheet[cell] else cell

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

    def _find_extras(self, rows: Sequence[Row]) -> dict[int, str]:
        """The headings of the desk's own columns, which pass through to the output."""
        used = [p for problem in self.problems.values() for p in problem.parameters]
        named, extras = list[str](), {}
        for index, text in enumerate(self._table.header.cells):
            if self._names[index] in ("", *_FIXED):
                named += [self._names[index]] * bool(self._names[index])
            # A template may have columns for problems that this book does not use.
            elif found := parameter_of(text, used) or parameter_of(text, _every_parameter()):
                named.append(found[0].name)
            else:
                extras[index] = text
        self._require_once([*named, *extras.values()])
        require_harmless(self._table, rows, extras, used, named)
        return extras

    def _labels(self, row: Row) -> dict[str, str | None]:
        found = {text: row.cells[index] or None for index, text in self._extras.items()}
        return (
            {"currency": self._held_in(row)[1] or None, **found}
            if "currency" in self._names
            else found
        )

    def _held_in(self, row: Row) -> tuple[str, str]:
        """The row's underlying and its currency."""
        cells = (self._desks(row, name) or "" for name in ("underlying", "currency"))
        underlying, currency = ("" if is_blank(cell) else cell for cell in cells)
        return underlying, currency.upper()

    def _desks(self, row: Row, name: str) -> str | None:
        """The row's cell of that name, unless that is a parameter of its problem."""
        columns = self._columns.get(self._reference(row), {})
        is_own = name in self._names and self._names.index(name) not in columns
        return self._cell(row, name) if is_own else None

    def _quantity(self, row: Row) -> float:
        if (cell := self._desks(row, "quantity")) is None:
            return 1.0
        # Accountants put a negative number in brackets.
        cell = re.sub(r"^\((.*)\)$", r"-\1", cell)
        if "%" in cell or not is_number(cell):
            raise InputError(f"quantity is {cell!r}. Give a number, which is negative for a short.")
        return self._table.number(cell)

    def _prepare(self, row: Row) -> Trade | None:
        """Find the row's problem and its columns. If that fails, return the failed trade."""
        name, reference = self._cell(row, "id"), self._reference(row)
        try:
            if row.cut:
                raise InputError(row.cut)
            if not name:
                raise InputError(f"id is blank on line {row.line}. Give each trade an id.")
            problem = self._once(self.problems, reference, lambda: resolve(self._beside(reference)))
            self._once(self.shared, reference, lambda: self._market_of(problem))
        except Exception as error:
            return Trade(name, error=message_of(error))
        if reference not in self._columns:  # A fault in a heading stops the whole book.
            rows = [r for r in self._table.rows if self._reference(r) == reference]
            used = {i for r in rows for i, cell in enumerate(r.cells) if not is_blank(cell)}
            self._columns[reference] = {
                index: column
                for index, text in enumerate(self._table.header.cells)
                if (column := find_column(self._table, problem, text, used=index in used))
            }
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
        problem, columns = self.problems[reference], self._columns[reference]
        try:
            values = self._values(problem, columns, row)
            files, quantity = self._books_files(problem, values, row), self._quantity(row)
        except Exception as error:
            return Trade(name, error=message_of(error))
        given = {i: column for i, column in columns.items() if column.parameter.name in values}
        doubts = tuple(
            doubt for i, column in given.items() for doubt in column.doubts(row.cells[i])
        )
        blank = tuple(column.parameter.name for i, column in columns.items() if i not in given)
        return Trade(
            name, reference, values, "", doubts, files, blank, quantity, *self._held_in(row)
        )

    def _values(self, problem: Problem, columns: Mapping[int, Column], row: Row) -> dict[str, Any]:
        # A spreadsheet's #N/A is a failed look-up, not a wish for the default.
        cells = {i: c for i, c in enumerate(row.cells) if c.startswith("#") or not is_blank(c)}
        values = dict[str, Any]()
        known = ChainMap(values, dict(gather(problem, *self.shared[self._reference(row)].sources)))
        # The spot comes first, since other prices may be shares of it.
        later = {index for index, column in columns.items() if column.parameter.name != "spot"}
        for index in sorted(cells, key=lambda index: index in later):
            name, cell = self._names[index], cells[index]
            if not (column := columns.get(index)):
                if not (name in ("", *_FIXED) or index in self._extras or is_blank(cell)):
                    title = self._table.header.cells[index]
                    raise InputError(f"{problem.name} has no {title}, but the row gives {cell!r}.")
            elif (p := column.parameter) is PAST_FIXINGS:
                values[p.name] = self._fixings(cell)
            elif not p.market:
                values[p.name] = column.read(cell, known, self._dates)
            elif p.many or p.several:
                values[p.name] = tuple(
                    self._file(p, self._beside(f), row) for f in split_files(cell)
                )
            else:
                values[p.name] = self._file(p, self._beside(cell), row)
        return values

    def _fixings(self, cell: str) -> str:
        if self._table.mark == "comma" and not names_a_file(cell):
            cell = cell.replace(",", ".")
        return self._once(
            self._read_fixings, cell, lambda: read_fixings(self._beside(cell), self._given)
        )

    def _books_files(
        self, problem: Problem, values: Mapping[str, Any], row: Row
    ) -> dict[str, MarketFile]:
        given = self.shared[self._reference(row)].files
        # A basket's surfaces are its assets' own, so the book's one surface is not for it.
        wanted = [p for p in problem.parameters if p.market and not p.many and p.name not in values]
        paths = ((p, getattr(given, flag_of(p))) for p in wanted)
        files = {p.name: self._file(p, path, row) for p, path in paths if path}
        lacks_curve = any(p.name == "curve" and p.name not in files for p in wanted)
        # An equity row may do with a flat rate.
        needs_curve = lacks_curve and all(p.name != "rate" for p in problem.parameters)
        if needs_curve and not is_blank(date := self._cell(row, "date")):
            raise InputError(f"date is {date!r}, but the row has no curve file.")
        return files

    def _file(self, parameter: Parameter, path: str, row: Row) -> MarketFile:
        kind, own = str(parameter.market), self._cell(row, "date")
        given = self.shared[self._reference(row)].files
        date = (given.date if is_blank(own) else own) if kind == "curve" else None
        options = replace(given, date=date and str(date), **dict.fromkeys(MARKET_FILES))
        file = MarketFile(kind, Path(path), options)
        try:
            self._once(self.markets, file, lambda: read_market(kind, path, options))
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
        if key not in found:
            raise InputError(self._failures[key])
        return found[key]


def _name(cell: str) -> str:
    name = "" if is_unnamed(cell) else name_of(cell) or cell
    return _SPELLINGS.get(name, name)


def _every_parameter() -> Iterator[Parameter]:
    """But for a swap's start, since many a desk has a column of its own by that name."""
    return (p for problem in built_in().values() for p in problem.parameters if p.name != "start")


def _lacks(cells: Sequence[str]) -> list[str]:
    """One of the two is enough to mark the header, where the other is then asked for."""
    found = len(cells) > 1 and any(_name(cell) in ("id", "problem") for cell in cells)
    return [] if found else ["id", "problem"]
