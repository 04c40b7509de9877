"""Fitting the built-in models to quotes.

Each fit searches on a quick formula or equation, and then prices the quotes as `estimate` would.
So its errors are those of the model as it is simulated, with its scheme and its steps.
"""

from collections.abc import Mapping
from typing import Any

from pemc_ray.calibration._fit import Fit
from pemc_ray.calibration._heston import fit_gbm, fit_heston
from pemc_ray.calibration._history import fit_history
from pemc_ray.calibration._hjm import fit_hjm
from pemc_ray.calibration._local_vol import fit_slv
from pemc_ray.calibration._options import OptionMarket
from pemc_ray.core import InputError, Problem
from pemc_ray.market import Quotes
from pemc_ray.problems import model_of

_ON_OPTIONS = {"gbm": fit_gbm, "heston": fit_heston, "slv": fit_slv}
_ON_RATES = {"swaption": fit_hjm, "history": fit_history}


def fit(problem: Problem, quotes: Quotes, given: Mapping[str, Any], factors: int) -> Fit:
    """Parameters that are `given` are held. Raises `InputError` if the quotes do not suit."""
    process = model_of(problem.name)
    if process == "swaption" and quotes.instrument in _ON_RATES:
        return _ON_RATES[quotes.instrument](problem, quotes, given, factors)
    if process in _ON_OPTIONS and quotes.instrument == "option":
        if factors != 1:
            raise InputError(f"Only swaptions take several factors. Leave them out for {process}.")
        return _ON_OPTIONS[process](OptionMarket.of(process, quotes, given))
    raise InputError(
        f"{problem.name} cannot be fitted to {quotes.source or quotes.instrument}. A swaption "
        "takes swaptions or a history of curves, and gbm, heston and slv take options."
    )
