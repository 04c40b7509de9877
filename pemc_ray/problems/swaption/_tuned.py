"""The tuned recipe: projections chosen from θ, and a network that corrects a closed form.

X starts with the projections that move the swap's value and the discount factor. Given X, the
swap's mean value under Gaussian HJM is known, and serves as the proxy. The network sees θ only
through scale-free summaries, so one model serves any curve, expiry, tenor and notional.

The shifted model's second definition adds the features of `_curvature.py`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pemc_ray.core import (
    Array,
    Coupling,
    Network,
    Ranges,
    Recipe,
    Rng,
    Theta,
    mostly_central,
    numbers_of,
    transformed,
    uniform,
)
from pemc_ray.kernels import orthonormal
from pemc_ray.problems._bumps import Features
from pemc_ray.problems._projections import padded, projection_law
from pemc_ray.problems.swaption._curvature import LINEAR, SECOND_ORDER, curvature
from pemc_ray.problems.swaption._gaussian import swap_given
from pemc_ray.problems.swaption._measure import is_reweighted
from pemc_ray.problems.swaption._shifted import Shifted, dynamics_of
from pemc_ray.problems.swaption._swaption import Swaption
from pemc_ray.problems.swaption._terms import GAUSSIAN
from pemc_ray.processes import as_tuple

_RANGES = {
    "expiry": (1 / 12, 10.0),
    "tenor": (0.5, 30.0),
    "sigma0": (0.003, 0.03),
    "vol_decay": (0.0, 0.9),
    # The mean forward over the swap, and the strike's distance from the money in deviations.
    "forward": (-0.01, 0.08),
    "moneyness": (-8.0, 8.0),
}
_LAST_PAYMENT = 30.0
_LEAST_LEVEL = 0.005
# The number of factors in a training θ is drawn from these.
_FACTORS = (1, 1, 1, 1, 1, 1, 2, 2, 3, 3, 3, 5)


def features_of(swaption: Swaption, definition: str) -> Features:
    leading, shifted = swaption.directions[: len(LINEAR)], swaption.curve.is_shifted
    if definition == "2":
        return Features((own := curvature(swaption)).basis[: len(LINEAR)], own.of_shocks)
    if shifted or not len(leading):
        leading = orthonormal(leading[: swaption.curve.factors + 1], len(LINEAR) if shifted else 1)
    return Features(leading)


def _couple(theta: Theta) -> Coupling:
    swaption, count = Swaption(theta), len(LINEAR)
    leading, shifted = features_of(swaption, "1").directions, swaption.curve.is_shifted
    paths = dynamics_of(swaption).paths(leading)
    skew, headroom = _level_dependence(swaption) if shifted else (0.0, 0.0)
    used = np.arange(len(leading))
    return Coupling(
        transformed(paths, lambda pair: (padded(pair[0], used, count), pair[1])),
        projection_law(count, used),
        context={"vector": _summary(swaption, leading[0], skew, headroom)},
        inputs=_with_proxy(swaption, leading, skew, headroom),
        scale=swaption.numeraire * swaption.deviation,
        controlled=is_reweighted(swaption),
    )


def _couple_with_curvature(theta: Theta) -> Coupling:
    swaption = Swaption(theta)
    features, (skew, headroom) = curvature(swaption), _level_dependence(swaption)
    leading = features.basis[: len(LINEAR)].astype(np.float64)
    with_proxy = _with_proxy(swaption, leading, skew, headroom)

    def inputs(x: Array) -> Array:
        columns = with_proxy(x)
        # Each second-order term goes with the level of the forwards, or with the swap's value.
        level = np.exp(np.minimum(skew * x[:, :1] - skew**2 / 2, headroom))
        columns[:, -4:-1] *= level
        columns[:, -1] *= np.maximum(columns[:, 0], 0)
        return columns

    summary = _summary(swaption, leading[0], skew, headroom)
    shape = swaption.curve.factors > 1, swaption.curve.steps**-0.5, theta["settlement"] == "cash"
    return Coupling(
        Shifted(swaption).paths_with(features.of_shocks, swaption.directions[: len(LINEAR)]),
        features.law,
        context={"vector": np.append(summary, shape)},
        inputs=inputs,
        scale=swaption.numeraire * swaption.deviation,
        controlled=is_reweighted(swaption),
    )


def _with_proxy(
    swaption: Swaption, leading: Array, skew: float, headroom: float
) -> Callable[[Array], Array]:
    """The map that puts the proxy before X, whose first columns are projections on `leading`."""
    proxy, scale = swap_given(swaption, leading), swaption.numeraire * swaption.deviation

    def inputs(x: Array) -> Array:
        columns = np.empty((x.shape[1] + 1, len(x)), dtype=np.float32, like=x)
        columns[1:] = x.T
        if skew > 1e-4:
            # Rates move as a lognormal of the shock until they reach the cap, and then linearly.
            logs = skew * x[:, 0] - skew**2 / 2
            above = np.maximum(logs - headroom, 0)
            columns[1] = (np.expm1(logs - above) + math.exp(headroom) * above) / skew
        columns[0] = proxy(columns[1 : len(leading) + 1]) / (scale or np.inf)
        columns[1] = x[:, 0]
        return columns.T

    return inputs


def _level_dependence(swaption: Swaption) -> tuple[float, float]:
    """The lognormal deviation of the swap's forwards, and their log gap to the cap."""
    dates, theta = swaption.dates, swaption.theta
    periods = np.diff(swaption.curve.times[dates])
    levels = -np.diff(swaption.curve.log_discounts[dates]) / periods + theta["shift"]
    moves = np.abs(np.diff(swaption.loadings @ swaption.exposure)) / (swaption.deviation or 1.0)
    shares = moves * swaption.bonds[1:] + 1e-300
    levels = np.maximum(levels, 1e-4)
    skew = np.average(moves / periods / levels, weights=shares)
    level = np.average(levels, weights=shares)
    return min(float(skew), 2.5), max(math.log(theta["cap"] / level), 0.0)


def _summary(swaption: Swaption, first: Array, skew: float, headroom: float) -> Array:
    loadings, theta = swaption.loadings, swaption.theta
    longest, discounting = (loadings[-1] - loadings[0]) @ first, loadings[0] @ first
    middle = (loadings[len(loadings) // 2] - loadings[0]) @ first
    return np.array(
        [
            math.asinh(swaption.value / swaption.deviation) if swaption.deviation else 0.0,
            swaption.sign,
            theta["discount"],
            math.sqrt(abs(longest)),
            middle / longest if longest else 0.0,
            discounting,
            math.sqrt(loadings[0] @ loadings[0]),
            math.log(theta["tenor"] / theta["expiry"]),
            math.sqrt(skew),
            headroom,
        ]
    )


def _draw(rng: Rng, ranges: Ranges, fixed: Theta) -> Mapping[str, Any]:
    pick = functools.partial(uniform, rng, ranges)
    short, long = pick("forward"), pick("forward")
    values: dict[str, Any] = {parameter.name: parameter.default for parameter in GAUSSIAN} | {
        "period": (0.25, 0.5, 1.0)[rng.integers(3)],
        "side": ("receiver", "payer")[rng.integers(2)],
        "discount": bool(rng.random() < 0.8),
        "f0": short,
        "curve_rise": long - short,
        "curve_speed": rng.uniform(0.05, 0.9),
    }
    values |= {name: pick(name) for name in ranges if name in values or name == "shift"}
    # Slow decays are the hard case and the usual one, so they get more than their share.
    values["vol_decay"] = min(values["vol_decay"], pick("vol_decay"))
    if "steps_per_year" in ranges:
        values["steps_per_year"] = round(values["steps_per_year"])
    if not fixed.keys() & {"sigma0", "vol_decay", "surface"}:
        values |= _draw_factors(rng, ranges, fixed.get("correlation"))
    values |= fixed
    low, high = ranges["tenor"]
    curves = filter(None, (values["curve"], values["discount_curve"]))
    end = min((curve.times[-1] for curve in curves), default=_LAST_PAYMENT)
    if "expiry" not in fixed and end > low:
        values["expiry"] = min(values["expiry"], end - low)
    if "tenor" not in fixed and low <= (room := end - values["expiry"]) < high:
        values["tenor"] = rng.uniform(low, room)
    swaption = Swaption(values)
    if "shift" in values:
        values["shift"] = max(values["shift"], _LEAST_LEVEL - swaption.curve.forwards.min())
    if "strike" not in ranges:
        distance = mostly_central(rng, ranges, "moneyness") * swaption.rate_deviation
        values["strike"] = min(max(swaption.swap_rate + distance, -1.0), 1.0)
    return {name: value for name, value in values.items() if value is not None}


def _draw_factors(rng: Rng, ranges: Ranges, correlation: Any) -> dict[str, Any]:
    """Nothing for one factor, which is drawn already. A fixed correlation needs several."""
    count = int(rng.choice(_FACTORS))
    if correlation:
        count = max(len(as_tuple(correlation)), 2)
    if count == 1:
        return {}
    # Fewer directions than factors give the strong correlations that calibrations find.
    vectors = rng.standard_normal((count, count + 1)) * 0.6 ** np.arange(count + 1)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return {
        "sigma0": tuple(rng.uniform(*ranges["sigma0"], (2, count)).min(axis=0)),
        "vol_decay": tuple(rng.uniform(*ranges["vol_decay"], (2, count)).min(axis=0)),
        "correlation": tuple(map(tuple, np.clip(vectors @ vectors.T, -1, 1))),
    }


def _locate(theta: Theta) -> Mapping[str, float]:
    swaption = Swaption(theta)
    unused = ("sigma0", "vol_decay") if theta["surface"] else ()
    position = {k: v for k, v in numbers_of(theta).items() if k not in unused}
    if deviation := swaption.rate_deviation:
        position["moneyness"] = (swaption.strike - swaption.swap_rate) / deviation
    return position | {"forward": swaption.mean_forward}


def _recipe(ranges: Ranges, width: int, samples: int, paths: int) -> Recipe:
    return Recipe(
        _couple,
        LINEAR,
        predictor=Network(width=width, proxy=True, link="hinge"),
        ranges=ranges,
        draw=_draw,
        locate=_locate,
        follows_market=("forward",),
        samples=samples,
        paths_per_theta=paths,
    )


TUNED_GAUSSIAN = _recipe(_RANGES, 8, 2_000_000, 256)
_FIRST_SHIFTED = _recipe({**_RANGES, "shift": (0.01, 0.04)}, 32, 2_000_000, 64)
TUNED_SHIFTED = dataclasses.replace(
    _FIRST_SHIFTED,
    successor=dataclasses.replace(
        _FIRST_SHIFTED,
        couple=_couple_with_curvature,
        features=LINEAR + SECOND_ORDER,
        definition="2",
        samples=1_000_000,
        precise=True,
    ),
)
