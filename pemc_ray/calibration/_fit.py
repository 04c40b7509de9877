"""What every fit shares: its result, its search, and its own simulated paths."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy.optimize import least_squares

from pemc_ray.core import Array, InputError, Purpose, Sampler, power_of_two, stream
from pemc_ray.kernels import MAX_DIMENSION, scramble_keys, scrambled_normals
from pemc_ray.market import Curve, Quote, Quotes

T = TypeVar("T")
#: A name and two bounds. An unknown with no name may end on a bound unremarked.
Unknown: TypeAlias = tuple[str | None, float, float]

_TILE_NORMALS = 2**17
_MOST_EVALUATIONS = 300
TOO_CHEAP = "are so far out of the money that they are too cheap to price"


@dataclass(frozen=True, kw_only=True)
class Fit:
    #: What was read from the quotes or chosen for them, and what was fitted.
    market: dict[str, Any]
    fitted: dict[str, Any]
    #: Each quote's terms, with its `market` and `model` volatilities.
    rows: list[dict[str, float]]
    warnings: list[str]
    #: By fitted parameter: a row for each quote, with its rise for a unit rise in that volatility.
    responses: dict[str, Array] = field(default_factory=dict)


def search(
    unknowns: Sequence[Unknown],
    errors: Callable[[Array], Array],
    starts: Sequence[Array],
    **options: Any,
) -> tuple[Array, list[str]]:
    """Least squares within bounds: the best end from these starts, and what to say about it."""
    if not unknowns:
        return np.empty(0), []
    options = {"max_nfev": _MOST_EVALUATIONS, "x_scale": "jac", "gtol": 1e-14, **options}
    bounds = [low for _, low, _ in unknowns], [high for _, _, high in unknowns]
    ends = (least_squares(errors, np.clip(x, *bounds), bounds=bounds, **options) for x in starts)
    best = min(ends, key=lambda end: end.cost)
    warnings = [
        f"The fit ends on a bound, with {name} at {bound:.4g}. The quotes call for more than "
        "this model allows, or do not settle it. Consider holding it fixed."
        for (name, low, high), x in zip(unknowns, best.x, strict=True)
        for bound in (low, high)
        if name and is_on(x, bound, low, high)
    ]
    if not best.success:
        warnings.append(
            "The fit did not converge, so other parameters may fit as well or better. "
            "Hold some of them fixed, or fit fewer."
        )
    return best.x, warnings


def is_on(x: float, bound: float, low: float, high: float) -> bool:
    return abs(x - bound) <= 1e-5 * (high - low)


def on_sobol_points(sampler: Sampler[T], paths: float, seed: int) -> Iterator[T]:
    """Batches of one scrambled net of at most that many points."""
    net, rng = power_of_two(paths), stream(seed, Purpose.PROBE)
    tile = min(max(power_of_two(_TILE_NORMALS / sampler.normals), 256), net)
    keys = scramble_keys(rng, 1, sampler.normals)
    for start in range(0, net, tile):
        if sampler.from_normals and sampler.normals <= MAX_DIMENSION:
            yield sampler.from_normals(scrambled_normals(keys, net, start, tile), rng)
        else:
            yield sampler.draw(rng, tile)


def left_out(count: int, total: int, why: str) -> list[str]:
    """The warning for quotes that cannot be used. Raises `InputError` if that is all of them."""
    if count == total:
        raise InputError(f"All {total} quotes {why}, so there is nothing to fit.")
    return [f"{count} of the {total} quotes {why}, and are left out."] * bool(count)


def on_curves(quotes: Quotes, verb: str, *curves: Curve | None) -> tuple[list[Quote], list[str]]:
    """The quotes that the curves reach, and the warning for those that `verb` later."""
    end = min((curve.times[-1] for curve in curves if curve), default=np.inf)
    within = [quote for quote in quotes.rows if quote.expiry + quote.tenor <= end + 1e-9]
    why = f"{verb} past the curve's {end:.4g} years"
    return within, left_out(len(quotes) - len(within), len(quotes), why)


def too_few(quotes: int, unknowns: int) -> list[str]:
    message = f"{quotes} quotes cannot settle {unknowns} parameters. Hold some of them fixed."
    return [message] * (quotes < unknowns)


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
