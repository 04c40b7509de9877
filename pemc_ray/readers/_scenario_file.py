"""Reading scenarios: a row for each, with its name and then its moves of the market."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pemc_ray.core import InputError, unknown
from pemc_ray.readers._files import Row, Tabular
from pemc_ray.readers._headings import name_of, words
from pemc_ray.readers._table import Table, is_blank, is_number, is_unnamed, read_table

MAX_SCENARIOS = 1000
NAMES = re.compile(r"(scenario|stress|case|design)s?(name|id)?|name|id|label")
NOTES = re.compile(r"(own.*|notes?|comments?|description|remarks?)")
_SPELLINGS = {"vol": "volatility", "vols": "volatility", "rate": "curve", "rates": "curve"}
_SPELLINGS |= {"spots": "spot"}
_IDLE = re.compile(r"shock|shift|move|change|bump|in")
# Each unit as it is written, and its size.
_UNITS = {
    "%": (r"%|percent|pct", 0.01),
    "bp": (r"bps?|basis ?points?", 1e-4),
    "points": (r"(vol ?)?(pts?|points?)", 0.01),
}
# With no unit, a larger rise in a rate or a volatility was hardly meant as a decimal.
_MOST = {"curve": 0.05, "volatility": 0.3}
# So many per cent were hardly meant to be added to a rate.
_MOST_PERCENT = 15


@dataclass(frozen=True)
class Shock:
    #: The column's heading, and any underlying or currency that it names, as `subject_of` has it.
    column: str
    subject: str
    #: "spot", "curve", "volatility" or a parameter's name.
    target: str
    amount: float
    #: Whether it is a share of the value. Otherwise it is added.
    is_relative: bool
    #: "%", "bp", "points" or none.
    unit: str


def subject_of(text: str) -> str:
    return "".join(words(text))


def read_scenarios(
    source: Tabular, parameters: Mapping[str, bool], decimal: str | None
) -> tuple[dict[str, tuple[Shock, ...]], tuple[str, ...]]:
    """By name, with any warnings. Each of `parameters` says whether it is a rate."""
    rates = {**parameters, "spot": False, "curve": True, "volatility": False}
    spelt = {subject_of(name): name for name in rates} | _SPELLINGS

    def lacks(cells: Sequence[str]) -> list[str]:
        is_known = any(NAMES.fullmatch(name_of(cell)) or _parts(cell, spelt)[1] for cell in cells)
        return [] if is_known and len(cells) > 1 else ["scenario"]

    expected = "a column named scenario, and others such as spot, curve and volatility"
    table = read_table(source, lacks, expected, decimal=decimal, max_rows=MAX_SCENARIOS)
    first = table.column(NAMES.pattern) or 0
    if _parts(table.header.cells[first], spelt)[1]:
        raise table.lacking(["scenario"], expected)
    columns = _columns(table, first, spelt)
    found = {
        name: tuple(
            _shock(table, row, k, columns[k], rates[columns[k][1]]) for k in filled(row, columns)
        )
        for name, row in by_name(table, first).items()
    }
    return found, table.report()


def by_name(table: Table, column: int) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in table.rows:
        if "".join(row.cells) == "```":  # It ends a table that was pasted from Markdown.
            continue
        if row is table.rows[-1] and re.fullmatch(
            "(grand)?totals?|sum", name_of(row.cells[column])
        ):
            raise table.error("This looks like a row of totals. Delete it, or rename it.", row)
        if not (name := row.cells[column]) or name in found:
            fault = f"The scenario {name!r} is there twice." if name else "A scenario has no name."
            raise table.error(f"{fault} Give each a name of its own.", row)
        found[name] = row
    return found


def filled(row: Row, columns: Iterable[int]) -> list[int]:
    """A spreadsheet's #N/A is a failed look-up, and no wish to leave a value as it is."""
    return [k for k in columns if row.cells[k].startswith("#") or not is_blank(row.cells[k])]


def _columns(table: Table, first: int, spelt: Mapping[str, str]) -> dict[int, tuple[str, str, str]]:
    columns: dict[int, tuple[str, str, str]] = {}
    for index, text in enumerate(table.header.cells):
        if index == first or is_unnamed(text) or NOTES.fullmatch(name_of(text)):
            continue
        if not (parts := _parts(text, spelt))[1]:
            known = dict.fromkeys(("spot", "curve", "volatility", *spelt.values()))
            fault = unknown("move", text, known)
            if len(words(text)) > 1 and any(word in spelt for word in words(text)):
                fault = InputError(
                    f"Unknown move {text!r}. Write the move after any underlying or currency, "
                    "as in 'SPX spot'. A curve moves only as a whole."
                )
            raise table.error(fault, table.header)
        if any(other[:2] == parts[:2] for other in columns.values()):
            raise table.error(f"Two columns move {text!r}. Keep one.", table.header)
        columns[index] = parts
    return columns


def _parts(text: str, spelt: Mapping[str, str]) -> tuple[str, str, str]:
    """A heading's subject, target and unit. 'SPX spot (%)' has all three, and each may be blank."""
    said, unit = words(text), ""
    for count in (2, 1):
        if len(said) > count and (unit := _unit(" ".join(said[-count:]))):
            said = said[:-count]
            break
    while len(said) > 1 and _IDLE.fullmatch(said[-1]):
        said = said[:-1]
    for cut in range(len(said)):
        if (name := "".join(said[cut:])) in spelt:
            return "".join(said[:cut]), spelt[name], unit
    return "", "", unit


def _unit(text: str) -> str:
    return next(
        (k for k, (pattern, _) in _UNITS.items() if re.fullmatch(pattern, text.lower())), ""
    )


def _shock(table: Table, row: Row, index: int, parts: tuple[str, str, str], is_rate: bool) -> Shock:
    (subject, target, stated), cell, column = parts, row.cells[index], table.header.cells[index]
    # Accountants put a negative number in brackets.
    text = re.sub(r"^\((.*)\)$", r"-\1", cell)
    number = re.sub(r"(?i)\s*[%a-z][a-z ]*$", "", text)
    unit = _unit(written := text[len(number) :].strip())
    with table.at(row):
        if not is_number(number) or (written and not unit):
            raise InputError(
                f"{column} is {cell[:60]!r}. Write a change such as -10%, 25bp or 0.02."
            )
        if unit and stated not in ("", unit):
            raise InputError(
                f"{cell!r} is in {unit}, but {column!r} is in {stated}. Keep one unit."
            )
        unit = unit or stated or {"percent": "%", "bp": "bp"}.get(table.units.scale or "", "")
        amount = table.number(number, small=bool(unit) or target != "spot")
        if not unit and (
            0 < abs(amount) < 1
            if target == "spot"
            else abs(amount) > _MOST.get(target, abs(amount))
        ):
            raise InputError(
                f"{column} is {cell!r}, which is ambiguous. Write its unit: %, bp or points."
            )
        if is_rate and unit == "%" and abs(amount) > _MOST_PERCENT:
            raise InputError(
                f"{column} is {cell!r}, which is ambiguous, since that would be added to a rate. "
                "Write the change in bp."
            )
    if target == "spot" and unit == "points":  # Those of an index.
        unit = ""
    is_relative = not is_rate and (unit == "%" or (target == "spot" and unit == "bp"))
    amount *= _UNITS[unit][1] if unit else 1
    return Shock(column, subject, target, amount, is_relative, unit)
