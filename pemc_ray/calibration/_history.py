"""Finding HJM's factors in a history of curves, as the principal components of its daily moves.

These are the volatilities that rates have had, and not those that swaptions imply.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pemc_ray.calibration._fit import Fit
from pemc_ray.core import InputError, Problem
from pemc_ray.market import Quotes, Surface
from pemc_ray.processes import MOST_FACTORS

# Shorter rates move with the central bank's calendar, and bear little on a swaption.
_TENORS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])
_FEWEST_DAYS, _ENOUGH_DAYS = 10, 100


def fit_history(problem: Problem, quotes: Quotes, given: Mapping[str, Any], count: int) -> Fit:
    if held := given.keys() & {"sigma0", "vol_decay", "correlation", "surface"}:
        raise InputError(f"Principal components cannot hold {min(held)} fixed. Leave it out.")
    curves = quotes.curves
    tenors = _TENORS[min(curve.times[-1] for curve in curves) + 1e-9 >= _TENORS]
    if len(curves) < _FEWEST_DAYS or not count <= min(len(tenors), MOST_FACTORS):
        raise InputError(
            f"Principal components need {_FEWEST_DAYS} days or more, and can find up to "
            f"{min(len(tenors), MOST_FACTORS)} factors here. There are {len(curves)} days, for "
            f"{count} factors."
        )
    moves = np.diff([-np.log(curve.discount(tenors)) / tenors for curve in curves], axis=0)
    assert curves[0].date
    assert curves[-1].date
    moves -= moves.mean(axis=0)
    covariance = moves.T @ moves / ((curves[-1].date - curves[0].date).days / 365)
    variances, axes = np.linalg.eigh(covariance)
    zeros = (axes * np.sqrt(np.maximum(variances, 0))).T[::-1][:count]
    zeros *= np.where(zeros[:, -1:] < 0, -1, 1)
    # A zero rate is the mean of the forwards before it, which are flat between the tenors.
    forwards = np.diff(zeros * tenors, prepend=0, axis=1) / np.diff(tenors, prepend=0)
    edges = np.column_stack([np.append(0, tenors[:-1] + 1e-6), tenors]).ravel()
    surfaces = tuple(
        Surface(np.zeros(1), edges, np.repeat(row, 2)[None], axis="maturity", to_maturity=True)
        for row in forwards
    )
    had, kept = np.sqrt(np.diag(covariance)), np.linalg.norm(zeros, axis=0)
    columns = zip(tenors.tolist(), had.tolist(), kept.tolist(), strict=True)
    brief = f"{len(curves)} days give only rough factors. Give {_ENOUGH_DAYS} or more."
    return Fit(
        market={} if "curve" in given else {"curve": curves[-1]},
        fitted={"surface": surfaces if count > 1 else surfaces[0]},
        rows=[dict(zip(("tenor", "market", "model"), row, strict=True)) for row in columns],
        warnings=[brief] * (len(curves) < _ENOUGH_DAYS),
    )
