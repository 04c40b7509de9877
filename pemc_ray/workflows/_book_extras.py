"""Telling a desk's own columns from terms under the wrong name, which would go unread."""

import difflib
import logging
import re
from collections.abc import Collection, Mapping, Sequence

from pemc_ray.core import Parameter
from pemc_ray.readers import Row, Table, is_blank, name_of, words

_logger = logging.getLogger(__name__)

#: What other systems call a term.
_ALSO = {
    "kind": "(option|opt)type|putcall|callput|cp(flag)?|pc",
    "side": "payrec(eive)?|payerreceiver",
    "notional": "nominal|principal|face(value|amount)?|amount|size",
    "strike": "k|exerciseprice|fixedrate",
    "spot": "s0?|underlyingprice",
    "vol": "sigma|iv",
    "rate": "r|riskfree",
    "dividend": "q|div(yield)?",
    "maturity": "t|ttm|expir(ation|es)(date)?",
    "expiry": "expir(ation|es)(date)?|exercisedate",
    "period": "freq(uency)?",
    "valuation_date": "asof(date)?|pricingdate|valdate",
    "quantity": "position|units|contracts|lots",
    "currency": "curr?",
}
_DIRECTIONS = {"buy", "sell", "bought", "sold", "long", "short", "b", "s"}
#: These pass through, and are read as well.
_READ = ("process", "underlying")
_ALIKE = 0.75


def require_harmless(
    table: Table,
    rows: Sequence[Row],
    extras: Mapping[int, str],
    parameters: Sequence[Parameter],
    named: Collection[str],
) -> None:
    """Refuse a column that may be meant for a parameter which is not among those `named`."""
    lacking = {p.name: p.choices for p in parameters} | {"quantity": (), "currency": ()}
    lacking = {name: choices for name, choices in lacking.items() if name not in named}
    for index, text in extras.items():
        cells = {row.cells[index].lower() for row in rows if not is_blank(row.cells[index])}
        if (
            words(text)[:1] in (["own"], ["notes"], ["comment"], ["remarks"])
            or name_of(text) in _READ
        ):
            continue
        likeness = {k: _likeness(text, k, cells, choices) for k, choices in lacking.items()}
        if likeness and likeness[meant := max(likeness, key=likeness.__getitem__)] >= _ALIKE:
            raise table.error(
                f"Unknown column {text!r}. Did you mean {meant!r}? If it is a column of your own, "
                f"name it {f'own {text}'!r}.",
                table.header,
            )
        if "quantity" in lacking and cells <= _DIRECTIONS and cells & {"sell", "sold", "short"}:
            table.warn(
                f"The column {text!r} is not read, so every trade counts as bought. Add a column "
                "named quantity, which is negative for a short position."
            )
    if idle := [text for text in extras.values() if name_of(text) not in _READ]:
        _logger.info("These columns only pass through: %s.", ", ".join(idle))


def _likeness(text: str, name: str, cells: set[str], choices: Sequence[str]) -> float:
    spelt, plain = name_of(text), name_of(name)
    if sorted(spelt) == sorted(plain) or re.fullmatch(_ALSO.get(name, plain), spelt):
        return 1.0
    is_like = set(words(name)) <= set(words(text)) or bool(cells and cells <= set(choices))
    return max(difflib.SequenceMatcher(None, spelt, plain).ratio(), _ALIKE * is_like)
