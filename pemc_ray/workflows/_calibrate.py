"""`calibrate`: from the day's quotes to a model's parameters."""

import math
import os
import statistics
from collections.abc import Iterator, Mapping
from typing import Any

from pemc_ray.calibration import fit
from pemc_ray.core import InputError, Problem, one_thread, whole
from pemc_ray.market import Quotes, is_dated
from pemc_ray.problems import FRESH_DAYS, SheetProblem, has_our_paths, inputs_of, resolve
from pemc_ray.readers import Tabular, is_frame, read_quotes
from pemc_ray.workflows._calibration import Calibration

_QUOTED = dict.fromkeys(("gbm", "heston", "slv", "basket"), "european")
_QUOTED |= dict.fromkeys(("hjm", "shifted-hjm"), "swaption")


def calibrate(
    problem: str | Problem,
    quotes: "Quotes | Tabular",
    parameters: Mapping[str, Any] | None = None,
    *,
    factors: int = 1,
) -> Calibration:
    """Fit a built-in model to quotes, by least squares on their volatilities.

    Args:
        problem: gbm, heston, slv, hjm or shifted-hjm, or any problem under one of those.
        quotes: From `read_quotes`, or what that reads. Many days' curves give their factors.
        parameters: The market, such as `curve`, and any values to hold fixed.
        factors: For a swaption, from 1 to 5.

    Returns:
        A `Calibration`. The same arguments always give the same one.

    Raises:
        InputError: The quotes cannot be read or do not suit the problem, or a parameter is wrong.
    """
    asked = problem if isinstance(problem, str) and problem in _QUOTED else resolve(problem)
    if isinstance(asked, SheetProblem):  # Its own terms bear on no quote.
        parameters = {
            k: v
            for k, v in inputs_of(asked, parameters).items()
            if k not in (*asked.terms, "past_fixings")
        }
    problem = to_calibrate(asked)
    if not (isinstance(quotes, Quotes | str | os.PathLike) or is_frame(quotes)):
        raise InputError(f"quotes must come from read_quotes, or be a file's name, not {quotes!r}.")
    inputs = inputs_of(problem, parameters)
    quotes = quotes if isinstance(quotes, Quotes) else read_quotes(quotes)
    # A date stays as it was given, to be counted when a trade is priced.
    known = ((problem.parameter(name), value) for name, value in inputs.items())
    given = {p.name: v if p.dated and is_dated(v) else p.read(v) for p, v in known if v is not None}
    with one_thread():
        found = fit(problem, quotes, given, whole("factors", factors, 1))
    dated = {"valuation_date": quotes.date} if quotes.date else {}
    rows = tuple({**row, "error": row["model"] - row["market"]} for row in found.rows)
    return Calibration(
        problem=problem.name,
        parameters={**found.fitted, **dated, **found.market, **given},
        fitted=tuple(found.fitted),
        rmse=math.sqrt(statistics.fmean(row["error"] ** 2 for row in rows)),
        kind="normal" if quotes.kind == "normal" else "black",
        rows=rows,
        warnings=(*quotes.warnings, *_of_other_days(quotes, given), *found.warnings),
        _responses={name: _rounded(own) for name, own in found.responses.items()},
    )


def _rounded(values: Any) -> Any:
    """As tuples, to the digits that are worth keeping."""
    return tuple(map(_rounded, values)) if values.ndim else float(f"{values:.7g}")


def _of_other_days(quotes: Quotes, given: Mapping[str, Any]) -> Iterator[str]:
    days = {name: getattr(given.get(name), "date", None) for name in ("curve", "discount_curve")}
    for name, day in (days | {"valuation_date": given.get("valuation_date")}).items():
        if day and quotes.date and abs((quotes.date - day).days) > FRESH_DAYS:
            yield f"The quotes are of {quotes.date}, but {name} is of {day}. Give one day's market."


def to_calibrate(problem: str | Problem) -> Problem:
    """A term sheet stands for its process, and a process for its plainest trade."""
    if not (isinstance(problem, str) and problem in _QUOTED):
        found = resolve(problem)
        if not has_our_paths(found):
            raise InputError(
                f"Only built-in models can be calibrated, and {found.name} is not one."
            )
        if not isinstance(found, SheetProblem):
            return found
        problem = next(name for name in _QUOTED if found.name.startswith(f"{name}-"))
    return resolve(f"{problem}-{_QUOTED[str(problem)]}")
