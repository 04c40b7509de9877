"""What the words of a heading or a title say of units, for curves, surfaces and books alike."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from pemc_ray.core import InputError
from pemc_ray.market import SPELLINGS, tenor
from pemc_ray.readers._units import Units

#: Words that name a time to maturity.
TIME = r"tenors?|maturit(y|ies)|terms?|times?|expir(y|ies|ation|e)|exdate|mat|ttm|tte|tau|t"
#: Words that the heading of such a time may hold.
TIME_WORDS = rf"{TIME}|dates?|timestamp|option|pillar|point|period|remaining|label"
STRIKE = r"strikes?|k"
_DATE = re.compile(
    r"(observation|obs|asof|curve|valuation|value|quote|trade|pricing|reference|ref|business|new)?"
    r"date(s|time)?|asof|timeperiod|timestamp"
)

_PERCENT = r"(%|pct|percent(ages?)?( points?)?|per cent)"
_COMPOUND = r"comp(ound(ed|ing))?"
_CONTINUOUS = r"(continuous(ly)?|cont)"
_HALF_YEARLY = r"(semi ?annual(ly)?|half yearly)"
_FREQUENCIES = {
    "annual": r"annual(ly)?|yearly",
    "quarterly": "quarterly",
    "monthly": "monthly",
    "daily": "daily",
}
# The field of `Units`, its value, and the phrase. Earlier phrases take their words first.
_PHRASES = (
    ("", "", r"per (year|annum)|p ?a|annuali[sz]ed|30 360"),
    ("", "", r"act(ual)? ?(365 ?(f|fixed)?|act(ual)?)"),
    ("basis", "Act/360", r"act(ual)? ?360"),
    ("share", "percent", rf"{_PERCENT} (of )?(the )?spot( price)?|{_PERCENT} moneyness"),
    ("share", "percent", rf"(moneyness|k s0?) (in |as )?{_PERCENT}( of (the )?spot)?"),
    ("share", "ratio", r"moneyness|k (over )?s0?|strike spot|(of|over|relative to) (the )?spot"),
    ("scale", "percent", _PERCENT),
    ("scale", "bp", r"bps?|basis ?points?"),
    ("scale", "decimal", r"decimals?"),
    ("compounding", "continuous", rf"{_CONTINUOUS} {_COMPOUND}|{_COMPOUND} {_CONTINUOUS}"),
    ("compounding", "semi-annual", rf"{_HALF_YEARLY} {_COMPOUND}|{_COMPOUND} {_HALF_YEARLY}"),
    ("compounding", "semi-annual", r"semi ?annual(ly)?|bond (equivalent|basis)|bey"),
    *(
        ("compounding", name, rf"({said}) ({_COMPOUND}|effective)|({_COMPOUND}|effective) ({said})")
        for name, said in _FREQUENCIES.items()
    ),
    ("compounding", "continuous", rf"{_CONTINUOUS}|cc"),
    ("compounding", "simple", rf"simpl[ey]( interest| {_COMPOUND})?"),
    *(("frequency", name, said) for name, said in _FREQUENCIES.items()),
    ("time", "business days", r"(business|trading|working) days?"),
    ("time", "years", rf"year ?frac(tion)?s?|{SPELLINGS['years']}"),
    ("time", "quarters", r"quarters?"),
    ("time", "months", SPELLINGS["months"]),
    ("time", "weeks", SPELLINGS["weeks"]),
    ("time", "days", rf"calendar days?|dte|{SPELLINGS['days']}"),
    ("time", "hours", r"hours?|hrs?|h"),
    ("time", "minutes", r"minutes?|mins?"),
)
# Words that change no number.
_NEUTRAL = re.compile(
    r"in|of|to|as|the|units?|value|mid|close|last|market|quoted?|nominal|absolute|abs|number|count"
    r"|effect|force|use|final|draft"
    r"|[$€£¥]|usd|eur|gbp|jpy|chf|cad|aud|nzd|sek|nok|dkk|cny|hkd|sgd|inr|brl|mxn|zar|dollars|euros"
)
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_GLUED = re.compile(
    r"\b(zero|spot|par|swap|forward|fwd|discount|local|loc|implied|maturity|tenor|expiry|strike)"
    r"(rates?|yields?|factors?|vols?|volatility|years|months|days|price|coupon|date)\b"
)


@dataclass(frozen=True)
class Heading:
    text: str
    #: The words that state no unit.
    words: tuple[str, ...]
    units: Units

    def has(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in self.words)

    def strange(self, known: str) -> list[str]:
        """The words that are neither `known` nor harmless."""
        return [w for w in self.words if not (_NEUTRAL.fullmatch(w) or re.fullmatch(known, w))]

    def require(self, known: str, *fields: str) -> Units:
        """The units, if every word is understood and only these fields are stated."""
        if strange := self.strange(known):
            raise InputError(
                f"The heading {self.text!r} says {' '.join(strange)!r}, which is no unit that we "
                "know. Convert the column to years, months, weeks or days, or to decimals, "
                "percent, bp or % of spot. If the word changes nothing, remove it."
            )
        for field, value in self.units.stated.items():
            if field not in fields and (field, value) != ("frequency", "annual"):
                said = "a share of the spot" if field == "share" else value
                raise InputError(
                    f"The heading {self.text!r} says {said}, which does not fit its column. "
                    "Convert the column, or correct the heading."
                )
        return self.units


def words(text: str) -> list[str]:
    """'ZeroRate', 'zero_rate' and 'ZERO RATE' all give ['zero', 'rate']."""
    spaced = _CAMEL.sub(" ", unicodedata.normalize("NFKC", text[:400])).lower().replace("_", " ")
    spaced = re.sub(r"/ ?√?(year|yr|annum)\b", " per year", _GLUED.sub(r"\1 \2", spaced))
    return re.findall(r"[^\W_]+|[%‰$€£¥]", spaced)


def name_of(text: str) -> str:
    """A heading without its case, its spacing and whatever it adds in brackets."""
    return "".join(words(re.sub(r"[(\[].*?[)\]]", " ", text[:400])) or words(text))


@functools.lru_cache(maxsize=4096)
def heading(text: str, skip: int = 0) -> Heading:
    """`skip` leading words are a name, which is not searched for units."""
    rest, units = " ".join(words(text)[skip:]), dict[str, str]()
    for field, value, phrase in _PHRASES:
        # A second unit of one kind stays among the words, where it is refused.
        if units.get(field, value) == value or (field, value) == ("share", "ratio"):
            rest, found = re.subn(rf"(?<!\S)(?:{phrase})(?!\S)", "", rest)
            if found and field:
                units.setdefault(field, value)
    return Heading(text, tuple(rest.split()), Units(**units))


def date_column(cells: Sequence[str]) -> int | None:
    """The column of the dates on which quotes were taken."""
    return next((i for i, cell in enumerate(cells) if _DATE.fullmatch(name_of(cell))), None)


def is_time(found: Heading) -> bool:
    """Whether a heading is like 'Tenor', 'maturity_years' or 'Days'."""
    if date_column([found.text]) is not None or tenor(found.text):
        return False
    return found.has(TIME) or bool(found.units.time and not found.strange(TIME_WORDS))


# A title is free text, where 'Simple example' and 'BP plc' state no unit.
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
# What stands in brackets as a unit would: '(furlongs)', 'Rates (Furlongs)', '(in cents)', '(x100)'.
_BRACKETED = re.compile(
    rf"(?i:(?:{_TIMES}|{_VALUES}|{_AMOUNTS}|curve|surface) ?[(\[]([a-z]{{3,}}s)[)\]])"
    r"|[(\[]([a-z]{3,}|(?i:(?:% )?(?:in|per) [a-z ]+|[^()\[\]\d]*(?:'?000'?s?|1e-?\d+|10\^-?\d+"
    r"|(?:[x×*÷/]|1 ?/|per|times) ?1(?:,?0)+|1(?:,?0)+ ?[x×s])))[)\]]"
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
        if part.has("spreads?|offsets?|changes?|shifts?|bumps?"):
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
    found = [w for w in map("".join, _BRACKETED.findall(title)) if heading(w).strange(_KINDS)]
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
    # 'Daily' and 'monthly' in a title tell how often the data were taken.
    annual = said.frequency == "annual" and (alone or found.has("zero|spot"))
    return replace(
        said,
        time=time,
        scale=said.scale if scaled else None,
        compounding=said.compounding if compounded else None,
        frequency="annual" if annual else None,
    )
