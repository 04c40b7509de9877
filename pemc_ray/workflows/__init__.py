"""Jobs made of many estimates or training runs: Greeks, sweeps, books, calibration, nightly
retraining and the paper's experiments.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.workflows._book import Book, price_book
    from pemc_ray.workflows._calibrate import calibrate, to_calibrate
    from pemc_ray.workflows._calibration import Calibration, as_text, read_calibration, unit_of
    from pemc_ray.workflows._greeks import greeks, require_greeks
    from pemc_ray.workflows._nightly import run_nightly
    from pemc_ray.workflows._output import PICTURES, TABLES, output_path
    from pemc_ray.workflows._report import cell_text
    from pemc_ray.workflows._reproduce import reproduce
    from pemc_ray.workflows._results import plot_results, write_results
    from pemc_ray.workflows._sources import NamedFit, quoted, read_inputs
    from pemc_ray.workflows._sweep import Sweep, sweep

export_lazily(__name__)
