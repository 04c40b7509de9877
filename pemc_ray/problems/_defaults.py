"""What a trade took by default: its terms as they were priced, and warnings where one is unlikely.

The built-in defaults were made for the paper's experiments. They suit a trade on their own, and
seldom one on a real market.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pemc_ray.core import Theta, as_json, is_real, items_of
from pemc_ray.market import TODAY, is_dated
from pemc_ray.problems._inputs import IN_PLACE_OF, OVERRULES, Inputs, users_terms
from pemc_ray.problems._registry import has_our_paths, is_built_in
from pemc_ray.problems._sheet_problem import SheetProblem

_EQUITY: dict[str, tuple[str, ...]] = {"spot": ("spot", "spots"), "rate": ("rate",)}
#: The parts of each model's market, and the parameters that give them.
_MARKETS: dict[str, dict[str, tuple[str, ...]]] = {
    "gbm": _EQUITY | {"volatility": ("vol",)},
    "heston": _EQUITY | {"volatility": ("v0", "long_variance", "kappa", "vol_of_vol", "rho")},
    "slv": _EQUITY | {"volatility": ("surface",)},
    "basket": _EQUITY | {"volatility": ("vols", "correlation")},
    "swaption": {"curve": ("f0", "curve_rise"), "volatility": ("sigma0", "vol_decay")},
}
#: No default for one of these is neutral, so a blank cell seldom means it.
_TERMS = (
    *("notional", "side", "kind", "strike", "maturity", "expiry", "tenor", "period", "fixings"),
    *("barrier", "barrier_type", "monitoring", "combine", "reference", "references"),
    *("observations", "coupon", "autocall_barrier", "knock_in", "curve"),
)
#: Terms whose default follows the market, and the parameters that move them.
_FOLLOWS = {
    "strike": ("f0", "curve_rise", "curve_speed", "curve"),
    "reference": ("spot", "spots"),
    "references": ("spots",),
    "running_extreme": ("spot", "spots"),
}
#: A trade that gives one of these began before today.
_SEASONED = ("knocked", "missed_coupons", "past_fixings", "running_extreme", "reference")
_EVERY_STEP, _PAPERS = "every time step", "the paper's"
# Prices that differ by more than this factor belong to different assets.
_FAR = 3


def model_of(problem: str) -> str:
    """What a market is for: any trade under either HJM model, or under an equity process."""
    return "swaption" if problem.startswith(("hjm-", "shifted-hjm-")) else problem.partition("-")[0]


def terms_of(inputs: Inputs) -> tuple[dict[str, Any], dict[str, str]]:
    """Each value that bears on the price, as plain data, and where it came from."""
    theta, given, values = inputs.theta, _given(inputs), _defaults(inputs)
    origins = dict.fromkeys(values, "default") | {name: inputs.origins[name].name for name in given}
    # A date reads better than the years that it became.
    values |= {k: v if _times(inputs, k) else theta.get(k, v) for k, v in given.items()}
    day = has_our_paths(inputs.problem) and getattr(theta.get("curve"), "date", None)
    if day and "valuation_date" not in given:
        values["valuation_date"], origins["valuation_date"] = day, origins["curve"]
    names = [p.name for p in inputs.problem.parameters if p.name in values]
    return as_json({name: values[name] for name in names}), {name: origins[name] for name in names}


def doubts_about(inputs: Inputs) -> list[str]:
    """Warnings that the trade or its market may not be the one that the user meant."""
    defaults = _defaults(inputs)
    blank = _blank(inputs, defaults)
    found = [f"{k} is blank, so it took the default: {_text(defaults[k])}." for k in blank]
    if has_our_paths(inputs.problem):
        unsaid = {name: value for name, value in defaults.items() if name not in blank}
        checks = [_paper_market, _other_scale, _struck_today, _observed_at_steps, _without_effect]
        if not is_built_in(inputs.problem):
            checks = [_paper_market, _sheets_scale, _without_effect]
        found += itertools.chain.from_iterable(check(inputs, unsaid) for check in checks)
    return [*inputs.warnings, *found]


def floating_terms(inputs: Inputs) -> list[str]:
    """Those that follow the market by default, so that each day's trade is another."""
    defaults = _defaults(inputs) if is_built_in(inputs.problem) else {}
    return [name for name in _FOLLOWS if isinstance(defaults.get(name), str)]


def _given(inputs: Inputs) -> dict[str, Any]:
    """A problem's `prepare` may take other names than those of θ."""
    return {k: v for k, v in inputs.items() if v is not None and k in inputs.theta}


def _times(inputs: Inputs, name: str) -> list[Any]:
    """The dates and tenors in a value that was given."""
    parameter, value = inputs.problem.parameter(name), inputs[name]
    items = items_of(value) if parameter.is_list else [value]
    return list(filter(is_dated, items)) if parameter.dated else []


def _defaults(inputs: Inputs) -> dict[str, Any]:
    """Those that bear on the price. One that follows from other values is put into words."""
    theta, given = inputs.theta, _given(inputs)
    found = dict(theta)
    if has_our_paths(inputs.problem):  # Its θ also holds what it has derived from dates.
        found, own = (
            {p.name: p.default for p in inputs.problem.parameters},
            users_terms(inputs.problem),
        )
        idle = {name for ruler in given.keys() - own for name in OVERRULES.get(ruler, ())}
        factors = theta.get("spots") or theta.get("surface") or theta.get("sigma0")
        if len(items_of(factors)) == 1:
            idle.add("correlation")
        idle |= {IN_PLACE_OF[name] for name in given.keys() - own if name in IN_PLACE_OF}
        implied = {k: v for k, v in _implied(theta).items() if k not in own}
        found = {k: implied.get(k, v) for k, v in found.items() if k not in idle - own}
    return {k: v for k, v in found.items() if k not in given and v is not None}


def _implied(theta: Theta) -> dict[str, str]:
    """What a default of None stands for at θ."""
    if "f0" in theta:
        return {"strike": "near the forward rate", "curve": _PAPERS, "surface": _PAPERS}
    # The worst or best of a basket starts from 100, against each asset's own reference.
    relative = theta.get("combine", "sum") != "sum"
    found = {"references": "today's spots"} if relative else {"reference": "today's spot"}
    found |= {"running_extreme": "today's spot", "surface": _PAPERS}
    if theta.get("monitoring") != "continuous" and "coupon" not in theta:
        found |= dict.fromkeys(("observations", "observations_per_year"), _EVERY_STEP)
    return found


def _blank(inputs: Inputs, defaults: Mapping[str, Any]) -> list[str]:
    blank = {name for source in inputs.sources for name in source.blank}
    # Of two columns that could give the same thing, the number speaks for both.
    blank -= {IN_PLACE_OF[name] for name in blank if name in IN_PLACE_OF}
    markets = (names for parts in _MARKETS.values() for names in parts.values())
    notable = blank.intersection(itertools.chain(_TERMS, *markets))
    return [name for name in defaults if name in notable]


def _is_real(inputs: Inputs) -> bool:
    """Whether the trade is on a real market, or has dates."""
    given = _given(inputs)
    return (
        any(source.kind == "fit" or source.gap for source in inputs.sources)
        or any(p.market and p.name in given for p in inputs.problem.parameters)
        or "valuation_date" in given
    )


def _paper_market(inputs: Inputs, defaults: Mapping[str, Any]) -> Iterator[str]:
    theta, parts = inputs.theta, dict(_MARKETS.get(model_of(inputs.problem.name), {}))
    # A trade that expires today is worth its payoff.
    ends = TODAY in (theta.get("maturity"), theta.get("expiry"))
    if not _is_real(inputs) or (ends and theta.get("exercise") != "bermudan"):
        return
    on_returns = "elapsed" in theta or defaults.keys() & {"reference", "references"}
    if on_returns and is_built_in(inputs.problem):
        del parts["spot"]
    taken = {part: [name for name in names if name in defaults] for part, names in parts.items()}
    if found := [f"its {k} ({_listed(names, defaults)})" for k, names in taken.items() if names]:
        gaps = "".join(f"{source.gap} " for source in inputs.sources if source.gap)
        yield (
            f"{gaps}The market takes defaults that were made for the paper: {', '.join(found)}. "
            "Give your own values, market files or a calibration."
        )


def _other_scale(inputs: Inputs, defaults: Mapping[str, Any]) -> Iterator[str]:
    """A default price means something only beside the default spot."""
    theta = inputs.theta
    if "rate" not in theta or "elapsed" in theta or theta.get("combine", "sum") != "sum":
        return
    name = "spot" if "spot" in theta else "spots"
    prices = np.atleast_1d(theta[name])
    spot = float(np.sum(prices * (theta.get("weights") or 1 / len(prices))))
    usual, real = float(np.mean(inputs.problem.parameter(name).default)), _is_real(inputs)
    levels = [level for level in ("strike", "barrier") if level in defaults]
    if levels and (_is_far(spot, usual) or (real and not np.isclose(spot, usual))):
        yield (
            f"The terms take defaults that were made for a spot of {usual:g}: "
            f"{_listed(levels, defaults)}. Give the trade's own."
        )
    own = next((k for k in ("strike", "reference") if theta.get(k) and k not in defaults), None)
    if name in defaults and not real and own and _is_far(theta[own], spot):
        yield f"{own} is {theta[own]:g}, far from the default spot of {spot:g}. Give {name}."


def _sheets_scale(inputs: Inputs, defaults: Mapping[str, Any]) -> Iterator[str]:
    """A term sheet's default that is near the default spot was likely meant as a price."""
    spot, usual, own = inputs.theta.get("spot"), 100.0, users_terms(inputs.problem)
    names = [k for k in ("reference", "strike", "barrier") if k in own and defaults.get(k)]
    levels = [k for k in names if is_real(defaults[k]) and not _is_far(defaults[k], usual)]
    if levels and spot and "spot" not in own and _is_far(spot, usual):
        yield (
            f"The terms take defaults that are far from the spot of {spot:g}: "
            f"{_listed(levels, defaults)}. Give the trade's own."
        )


def _is_far(one: float, other: float) -> bool:
    return not other / _FAR <= one <= other * _FAR


def _struck_today(inputs: Inputs, defaults: Mapping[str, Any]) -> Iterator[str]:
    swept = {name for name, source in inputs.origins.items() if source.kind == "sweep"}
    past = [name for name in _SEASONED if inputs.theta.get(name)]
    # With references at the spots, a basket's level is 100 whatever else is swept.
    names = ["references"] if "references" in defaults else _FOLLOWS
    for name in (name for name in names if isinstance(defaults.get(name), str)):
        if moved := swept.intersection(_FOLLOWS[name]):
            yield (
                f"{name} is {defaults[name]} by default, so the trade is struck anew at each "
                f"{min(moved)}. Give {name} to value one trade."
            )
        elif past:
            yield (
                f"{past[0]} is given, but {name} is {defaults[name]} by default, as for a trade "
                f"that is struck today. Give {name}."
            )


def _observed_at_steps(inputs: Inputs, defaults: Mapping[str, Any]) -> Iterator[str]:
    """A fit chooses its scheme and its steps for accuracy alone, and knows of no contract."""
    for name in (name for name, value in defaults.items() if value == _EVERY_STEP):
        steps = inputs.theta["steps_per_year"]
        usual = inputs.problem.parameter("steps_per_year").default
        if steps != usual and (_is_real(inputs) or "scheme" in inputs):
            origin = inputs.origins["steps_per_year"]
            chosen = f", from {origin.name}," * (origin.kind == "fit")
            yield (
                f"The contract is observed at every time step, so steps_per_year{chosen} makes "
                f"that {steps} times a year instead of {usual}. Give {name}."
            )


def _without_effect(inputs: Inputs, defaults: Mapping[str, Any]) -> Iterator[str]:
    given = _given(inputs).keys() - users_terms(inputs.problem)
    for ruler in ("curve", "surface"):
        if ruler in given and (idle := [name for name in OVERRULES[ruler] if name in given]):
            yield f"The {ruler} leaves {' and '.join(idle)} without effect. Give one or the other."


def _listed(names: Iterable[str], values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_text(values[name])}" for name in names)


def _text(value: Any) -> str:
    if isinstance(value, tuple | list):
        return " ".join(map(_text, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def lapsed_rights(inputs: Inputs) -> Iterator[str]:
    """A note, if any dates of exercise have passed."""
    sheet = inputs.problem.sheet(inputs.theta) if isinstance(inputs.problem, SheetProblem) else None
    if sheet and (lapsed := sheet.lapsed):
        yield (
            "Dates of exercise that have passed are left out, as if nobody used them: "
            f"{len(lapsed)} of them, up to {sheet.timeline.name(lapsed[-1])}."
        )
