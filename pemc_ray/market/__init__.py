"""Yield curves and volatility surfaces, and reading them from files as people save them."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.market._curve import Curve
    from pemc_ray.market._curve_file import read_curve
    from pemc_ray.market._dates import read_dates, tenor
    from pemc_ray.market._headings import PER_YEAR, Heading, Units, heading, name_of, words
    from pemc_ray.market._parameters import curve_parameter, surface_parameter, with_files
    from pemc_ray.market._surface import Surface
    from pemc_ray.market._surface_file import read_surface
    from pemc_ray.market._table import Row, Table, is_blank, is_number, is_unnamed, read_table
    from pemc_ray.market._titles import clauses, title_units
    from pemc_ray.market._units import SCALES, continuous

export_lazily(__name__)
