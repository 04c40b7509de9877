"""Showing results: a number with its error, and rows as a data frame."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def to_error(value: float, error: float, grouping: str = "") -> str:
    """`value`, to the second significant digit of its error."""
    if not error > 0:
        return f"{value:z{grouping}.8g}"
    return f"{value:z{grouping}.{min(max(1 - math.floor(math.log10(error)), 0), 15)}f}"


def with_error(value: float, error: float, grouping: str = "") -> str:
    margin = f"{error:{grouping}.0f}" if error >= 10 else f"{error:.2g}"
    return f"{to_error(value, error, grouping)} ± {margin}"


def with_ends(value: float, low: float, high: float) -> str:
    """For an interval that may be lopsided."""
    return "{} [{}, {}]".format(*(to_error(each, (high - low) / 2) for each in (value, low, high)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def first_few(names: Sequence[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def briefly(kind: str, *parts: object, warnings: int = 0) -> str:
    """A result on one line, which a notebook shows in place of all its fields."""
    said = (*parts, warnings and counted(warnings, "warning"))
    return f"{kind}({', '.join(str(part) for part in said if part)})"


def frame_of(rows: Iterable[Mapping[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(list(rows))
