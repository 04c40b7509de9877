"""What the words of a heading say, for curves, surfaces and books alike."""

import dataclasses
import functools
import re
from dataclasses import dataclass

from pemc_ray.core import InputError

#: How many of each unit make a year.
PER_YEAR = {"years": 1, "quarters": 4, "months": 12, "weeks": 365 / 7, "days": 365}
PER_YEAR |= {"business days": 252, "hours": 365 * 24, "minutes": 365 * 24 * 60}
#: Words that name a time to maturity.
TIME = r"tenors?|maturit(y|ies)|terms?|times?|expir(y|ies|ation)|mat|ttm|tte|tau|t"
STRIKE = r"strikes?|k"

_PERCENT = r"(%|pct|percent(ages?)?( points?)?|per cent)"
_COMPOUND = r"comp(ound(ed|ing))?"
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
    *(
        ("compounding", name, rf"({said}) {_COMPOUND}|{_COMPOUND} ({said})")
        for name, said in {
            "continuous": r"continuous(ly)?|cont",
            "semi-annual": r"semi ?annual(ly)?|half yearly",
        }.items()
    ),
    ("compounding", "semi-annual", r"semi ?annual(ly)?|bond (equivalent|basis)|bey"),
    *(
        ("compounding", name, rf"({said}) ({_COMPOUND}|effective)|({_COMPOUND}|effective) ({said})")
        for name, said in _FREQUENCIES.items()
    ),
    ("compounding", "continuous", r"continuous(ly)?|cont|cc"),
    ("compounding", "simple", rf"simpl[ey]( interest| {_COMPOUND})?"),
    *(("frequency", name, said) for name, said in _FREQUENCIES.items()),
    ("time", "business days", r"(business|trading|working) days?"),
    ("time", "years", r"year ?frac(tion)?s?|years?|yrs?|y"),
    ("time", "quarters", r"quarters?"),
    ("time", "months", r"months?|mos?|mths?|m"),
    ("time", "weeks", r"weeks?|wks?|w"),
    ("time", "days", r"(calendar )?days?|dte|d"),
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
class Units:
    """What some words state. Each field is None where they say nothing."""

    #: A key of `PER_YEAR`.
    time: str | None = None
    #: "percent", "bp" or "decimal".
    scale: str | None = None
    #: "percent" or "ratio", for a price that is given as a share of the spot.
    share: str | None = None
    compounding: str | None = None
    #: A bare 'annual' or 'daily', which need not speak of compounding.
    frequency: str | None = None
    basis: str | None = None

    def __or__(self, other: "Units") -> "Units":
        """These units, and the other's where these say nothing."""
        return dataclasses.replace(other, **self.stated)

    @property
    def stated(self) -> dict[str, str]:
        return {field: value for field, value in vars(self).items() if value}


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
    spaced = _CAMEL.sub(" ", text[:400]).lower().replace("_", " ")
    spaced = re.sub(r"/ ?√?(year|yr|annum)\b", " per year", _GLUED.sub(r"\1 \2", spaced))
    return re.findall(r"[^\W_]+|[%‰$€£¥]", spaced)


def name_of(text: str) -> str:
    """A heading without its case, its spacing and whatever it has in brackets."""
    return "".join(words(re.sub(r"[(\[].*?[)\]]", " ", text[:400])))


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
