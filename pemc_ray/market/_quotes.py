"""The market's quotes, to which a model is calibrated."""

import datetime
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from pemc_ray.core import frame_of
from pemc_ray.market._curve import Curve

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Quote:
    #: In years, as is a swaption's tenor.
    expiry: float
    #: A volatility as a decimal, or an option's price.
    value: float
    tenor: float = 0.0
    #: A swaption without one is at the money, or `offset` above it.
    strike: float | None = None
    offset: float = 0.0
    #: Of a shifted Black volatility.
    shift: float = 0.0
    #: Of an option, where the file says.
    is_call: bool = True
    forward: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Quotes:
    """What `read_quotes` returns, and `calibrate` takes. Making one raises nothing."""

    #: A history is a curve for each of many days.
    instrument: Literal["option", "swaption", "history"]
    #: What the values are: normal or Black volatilities, or prices.
    kind: Literal["normal", "black", "price"]
    rows: tuple[Quote, ...] = ()
    curves: tuple[Curve, ...] = ()
    #: Whether strikes are shares of the spot.
    moneyness: bool = False
    #: The market of the same day, as far as the file gives it.
    date: datetime.date | None = None
    spot: float | None = None
    rate: float | None = None
    curve: Curve | None = None
    dividend: float | None = None
    #: What was read, and what the reader had to assume.
    source: str = ""
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows or self.curves)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each quote, or for each point of each curve of a history."""
        days = ((curve.date, curve.to_pandas().to_dict("records")) for curve in self.curves)
        points = ({"date": day, **point} for day, curve in days for point in curve)
        return frame_of([*map(vars, self.rows), *points])

    def __repr__(self) -> str:
        return f"Quotes({self.source or len(self)})"
