"""The problem of any contract or term sheet under any process, with its recipes and Greeks."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from pemc_ray.core import Caveats, InputError, Parameter, Problem, Recipe, Theta, items_of
from pemc_ray.hedge import hedge_recipe
from pemc_ray.market import TODAY
from pemc_ray.paths import Contract, Process, Simulation, require_steps, schedule_of
from pemc_ray.problems._dates import (
    EXPIRES_TODAY,
    about_dates,
    clock_for,
    curves_by,
    is_today,
    with_dividends,
)
from pemc_ray.problems.pairs._greeks import greeks
from pemc_ray.problems.pairs._paper import paper_recipes
from pemc_ray.problems.pairs._sheets import Time, on_process
from pemc_ray.problems.pairs._tuned import tuned_recipe


def combine(process: Process, contract: Contract) -> Problem:
    """With Sobol points, recipes, Greeks and a step bias."""
    at, law, hints = functools.partial(Simulation, process, contract), process.law, contract.hints
    if not law.moves:
        raise InputError(
            f"{contract.title} watches each step of a price, and {process.title} has none. "
            "Write it as a term sheet."
        )
    parameters = tuple(
        dataclasses.replace(p, default=process.defaults[p.name])
        if p.name in process.defaults
        else p
        for p in (*law.market, *process.parameters, *contract.parameters)
    )

    def validate(theta: Theta) -> None:
        require_steps(theta["maturity"] * theta["steps_per_year"], "steps_per_year")
        law.validate(theta)
        process.validate(theta)
        contract.validate(theta := process.derived(theta))
        require_steps(len(schedule_of(contract, theta)) - 1, "The contract's schedule")
        if law.factors and contract.bridged(theta):
            raise InputError(
                f"Continuous monitoring of {process.title} would not be exact. "
                "Set monitoring to discrete."
            )

    def caveats(theta: Theta) -> Caveats:
        if theta["maturity"] == TODAY:
            return EXPIRES_TODAY
        found = at(theta).caveats()
        warnings = (*found.warnings, *about_dates(theta, theta["maturity"]))
        return dataclasses.replace(found, warnings=warnings)

    return Problem(
        f"{process.name}-{contract.name}",
        parameters,
        lambda theta: at(theta, smooth=False).sampler(),
        _recipes(process, contract),
        doc=f"{contract.title} under {process.title}.",
        output="price",
        validate=validate,
        control=(lambda theta: at(theta).control()) if law.lognormal and hints.control else None,
        smoothed=(lambda theta: at(theta).sampler()) if hints.conditioned else None,
        step_bias=lambda theta: at(theta).step_bias(),
        greeks=lambda theta: greeks(at(theta)),
        notional=lambda theta: contract.notional(process.derived(theta)),
        caveats=caveats,
        prepare=functools.partial(
            _in_years,
            process.still and {**law.still, **process.still, **contract.last_day},
            [p for p in parameters if p.dated],
        ),
    )


def _recipes(process: Process, contract: Contract) -> dict[str, Recipe]:
    tuned = tuned_recipe(process, contract)
    hedge = hedge_recipe(process, contract, tuned)
    return {"tuned": tuned, "hedge": hedge, **paper_recipes(process, contract)}


def _in_years(
    still: Mapping[str, Any] | None, times: list[Parameter], given: Mapping[str, Any]
) -> dict[str, Any]:
    """`given`, with years in place of dates and tenors. If it expires today, it takes `still`."""
    values, clock = clock_for(with_dividends(given), times)
    lists = [p.name for p in times if p.is_list and values.get(p.name) is not None]
    if clock:
        days = clock.days("maturity", [values.get("maturity")])
        days += [day for name in lists for day in clock.days(name, values[name])]
        values |= curves_by(clock, values, days)
        values |= {name: clock.each(name, values[name]) for name in lists}
        if "maturity" in values:
            values["maturity"] = clock.years("maturity", values["maturity"])
    if is_today(values.get("maturity")) and still:
        values |= {k: [TODAY if is_today(t) else t for t in items_of(values[k])] for k in lists}
        values |= {"maturity": TODAY, **still}
    return values
