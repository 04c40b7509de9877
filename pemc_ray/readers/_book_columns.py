"""A book's columns: the parameter that each holds, and its cells in that parameter's units."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from pemc_ray.core import InputError, Parameter, Problem
from pemc_ray.market import PER_YEAR, as_dates, tenor
from pemc_ray.readers._headings import Heading, clauses, heading, name_of, title_units, words
from pemc_ray.readers._table import Table, is_number
from pemc_ray.readers._units import SCALES, Units, continuous

#: Words that add nothing to a parameter's name: 'strike price', 'dividend yield', 'spot (S)'.
_HARMLESS = {
    "spot": "price|level|s0?",
    "strike": "price|level|rate|k",
    "vol": "implied|sigma|σ",
    "rate": "r|risk|free|interest",
    "dividend": "q|yield|rate",
    "maturity": "t|time|date",
    "expiry": "time|option|date",
    "tenor": "swap",
    "notional": "amount",
    "barrier": "price|level",
}
_RATES = ("rate", "dividend", "dividends")
# Beside a spot, one of these in percent is a share of that spot.
_PRICES = ("strike", "barrier", "rebate", "reference", "running_extreme", "past_fixings")
# What a title may be speaking of, as in 'maturities in months'.
_SUBJECTS: dict[str, Callable[[Parameter], bool]] = {
    "maturit(y|ies)": lambda p: p.name in ("maturity", "fixing_times", "observation_times"),
    "expir(y|ies)": lambda p: p.name in ("expiry", "maturity"),
    "tenors?": lambda p: p.name in ("tenor", "maturity"),
    "strikes?": lambda p: p.name == "strike",
    "spots?|notionals?": lambda p: p.name in ("spot", "notional"),
    "dividends?": lambda p: p.name in ("dividend", "dividends"),
    "barriers?": lambda p: p.name == "barrier",
    "rates|yields": lambda p: p.unit == "decimal",
    "rate": lambda p: p.name == "rate",
    "vols?|volatilit(y|ies)": lambda p: p.unit == "decimal/√year",
}


@dataclass(frozen=True)
class Column:
    """One problem's reading of the column under the heading `text`."""

    table: Table
    problem: Problem
    parameter: Parameter
    text: str
    units: Units

    def read(self, cell: str, values: Mapping[str, Any], dates: Mapping[str, Any]) -> Any:
        """The parameter's value. `values` holds the row's spot, and `dates` the book's dates."""
        parameter, mark, items = self.parameter, self.table.mark, self._items(cell)
        dated = set(self.dates_in(cell))

        def one(text: str) -> Any:
            return dates[text] if text in dated else self._number(text, values)

        # The problem itself judges its times, once it has counted them in years.
        judged: Callable[[Any], Any] = (lambda value: value) if parameter.dated else parameter.read
        if not (parameter.is_list or (parameter.several and not is_number(cell))):
            return judged(one(cell) if parameter.is_number or dated else cell)
        if mark is None and any(is_number(i) and "," in i for i in cell.replace(";", " ").split()):
            raise InputError(
                f"{parameter.name}: in {cell!r} a comma may be a decimal mark or may part the "
                "numbers. Give --decimal point or --decimal comma."
            )
        return judged(list(map(one, items)))

    def dates_in(self, cell: str) -> list[str]:
        """The parts of a cell that are dates. A spreadsheet may save one as a count of days."""
        if not (self.parameter.dated or self.parameter.name == "valuation_date"):
            return []
        parts = self._items(cell) if self.parameter.is_list else [cell]
        return [p for p in parts if as_dates(p) and not (self.units.time and is_number(p))]

    def _items(self, cell: str) -> list[str]:
        separators = ";|[]()" if self.table.mark == "comma" else ";|[](),"
        items = cell.translate(dict.fromkeys(map(ord, separators), " ")).split()
        return [item.rstrip(",") for item in items]

    def doubts(self, cell: str) -> Iterator[str]:
        if self._is_share(self._scale(cell)) and not self.units.share:
            name = self.parameter.name
            yield f"{name} is in {self._scale(cell)}, and is read as a share of the spot."

    def _is_share(self, scale: str | None) -> bool:
        """Whether a number is a share of the spot, as a strike of 110% is."""
        is_price = self.parameter.name in _PRICES and _has_spot(self.problem, self.parameter)
        return bool(self.units.share) or (is_price and scale in ("percent", "bp"))

    def _scale(self, text: str) -> str | None:
        percent = "%" in text or self.units.share == "percent"
        return "percent" if percent else self.units.scale

    def _number(self, text: str, values: Mapping[str, Any]) -> Any:
        name, unit, units = self.parameter.name, self.parameter.unit, self.units
        if not is_number(text):
            # The parameter will name itself and any other text.
            nominal = unit == "years" and "%" not in text and not self.parameter.dated
            return (nominal and tenor(text)) or text
        try:
            value = self.table.number(text)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if "%" in text and (units.time or units.scale == "bp"):
            raise InputError(f"{name}: {text!r} is in percent, but {self.text!r} is not.")
        scale = self._scale(text)
        if units.share == "ratio" and not scale and value > 10:
            scale = "percent"
        # Decimal arithmetic gives 20.1% the very bits of 0.201.
        exact = Decimal(repr(value)) * Decimal(repr(SCALES[scale or "decimal"]))
        if self._is_share(scale):
            if "spot" not in (p.name for p in self.problem.parameters):
                raise InputError(f"{name}: a basket has no one spot. Give {text!r} as a price.")
            spot = values.get("spot", self.problem.parameter("spot").default)
            exact *= Decimal(repr(spot))
        value = float(exact)
        if units.time and units.time != unit:
            value = value * PER_YEAR[unit] / PER_YEAR[units.time]
        if units.compounding:
            value = float(continuous(np.array(value), units.compounding))
        return value


def parameter_of(text: str, parameters: Iterable[Parameter]) -> tuple[Parameter, Heading] | None:
    """The parameter that a heading names, and the rest of that heading."""
    named = {"".join(words(p.name)): p for p in parameters}
    if "vol" in named:
        named.setdefault("volatility", named["vol"])
    said = words(text)
    starts = list(itertools.accumulate(said))
    for count in range(len(starts), 0, -1):
        if parameter := named.get(starts[count - 1]):
            rest = heading(text, count)
            if said[count:] == words(parameter.unit):
                return parameter, replace(rest, words=(), units=Units())
            # 'spot_date' is another column, but 'spot (cents)' is the spot in a strange unit.
            has_unit = name_of(text) == starts[count - 1] or "in" in rest.words
            if has_unit or not rest.strange(_HARMLESS.get(parameter.name, "")):
                return parameter, rest
    # The name may come later, as in '% vol' and 'days to maturity'.
    whole = heading(text)
    for index, name in enumerate(whole.words):
        if parameter := named.get(name):
            rest = replace(whole, words=whole.words[:index] + whole.words[index + 1 :])
            if not rest.strange(_HARMLESS.get(parameter.name, "")):
                return parameter, rest
    return None


def find_column(table: Table, problem: Problem, text: str, *, used: bool) -> Column | None:
    """The problem's column under this heading. If it is `used`, its unit must fit."""
    if not (found := parameter_of(text, problem.parameters)):
        return None
    parameter, rest = found
    if not (used and (parameter.is_number or parameter.is_list)):
        return Column(table, problem, parameter, text, Units())
    fields = ["time"] if parameter.unit in PER_YEAR else ["scale"]
    if _has_spot(problem, parameter):
        fields.append("share")
    if parameter.name in _RATES:
        fields.append("compounding")
    known = "|".join([_HARMLESS.get(parameter.name, ""), *map(re.escape, words(parameter.unit))])
    with table.at(table.header):
        units = rest.require(known, *fields)
        units |= _from_title(table, problem, parameter, units)
        if units.compounding == "simple":
            raise InputError(f"{text!r} is a simple rate. Convert it to continuous compounding.")
    return Column(table, problem, parameter, text, units)


def _has_spot(problem: Problem, parameter: Parameter) -> bool:
    """Whether the parameter can be a price, in a problem that has a spot."""
    spots = {p.name for p in problem.parameters} & {"spot", "spots"}
    return bool(spots) and parameter.name not in spots and not parameter.unit


def _from_title(table: Table, problem: Problem, parameter: Parameter, own: Units) -> Units:
    """The title's units for a parameter: from the parts that name it, or that name nothing."""

    def speaks_of_it(part: Heading) -> bool:
        subjects = [covers for pattern, covers in _SUBJECTS.items() if part.has(pattern)]
        return not subjects or any(covers(parameter) for covers in subjects)

    said = title_units(table.title, filter(speaks_of_it, clauses(table.title)))
    is_strike = parameter.name in ("strike", "barrier") and _has_spot(problem, parameter)
    return Units(
        time=said.time if parameter.unit == "years" else None,
        scale=said.scale if parameter.unit.startswith("decimal") else None,
        share=said.share if is_strike and not own.scale else None,
        compounding=said.compounding if parameter.name in _RATES else None,
    )
