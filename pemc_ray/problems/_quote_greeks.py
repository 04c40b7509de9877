"""Risk to the quotes themselves: each point of a user's curve, and each volatility of a fit."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pemc_ray.core import Array, Greek, InputError, Theta
from pemc_ray.market import Curve, Surface, quote_slopes, raised
from pemc_ray.problems._bumps import BASIS_POINT, Axis, Changes, Risks, Sum
from pemc_ray.problems._inputs import Inputs, Source
from pemc_ray.processes import nearest_correlation

_CURVES = {"curve": "quote_dv01", "discount_curve": "quote_dv01_discount"}
_KINDS = {"zero": "zero rate", "forward": "forward rate", "par": "par yield"}
# Bumps are sized as if a parameter were at least this far from its limit.
_LEAST = {"vol_decay": 0.1, "rho": 0.05, "correlation": 0.05}
_NEGLIGIBLE = 1e-7


def quote_dv01s(inputs: Inputs, risks: Risks) -> dict[str, Greek]:
    """The model's parameters stay as they are, and so does any other curve."""
    found = dict[str, Greek]()
    for name, curve in ((k, v[0]) for k, v in inputs.markets.items() if k in _CURVES):
        assert isinstance(curve, Curve)
        starts, rises = np.append(0, curve.times[:-1]), quote_slopes(curve)
        for label, start, rise in zip(_labels(curve.times[:, None]), starts, rises, strict=True):
            unit = f"per basis point rise in {name}'s {_KINDS[curve._quoting.kind]} at {label}"
            # A forward rate moves by more than its zero rates do.
            most = np.abs(np.diff(rise * curve.times, prepend=0) / (curve.times - starts)).max()
            move = functools.partial(_with_curve, inputs, risks.held, name, curve, rise)
            axis = Axis(move, risks.rates.width / max(most, 1), risks.rates.size)
            # A day count may stretch the trade's years a little.
            reached = start < 1.02 * risks.horizon
            found[f"{_CURVES[name]}_{label}"] = (
                axis.slope(unit, BASIS_POINT) if reached else Greek([], unit)
            )
    return found


def _with_curve(
    inputs: Inputs, held: Changes, name: str, curve: Curve, rise: Array, by: float
) -> Changes:
    moved = raised(curve, by * rise)
    if inputs.theta[name] is not curve:  # θ has it in the years that the trade counts.
        moved = inputs.problem.read({**inputs, name: moved})[name]
    return {**held, name: moved}


def quote_vegas(inputs: Inputs, risks: Risks) -> dict[str, Greek]:
    """Each is a sum of slopes along the few ways in which the fit can move. Those are hidden."""
    if not (fit := next((source for source in inputs.sources if source.responses), None)):
        return {}
    theta, responses = inputs.theta, _in_use(inputs, fit)
    if not responses:
        return {}
    scales = {name: _scale(name, _numbers(theta[name])) for name in responses}
    table = np.hstack([(responses[k] / scales[k]).reshape(len(fit.quotes), -1) for k in scales])
    on_quotes, sizes, ways = np.linalg.svd(table, full_matrices=False)
    ways, edges = ways[sizes > _NEGLIGIBLE * sizes[0]], np.cumsum([s.size for s in scales.values()])
    largest, found = np.abs(ways).max(axis=1), dict[str, Greek]()
    for number, way in enumerate(ways / largest[:, None]):
        parts = zip(scales.items(), np.split(way, edges[:-1]), strict=True)
        rises = {name: scale * part.reshape(scale.shape) for (name, scale), part in parts}
        found[f"_fit {number}"] = Axis(
            functools.partial(_refitted, theta, rises), 1.0, risks.rates.size
        ).slope("")
    weights, hidden = on_quotes[:, : len(ways)] * sizes[: len(ways)] * largest, list(found)
    keys = [key for key in ("expiry", "tenor") if key in fit.quotes[0]]
    labels = _labels(np.array([[quote[key] for key in keys] for quote in fit.quotes]))
    if len(set(labels)) < len(labels) or "tenor" not in keys:
        labels = [
            f"{text}_{quote['strike']:.6g}" for text, quote in zip(labels, fit.quotes, strict=True)
        ]
    for label, row in zip(labels, weights.tolist(), strict=True):
        name, parts_of = f"quote_vega_{label}", dict(zip(hidden, row, strict=True))
        if isinstance(twin := found.get(name), Sum):  # A quote that is listed twice moves as one.
            parts_of = {k: weight + twin.parts[k] for k, weight in parts_of.items()}
        found[name] = Sum([], "per unit of that quote's volatility", parts=parts_of)
    return found


def _in_use(inputs: Inputs, fit: Source) -> dict[str, Array]:
    """A parameter that the trade gives for itself does not follow the quotes."""
    found = {k: np.array(v) for k, v in fit.responses.items() if inputs.origins.get(k) is fit}
    for name, rises in found.items():
        if rises.shape != (len(fit.quotes), *_numbers(inputs.theta[name]).shape):
            raise InputError(
                f"{name} in {fit.name} no longer has the shape that was fitted, so it cannot "
                "follow the quotes. Calibrate again."
            )
    return found


def _numbers(value: Any) -> Array:
    return np.array(value.vols if isinstance(value, Surface) else value)


def _scale(name: str, values: Array) -> Array:
    room = 1 - np.abs(values) if name in ("rho", "correlation") else np.abs(values)
    return np.asarray(np.maximum(room, _LEAST.get(name, 1e-9)))


def _refitted(theta: Theta, rises: Mapping[str, Array], by: float) -> Changes:
    def moved(name: str) -> Any:
        values = _numbers(old := theta[name]) + by * rises[name]
        if isinstance(old, Surface):
            return old.with_vols(values)
        if name == "correlation":
            return nearest_correlation(values)
        return tuple(values.tolist()) if values.ndim else float(values)

    return {name: moved(name) for name in rises}


def _labels(times: Array) -> list[str]:
    """Such as 3m or 5y_10y, for rows of times. They take more digits until they tell rows apart."""
    distinct = len(np.unique(times, axis=0))
    for name in (_tenor, lambda years: f"{365 * years:.0f}d", lambda years: f"{years!r}y"):
        if len(set(labels := ["_".join(map(name, row)) for row in times.tolist()])) == distinct:
            break
    return labels


def _tenor(years: float) -> str:
    for per_year, unit in ((1, "y"), (12, "m")):
        # Leap days and rolled dates leave a tenor a few days off.
        if abs(years - (count := round(years * per_year)) / per_year) < min(
            0.02 + 1e-3 * years, 0.03 * years
        ):
            return f"{count}{unit}"
    return f"{365 * years:.0f}d"
