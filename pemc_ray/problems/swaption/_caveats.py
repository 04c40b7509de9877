"""What a swaption's θ alone says of its step bias, and of the limits that bind on it."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from pemc_ray.core import Array, Caveats, Theta
from pemc_ray.market import TODAY
from pemc_ray.paths import NO_VOLATILITY
from pemc_ray.problems._dates import EXPIRES_TODAY, about_dates
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.processes import beyond_edges, surfaces

_NEXT_TO_NOTHING = 1e-3
# With more steps than this, sampling a surface at their middles leaves no bias to speak of.
_FEW_STEPS = 50


def gaussian_caveats(theta: Theta) -> Caveats:
    if theta["expiry"] == TODAY:
        return _of_today(theta)
    if theta["discount"] and not theta["surface"]:  # Its steps are exact.
        return Caveats(warnings=_about_dates(theta), certain=_certain(theta))
    return _of_the_grid(Swaption(theta))


def shifted_caveats(theta: Theta) -> Caveats:
    if theta["expiry"] == TODAY:
        return _of_today(theta)
    swaption = Swaption(theta)
    found, levels = _of_the_grid(swaption), swaption.curve.forwards[1:] + theta["shift"]
    vols = np.linalg.norm(swaption.curve.volatilities(slice(1))[:, 0, 1:], axis=0)
    if not swaption.deviation:
        return found
    # Deviations by expiry, as shares of the level: the swap rate's, and the most lively forward's.
    level = swaption.mean_forward + theta["shift"]
    lively = max(vols.max() * math.sqrt(theta["expiry"]), swaption.rate_deviation) / level
    # Fitted to measured biases, nineteen in twenty of which are within three times of it.
    share = (0.08 * swaption.rate_deviation / level + 0.045 * lively**2) / swaption.curve.steps
    share /= 1 + (swaption.value / swaption.deviation) ** 2 / 2
    return dataclasses.replace(
        found,
        warnings=(*found.warnings, *_clips(swaption, levels, vols)),
        step_bias=found.step_bias + share * swaption.numeraire * swaption.deviation,
    )


def _of_today(theta: Theta) -> Caveats:
    is_last = theta["exercise"] == "european"
    return EXPIRES_TODAY if is_last else Caveats(warnings=_about_dates(theta))


def _about_dates(theta: Theta) -> tuple[str, ...]:
    return about_dates(theta, theta["expiry"] + theta["tenor"])


def _certain(theta: Theta) -> str:
    vols = [surface.vols for surface in surfaces(theta)] or [theta["sigma0"]]
    return "" if any(map(np.any, vols)) else NO_VOLATILITY


def _clips(swaption: Swaption, levels: Array, vols: Array) -> Iterator[str]:
    cap, moves = swaption.theta["cap"], vols * math.sqrt(swaption.curve.widths[0])
    if (levels + 2 * moves).max() > cap:
        yield (
            f"cap, {cap:g}, binds from the start: today's forwards plus shift reach "
            f"{levels.max():.3g}. Volatility is lower than you gave it. Raise cap, or lower shift."
        )
    if (levels < 2 * moves).any():
        yield (
            f"The floor binds from the start: today's forwards plus shift are as low as "
            f"{levels.min():.2g}, so that one step can take them to zero, where they stop moving. "
            "Raise shift."
        )


def _of_the_grid(swaption: Swaption) -> Caveats:
    theta, bias = swaption.theta, 0.0
    warnings = list(_about_dates(theta))
    for surface in surfaces(theta):
        # σ is read at the middles of steps and cells, so a surface may stop there.
        expiry, end = theta["expiry"], swaption.curve.times[-1]
        late, far = swaption.curve.middles[[swaption.curve.steps - 1, -1]]
        warnings += beyond_edges(surface, "times", expiry, "The expiry", slack=expiry / late - 0.98)
        warnings += beyond_edges(surface, "points", end, "The swap's end", slack=end / far - 0.98)
    if (
        not theta["surface"]
        or swaption.curve.steps < _FEW_STEPS
        or swaption.curve.widths.max() > 0.1
    ):
        gaps = _moments(swaption) - _moments(Swaption(theta, refine=2))
        bias = swaption.numeraire * float(np.abs(gaps).sum())
    least = _NEXT_TO_NOTHING * theta["notional"]
    found = tuple(dict.fromkeys(warnings))
    return Caveats(warnings=found, step_bias=bias, least_value=least, certain=_certain(theta))


def _moments(swaption: Swaption) -> Array:
    """The swap's deviation, and how far its mean moves if the payoff is not discounted."""
    first = swaption.loadings[0]
    drift = 0.0 if swaption.theta["discount"] else swaption.exposure @ first
    return np.array([swaption.deviation, drift])
