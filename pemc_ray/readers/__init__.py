"""Reading curves, surfaces, quotes and books, as people save them.

`_files` and `_table` turn a file into cells. `_headings`, `_times` and `_units` say what the cells
mean. On these stand the readers of curves, of surfaces, of quotes, of scenarios and of
a book's columns.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.readers._book_columns import Column, find_column, parameter_of
    from pemc_ray.readers._curve_file import curve_marks, read_curve
    from pemc_ray.readers._design_file import read_designs
    from pemc_ray.readers._files import Row, Tabular, is_frame
    from pemc_ray.readers._fixings import (
        PAST_FIXINGS,
        Stated,
        fixings_in,
        names_a_file,
        read_fixings,
    )
    from pemc_ray.readers._headings import name_of, words
    from pemc_ray.readers._parameters import (
        MARKET_FILES,
        curve_parameter,
        factor_surfaces_parameter,
        flag_of,
        read_market,
        split_files,
        surface_parameter,
        surfaces_parameter,
        with_files,
    )
    from pemc_ray.readers._quotes_file import load_quotes, read_quotes
    from pemc_ray.readers._scenario_file import MAX_SCENARIOS, Shock, read_scenarios, subject_of
    from pemc_ray.readers._surface_file import read_surface
    from pemc_ray.readers._table import (
        FileOptions,
        Table,
        is_blank,
        is_number,
        is_unnamed,
        read_table,
    )

export_lazily(__name__)
