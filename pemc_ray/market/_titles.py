"""The units in a title. It is free text, where 'Simple example' and 'BP plc' state none."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from pemc_ray.core import InputError
from pemc_ray.market._headings import Heading, Units, heading, words

_TIMES = r"tenors?|maturit(?:y|ies)|terms?|times?|expir(?:y|ies|ations?)|ttm"
_RATES = r"rates?|yields?|dividends?"
_VALUES = rf"{_RATES}|vols?|volatilit(?:y|ies)|strikes?|values|figures"
_AMOUNTS = r"spots?|prices?|notionals?|amounts?"
_KINDS = r"par|zeros?|spot|forwards?|swaps?|local|instantaneous|coupon"
_STATED_IN = r"(?: (?:is|are))?(?: (?:quoted|expressed|given|measured|stated))? in"
# '5%' and '10 years' are quantities and state no unit.
_QUANTITY = re.compile(
    r"(?i)\b\d[\d.,]*[ -]?(%|(percent|bps?|basis points?|(year|month|week|(\w+ )?day)s?)\b)"
    r"|decimal (comma|point|place|mark)"
)
# 'Expiry day: Friday' and 'Frequency: month' speak of the calendar.
_CALENDAR = re.compile(
    r"(?i)\b(day|week|month|quarter)(?=:| \w)|\b(frequency|period|horizon): *\w+"
)
# Only these two mark a unit that we do not know.
_FOREIGN = re.compile(
    r"(?i)‰|\b(per ?mille?|pips|ticks|[mb]illions|thousands|fortnights?|decades|semesters"
    r"|tenths|hundredths|half.years|log.?moneyness|forward moneyness)\b|(%|percent) per (month|day)"
    r"|(%|percent|pct) of (the )?(forward|fwd)|\b(by|in) deltas?\b|\bK ?/ ?F\b|\bS ?/ ?K\b"
)
# A capital marks a name, as in 'Rates in Canada', unless it is a plural that follows a time.
_DECLARED = re.compile(
    rf"(?:(?i:\b(?:{_TIMES}|{_VALUES}|{_AMOUNTS}){_STATED_IN} |\bunits? ?[:=]) *([a-z]+(?: days)?)"
    rf"|(?i:\b(?:{_TIMES})(?:{_STATED_IN} | ?[(\[])([a-z]+s))) *(?:$|[,;.)\]\n])"
)
# The ways to give a time's unit, among a title's words.
_TIME_UNIT = re.compile(
    rf"(?=\b(?:in|by|units?|(?:{_TIMES})(?: is| are| as)?) ((?:\w+ )?days?|\w\w+)\b"
    r"|\b((?:\w+ )?days|\w+s) to (?:exp|mat))"
)


def title_units(title: str, parts: Iterable[Heading] | None = None) -> Units:
    """The units that a title states, or that these `parts` of it do."""
    declared = (u for m in _DECLARED.findall(title) for u in m if heading(u).strange(""))
    if unit := next(itertools.chain((m[0] for m in _FOREIGN.finditer(title)), declared), None):
        raise InputError(
            f"The title says {unit!r}, which is no unit that we know. Convert the table to years, "
            "months, weeks or days, and to decimals, percent, bp or % of spot, or reword the title."
        )
    units: dict[str, str] = {}
    for part in clauses(title) if parts is None else parts:
        if part.has("spreads?|changes?|shifts?|bumps?"):
            continue
        for field, value in part.units.stated.items():
            if units.setdefault(field, value) != value and field != "share":
                raise InputError(
                    f"The title says both {units[field]} and {value}. Move each to the heading "
                    "of its column."
                )
    return Units(**units)


def clauses(title: str) -> Iterator[Heading]:
    """The parts of a title, each with only the units that it surely states."""
    title = _CALENDAR.sub(" ", _QUANTITY.sub(" ", title))
    title = re.sub(rf"(?i)(strikes?({_STATED_IN}| as) (%|percent))(?! of)", r"\1 of spot", title)
    title = re.sub(r"(?i)(\bin [\w%]+( \w+){0,2}?) (and|with) ", r"\1; ", title)
    # In 'rates, vols in percent', the unit is that of both.
    title = re.sub(rf"(?i)\b({_TIMES}|{_VALUES}), (?=({_TIMES}|{_VALUES})\b)", r"\1 ", title)
    for text in re.split(r"[,;\n]|\. |(?<=\)) (?!\()", title):
        yield replace(heading(text), text=text.strip(), units=_sure(heading(text)))


def doubts(title: str) -> list[str]:
    """Words that may be units, but that are not read as such."""
    found = [w for w in re.findall(r"[(\[]([a-z]{3,})[)\]]", title) if heading(w).strange(_KINDS)]
    for part in clauses(title):
        said = heading(part.text).units
        if said.time and not part.units.time and said.time.split()[-1] in words(part.text):
            found.append(said.time)
        if said.scale and not part.units.scale:
            found.append(said.scale)
    return found


def _sure(found: Heading) -> Units:
    """A unit counts beside what it measures, after 'in', in brackets, or alone."""
    text, said, alone = found.text, found.units, not found.strange(_KINDS)
    apart = re.findall(r"(?:[(\[=\\/]|: )([^()\[\]\\/]*)", text)
    apart = [part for part in apart if not heading(part).strange("")]
    if alone and re.search(r"(?i)s\W*$", text):
        apart.append(text)
    named = ["".join(match) for match in _TIME_UNIT.findall(" ".join(words(text)))]
    time = next(filter(None, (heading(part).units.time for part in (*named, *apart))), None)
    aside = heading(" ".join([*apart, *re.findall(r"(?i)\bin (\S+(?: \S+)?)", text)])).units
    scaled = alone or aside.scale or found.has(_VALUES) or re.search(r"\bbps?\b|%", text)
    of_rates = alone or found.has(f"{_RATES}|zeros?|spot")
    compounded = of_rates or aside.compounding or re.search(r"(?i)compound|interest|bond", text)
    return replace(
        said,
        time=time,
        scale=said.scale if scaled else None,
        compounding=said.compounding if compounded else None,
        # 'Daily' and 'monthly' in a title tell how often the data were taken.
        frequency="annual"
        if said.frequency == "annual" and found.has("zero|spot") | alone
        else None,
    )
