"""Equity exotics. Any process for the price combines with any contract on its path.

`_parts.py` says what each of the two provides, and docs/extending.md shows how to add one.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from pemc_ray.core import Caveats, InputError, Parameter, Problem, Theta, items_of
from pemc_ray.market import TODAY
from pemc_ray.problems._dates import EXPIRES_TODAY, about_dates, clock_for, curves_by, is_today
from pemc_ray.problems._steps import require_steps
from pemc_ray.problems.equity._greeks import greeks
from pemc_ray.problems.equity._hedge import hedge_recipe
from pemc_ray.problems.equity._paper import paper_recipes
from pemc_ray.problems.equity._parts import (
    COMMON,
    RATE,
    Contract,
    Grid,
    Hedging,
    Paths,
    Process,
    Sketch,
    bend,
    carry,
    growth,
    with_derived,
)
from pemc_ray.problems.equity._simulation import Simulation
from pemc_ray.problems.equity._tuned import tuned_recipe
from pemc_ray.problems.equity.contracts import CONTRACTS
from pemc_ray.problems.equity.processes import BASKET, GBM, HESTON, PROCESSES, SLV


def combine(process: Process, contract: Contract) -> Problem:
    """The problem of pricing `contract` under `process`, with recipes, step bias and Greeks."""
    at = functools.partial(Simulation, process, contract)
    tuned = tuned_recipe(process, contract)
    parameters = _parameters(process, contract)
    has_control = process.lognormal and contract.control

    def validate(theta: Theta) -> None:
        require_steps(theta["maturity"] * theta["steps_per_year"], "steps_per_year")
        if theta["curve"] and theta["rate"] != RATE.default:
            raise InputError("Both rate and curve are given. Leave one of them out.")
        process.validate(theta)
        contract.validate(theta := with_derived(process, theta))
        require_steps(len(contract.dates(theta)) - 1, "The contract's schedule")
        if process.assets and contract.bridged(theta):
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
        {
            "tuned": tuned,
            "hedge": hedge_recipe(process, contract, tuned),
            **paper_recipes(process, contract),
        },
        doc=f"{contract.title} under {process.title}.",
        output="price",
        validate=validate,
        control=(lambda theta: at(theta).control()) if has_control else None,
        smoothed=(lambda theta: at(theta).sampler()) if contract.conditioned else None,
        step_bias=lambda theta: at(theta).step_bias(),
        greeks=lambda theta: greeks(at(theta)),
        notional=lambda theta: contract.notional(with_derived(process, theta)),
        caveats=caveats,
        prepare=functools.partial(
            _in_years,
            process.still and {**process.still, **contract.last_day},
            [p for p in parameters if p.dated],
        ),
    )


def _in_years(
    still: Mapping[str, Any] | None, times: list[Parameter], given: Mapping[str, Any]
) -> dict[str, Any]:
    """`given`, with years in place of dates and tenors. If it expires today, it takes `still`."""
    values, clock = clock_for(given, times)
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
        values |= {"maturity": TODAY, "rate": 0.0, "dividend": 0.0, "curve": None, **still}
    return values


def _parameters(process: Process, contract: Contract) -> tuple[Parameter, ...]:
    """Several assets have no one spot, and can only be monitored on dates."""
    found = (*COMMON, *process.parameters, *contract.parameters)
    if not process.assets:
        return found
    on_dates = functools.partial(dataclasses.replace, default="discrete")
    return tuple(on_dates(p) if p.name == "monitoring" else p for p in found if p.name != "spot")


PROBLEMS = tuple(combine(process, contract) for process in PROCESSES for contract in CONTRACTS)
