"""The problem of a term sheet under a process."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import (
    Caveats,
    InputError,
    Parameter,
    Ranges,
    Recipe,
    Rng,
    Theta,
    items_of,
    numbers_of,
)
from pemc_ray.exercise import exercise_recipe
from pemc_ray.hedge import couple, sheet_recipe
from pemc_ray.market import is_dated, read_date, tenor
from pemc_ray.paths import Process, Simulation, require_steps
from pemc_ray.problems._dates import about_dates, with_dividends
from pemc_ray.problems._sheet_problem import SheetProblem
from pemc_ray.problems.pairs._greeks import greeks
from pemc_ray.problems.pairs._rate_greeks import sheet_greeks
from pemc_ray.problems.pairs._tuned import MARKET_RANGES, draw_market
from pemc_ray.readers import PAST_FIXINGS
from pemc_ray.sheets import Payoff, Sheet, contract_of, sheet_of

# A term sheet says itself when it ends and how it is discounted.
_NOT_FOR_SHEETS = ("maturity", "discount")
_SPOTS = (80.0, 120.0)


class Time(Parameter):
    """Years. θ keeps a date or a tenor as it is, since a schedule goes by the calendar."""

    def read(self, value: Any) -> Any:
        if self.is_list and value is not None:
            return tuple(map(self._one, items_of(value)))
        return self._one(value)

    def in_years(self, value: Any, years: Callable[[Any], float]) -> Any:
        if isinstance(value, tuple | list):
            return tuple(map(years, value))
        return years(value) if is_dated(value) else value

    def _one(self, value: Any) -> Any:
        if is_dated(value):
            return str(value).strip() if tenor(str(value)) else read_date(value, self.name)
        return None if value is None and self.default is None else self._read_number(value)


def on_process(
    process: Process,
    name: str,
    title: str,
    own: Sequence[Parameter],
    payoff: Payoff,
    *,
    fingerprint: str = "",
    place: str = "",
    rights: bool = False,
    ranges: Ranges | None = None,
) -> SheetProblem:
    """A user's function has a fingerprint, and a `place` such as file.py:name. `ranges` are
    those of its own parameters, for training."""
    law, terms = process.law, frozenset(p.name for p in own)
    market = [p for p in (*law.market, *process.parameters) if p.name not in _NOT_FOR_SHEETS]
    if shared := [p.name for p in (*market, PAST_FIXINGS) if p.name in terms]:
        raise InputError(
            f"The term sheet's argument {shared[0]} has the name of a parameter of {process.name}. "
            "Rename the argument."
        )
    contract = contract_of(name, title, own, payoff)
    at = functools.partial(Simulation, process, contract)

    def sheet(theta: Theta) -> Sheet:
        return sheet_of(contract.derive(process, theta, False))

    def validate(theta: Theta) -> None:
        alone = {k: v for k, v in theta.items() if k not in terms} | {"maturity": 1.0}
        law.validate(alone)
        process.validate(alone)
        # What the function uses may have changed since it was last traced.
        dates = sheet_of(contract.derive(process, theta, True)).dates
        require_steps(dates[-1] * theta["steps_per_year"], "steps_per_year")
        require_steps(len(dates), "The term sheet")

    def caveats(theta: Theta) -> Caveats:
        found = (simulation := at(theta)).caveats()
        warnings = (*found.warnings, *about_dates(simulation.theta, sheet(theta).end))
        return dataclasses.replace(found, warnings=warnings)

    usual = _training(process, at, market, terms)
    usual = dataclasses.replace(usual, ranges={**usual.ranges, **(ranges or {})})
    hedge = sheet_recipe(process, at, usual, fingerprint)
    recipes = {"exercise": exercise_recipe(hedge, sheet, hedge.definition)} if rights else {}
    return SheetProblem(
        f"{process.name}-{name}",
        (*market, *own, PAST_FIXINGS),
        lambda theta: at(theta, smooth=False).sampler(),
        recipes | {"hedge": hedge},
        doc=f"{title} under {process.title}.",
        output="price",
        validate=validate,
        smoothed=(lambda theta: at(theta).sampler()) if law.moves else None,
        step_bias=lambda theta: at(theta).step_bias(),
        greeks=lambda theta: (greeks if law.moves else sheet_greeks)(at(theta)),
        notional=lambda theta: contract.notional(sheet(theta).market),
        caveats=caveats,
        prepare=with_dividends if law.moves else None,
        terms=terms,
        sheet=sheet,
        simulation=at,
        arguments=(place, "--process", process.name) if place else (f"{process.name}-{name}",),
    )


def _training(
    process: Process,
    at: Callable[[Theta], Simulation],
    market: Sequence[Parameter],
    terms: frozenset[str],
) -> Recipe:
    """The θ that a hedge trains on. The term sheet keeps its defaults, unless they have ranges."""
    names, training = {p.name for p in market}, process.training
    ranges = {k: v for k, v in (MARKET_RANGES | {"spot": _SPOTS}).items() if k in names}

    def draw(rng: Rng, ranges: Ranges, fixed: Theta) -> Mapping[str, Any]:
        held = {k: v for k, v in fixed.items() if k in names}
        # A function is written for so many assets, and one way of combining them.
        if "spots" in names:
            spots = next(p.default for p in market if p.name == "spots")
            held = {"spots": tuple(np.array(spots) * rng.lognormal(0, 0.1, len(spots))), **held}
            held = {"combine": "sum", **held}
        theirs = {k: v for k, v in ranges.items() if k not in terms} | {"maturity": (1.0, 1.0)}
        found = {**draw_market(process, rng, theirs, held)[0], **held}
        return {name: value for name, value in found.items() if name in names}

    def locate(theta: Theta) -> Mapping[str, float]:
        alone = {k: v for k, v in theta.items() if k not in terms} | {"maturity": 1.0}
        return {**numbers_of(theta), **training.locate(alone)}

    return Recipe(
        lambda theta: couple(at(theta)),
        (),
        ranges=ranges | dict(training.ranges),
        draw=draw,
        locate=locate,
        follows_market=(*training.follows_market, "spot"),
    )
