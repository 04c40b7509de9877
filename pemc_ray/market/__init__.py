"""Curves, surfaces, quotes and dates, and the formulas that quotes are in."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.market._clock import (
        CLOCK,
        FRESH_DAYS,
        TODAY,
        Clock,
        is_dated,
        read_date,
        read_day_count,
        stale_curve,
        year_fraction,
    )
    from pemc_ray.market._curve import Curve, Quoting, bootstrap, quote_slopes, raised
    from pemc_ray.market._formulas import (
        black_price,
        black_vega,
        black_vol,
        normal_price,
        normal_vol,
    )
    from pemc_ray.market._jumps import BESIDE_QUOTES, PAST_DAYS, Marks, jumps
    from pemc_ray.market._quotes import Quote, Quotes
    from pemc_ray.market._spelling import PER_YEAR, SPELLINGS, as_dates, read_dates, tenor
    from pemc_ray.market._surface import MAX_POINTS, Surface

export_lazily(__name__)
