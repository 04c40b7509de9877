"""The codes under which central banks publish yields. All of them are in percent."""

import re
from dataclasses import dataclass

from pemc_ray.market._dates import tenor


@dataclass(frozen=True)
class Series:
    publisher: str
    kind: str
    years: float
    compounding: str | None = None


_KINDS = {
    **dict.fromkeys(("Y", "SR", "ZC", "THREEFY"), "zero"),
    **dict.fromkeys(("F", "IF"), "forward"),
}
_BANK_OF_ENGLAND = {"S": "5", "M": "10", "L": "20"}
# A code without a kind is a par yield, and one without a unit is in years. A date may follow it.
_CODES = [
    (publisher, re.compile(rf"(?<![A-Z\d])(?:{code})(?:_\d{{8}})?(?![A-Z\d_])"))
    for publisher, code in (
        ("Federal Reserve", r"SVEN(?P<kind>Y|PY|F)(?P<count>\d\d)"),
        ("FRED", r"(?:[DW]?GS|DSWP|(?P<kind>THREEFY))(?P<count>\d\d?)(?P<unit>MO?|YR)?"),
        ("H.15", r"RIFL(?:GFC|DI)(?P<unit>[MY])(?P<count>\d\d)_N"),
        ("Treasury", r"BC_(?P<count>\d\d?)(?P<unit>MONTH|YEAR)"),
        ("ECB", r"(?P<kind>SR|PY|IF)_(?P<count>\d\d?Y\d\d?|\d\d?)(?P<unit>[MY])"),
        ("Bank of England", r"IU[DMQA]A?(?P<count>[SML])N(?P<kind>ZC|PY|IF)"),
    )
]
#: The sheets to read in the Bank of England's workbooks, which also hold each curve's short end.
SHEETS = {None: r"\d\. .*spot curve", "forward": r"\d\. .*(fwd|forward) curve"}


def series(cell: str) -> Series | None:
    """The series whose code is in the cell, alone or in a longer description."""
    for publisher, code in _CODES:
        if match := code.search(cell[:400].upper()):
            parts = match.groupdict()
            count = _BANK_OF_ENGLAND.get(parts["count"], parts["count"])
            if years := tenor(count + (parts.get("unit") or "Y")):
                kind = _KINDS.get(parts.get("kind") or "", "par")
                return Series(publisher, kind, years, "continuous" if publisher == "ECB" else None)
    return None
