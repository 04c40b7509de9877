"""A book's totals: of its value, of each Greek, and of its change under each scenario.

Amounts in different currencies are never added, and nor are Greeks of different underlyings.
"""

import collections
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pemc_ray.evaluation import Interval
from pemc_ray.workflows._book_rows import BOUNDS, CHANGE, NUMBERS, columns_of
from pemc_ray.workflows._output import Rows
from pemc_ray.workflows._scenarios import assets_in

NO_TOTAL = Interval(*[math.nan] * 4)
_SHOWN = 5
_OF_AN_ASSET = re.compile(r"(delta|gamma|vega)_(\d+)")


class Rung(NamedTuple):
    """What a total of a Greek is of."""

    underlying: str
    currency: str
    #: "equity", "rates", or a user's own problem.
    kind: str
    greek: str


def totals_of(rows: Rows) -> dict[str, Interval]:
    """Of the value, by currency."""
    held: dict[str, list[Mapping[str, Any]]] = {}
    for row in (row for row in rows if not row["error"]):
        held.setdefault(row.get("currency") or "", []).append(row)
    pairs = sorted((held or {"": []}).items())
    return {
        key: _total([_numbers(row, "") for row in some], list(map(gap_of, some)))
        for key, some in pairs
    }


def gap_of(row: Mapping[str, Any]) -> float:
    """Half of that between its bounds, if it has them."""
    lower, upper = map(row.get, BOUNDS)
    return (upper - lower) / 2 if isinstance(lower, float) and isinstance(upper, float) else 0.0


def greek_totals(rows: Rows, risks: Rows) -> list[dict[str, Any]]:
    """A row of the ladder for each. `risks` has what `Pricer` says of each row's risk."""
    held, units = dict[Rung, list[Interval]](), dict[Rung, str]()
    spellings = dict[str, str]()
    for row, risk in zip(rows, risks, strict=True):
        label, count = risk.get("underlying", ""), len(risk.get("spots", ()))
        assets = assets_in(label, count)
        for name, unit in risk.get("units", {}).items():
            own = _OF_AN_ASSET.fullmatch(name) if assets else None
            underlying, greek = (assets[int(own[2]) - 1], own[1]) if own else (label, name)
            underlying = spellings.setdefault(underlying.casefold(), underlying)
            rung = Rung(underlying, row.get("currency") or "", risk["kind"], greek)
            held.setdefault(rung, []).append(_numbers(row, name))
            units[rung] = unit
    rungs = sorted(held, key=lambda rung: rung[:3])
    return [
        {"name": key, "underlying": rung.underlying, "currency": rung.currency, "greek": rung.greek}
        | _total(held[rung])._asdict()
        | {"unit": units[rung], "trades": len(held[rung])}
        for rung, key in zip(rungs, _keys(rungs), strict=True)
    ]


def scenario_totals(rows: Rows, names: Sequence[str]) -> list[dict[str, Any]]:
    """Likewise. One that some trade cannot take has no total, since a part would mislead."""
    live, found = [row for row in rows if row["status"] == "live"], []
    for currency in (currencies := list(totals_of(rows))):
        some = [row for row in live if (row.get("currency") or "") == currency]
        for name in names:
            changes = [_numbers(row, CHANGE + name) for row in some]
            # Each interval holds the gaps between two pairs of bounds, which may all err one way.
            gaps = [
                change[3] - change[0] if gap_of(row) and None not in change else 0
                for row, change in zip(some, changes, strict=True)
            ]
            total = NO_TOTAL if any(None in change for change in changes) else _total(changes, gaps)
            key = f"{currency}.{name}" if currency and len(currencies) > 1 else name
            about = {"name": key, "currency": currency, "scenario": name}
            found.append(about | total._asdict() | {"unit": "change in value", "trades": len(some)})
    return found


def about_underlyings(rows: Rows, risks: Rows) -> Iterator[str]:
    """Warnings, where a name seems to stand for several assets or for too few."""
    spots, unclear = collections.defaultdict[Any, set[Any]](set), dict[str, None]()
    for row, risk in zip(rows, risks, strict=True):
        if not (own := risk.get("spots")) or not (risk["units"] or "moved by" in risk):
            continue
        label = risk["underlying"]
        assets = assets_in(label, len(own))
        if not assets and re.search("[,;|]", label):
            unclear[label] = None
        for name, spot in zip(assets, own, strict=True) if assets else [(label, tuple(own))]:
            if risk["units"]:
                spots[name.casefold(), row.get("currency"), bool(assets) or len(own)].add(spot)
    several = {key[0] for key, some in spots.items() if len(some) > 1}
    if "" in several:
        yield (
            "Trades with different spots name no underlying, so their Greeks are added as if they "
            "had the same one. Add a column named underlying."
        )
    if named := sorted(several - {""}):
        yield (
            f"Trades on {', '.join(named[:_SHOWN]).upper()} have different spots, and their Greeks "
            "are added all the same. Check their underlying."
        )
    for label in list(unclear)[:_SHOWN]:
        yield (
            f"The underlying {label!r} does not name each asset of its trade once, so it counts as "
            "one of its own, in totals and in scenarios. Give one name for each asset."
        )


def _keys(rungs: Sequence[Rung]) -> list[str]:
    """Each Greek's name, after as much else as it takes to tell them apart."""
    has_several = len({rung.underlying for rung in rungs}) > 1
    alike = collections.defaultdict[tuple[str, str], list[Rung]](list)
    for rung in rungs:
        alike[rung.underlying, rung.greek].append(rung)

    def key(rung: Rung) -> str:
        others = alike[rung.underlying, rung.greek]
        currency = rung.currency * any(other.currency != rung.currency for other in others)
        kind = rung.kind * any(
            other != rung and other.currency == rung.currency for other in others
        )
        return ".".join(filter(None, (rung.underlying * has_several, currency, kind, rung.greek)))

    return list(map(key, rungs))


def _numbers(row: Mapping[str, Any], name: str) -> Any:
    return Interval(*map(row.get, columns_of(name, dict.fromkeys(NUMBERS)) if name else NUMBERS))  # type: ignore[arg-type]


def _total(parts: Sequence[Interval], gaps: Sequence[float] = ()) -> Interval:
    value, gaps = math.fsum(part.value for part in parts), gaps or [0.0] * len(parts)
    # Trades have independent streams, so their errors add in squares.
    # But each true price may lie at the same end of the gap between its bounds.
    margins = (
        (part.ci_high - part.ci_low) / 2 - gap for part, gap in zip(parts, gaps, strict=True)
    )
    margin = math.hypot(*margins) + math.fsum(gaps)
    error = math.hypot(*(part.std_error for part in parts))
    return Interval(value, error, value - margin, value + margin)
