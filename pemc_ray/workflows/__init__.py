"""Jobs made of many estimates: Greeks, sweeps, books, calibration and the paper's experiments."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.workflows._book import (
        price_book,
        price_trades,
        takes_flat_rate,
        valued_on,
        warnings_of,
    )
    from pemc_ray.workflows._book_file import BookFile, BookMarket, Trade, files_in
    from pemc_ray.workflows._book_keys import code_of, digest, digest_of_values
    from pemc_ray.workflows._book_result import Book, summary_of
    from pemc_ray.workflows._book_rows import Pricer
    from pemc_ray.workflows._book_totals import gap_of
    from pemc_ray.workflows._calibrate import calibrate, to_calibrate
    from pemc_ray.workflows._calibration import (
        Calibration,
        as_text,
        decode,
        encode,
        figure_of,
        read_calibration,
        unit_of,
    )
    from pemc_ray.workflows._compare import Comparison, compare
    from pemc_ray.workflows._greeks import greeks, require_greeks
    from pemc_ray.workflows._ladder import is_worth_showing, ladder_figure, write_ladder
    from pemc_ray.workflows._output import PICTURES, TABLES, Output, data_uri, output_path
    from pemc_ray.workflows._payments import Payments, payments
    from pemc_ray.workflows._report import cell_text
    from pemc_ray.workflows._reproduce import reproduce
    from pemc_ray.workflows._results import plot_results, write_results
    from pemc_ray.workflows._scenarios import movable
    from pemc_ray.workflows._sources import NamedFit, known_to, quoted, read_inputs, same_model
    from pemc_ray.workflows._sweep import Sweep, sweep

export_lazily(__name__)
